"""The plane in which a solution is drawn, and the particles that are drawn in it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib import colormaps

from nfist_jax.base.arrays import as_array
from nfist_jax.base.timeline import moments
from nfist_jax.solution.evaluation import on_points, question_of
from nfist_jax.solution.members import Solution

PARTICLES = 1000
# Fewer paths are cut from this many, so that all pictures share their compiled code.
FEWEST_PATHS = 64
TIME_COLOURS = colormaps["viridis"]
TIMES = 41


class View(NamedTuple):
    """`axes` are orthonormal rows. `positions` holds the projected particles at `times`."""

    solution: Solution
    axes: np.ndarray
    labels: list[str]
    times: np.ndarray
    starts: np.ndarray
    positions: np.ndarray

    def project(self, points: Any) -> np.ndarray:
        return np.asarray(points) @ self.axes.T

    def paths(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        paths = self.solution.sample_paths(jax.random.key(1), self.starts[: max(count, FEWEST_PATHS)])
        return np.asarray(paths.times), self.project(paths.positions)[:, :count]

    def colours(self, times: Any) -> np.ndarray:
        return TIME_COLOURS((np.asarray(times) - self.times[0]) / np.ptp(self.times))

    def grid(self, count: int, axis: int = 0) -> np.ndarray:
        low, high = self.limits()[axis]
        return np.linspace(low, high, count)

    def limits(self) -> np.ndarray:
        """The low and the high end of each axis."""
        low, high = np.quantile(self.positions, [0.002, 0.998], axis=1)
        low, high = low.min(0), high.max(0)
        margin = 0.08 * np.minimum((high - low).max(), 2 * (high - low))
        return np.stack([low - margin, high + margin], axis=1)


def view_of(solution: Solution, labels: Sequence[str] = ()) -> View:
    """Above two dimensions, the plane is the one in which the particles move most, unless solids stand on another."""
    task, dim = solution._task, solution._task.initial.dim
    starts = np.asarray(solution._starts(jax.random.key(0), int(np.clip(2**20 // dim, 16, PARTICLES))))
    times = moments(task.calendar(), TIMES)
    question = question_of(task, solution._flow, task.as_times(times, "times"))
    positions = np.asarray(on_points("positions", task, question, as_array(starts, "starts")))
    if dim <= 2 or solution._homing is not None:
        names = (list(labels) if len(labels) == dim else ["x", "y"])[: min(dim, 2)]
        return View(solution, np.eye(dim)[:2], names, times, starts, positions[..., :2])
    moves = (positions[TIMES // 4 :: TIMES // 4] - positions[0]).reshape(-1, dim)
    axes = np.linalg.svd(moves, full_matrices=False)[2][:2]
    return View(
        solution, axes, ["main direction of motion", "second direction of motion"], times, starts, positions @ axes.T
    )
