"""Families that no shipped operator covers, each as a function of a few numbers within ranges."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf
from experiments import protocol, scenes, walls
from experiments.report import ROOT


class Family(NamedTuple):
    """`task(numbers)` may be traced. `grid(numbers, fine)` is the reference's answer to it, if a grid can solve it."""

    task: Callable[[Any], Any]
    low: np.ndarray
    high: np.ndarray
    grid: Any = None
    # The range by which each number's derivative is scaled, where that is not the one it is drawn from.
    scales: np.ndarray | None = None

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def spans(self) -> np.ndarray:
        return self.high - self.low if self.scales is None else self.scales

    def sample(self, key: Any) -> Any:
        return self.task(self.low + (self.high - self.low) * jax.random.uniform(key, self.low.shape))

    def unseen(self, count: int, label: str) -> np.ndarray:
        return protocol.generator(label).uniform(self.low, self.high, (count, len(self.low))).astype(np.float32)

    def gradient(self, numbers: np.ndarray, read: Callable[[Any], Any] = lambda found: found.cost) -> np.ndarray:
        """Of the grid's answer, scaled by the ranges."""
        return differences(lambda numbers: read(self.grid(numbers, False)), numbers, self.spans, 0.02)


def differences(function: Callable[[np.ndarray], Any], numbers: np.ndarray, spans: np.ndarray, fraction: float) -> Any:
    """Central differences over this `fraction` of each number's span, per span."""
    steps = fraction * np.diag(spans)
    return np.array([np.subtract(function(numbers + step), function(numbers - step)) for step in steps]) / (
        2 * fraction
    )


def hills_at(x: Any, params: Any) -> Any:
    def bump(x0: Any, y0: Any, width: Any) -> Any:
        return jnp.exp(-((x[0] - x0) ** 2 + (x[1] - y0) ** 2) / (2 * width**2))

    return params[2] * bump(0.3, params[0], params[1]) + 150 * bump(-1.8, -1.2, 0.5)


def _hill_cost(x: Any, control: Any, t: Any, population: Any, params: Any) -> Any:
    return control @ control / 2 + hills_at(x, params)


def two_hills() -> Family:
    """The numbers are the hill's position, width and height; then both ends' means and gamma, which stay fixed."""

    def task(numbers: Any) -> nf.Problem:
        start, end = nf.Gaussian(numbers[3:5], std=0.5), nf.Gaussian(numbers[5:7], std=0.5)
        return nf.Problem(start, numbers[7], target=end, running_cost=_hill_cost, params=numbers[:3])

    def grid(numbers: np.ndarray, fine: bool) -> Any:
        potential = jax.vmap(lambda x: hills_at(x, numbers))
        size: Any = {"spacing": 0.07, "steps": 100} if fine else {"spacing": 0.12, "steps": 50}
        return nf.reference.grid_optimum(
            task(numbers), potential=potential, bounds=[(-7, -5), (7, 5)], tolerance=1e-7, **size
        )

    fixed, scales = [-4, 0, 4, 0, 0.3], np.r_[1, 0.3, 200, 1, 1, 1, 1, 0.3]
    return Family(task, np.r_[-0.4, 0.45, 100, fixed], np.r_[0.6, 0.75, 300, fixed], grid, scales)


def moving_cup() -> Family:
    """The numbers are both ends' means, and gamma."""
    cup = scenes.cup()
    running_cost = cup.task().running_cost

    def task(numbers: Any) -> nf.Problem:
        start, end = nf.Gaussian(numbers[:2], std=0.4), nf.Gaussian(numbers[2:4], std=0.4)
        return nf.Problem(start, numbers[4], target=end, running_cost=running_cost)

    def grid(numbers: np.ndarray, fine: bool) -> Any:
        size: Any = {"spacing": 0.045, "steps": 150} if fine else {"spacing": 0.06, "steps": 80}
        return nf.reference.grid_optimum(
            task(numbers), potential=jax.vmap(cup.potential), bounds=[(-7.5, -4.5), (7.5, 4.5)], **size
        )

    middle, reach = np.array([-4, 0.3, 4, 0, 0.25]), np.array([1.5, 1.5, 1.5, 1.5, 0.15])
    return Family(task, middle - reach, middle + reach, grid)


@functools.cache
def docks() -> Family:
    """The warehouse example. The numbers are the start's move, and the first dock's fraction.

    Its noise is so low that a grid underflows.
    """
    example: Any = nf.read_task(ROOT / "docs" / "examples" / "warehouse" / "task.toml")
    points, settings = np.asarray(example.initial.points), ("horizon", "clearance", "entropy_weight")

    def task(numbers: Any) -> nf.Planning:
        end = nf.Mixture(jnp.stack([numbers[2], 1 - numbers[2]]), example.target.means, std=example.target.std)
        options = {name: getattr(example, name) for name in settings}
        return nf.Planning(nf.Cloud(points + numbers[None, :2]), end, example.obstacles, example.gamma, **options)

    return Family(task, np.array([-1, -1, 0.2]), np.array([1, 1, 0.8]))


def judged_cost(solution: nf.Solution, task: Any) -> tuple[float, int]:
    """The cost, and the segments of paths that touch a solid. Among solids the control's cost is that of the paths."""
    cost = solution.cost(jax.random.key(7), 8192)
    if not isinstance(task, nf.Planning) or not task.solids():
        return float(cost.total), 0
    paths = jax.device_get(
        solution.sample_paths(jax.random.key(2), solution._task.initial.sample(jax.random.key(3), walls.PATHS))
    )
    effort = np.mean(paths.controls**2) * float(task.horizon)
    return float(cost.total - cost.parts["control"] + effort), walls.touches(task, paths.positions)


FAMILIES: dict[str, Callable[[], Family]] = {"two hills": two_hills, "moving cup": moving_cup, "docks": docks}


def sharp_wells() -> list[tuple[nf.Control, float]]:
    """With their optima, by `wells_optimum`."""
    three, angles = np.array([(4, 0), (-2, 3.5), (-2, -3.5)]), np.arange(6) * np.pi / 3
    cases = [(three, 0.707, 0.1), (three, 0.3, 0.2), (4 * np.c_[np.cos(angles), np.sin(angles)], 0.4, 0.1)]
    return [
        (nf.Control(protocol.standard(2), wells, gamma, well_std=std), wells_optimum(wells, std, gamma))
        for wells, std, gamma in cases
    ]


def wells_optimum(wells: np.ndarray, std: float, gamma: float) -> float:
    """From `N(0, I)` in the plane, by Hopf and Cole's transform on a grid."""
    axis = np.linspace(-8, 8, 401)
    points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    potential = -np.logaddexp.reduce(-np.sum((points[..., None, :] - wells) ** 2, axis=-1) / (2 * std**2), axis=-1)
    heat = np.exp(-((axis[:, None] - axis) ** 2) / (4 * gamma)) * (axis[1] - axis[0]) / np.sqrt(4 * np.pi * gamma)
    values = -2 * gamma * np.log(heat @ np.exp(-potential / (4 * gamma)) @ heat + 1e-300)
    return float(np.average(values, weights=np.exp(-np.sum(points**2, axis=-1) / 2)))
