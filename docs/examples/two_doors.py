"""A crowd leaves a room by two doors, and is slowed by its own density: as selfish agents, and under a planner."""

import jax
import jax.numpy as jnp

import nfist_jax as nf


def box(left, bottom, right, top):
    return nf.Polygon([(left, bottom), (right, bottom), (right, top), (left, top)])


# The room is 8 metres square. Its east wall has a narrow door near the crowd, and a wide one further off.
WALLS = [
    *(box(0, low, 1, high) for low, high in [(-4.4, -3.4), (-1.2, 0.2), (1.6, 4.4)]),
    *(box(-8.4, low, 0, low + 0.4) for low in (-4.4, 4.0)),
    box(-8.4, -4.4, -8.0, 4.4),
]


def running_cost(x, control, t, population, params):
    """Walking is harder where the crowd is dense."""
    return (1 + 20 * jnp.exp(population.log_density_here)) * control @ control / 2


def still_inside(x, population, params):
    return 2 * jnp.maximum(3 - x[0], 0) ** 2


def all_still_inside(population, params):
    return jnp.mean(jax.vmap(still_inside, (0, None, None))(population.points, None, params))


def main(picture="two_doors.png"):
    crowd, key = nf.Gaussian([-3.0, 0.6], std=0.7), jax.random.key(0)
    shared = {"running_cost": running_cost, "obstacles": WALLS, "horizon": 10.0}
    tasks = {
        "Selfish": nf.Game(crowd, 0.1, terminal_cost=still_inside, **shared),
        "Planned": nf.Problem(crowd, 0.1, terminal_cost=all_still_inside, **shared),
    }
    solutions, titles, fractions = [nf.solve(task) for task in tasks.values()], [], []
    for name, solution in zip(tasks, solutions, strict=True):
        x, y = solution.sample_paths(key, crowd.sample(key, 2000)).positions.T
        far = jnp.mean(jnp.any((x > 0) & (x < 1) & (y < -1.2) & (y > -3.4), axis=1))
        fractions.append(float(far))
        titles.append(f"{name}: each pays {solution.cost(key).total:.2f}, and {far:.0%} take the far door")
        print(titles[-1], solution.report(), sep="\n")
    anarchy = float(solutions[0].cost(key).total / solutions[1].cost(key).total)

    figure = nf.plot.gallery(solutions, titles=titles, paths=120)
    figure.set_size_inches(12, 5.5)
    figure.suptitle(f"The price of anarchy is {anarchy:.3f}")
    nf.plot.save(figure, picture)
    return anarchy, fractions


if __name__ == "__main__":
    main()
