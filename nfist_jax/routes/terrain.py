"""A task's running cost as a lattice to search: which axes it involves, and what a step costs along them."""

from typing import Any

import numpy as np

from nfist_jax.base.tuning import MANY_DRAWS
from nfist_jax.objective.control_costs import has_one_curvature
from nfist_jax.pairing.layout import Layout, extended
from nfist_jax.routes.lattice import Lattice
from nfist_jax.routes.survey import Paid, Survey
from nfist_jax.routes.timing import interpolated

# The nodes along a side, for one, two and three axes. A finer raster is surveyed at about as many.
NODES = (512, 224, 48)
# A cost that changes with time is searched at its mean over these shares of the horizon.
PHASES = (0.25, 0.5, 0.75)


def _on_average(survey: Survey, points: np.ndarray, velocities: Any = 0.0) -> Paid:
    found = (survey.running(points, t, velocities) for t in PHASES)
    return Paid(*(np.mean(each, axis=0) for each in zip(*found, strict=True)))


def _prices(survey: Survey, points: np.ndarray, velocity: np.ndarray, standing: Paid) -> np.ndarray:
    """What moving costs at each point, over what it costs at most of them."""
    if has_one_curvature(survey.task):
        return np.ones(len(points))
    efforts = _on_average(survey, points, velocity).costs - standing.costs - standing.currents @ velocity
    return np.nan_to_num(efforts / (np.nanmedian(efforts) + 1e-300), nan=1).clip(0.01, 1e4).round(2)


def probes_around(corners: np.ndarray, spread: float) -> np.ndarray:
    """Points about a polyline."""
    random = np.random.default_rng(0)
    phases, widths = random.uniform(size=(2, MANY_DRAWS))
    points = interpolated(phases, np.linspace(0, 1, len(corners)), corners)
    return points + 3 * widths[:, None] * spread * random.normal(size=points.shape)


def involved_axes(survey: Survey, probes: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the running cost's gradients, the steepest first."""
    _, gradients, currents = map(np.nan_to_num, _on_average(survey, probes))
    if not has_one_curvature(survey.task):
        gradients = np.vstack(
            [gradients, np.nan_to_num(_on_average(survey, probes, survey.spread / survey.horizon)[1])]
        )
    found = np.vstack([each / (np.linalg.norm(each) + 1e-300) for each in (gradients, currents)])
    return extended(probes[:0], found, 1e-3)


def bent_axes(survey: Survey, probes: np.ndarray) -> np.ndarray:
    """Orthonormal rows along which the terminal cost is not quadratic."""
    gradients, affine = np.nan_to_num(survey.ending(probes).gradients), np.c_[probes, np.ones(len(probes))]
    rest = gradients - affine @ np.linalg.lstsq(affine, gradients)[0]
    return extended(probes[:0], rest / (np.linalg.norm(gradients) + 1e-300), 1e-3)


def lattice_around(places: np.ndarray, widest: float) -> Lattice:
    """It reaches a whole trip beyond them."""
    (low, high), dim = (places.min(axis=0), places.max(axis=0)), places.shape[1]
    half, count = (high - low).max() * (1.25 if dim < 3 else 0.7) + 4 * widest, NODES[dim - 1]
    return Lattice((low + high) / 2 - half, 2 * half / (count - 1), np.ones((count,) * dim))


def with_terrain(
    lattice: Lattice, survey: Survey, middle: np.ndarray, plane: np.ndarray, speed: float, tolls: np.ndarray
) -> Lattice:
    """For a lattice over the span of the rows of `plane`, through `middle`. The `tolls` add to the task's costs."""
    shape, stride = lattice.slowness.shape, max(max(lattice.slowness.shape) // NODES[len(plane) - 1], 1)
    surveyed = np.arange(lattice.slowness.size).reshape(shape)[(slice(None, None, stride),) * len(plane)]
    points = middle + (lattice.points(surveyed.ravel()) - middle @ plane.T) @ plane
    costs, _, currents = standing = _on_average(survey, points)
    prices = _prices(survey, points, speed * plane.sum(axis=0) / len(plane) ** 0.5, standing).astype(np.float32)
    costs, currents = np.nan_to_num(costs, nan=1e30), np.nan_to_num(currents @ plane.T, posinf=0, neginf=0)
    costs = np.clip(costs - np.min(costs - np.sum(currents**2, axis=1) / 2), 0, 1e4 * speed**2)

    def at_nodes(values: np.ndarray) -> np.ndarray:
        return values.reshape(*surveyed.shape, *values.shape[1:])[np.ix_(*(np.arange(n) // stride for n in shape))]

    # An agent with the energy of the bare trip goes at this speed, and pays as much for each unit of length.
    slowness = np.sqrt(
        at_nodes(prices) * (speed**2 + 2 * (at_nodes(costs.astype(np.float32)) + tolls)), dtype=np.float32
    )
    return lattice._replace(slowness=slowness, current=at_nodes(currents) if currents.any() else None)


def search_plane(layout: Layout, ways: np.ndarray) -> np.ndarray:
    """Up to three orthonormal rows to search along: the dense block's, or else the first of the `ways` that differ."""
    basis = np.eye(ways.shape[1]) if layout.basis is None else layout.basis
    if layout.rank <= len(NODES):
        return basis[: layout.rank]
    rows = basis[:0]
    for way in [*ways, *basis[: len(NODES)]]:
        rows = extended(rows, way[None], 0.3) if len(rows) < len(NODES) else rows
    return rows
