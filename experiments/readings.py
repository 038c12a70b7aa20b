"""Four numbers that are read alike from a grid's optimum and from weighted paths, in the plane or on a line.

They are the least cost, the mean position half way through (on each axis), and the fraction then above a `level` on
the last axis.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import nfist_jax as nf

PATHS = 2**16
PARTS = {"optimal cost": slice(0, 1), "mean position": slice(1, -1), "fraction": slice(-1, None)}


def fraction_above(axis: np.ndarray, masses: np.ndarray, level: float) -> float:
    return 1 - np.interp(level, axis + (axis[1] - axis[0]) / 2, np.cumsum(masses))


def of_grid(grid: Any, level: float) -> np.ndarray:
    masses = grid.density[len(grid.times) // 2]
    across, heights = masses.sum(axis=1) / masses.sum(), masses.sum(axis=0) / masses.sum()
    return np.array([grid.cost, across @ grid.x, heights @ grid.y, fraction_above(grid.y, heights, level)])


def of_paths(solution: nf.Solution, key: Any, level: Any, horizon: Any = 1.0, paths: int = PATHS) -> tuple[Any, Any]:
    """With the least cost, the effective paths and whether they are reliable, as for `has_aux`."""
    found = solution.weighted_paths(key, jnp.stack([horizon / 2]), paths)
    positions = found.positions[0]
    means = found.weights @ jnp.column_stack([positions, positions[:, -1] > level])
    return jnp.append(found.optimal_cost, means), found[2:]


def relative_error(found: Any, truth: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth))
