"""The plane in which a solution is drawn, and the particles that are drawn in it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from nfist_jax.base.inputs import as_array
from nfist_jax.base.timeline import display_times
from nfist_jax.plot.planes import coordinate_names, plane_of
from nfist_jax.problems.walled import Walled
from nfist_jax.solution.evaluation import on_points, question_of
from nfist_jax.solution.members import Solution

PARTICLES = 1000
# Fewer paths are cut from this many, so that all pictures share their compiled code.
FEWEST_PATHS = 64
TIME_COLOURS, SPEED_COLOURS = colormaps["viridis"], colormaps["plasma"]
TIMES = 41


class View(NamedTuple):
    """`axes` are orthonormal rows. `positions` holds the projected particles at `times`.

    With momentum the axes span places, and the particles have `speeds`.
    """

    solution: Solution
    axes: np.ndarray
    labels: list[str]
    times: np.ndarray
    starts: np.ndarray
    positions: np.ndarray
    speeds: np.ndarray | None

    def project(self, points: Any) -> np.ndarray:
        return np.asarray(points) @ self.axes.T

    def paths(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Their times, positions and speeds."""
        paths = self.solution.sample_paths(jax.random.key(1), self.starts[: max(count, FEWEST_PATHS)])
        states = np.asarray(paths.positions)[:, :count]
        return (
            np.asarray(paths.times),
            self.project(states),
            None if self.speeds is None else _speeds(self.solution, states),
        )

    def scale(self) -> tuple[str, ScalarMappable]:
        """What the colours show."""
        if self.speeds is None:
            return "time", ScalarMappable(Normalize(self.times[0], self.times[-1]), TIME_COLOURS)
        return "speed", ScalarMappable(Normalize(0, np.quantile(self.speeds, 0.995)), SPEED_COLOURS)

    def colours(self, times: Any, speeds: Any = None) -> np.ndarray:
        return self.scale()[1].to_rgba(times if speeds is None else speeds)

    def grid(self, count: int, axis: int = 0) -> np.ndarray:
        low, high = self.limits()[axis]
        return np.linspace(low, high, count)

    def limits(self) -> np.ndarray:
        """The low and the high end of each axis."""
        low, high = np.quantile(self.positions, [0.002, 0.998], axis=1)
        low, high = low.min(0), high.max(0)
        margin = 0.08 * np.minimum((high - low).max(), 2 * (high - low))
        return np.stack([low - margin, high + margin], axis=1)


def _speeds(solution: Solution, states: np.ndarray) -> np.ndarray | None:
    task = solution._task
    return np.linalg.norm(task._dynamics().controlled_part(states), axis=-1) if task.order == 2 else None


def view_of(solution: Solution, labels: Sequence[str] = ()) -> View:
    """Above two dimensions, the plane is the one in which the particles move most, unless solids stand on another."""
    task, dim = solution._task, solution._task.initial.dim
    starts = np.asarray(solution._starts(jax.random.key(0), int(np.clip(2**20 // dim, 16, PARTICLES))))
    times = display_times(task.calendar(), TIMES)
    question = question_of(task, solution._flow, task.as_times(times, "times"))
    positions = np.asarray(on_points("positions", task, question, as_array(starts, "starts")))
    count, speeds = dim // task.order, _speeds(solution, positions)
    names = coordinate_names(count, list(labels) if len(labels) in (dim, count) else ())
    if isinstance(task, Walled) and task.solids():
        axes, names = np.eye(count)[:2], names[:2]
    else:
        moves = (positions[TIMES // 4 :: TIMES // 4] - positions[0]).reshape(-1, dim)[:, :count]
        axes, names = plane_of(moves, names, ["main direction of motion", "second direction of motion"])
    axes = np.pad(axes, [(0, 0), (0, dim - count)])
    return View(solution, axes, names, times, starts, positions @ axes.T.astype(positions.dtype), speeds)
