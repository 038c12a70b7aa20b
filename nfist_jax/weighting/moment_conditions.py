"""The moment conditions on weighted paths: they have the given ends, and the mean field that they themselves form.

The Schrödinger potentials are sums of features, with the coefficients c. The residual m of a feature is its weighted
mean over the paths, less its mean under a law. At a given end that is the task's law, and

    m = 0.

At a free end and at the coarse nodes it is the flow's law. There a residual changes the mean field, and so the
potential, through the cost's second variation over the temperature, which is called the response:

    c + response @ m = 0.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.control_flow import fold_in, map_rows, numpy_if_eager, without_gradient
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import FEW_DRAWS
from nfist_jax.objective.actions import PerPath
from nfist_jax.objective.features import (
    PATHS_PER_FEATURE,
    FeatureMatrix,
    polynomial_features,
    potential_features,
    seed_distances,
    standardised,
)
from nfist_jax.objective.potentials import normalise_log_weights
from nfist_jax.objective.process import Process, agents_at, particles_at
from nfist_jax.objective.task_side import Agents
from nfist_jax.problems.task import Task
from nfist_jax.weighting.end_marginals import EndMarginals
from nfist_jax.weighting.girsanov import GirsanovWeights, ProposedPaths
from nfist_jax.weighting.mean_field import second_variation
from nfist_jax.weighting.time_grid import PathGrid

# The size of the basis at an end, and at a coarse node. With far fewer features the weights would match too little of a
# law, and the work of a Newton step grows at least as the square of their total. The coarse nodes are many, and only
# correct the flow's mean field, so each has a small basis.
END_BASIS_SIZE, COARSE_BASIS_SIZE = 160, 28
# The soft cells in the drift at an end. There must be one for each branch of the population, and each needs many paths.
DRIFT_CELLS = 16


class MomentConditions(NamedTuple):
    """The features that the conditions are on, counted from their means under the laws.

    Attributes:
        features: Their values on the paths: the start's block, the end's, and then one for each coarse node.
        end_draw_features: The values of the first two blocks at the draws of each end's law.
        response: The second variation of the cost in the features' means, over the temperature.
        is_soft: Whether a feature's condition is on the mean field, and not on a given end.
    """

    features: FeatureMatrix
    end_draw_features: Float[Array, "2 n f"]
    response: Float[Array, "features features"]
    is_soft: Bool[Array, " features"]

    def potential_at_draws(self, side: int, coefficients: Array) -> PerPath:
        """Return the potential of the start (`side` 0) or the end (1), at the draws of that law.

        It is clipped to its range on the paths, since the fit raises it far at a draw that no path is near.
        """
        size = self.end_draw_features.shape[-1]
        block = slice(side * size, (side + 1) * size)
        on_paths = self.features[:, block] @ coefficients[block]
        return (self.end_draw_features[side] @ coefficients[block]).clip(on_paths.min(), on_paths.max())


def _seed_stride(count: int) -> int:
    """Return the stride between points that may seed a cell. With more seeds, a remote cell might hold no path."""
    return max(count // FEW_DRAWS, 64) | 1


def _soft_cells(z: Points, count: int) -> FeatureMatrix:
    """Return each point's responsibilities in `count` cells: a softmax of minus its squared distances to the seeds."""
    distances = seed_distances(z, count, _seed_stride(len(z)))
    return normalise_log_weights(-distances / (distances.min(axis=1).mean() + 1e-12))[0]


def _whiten_features(features: FeatureMatrix, draw_weights: PerPath) -> Float[Array, "2 n f"]:
    """Return features that are about orthonormal, and have mean zero under a law.

    The first half of the rows are the paths', and the second half are the law's draws'.
    """
    xp = namespace(features)
    features = xp.nan_to_num(standardised(features.astype(float)))
    covariance = features.T @ features / len(features) + 1e-2 * xp.eye(features.shape[-1])
    whitened = (features @ linalg.inverse(linalg.cholesky(covariance)).T).reshape(2, len(draw_weights), -1)
    return (whitened - draw_weights @ whitened[1]).astype(draw_weights.dtype)


def _features_at_end(
    task: Task, process: Process, points: Array, phase: Scalar, draw_weights: PerPath, *extra_columns: PerPath
) -> Float[Array, "2 n f"]:
    """Return the features at one end, of the paths and of the law's draws, which are the two rows of `points`.

    The drift jumps where the population splits, so functions of it follow the kink that the potential has there.
    """
    xp = namespace(points)
    _, count, dim = points.shape
    size = min(END_BASIS_SIZE, count // PATHS_PER_FEATURE)
    drifts = standardised(map_rows(lambda y: agents_at(process, y, phase).drifts, points).reshape(-1, dim))
    columns = [
        potential_features(task, process, points, phase, size, _seed_stride(2 * count)),
        polynomial_features(drifts, size // 8),
        _soft_cells(drifts, min(DRIFT_CELLS, size // 4)),
        *(column[:, None] for column in extra_columns),
    ]
    return _whiten_features(xp.concatenate(columns, axis=1), draw_weights)


def _features_at_coarse_node(agents: Agents) -> Float[Array, "2 n f"]:
    """Return the features at one coarse node, of the paths and of the flow's draws: the two rows of `agents`."""
    xp = namespace(agents.points)
    _, count, dim = agents.points.shape
    size = min(COARSE_BASIS_SIZE, count // (4 * PATHS_PER_FEATURE))
    z = standardised(agents.points.reshape(-1, dim))
    columns = [
        polynomial_features(z, max(size // 2, dim)),
        _soft_cells(z, size // 2 + 1),
        agents.log_density.reshape(-1, 1),
        agents.drifts.reshape(-1, dim),
    ]
    return _whiten_features(xp.concatenate(columns, axis=1), xp.full(count, 1 / count, z.dtype))


def _mean_field_blocks(
    task: Task, process: Process, grid: PathGrid, paths: Agents, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """Return the paths' features at each coarse node, and the running cost's second variation in them.

    A path's drift at a coarse node is taken to be its mean velocity from the coarse node before to the next.
    """
    xp, count = namespace(paths.points), paths.points.shape[1]
    phases = grid.phases[grid.coarse_nodes]
    horizon = numpy_if_eager(process.dynamics.horizon)
    nodes = np.arange(len(phases))
    before, after = np.maximum(nodes - 1, 0), np.minimum(nodes + 1, nodes[-1])
    spans = horizon * (phases[after] - phases[before])
    coarse_paths = jax.tree.map(lambda leaf: leaf[grid.coarse_nodes], paths)
    draws = map_rows(lambda phase: particles_at(process, key, count + count % 2, phase), phases)
    draws = jax.tree.map(lambda leaf: leaf[:, :count], draws)

    velocities = (coarse_paths.points[after] - coarse_paths.points[before]) / spans[:, None, None]
    means = draws.points.mean(axis=1)
    mean_velocities = (means[after] - means[before]) / spans[:, None]
    # The draws lie on no paths, so they take the paths' scatter of velocities, about the velocity of the flow's mean.
    scatter = velocities - velocities.mean(axis=1, keepdims=True)
    draws = draws._replace(drifts=scatter[:, ::-1] + mean_velocities[:, None])

    def block_at(node: tuple[Agents, Agents, Scalar, Scalar]) -> tuple[Array, Array]:
        node_paths, node_draws, t, span = node
        features = _features_at_coarse_node(jax.tree.map(lambda *both: xp.stack(both), node_paths, node_draws))
        return features[0], span / 2 * numpy_if_eager(second_variation(task, t, node_draws, features[1], key))

    return map_rows(block_at, (coarse_paths._replace(drifts=velocities), draws, horizon * phases, spans))


def _block_diagonal(blocks: list[Array]) -> Array:
    xp = namespace(blocks[0])
    edges = np.cumsum([0, *map(len, blocks)])
    margins = zip(edges[:-1], edges[-1] - edges[1:], strict=True)
    return xp.concatenate([xp.pad(block, [(0, 0), margin]) for block, margin in zip(blocks, margins, strict=True)])


def moment_conditions(
    task: Task,
    process: Process,
    grid: PathGrid,
    ends: EndMarginals,
    proposed: ProposedPaths,
    girsanov: GirsanovWeights,
    key: PRNGKeyArray,
) -> MomentConditions:
    """Return the conditions at both ends, and at the coarse nodes if the task has a mean field."""
    xp = namespace(ends.points)
    sides = np.array([0, -1])
    by_end = [xp.stack([proposed.paths.points[sides], ends.points], axis=1), grid.phases[sides], ends.weights]
    if ends.free is not None:
        # The terminal cost is a feature of a free end. The start gets zeros, so that both blocks have one size.
        costs = xp.concatenate([girsanov.terminal_costs, ends.free.costs])
        by_end.append(xp.stack([0 * costs, costs]))
    at_ends = without_gradient(map_rows(lambda end: _features_at_end(task, process, *end), by_end))
    size = at_ends.shape[-1]

    features = list(at_ends[:, 0])
    responses = [xp.zeros((size, size))] * 2
    if ends.free is not None:
        responses[1] = numpy_if_eager(
            second_variation(task._only("terminal"), None, ends.free.draws, at_ends[1, 1], fold_in(key, 0))
        )
    if proposed.mean_fields is not None:
        coarse_features, coarse_responses = _mean_field_blocks(task, process, grid, proposed.paths, fold_in(key, 1))
        features.extend(coarse_features)
        responses.extend(coarse_responses)
    response = _block_diagonal(responses) / girsanov.temperature
    is_soft = xp.arange(len(response)) >= size * len(task.hard_laws())
    return without_gradient(MomentConditions(xp.concatenate(features, axis=1), at_ends[:, 1], response, is_soft))
