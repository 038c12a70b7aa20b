"""A crowd that dislikes a crush passes a wall with two doors: as selfish agents, and under a planner."""

import jax
import jax.numpy as jnp

import nfist_jax as nf


def wall(x, y):
    def bump(u, width):
        return jnp.exp(-(u**2) / (2 * width**2))

    return 500 * bump(x, 0.3) * (1 - bump(y - 0.5, 0.4) - bump(y + 2.5, 0.4))


def running_cost(x, control, t, population, params):
    crush = 150 * jnp.exp(-(x[0] ** 2)) * jnp.exp(population.log_density_here)
    return control @ control / 2 + wall(*x) + crush


def main(picture="two_doors.png"):
    start, end, key = nf.Gaussian([-4.0, 0.0], std=0.5), nf.Gaussian([4.0, 0.0], std=0.5), jax.random.key(0)
    solutions, titles = [], []
    for name, kind in (("Selfish", nf.Game), ("Planned", nf.Problem)):
        solutions.append(solution := nf.solve(kind(start, 0.2, target=end, running_cost=running_cost)))
        far = jnp.mean(solution.transport(start.sample(key, 4000), 0.5)[:, 1] < -1)
        titles.append(f"{name}: each pays {solution.cost(key).total:.1f}, and {far:.0%} take the far door")
    anarchy = float(solutions[0].cost(key).total / solutions[1].cost(key).total)
    print(*titles, f"The price of anarchy is {anarchy:.3f}", sep="\n")

    figure = nf.plot.gallery(solutions, titles=titles, paths=120)
    figure.set_size_inches(12, 4)
    figure.suptitle(f"The price of anarchy is {anarchy:.3f}")
    nf.plot.save(figure, picture)
    return anarchy


if __name__ == "__main__":
    main()
