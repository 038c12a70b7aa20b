"""The few axes that a search needs in many dimensions.

They are a cost's active subspace: the leading right singular vectors of its gradients at points about the trip.
"""

import numpy as np

from nfist_jax.base.tuning import MANY_DRAWS
from nfist_jax.objective.control_costs import has_one_curvature
from nfist_jax.pairing.block_layout import BlockLayout, extend_basis
from nfist_jax.routes.cost_probe import CostProbe
from nfist_jax.routes.slowness import LATTICE_SIDES, time_averaged_costs
from nfist_jax.routes.timing import interpolate_rows


def points_around_polyline(vertices: np.ndarray, spread: float) -> np.ndarray:
    """Return random points about a polyline, at scales of up to three times `spread`."""
    random = np.random.default_rng(0)
    phases, scales = random.uniform(size=(2, MANY_DRAWS))
    points = interpolate_rows(phases, np.linspace(0, 1, len(vertices)), vertices)
    return points + 3 * scales[:, None] * spread * random.normal(size=points.shape)


def running_cost_axes(probe: CostProbe, points: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span the running cost's gradients at the points, the steepest first."""
    _, gradients, velocity_gradients = map(np.nan_to_num, time_averaged_costs(probe, points))
    if not has_one_curvature(probe.task):
        moving = time_averaged_costs(probe, points, probe.spread / probe.horizon)
        gradients = np.vstack([gradients, np.nan_to_num(moving.gradients)])
    normalised = np.vstack([each / (np.linalg.norm(each) + 1e-300) for each in (gradients, velocity_gradients)])
    return extend_basis(points[:0], normalised, 1e-3)


def non_quadratic_axes(probe: CostProbe, points: np.ndarray) -> np.ndarray:
    """Return orthonormal rows along which the terminal cost is not quadratic, so that its gradient is not affine."""
    gradients, regressors = np.nan_to_num(probe.terminal_cost(points).gradients), np.c_[points, np.ones(len(points))]
    residuals = gradients - regressors @ np.linalg.lstsq(regressors, gradients)[0]
    return extend_basis(points[:0], residuals / (np.linalg.norm(gradients) + 1e-300), 1e-3)


def search_plane(layout: BlockLayout, directions: np.ndarray) -> np.ndarray:
    """Return up to three orthonormal rows to search along: the dense block's, or else the first distinct directions."""
    basis = np.eye(directions.shape[1]) if layout.basis is None else layout.basis
    most_axes = len(LATTICE_SIDES)
    if layout.rank <= most_axes:
        return basis[: layout.rank]
    rows = basis[:0]
    for direction in [*directions, *basis[:most_axes]]:
        if len(rows) < most_axes:
            rows = extend_basis(rows, direction[None], 0.3)
    return rows
