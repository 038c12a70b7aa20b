"""A crowd that dislikes congestion passes a wall with two doors."""

import jax
import jax.numpy as jnp

import nfist_jax as nf


def wall(x, y):
    def bump(u, width):
        return jnp.exp(-(u**2) / (2 * width**2))

    return 200 * bump(x, 0.3) * (1 - bump(y - 1, 0.4) - bump(y + 1.3, 0.4))


def running_cost(x, control, t, population, params):
    return control @ control / 2 + wall(*x)


def congestion(population, t, params):
    return 0.2 * jnp.mean(population.log_density)


def main(picture="two_doors.png", refine=None):
    start, end = nf.Gaussian([-4.0, 0.0], std=0.5), nf.Gaussian([4.0, 0.0], std=0.5)
    task = nf.Problem(start, gamma=0.2, target=end, running_cost=running_cost, interaction=congestion)
    solution = nf.solve(task, refine=refine)

    key = jax.random.key(0)
    cost, upper = solution.cost(key), jnp.mean(solution.transport(start.sample(key, 10_000), 0.5)[:, 1] > -0.15)
    print(f"Cost {cost.total:.1f}; {upper:.0%} of the crowd takes the upper door")

    nf.plot.save(nf.plot.gallery([solution], paths=100), picture)
    return float(cost.total)


if __name__ == "__main__":
    main()
