"""Control costs that are not plain, and rewards that are hard to find: `python -m experiments.control_costs`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import nfist_jax as nf
from experiments import protocol, walls
from experiments.report import in_parallel, publish, table, timed_solve

KEY, KEYS = jax.random.key(5), 5
START, ROOM = nf.Gaussian(0.0, std=0.5), nf.Gaussian([-2, 0], std=0.5)
# By the Bellman equation on a grid.
LIMITED_OPTIMA, REWARDED_OPTIMUM = {1.0: 0.723, 1.5: 0.565}, -18.47
# The solid wall's half thickness, and the two sides of its door.
THICKNESS, DOOR = 0.28, (0.48, 1.52)
Row = list[str]


def speed_limit(limit: float) -> nf.Problem:
    def running_cost(x: Any, control: Any, t: Any, population: Any, limit: Any) -> Any:
        return control @ control / 2 + 50 * jnp.maximum(jnp.abs(control[0]) - limit, 0) ** 2

    def terminal_cost(population: Any, _: Any) -> Any:
        return 10 * jnp.mean((jnp.abs(population.points) - 1) ** 2)

    return nf.Problem(START, 0.1, running_cost=running_cost, terminal_cost=terminal_cost, params=limit)


def far_reward() -> nf.Problem:
    """It lies behind the start, where no path to the terminal cost's well would pass."""

    def running_cost(x: Any, control: Any, *_: Any) -> Any:
        return control @ control / 2 - 60 * jnp.exp(-((x[0] + 3) ** 2) / 0.32)

    return nf.Problem(
        START, 0.05, running_cost=running_cost, terminal_cost=lambda end, _: jnp.mean((end.points - 2) ** 2) / 2
    )


def funnel() -> nf.Problem:
    """Its optimal end is nearly Neal's funnel, and its least cost nearly 0."""

    def log_ratio(x: Any) -> Any:
        wanted = norm.logpdf(x[0], scale=3) + jnp.sum(norm.logpdf(x[1:], scale=jnp.exp(x[0] / 2)))
        return jnp.sum(norm.logpdf(x, scale=1.0025**0.5)) - wanted

    start = nf.Gaussian(np.zeros(10), std=0.05)
    return nf.Problem(start, 0.5, terminal_cost=lambda end, _: jnp.mean(jax.vmap(log_ratio)(end.points)))


def _soft_wall(x: Any) -> Any:
    return 200 * jnp.exp(-(x[0] ** 2) / 0.18) * (1 - jnp.exp(-((x[1] - 1) ** 2) / 0.32))


def _still_inside(x: Any, *_: Any) -> Any:
    return 5 * jnp.maximum(2 - x[0], 0) ** 2


def evacuation(*, is_solid: bool) -> nf.Game:
    """A crowd leaves by one door, and moves slowly where it is dense."""

    def running_cost(x: Any, control: Any, t: Any, population: Any, _: Any) -> Any:
        effort = (1 + 10 * jnp.exp(population.log_density_here)) * control @ control / 2
        return effort if is_solid else effort + _soft_wall(x)

    sides = zip(DOOR, (-9, 9), strict=True)
    solids = [nf.Polygon([(-THICKNESS, y), (THICKNESS, y), (THICKNESS, far), (-THICKNESS, far)]) for y, far in sides]
    options: dict[str, Any] = {"running_cost": running_cost, "obstacles": solids if is_solid else []}
    return nf.Game(ROOM, 0.2, terminal_cost=_still_inside, **options)


def best_response(solution: nf.Solution, *, is_solid: bool, spacing: float = 0.04) -> float:
    """One agent's least cost in the evacuation, against the solution's population, which does not react.

    It steps to a neighbouring node with chance 1/6 each way, and pays `2 gamma` times the price of moving for each nat
    by which it changes those chances. A step into a solid is the end of it.
    """
    nodes = spacing * np.mgrid[-round(5 / spacing) : round(4.5 / spacing), -round(3 / spacing) : round(4 / spacing)]
    (x, y), gamma, times = nodes, 0.2, np.linspace(0, 1, 41)
    laws = np.exp([solution.log_density(nodes.reshape(2, -1).T, t) for t in times], dtype=float).reshape(-1, *x.shape)
    is_walled = (np.abs(x) < THICKNESS + 1e-9) & ((y < DOOR[0] + 1e-9) | (y > DOOR[1] - 1e-9))
    standing = 1e9 * is_walled if is_solid else np.asarray(_soft_wall(nodes), float)
    values, steps = np.asarray(_still_inside(nodes), float), round(6 * gamma / spacing**2)
    for t in (np.arange(steps)[::-1] + 0.5) / steps:
        last, fraction = divmod(t / times[1], 1)
        temperature = 2 * gamma * (1 + 10 * ((1 - fraction) * laws[int(last)] + fraction * laws[int(last) + 1]))
        for axis in (0, 1):
            around = np.stack([values.take(np.arange(x.shape[axis]) + way, axis, mode="clip") for way in (-1, 0, 1)])
            least = around.min(axis=0)
            chances = np.tensordot([1 / 6, 2 / 3, 1 / 6], np.exp(np.maximum((least - around) / temperature, -60)), 1)
            values = least - temperature * np.log(chances) + standing / (2 * steps)
    return float(np.average(values, weights=laws[0] * (values < 1e4)))


def applied(solution: nf.Solution, paths: int = 8192) -> tuple[float, Any]:
    """What an agent pays in the evacuation with the solid wall, for the controls that its SDE paths applied."""
    found = solution.sample_paths(KEY, ROOM.sample(jax.random.key(6), paths))
    densities = np.exp([solution.log_density(x, t) for x, t in zip(found.positions[:-1], found.times, strict=False)])
    efforts = (1 + 10 * densities) * np.sum(np.square(found.controls), axis=-1) / 2
    return float(efforts.mean() + _still_inside(found.positions[-1].T).mean()), found


def _row(name: str, solutions: list[nf.Solution], truth: str) -> Row:
    gaps, flags = [each.gap(KEY) for each in solutions], [bool(each.converged) for each in solutions]
    reading = f"{max(float(gap.excess) for gap in gaps):.2g}" + ("" if all(gap.reliable for gap in gaps) else ", rough")
    return [name, truth, reading, f"{sum(flags)} of {len(flags)}"]


def _against(name: str, task: nf.Problem, optimum: float, keys: int) -> Row:
    solutions = [timed_solve(task, key=jax.random.key(protocol.SEED + key))[0] for key in range(keys)]
    excess = max(float(each.cost(KEY, 2**16).total) for each in solutions) - optimum
    return _row(name, solutions, f"{excess:.2g} above the optimum, or {excess / abs(optimum):.1%}")


def _evacuated(name: str, is_solid: bool) -> Row:
    task: Any = evacuation(is_solid=is_solid)
    solution = timed_solve(task, key=jax.random.key(protocol.SEED))[0]
    cost, touching = float(solution.cost(KEY, 2**15).total), ""
    if is_solid:
        cost, paths = applied(solution)
        touching = f"; {walls.touches(task, paths.positions)} segments touch"
    saving = cost - best_response(solution, is_solid=is_solid)
    return _row(name, [solution], f"a best response saves {saving:.2g}, or {saving / cost:.1%}{touching}")


def _funnelled(name: str) -> Row:
    solution = timed_solve(task := funnel(), key=jax.random.key(protocol.SEED))[0]
    std, cost = solution.transport(task.initial.sample(KEY, 4096), 1.0)[:, 0].std(), solution.cost(KEY, 2**14).total
    return _row(name, [solution], f"about {cost:.2g} above the optimum; the first std ends at {std:.2f}, not 3")


def row_of(name: str) -> Row:
    if name.startswith("speed"):
        limit = float(name.split()[2].rstrip(","))
        return _against(name, speed_limit(limit), LIMITED_OPTIMA[limit], KEYS)
    if name.startswith("evacuation"):
        return _evacuated(name, "solid" in name)
    return _funnelled(name) if name == "funnel" else _against(name, far_reward(), REWARDED_OPTIMUM, 1)


def main() -> None:
    names = [f"speed limit {limit}, the worst of {KEYS} keys" for limit in LIMITED_OPTIMA]
    names += ["a far reward", "evacuation", "evacuation, with a solid wall", "funnel"]
    rows = in_parallel(row_of, [(name,) for name in names])
    publish("results", "control costs", table(["task", "truth", "`gap().excess`", "converged"], rows))


if __name__ == "__main__":
    main()
