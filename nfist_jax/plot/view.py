"""The plane in which a solution is drawn, and the particles that are drawn in it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nfist_jax.solution.members import Solution

PARTICLES = 1500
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
        paths = self.solution.sample_paths(jax.random.key(1), self.starts[:count])
        return np.asarray(paths.times), self.project(paths.positions)

    def grid(self, count: int, axis: int = 0) -> np.ndarray:
        low, high = self.limits()[axis]
        return np.linspace(low, high, count)

    def limits(self) -> np.ndarray:
        """The low and the high end of each axis."""
        low, high = np.quantile(self.positions, [0.002, 0.998], axis=1)
        low, high = low.min(0), high.max(0)
        margin = 0.08 * (high - low).max()
        return np.stack([low - margin, high + margin], axis=1)


def view_of(solution: Solution, labels: Sequence[str] = ()) -> View:
    """Above two dimensions, the plane is the one in which the particles move most."""
    initial = solution._task.initial
    starts = np.asarray(initial.sample(jax.random.key(0), int(np.clip(2**20 // initial.dim, 16, PARTICLES))))
    times = np.linspace(0, float(solution._task.horizon), TIMES)
    positions = np.asarray(solution.rollout(starts, times).positions)
    if initial.dim <= 2:
        names = list(labels) if len(labels) == initial.dim else ["x", "y"][: initial.dim]
        return View(solution, np.eye(initial.dim), names, times, starts, positions)
    axes = np.linalg.svd(positions[-1] - positions[0], full_matrices=False)[2][:2]
    return View(
        solution, axes, ["main direction of motion", "second direction of motion"], times, starts, positions @ axes.T
    )
