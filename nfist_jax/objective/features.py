"""Features of the paths' starts or ends, whose linear combinations approximate a Schrödinger potential.

The optimal control u is a multiple of the potential's gradient. So the points are divided into Voronoi cells, and

    potential(y) ~ alpha (line integral of u from the mean of y's cell to y) + (a constant for each cell) + polynomial.

An exact answer needs only the first two terms. The polynomial takes up the error of the control.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, on_device
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import map_rows, numpy_if_eager, scan
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import COMPONENTS, MANY_DRAWS
from nfist_jax.objective.actions import PerPath
from nfist_jax.objective.process import Process, agents_at, process_controls
from nfist_jax.objective.task_side import Agents
from nfist_jax.problems.task import Task

FeatureMatrix = Float[Array, "n features"]

# Each end has at most one feature for this many paths, or the fit would explain the gap away.
PATHS_PER_FEATURE = 16
# The Gauss-Legendre nodes of the control's line integral within a cell. Each costs one evaluation of the flow at every
# point, and with too few the integral's error would count as a gap.
LINE_INTEGRAL_NODES = 6
# A path's residual is predicted from this many that start nearest to it. Fewer would give a noisy mean, and more would
# blur the crease that they are to follow.
RESIDUAL_NEIGHBOURS = 6


def standardised(columns: Array) -> Array:
    """Return the columns with mean 0 and standard deviation 1."""
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-20)


def seed_distances(z: Points, count: int, stride: int = 1) -> FeatureMatrix:
    """Return the squared distances to `count` seeds, chosen by farthest-point sampling among every `stride`th point."""
    xp = namespace(z)

    def add_seed(nearest_distances: PerPath, _: Any) -> tuple[PerPath, PerPath]:
        seed = z[stride * nearest_distances.argmax()]
        distances = ((z - seed) ** 2).sum(axis=1)
        return xp.minimum(nearest_distances, distances[::stride]), distances

    _, distances = scan(add_seed, (z[::stride] ** 2).sum(axis=1), np.arange(count))
    return distances.T


def polynomial_features(z: Points, most_features: int) -> FeatureMatrix:
    """Return the richest set of monomials that fits: up to cubic, up to quadratic, linear and squares, or linear."""
    xp, dim = namespace(z), z.shape[1]
    pairs = np.triu_indices(min(dim, most_features))
    # In three dimensions there are 19 monomials of degree 1 to 3.
    if dim <= 3 and most_features >= 19:
        triples = np.array([(i, j, k) for i, j in zip(*pairs, strict=True) for k in range(j, dim)]).T
        return xp.concatenate([z, z[:, pairs[0]] * z[:, pairs[1]], xp.prod(z[:, triples], axis=1)], axis=1)
    if dim * (dim + 3) // 2 <= most_features:
        return xp.concatenate([z, z[:, pairs[0]] * z[:, pairs[1]]], axis=1)
    if 2 * dim <= most_features:
        return xp.concatenate([z, z**2], axis=1)
    return z[:, :most_features]


def mode_sharpness(process: Process, y: Points, phase: Scalar) -> Point:
    """Return how many times narrower the law's modes are than the whole law, along each axis.

    That is the square root of the Fisher information times the variance, which is 1 for a Gaussian.
    """
    dynamics = numpy_if_eager(process.dynamics)
    variances = y.var(axis=0)
    # The drift is the velocity plus gamma times the score, so its kernel at two values of gamma gives the score too.
    added_gamma = variances.mean() / dynamics.horizon
    noisier = process._replace(dynamics=on_device(dynamics._replace(gamma=dynamics.gamma + added_gamma)))
    drifts = numpy_if_eager(agents_at(process, y, phase)).drifts
    noisier_drifts = numpy_if_eager(agents_at(noisier, y, phase)).drifts
    scores = (noisier_drifts - drifts) / added_gamma
    return namespace(y).fmax(1, (scores.var(axis=0) * variances) ** 0.5)


def _control_line_integrals(
    task: Task, process: Process, origins: Float[Array, "batches n d"], ends: Float[Array, "batches n d"], phase: Scalar
) -> PerPath:
    """Return twice the line integral of the control from each origin to its end, along the controlled axes."""
    xp, dynamics = namespace(ends), numpy_if_eager(process.dynamics)
    t = phase * dynamics.horizon
    nodes, weights = (xp.asarray(array, ends.dtype) for array in np.polynomial.legendre.leggauss(LINE_INTEGRAL_NODES))

    def integrand(row: tuple[Array, Array]) -> PerPath:
        batch, node = row
        segments = dynamics.controlled_part(ends[batch] - origins[batch])
        points = ends[batch] + (node - 1) / 2 * dynamics.as_drift(segments)
        agents = numpy_if_eager(agents_at(process, points, phase))
        control = process_controls(task, process, t[None], Agents(*(leaf[None] for leaf in agents)))
        return (numpy_if_eager(control)[0] * segments).sum(axis=1)

    rows = np.tile(np.arange(len(ends)), LINE_INTEGRAL_NODES), nodes.repeat(len(ends))
    return weights @ map_rows(integrand, rows).reshape(LINE_INTEGRAL_NODES, -1)


def potential_features(
    task: Task,
    process: Process,
    ends: Float[Array, "batches n d"],
    phase: Scalar,
    most_features: int,
    stride: int = 1,
    axis_scales: Point | int = 1,
) -> FeatureMatrix:
    """Return features for a function of the paths' points at one `phase`. The first is the control's line integral.

    With momentum that integral leaves out the positions, so each cell also has a linear term in those. The cells are
    drawn after the standardised axes have been multiplied by `axis_scales`, so that none straddles two modes.
    """
    xp = namespace(ends)
    y = ends.reshape(-1, ends.shape[-1])
    z = standardised(y)
    uncontrolled_axes = y.shape[1] - process.dynamics.controlled_part(y).shape[1]

    # The cells get half of the features, but there is at least one cell if there is room for any.
    cell_budget = most_features // 2
    cell_count = min(COMPONENTS, max(cell_budget // (1 + uncontrolled_axes), min(cell_budget, 1)))
    nearest_seeds = seed_distances(axis_scales * z, cell_count, stride).argmin(axis=1)
    memberships = (nearest_seeds[:, None] == np.arange(cell_count)).astype(z.dtype)
    cell_means = memberships.T @ y / xp.maximum(memberships.sum(axis=0), 1)[:, None]
    origins = memberships @ cell_means

    line_integrals = _control_line_integrals(task, process, origins.reshape(ends.shape), ends, phase)
    offsets = (y - origins)[:, :uncontrolled_axes]
    linear_terms = (memberships[..., None] * offsets[:, None]).reshape(len(y), -1)
    cell_features = xp.concatenate([memberships, linear_terms], axis=1)
    monomials = polynomial_features(z, most_features - 1 - cell_features.shape[1])
    return xp.concatenate([line_integrals[:, None], cell_features, monomials], axis=1)


@compiled
def _nearest_neighbours(candidates: Points, points: Points, own_rows: Int[Array, " n"]) -> Int[Array, "n neighbours"]:
    """Return the rows of the candidates that are nearest to each point, other than its own."""
    distances = jnp.sum((candidates.T - points[..., None]) ** 2, axis=1)
    is_itself = own_rows[:, None] == jnp.arange(len(candidates))
    return jax.lax.top_k(jnp.where(is_itself, -jnp.inf, -distances), RESIDUAL_NEIGHBOURS)[1]


def neighbour_residuals(starts: Float[Array, "batches n d"], log_weights: PerPath, features: FeatureMatrix) -> PerPath:
    """Regress `log_weights` on the features, and return the mean residual of the other paths that start nearby.

    Where sharp wells divide the initial law, its potential has a crease that no polynomial or cell follows.
    """
    z = standardised(starts.reshape(len(log_weights), -1))
    ridge = 1e-4 * len(log_weights) * namespace(log_weights).eye(features.shape[1])
    coefficients = linalg.inverse(features.T @ features + ridge) @ (features.T @ log_weights)
    residuals = log_weights - features @ coefficients
    batches = z.reshape(starts.shape), np.arange(len(z)).reshape(starts.shape[:2])
    neighbours = map_rows(lambda batch: _nearest_neighbours(z[:MANY_DRAWS], *batch), batches)
    return residuals[neighbours].mean(axis=-1).ravel()
