"""The plane in which a solution is drawn, and the particles that are drawn in it."""

from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from nfist_jax.base.inputs import as_array
from nfist_jax.base.timeline import display_times
from nfist_jax.plot.planes import coordinate_names, projection_plane
from nfist_jax.problems.with_solids import WithSolids
from nfist_jax.solution.evaluation import evaluate_at_points, evaluation_request
from nfist_jax.solution.solution import Solution

DRAWN_PARTICLES: Final = 1000
DRAWN_TIMES: Final = 41
# At least this many paths are simulated, even to draw fewer, so that all pictures share their compiled code.
FEWEST_SIMULATED_PATHS: Final = 64
TIME_COLOURS, SPEED_COLOURS = colormaps["viridis"], colormaps["plasma"]


class SolutionView(NamedTuple):
    """A solution's particles, projected on the line or plane that the orthonormal rows of `basis` span.

    `starts` are the particles at the first time, unprojected, and `positions` their projections at all `times`. With
    momentum the basis spans positions only, and the particles have `speeds`.
    """

    solution: Solution
    basis: np.ndarray
    labels: list[str]
    times: np.ndarray
    starts: np.ndarray
    positions: np.ndarray
    speeds: np.ndarray | None

    @property
    def dim(self) -> int:
        """The number of axes that are drawn, 1 or 2."""
        return len(self.basis)

    def project(self, points: Any) -> np.ndarray:
        return np.asarray(points) @ self.basis.T

    def sde_paths(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Simulate `count` paths of the SDE, and return their times, projected positions and speeds."""
        paths = self.solution.sample_paths(jax.random.key(1), self.starts[: max(count, FEWEST_SIMULATED_PATHS)])
        states = np.asarray(paths.positions)[:, :count]
        return np.asarray(paths.times), self.project(states), _speeds(self.solution, states)

    def colour_scale(self) -> tuple[str, ScalarMappable]:
        """Return the name of what the colours show, and the map from its values to colours."""
        if self.speeds is None:
            return "time", ScalarMappable(Normalize(self.times[0], self.times[-1]), TIME_COLOURS)
        return "speed", ScalarMappable(Normalize(0, np.quantile(self.speeds, 0.995)), SPEED_COLOURS)

    def colours(self, times: Any, speeds: Any = None) -> np.ndarray:
        return self.colour_scale()[1].to_rgba(times if speeds is None else speeds)

    def grid(self, count: int, axis: int = 0) -> np.ndarray:
        low, high = self.limits()[axis]
        return np.linspace(low, high, count)

    def limits(self) -> np.ndarray:
        """Return the low and the high end of each axis, which take in nearly all particles."""
        low, high = np.quantile(self.positions, [0.002, 0.998], axis=1)
        low, high = low.min(0), high.max(0)
        margin = 0.08 * np.minimum((high - low).max(), 2 * (high - low))
        return np.stack([low - margin, high + margin], axis=1)


def _speeds(solution: Solution, states: np.ndarray) -> np.ndarray | None:
    """Return the speed of each state, or `None` if the agents have no momentum."""
    task = solution._task
    return np.linalg.norm(task._dynamics().controlled_part(states), axis=-1) if task.order == 2 else None


def view_of(solution: Solution, labels: Sequence[str] = ()) -> SolutionView:
    """Follow some particles, and project them on the plane in which they move most, or on that of any solids."""
    task = solution._task
    dim = task.initial.dim
    particles = int(np.clip(2**20 // dim, 16, DRAWN_PARTICLES))
    starts = np.asarray(solution._draw_starts(jax.random.key(0), particles))
    times = display_times(task.calendar(), DRAWN_TIMES)
    question = evaluation_request(task, solution._flow, task.as_times(times, "times"))
    states = np.asarray(evaluate_at_points("positions", task, question, as_array(starts, "starts")))
    position_dim = dim // task.order
    names = coordinate_names(position_dim, list(labels) if len(labels) in (dim, position_dim) else ())
    if isinstance(task, WithSolids) and task.solids():
        basis, names = np.eye(position_dim)[:2], names[:2]
    else:
        quarter = DRAWN_TIMES // 4
        displacements = (states[quarter::quarter] - states[0]).reshape(-1, dim)[:, :position_dim]
        basis, names = projection_plane(
            displacements, names, ["main direction of motion", "second direction of motion"]
        )
    basis = np.pad(basis, [(0, 0), (0, dim - position_dim)])
    positions = states @ basis.T.astype(states.dtype)
    return SolutionView(solution, basis, names, times, starts, positions, _speeds(solution, states))
