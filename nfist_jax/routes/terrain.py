"""A task's running cost as a lattice to search: which axes it involves, and what a step costs along them."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Points, Scalar, as_array, floats
from nfist_jax.base.compiling import compiled
from nfist_jax.measures import Mixture
from nfist_jax.objective.task_side import Agents, control_curvature, first_variation, usual_log_density
from nfist_jax.pairing.layout import Layout, extended
from nfist_jax.problems.task import Task
from nfist_jax.routes.lattice import Lattice

# The nodes along a side, for one, two and three axes.
NODES = (512, 224, 48)
POINTS_AT_ONCE = 2048
# A cost that changes with time is searched at its mean over these shares of the horizon.
PHASES = (0.25, 0.5, 0.75)
CROWD = 4


@compiled
def _standing(task: Task, x: Points, crowd: Points, t: Scalar) -> tuple[Array, Points, Points]:
    """What an agent pays for standing still at each point, and the gradient of that in its place and in its drift.

    All are in the unit in which a slow agent's control costs `|u|^2 / 2`.
    """
    others, standing = (Agents(y, jnp.full(len(y), usual_log_density(task)), jnp.zeros_like(y)) for y in (crowd, x))
    variation = first_variation(task, t, others if task.is_coupled() else None, crowd.mean(axis=0))
    (costs, gradients), unit = jax.vmap(variation)(standing), control_curvature(task)
    return costs / unit, gradients.points / unit, gradients.drifts / unit


def _surveyed(task: Task, laws: Sequence[Mixture], points: np.ndarray) -> list[np.ndarray]:
    dim, found = points.shape[1], []
    size = POINTS_AT_ONCE * (1 if dim > len(NODES) else 5)
    padded = np.pad(points, [(0, -len(points) % size), (0, 0)], mode="edge").reshape(-1, size, dim)
    scatter = np.sqrt(laws[0].variances.mean()) * np.random.default_rng(0).normal(size=(CROWD, dim))
    for phase in PHASES:
        crowd = as_array((1 - phase) * laws[0].middle + phase * laws[1].middle + scatter, "points")
        at = functools.partial(
            _standing, task._only("drift", "running"), crowd=crowd, t=as_array(phase * float(task.horizon), "t")
        )
        parts = zip(*(jax.device_get(at(as_array(part, "points"))) for part in padded), strict=True)
        found.append([np.concatenate(each)[: len(points)] for each in parts])
    return [np.mean(floats(each), axis=0) for each in zip(*found, strict=True)]


def involved_axes(task: Task, laws: Sequence[Mixture]) -> np.ndarray:
    """Orthonormal rows that span the running cost's gradients around the straight way, the steepest first."""
    random, (start, end) = np.random.default_rng(0), (law.middle for law in laws)
    spread = np.sqrt(max(law.variances.max() + np.var(law.means, axis=0).max() for law in laws))
    phases, widths = random.uniform(size=(2, POINTS_AT_ONCE, 1))
    points = start + phases * (end - start) + 3 * widths * spread * random.normal(size=(POINTS_AT_ONCE, len(start)))
    _, gradients, currents = map(np.nan_to_num, _surveyed(task, laws, points))
    found = np.vstack([each / (np.linalg.norm(each) + 1e-300) for each in (gradients, currents)])
    return extended(np.zeros((0, len(start))), found, 1e-3)


def terrain_for(task: Task, laws: Sequence[Mixture], plane: np.ndarray, speed: float) -> Lattice:
    """Over the span of the rows of `plane`, through the ends' middle. It reaches a whole trip beyond the ends."""
    places = np.vstack([law.means for law in laws])
    middle, widest = places.mean(axis=0), np.sqrt(max(law.variances.max() for law in laws))
    low, high = (places @ plane.T).min(axis=0), (places @ plane.T).max(axis=0)
    half, count = (high - low).max() * (1.25 if len(plane) < 3 else 0.7) + 4 * widest, NODES[len(plane) - 1]
    blank = Lattice((low + high) / 2 - half, 2 * half / (count - 1), np.ones((count,) * len(plane)))
    points = middle + (blank.points(np.arange(blank.slowness.size)) - middle @ plane.T) @ plane
    costs, _, currents = _surveyed(task, laws, points)
    costs, currents = np.nan_to_num(costs, nan=1e30), np.nan_to_num(currents @ plane.T, posinf=0, neginf=0)
    # An agent with the energy of the bare trip goes at this speed, and pays as much for each unit of length.
    costs = np.minimum(costs - np.min(costs - np.sum(currents**2, axis=1) / 2), 1e4 * speed**2)
    shape = blank.slowness.shape
    slowness = np.sqrt(speed**2 + 2 * np.maximum(costs, 0)).reshape(shape).astype(np.float32)
    return blank._replace(slowness=slowness, current=currents.reshape(*shape, -1) if currents.any() else None)


def search_plane(layout: Layout, axes: np.ndarray | None, laws: Sequence[Mixture]) -> np.ndarray:
    """Up to three orthonormal rows to search along: the dense block's, or else the trip's and the steepest."""
    dim = len(laws[0].middle)
    if layout.rank <= len(NODES) or axes is None:
        return (np.eye(dim) if layout.basis is None else layout.basis)[: layout.rank]
    rows = extended(np.zeros((0, dim)), (laws[1].middle - laws[0].middle)[None], 1e-12)
    for way in [*axes, *(np.eye(dim) if layout.basis is None else layout.basis)[: len(NODES)]]:
        rows = extended(rows, way[None], 0.3) if len(rows) < len(NODES) else rows
    return rows
