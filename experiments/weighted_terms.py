"""Weighted paths with mean fields, soft targets and solids: `python -m experiments.weighted_terms`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import nfist_jax as nf
from experiments import gradients, protocol, readings
from experiments.own_families import differences
from experiments.report import in_parallel, publish, table, timed_solve

TASKS = 4


class Case(NamedTuple):
    """`truth(numbers)` is the least cost, and the mean and the mean square of the last axis at the `time`."""

    task: Callable[[Any], Any]
    middle: list[float]
    time: float
    truth: Callable[[np.ndarray], Any]


def moments(solution: nf.Solution, time: Any, paths: int) -> tuple[Any, Any]:
    """As a case's `truth`, with whether they are reliable. A game's cost has no derivative."""
    found = solution.weighted_paths(jax.random.key(11), jnp.stack([time]), paths)
    cost = jax.lax.stop_gradient(found.optimal_cost) if solution._task.is_selfish else found.optimal_cost
    heights = found.positions[0, :, -1]
    return jnp.stack([cost, found.weights @ heights, found.weights @ heights**2]), found.reliable


def systemic_risk() -> Case:
    def task(n: Any) -> nf.SystemicRisk:
        start = nf.Gaussian(n[0], std=n[1])
        return nf.SystemicRisk(start, a=n[2], q=n[3], epsilon=n[4], c=n[5], sigma=n[6], horizon=n[7])

    def truth(n: np.ndarray) -> Any:
        std = nf.reference.trajectories(task(n), [[n[0] + n[1]]], [0.6]).positions.item() - n[0]
        return gradients.least_cost(task(n)), n[0], n[0] ** 2 + std**2

    return Case(task, [0.5, 1, 0.15, 0.5, 1, 1, 0.6, 1], 0.6, truth)


def _herding(x: Any, population: Any, fraction: Any) -> Any:
    return jnp.sum((x - fraction * population.mean) ** 2) / 2


def herding_game() -> Case:
    def task(n: Any) -> nf.Game:
        return nf.Game(nf.Gaussian(n[0], std=0.5), n[2], terminal_cost=_herding, params=n[1])

    def truth(n: np.ndarray) -> Any:
        return np.nan, (mean := n[0] / (2 - n[1])), mean**2 + 0.5**2 / 4 + n[2]

    return Case(task, [1, 1, 0.2], 1.0, truth)


def soft_target() -> Case:
    def task(n: Any) -> nf.Bridge:
        return nf.Bridge(nf.Gaussian(n[0], std=1.0), nf.Gaussian(n[1], std=n[2]), 0.5, kl_weight=n[3])

    def truth(n: np.ndarray) -> Any:
        def cost(end: np.ndarray) -> float:
            cross = np.hypot(end[1], 0.5) - 0.5
            divergence = np.log(n[2] / end[1]) + (end[1] ** 2 + (end[0] - n[1]) ** 2) / (2 * n[2] ** 2) - 0.5
            return ((end[0] - n[0]) ** 2 + end[1] ** 2 - 2 * cross - np.log(cross)) / 2 + n[3] * divergence

        best = scipy.optimize.minimize(cost, [1, 1], bounds=[(None, None), (0.1, None)], tol=1e-14)
        return best.fun, best.x[0], best.x @ best.x

    return Case(task, [0.5, 3, 0.7, 2], 1.0, truth)


def _on_a_grid(task: Any, **size: Any) -> Any:
    grid = nf.reference.grid_optimum(task, tolerance=1e-7, bounds=[(-4.5, -4), (4.5, 4)], **size)
    heights = grid.density[len(grid.times) // 2].sum(axis=0)
    return grid.cost, *(np.average(grid.y**power, weights=heights) for power in (1, 2))


def crowding() -> Case:
    def task(n: Any) -> nf.Planning:
        ends = nf.Gaussian([-2, 0], std=0.5), nf.Gaussian(jnp.stack([2, n[0]]), std=0.5)
        obstacle = nf.Gaussian(jnp.stack([0, n[1]]), std=0.3)
        return nf.Planning(*ends, [obstacle], 0.3, obstacle_weight=10, entropy_weight=n[2], keep_out=0)

    return Case(task, [0.5, 0.3, 1], 0.5, lambda n: _on_a_grid(task(n), spacing=0.1, steps=30))


def solid() -> Case:
    """The grid sees a path only at its steps. A clearance of 0.5826 of a step's std makes up for that."""
    block, steps = nf.Polygon([(-0.5, -0.8), (0.5, -0.8), (0.5, 0.5), (-0.5, 0.5)]), 100

    def task(n: Any, clearance: float = 0.0) -> nf.Problem:
        start, end = nf.Gaussian([-2, 0], std=n[1]), nf.Gaussian(jnp.stack([2, n[0]]), std=0.4)
        return nf.Problem(start, 0.5, target=end, obstacles=[block], clearance=clearance)

    def truth(n: np.ndarray) -> Any:
        return _on_a_grid(task(n, 0.5826 / steps**0.5), spacing=0.04, steps=steps, potential=lambda x: 0 * x[:, 0])

    return Case(task, [0.3, 0.4], 0.5, truth)


CASES = {
    "systemic risk": systemic_risk,
    "a game that follows its mean": herding_game,
    "a soft target": soft_target,
    "planning with an entropy term": crowding,
    "a solid block": solid,
}


def row_of(name: str) -> list[str]:
    case, random, errors = CASES[name](), protocol.generator("weighted terms", name), []

    def read(numbers: Any, solution: nf.Solution) -> Any:
        """A flow only proposes the paths, so it need not follow the task."""
        return moments(solution._replace(_task=case.task(numbers)), case.time, readings.PATHS)

    slopes = jax.jit(jax.jacrev(read, has_aux=True))
    for _ in range(TASKS):
        numbers = case.middle * 1.25 ** random.uniform(-1, 1, len(case.middle))
        found, reliable = slopes(numbers, timed_solve(case.task(numbers))[0])
        found, truth = np.asarray(found) * numbers, differences(case.truth, numbers, numbers, 0.02).T
        errors.append([reliable, *(readings.relative_error(found[rows], truth[rows]) for rows in (0, np.s_[1:]))])
    reliable, *columns = np.transpose(errors)
    cells = ["refused" if np.isnan(each).all() else f"{np.median(each):.1%} / {each.max():.1%}" for each in columns]
    return [name, f"{reliable.sum():.0f} of {TASKS}", *cells]


def main() -> None:
    header = ["task", "reliable", "the gradient of `optimal_cost`", "that of two moments"]
    publish("results", "weighted terms", table(header, in_parallel(row_of, [(name,) for name in CASES])))


if __name__ == "__main__":
    main()
