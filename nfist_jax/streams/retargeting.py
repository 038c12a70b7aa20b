"""Move streams onto a task's laws when those change. It is pure, and differentiable in the new laws.

Each end of a stream is a component of the old law, or a piece of one. It is moved by its component's affine map,

    x -> m_new + L_new L_old^-1 (x - m_old),

where m is the component's mean and L its Cholesky factor. Closed-form streams are then solved again between their new
ends, and curves move their other nodes as little as their metric allows. Last, the weights are projected onto the new
marginal constraints.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, safe_log
from nfist_jax.base.linalg import matmul
from nfist_jax.dynamics import Dynamics
from nfist_jax.measures import Measure, Mixture
from nfist_jax.measures.mixture import as_mixture, unchecked_mixture
from nfist_jax.streams.bridges import Gaussians
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_bridges import optimal_bridges_under
from nfist_jax.streams.marginals import (
    MarginalConstraints,
    end_gaussians_of,
    marginal_constraints_of,
    project_differentiably,
)

# The nats by which streams that have been moved onto a task may miss its laws. That is about twice the misplaced mass,
# so half a percent of the population may be misplaced. Much less would refuse streams for their rounding.
MOST_STREAM_MISFIT = 0.01
# An affine map for each stream, as `[shift | matrix]`.
AffineMaps = Float[Array, "k b r 1+r"]


class _EndChange(NamedTuple):
    """How one end of the streams changes: each block's maps, and each parent component's new weight over its old."""

    maps: list[AffineMaps]
    weight_ratios: Float[Array, " k"]


def mixture_at_stop(streams: Streams, stop: int) -> Mixture:
    """Return the streams at one of their stops, as a mixture in the task's axes."""
    leg, side = (0, 0) if stop == 0 else (stop - 1, 1)
    count = streams.log_weights.shape[1]
    ends = [end_gaussians_of(block)[side] for block in streams.leg_blocks(leg)]
    means = jnp.hstack([jnp.broadcast_to(end.means, (count, *end.means.shape[1:])).reshape(count, -1) for end in ends])

    def dense_covs(end: Gaussians) -> Array:
        size = end.means[0].size
        block_diagonal = jnp.einsum("kbrs,bc->kbrcs", end.covs, jnp.eye(end.covs.shape[1]))
        return jnp.broadcast_to(block_diagonal.reshape(-1, size, size), (count, size, size))

    covs = jax.vmap(jax.scipy.linalg.block_diag)(*map(dense_covs, ends))
    if streams.basis is not None:
        covs = streams.basis.T @ covs @ streams.basis
    log_weights = streams.log_weights[leg]
    if stop > 0 and streams.log_growths is not None:
        log_weights = log_weights + streams.log_growths[leg]
    return unchecked_mixture(jax.nn.softmax(log_weights), streams.origin + streams.to_task_axes(means.T), covs)


def _components_by_block(streams: Streams, law: Mixture) -> list[Gaussians]:
    """Return a law's components in each of the streams' blocks. Correlations that the blocks lack are dropped."""
    means = streams.to_stream_coordinates(law.means).T
    components = []
    first_axis = 0
    for block in streams.blocks:
        _, groups, group_size = block.shape
        axes = first_axis + np.arange(groups * group_size).reshape(groups, group_size)
        if group_size == 1 and streams.basis is None:
            covs = law.variances[:, axes, None]
        else:
            rows = (jnp.eye(law.dim) if streams.basis is None else streams.basis)[axes]
            covs = jnp.einsum("bri,cij,bsj->cbrs", rows, law.covs, rows)
        components.append(Gaussians(means[:, axes], covs))
        first_axis += axes.size
    return components


def _parent_components(end: Gaussians, components: Gaussians, weights: Array) -> Array:
    """Return the index of the component that each stream's `end` is, or is a piece of."""
    whitening = linalg.factor_inverse(linalg.cholesky(components.covs))
    mean_errors = matmul(whitening, (end.means[:, None] - components.means)[..., None])
    cov_errors = matmul(matmul(whitening, end.covs[:, None]), whitening.mT) - jnp.eye(whitening.shape[-1])
    distances = jnp.sum(mean_errors**2, axis=(2, 3, 4)) + jnp.sum(cov_errors**2, axis=(2, 3, 4))
    return jnp.argmin(jnp.where(weights > 0, distances, jnp.inf), axis=1)


def _maps_between(old: Gaussians, new: Gaussians) -> AffineMaps:
    """Return the triangular maps that take the `old` Gaussians to the `new` ones."""
    matrices = matmul(linalg.cholesky(new.covs), linalg.factor_inverse(linalg.cholesky(old.covs)))
    return jnp.concatenate([new.means[..., None] - matmul(matrices, old.means[..., None]), matrices], axis=-1)


def _apply_maps(gaussians: Gaussians, maps: AffineMaps) -> Gaussians:
    matrices = maps[..., 1:]
    means = maps[..., 0] + matmul(matrices, gaussians.means[..., None])[..., 0]
    return Gaussians(means, matmul(matmul(matrices, gaussians.covs), matrices.mT))


def _end_change(streams: Streams, end: Gaussians, old_law: Measure, new_law: Measure) -> _EndChange:
    """Return how the streams change at an end. In the first block, that end is `end`."""
    old, new = as_mixture(old_law), as_mixture(new_law)
    old_blocks, new_blocks = _components_by_block(streams, old), _components_by_block(streams, new)
    parents = _parent_components(end, old_blocks[0], old.weights)

    maps = [_maps_between(old_blocks[0], new_blocks[0])[parents]]
    # A block that all the streams share takes the mean of the components' maps.
    for old_block, new_block in zip(old_blocks[1:], new_blocks[1:], strict=True):
        component_maps = _maps_between(old_block, new_block)
        maps.append(jnp.tensordot(old.normalised_weights(), component_maps, 1)[None])
    return _EndChange(maps, (new.normalised_weights() / jnp.maximum(old.normalised_weights(), 1e-30))[parents])


def with_end_frames(curves: Curves, end_frames: Sequence[Array]) -> Curves:
    """Return curves with these frames at their start, and at their end if two are given.

    The nodes between move as cheaply as they can, so a stream still passes through the same openings.
    """
    moves = [new - old for new, old in zip(end_frames, (curves.nodes[0], curves.nodes[-1]), strict=False)]
    has_free_end = len(end_frames) == 1
    metric = curves.metric(has_free_end=has_free_end)
    last_move = 0 * moves[0] if has_free_end else moves[1]
    return curves._replace(nodes=curves.nodes + metric.extend_from_ends(moves[0], last_move))


def _map_curve_ends(curves: Curves, end_maps: Sequence[AffineMaps], horizon: Scalar) -> Curves:
    """Apply a map to the curves' start, and one to their end if two are given."""
    pairs = zip(end_maps, (curves.nodes[0], curves.nodes[-1]), strict=False)
    end_frames = [matmul(maps[..., 1:], frames).at[..., 0].add(maps[..., 0]) for maps, frames in pairs]
    return with_end_frames(curves.with_horizon(horizon), end_frames)


def _map_bridge_ends(bridges: Any, end_maps: Sequence[AffineMaps], dynamics: Dynamics) -> Any:
    """Apply a map to the bridges' start, and one to their end if two are given, and solve them again."""
    start = _apply_maps(bridges.start, end_maps[0])
    end = _apply_maps(bridges.end, end_maps[1]) if len(end_maps) == 2 else bridges.end
    return optimal_bridges_under(dynamics, start, end)


def with_whole_components(streams: Streams, laws: Sequence[Measure]) -> Streams:
    """Return curves of one leg with whole components of the `laws` at their ends, instead of pieces of components."""
    curves = streams.leg_blocks(0)[0]
    end_maps = []
    for end, law in zip(end_gaussians_of(curves), map(as_mixture, laws), strict=True):
        components = _components_by_block(streams, law)[0]
        parents = _parent_components(end, components, law.weights)
        end_maps.append(_maps_between(end, Gaussians(components.means[parents], components.covs[parents])))
    curves = _map_curve_ends(curves, end_maps, streams.dynamics().horizon)
    return streams._replace(blocks=(jax.tree.map(lambda leaf: leaf[None], curves), *streams.blocks[1:]))


def _retarget_leg(
    streams: Streams,
    leg: int,
    old_laws: Sequence[Measure],
    new_laws: Sequence[Measure],
    dynamics: Dynamics,
    memberships: Array | None,
) -> tuple[tuple[Any, ...], MarginalConstraints]:
    """Return one leg's new log-weights, blocks, costs and log-growths, and its marginal constraints."""
    blocks, log_weights = streams.leg_blocks(leg), streams.log_weights[leg]
    ends = zip(end_gaussians_of(blocks[0]), old_laws, new_laws, strict=False)
    changes = [_end_change(streams, end, old, new) for end, old, new in ends]

    if memberships is None:
        memberships = marginal_constraints_of(streams, has_free_end=len(old_laws) == 1, leg=leg).memberships
    groups_by_end = zip(jnp.split(memberships, len(changes)), changes, strict=True)
    masses_by_end = [groups @ (jnp.exp(log_weights) * change.weight_ratios) for groups, change in groups_by_end]
    constraints = MarginalConstraints(memberships, jnp.concatenate([masses / masses.sum() for masses in masses_by_end]))
    if streams.log_growths is None:
        log_weights = project_differentiably(log_weights, constraints)
        log_growths = None
    else:
        # Streams that grow can meet each end separately: their weights meet the start, and their growth the end.
        at_start, at_end = (safe_log(change.weight_ratios) for change in changes)
        log_weights = jax.nn.log_softmax(log_weights + at_start)
        log_growths = streams.log_growths[leg] + at_end - at_start

    with_maps = [(block, [change.maps[index] for change in changes]) for index, block in enumerate(blocks)]
    if streams.is_closed_form:
        blocks = tuple(_map_bridge_ends(block, end_maps, dynamics) for block, end_maps in with_maps)
        costs = sum(block.costs(dynamics.noise) for block in blocks)
    else:
        blocks = tuple(_map_curve_ends(block, end_maps, dynamics.horizon) for block, end_maps in with_maps)
        costs = None
    return (log_weights, blocks, costs, log_growths), constraints


def retarget_streams(
    streams: Streams,
    old_laws: Sequence[Measure],
    new_laws: Sequence[Measure],
    stops: Array,
    dynamics: Dynamics,
    memberships: Array | None = None,
) -> tuple[Streams, MarginalConstraints]:
    """Return the streams moved from the old laws onto the new ones, and the marginal constraints of their first leg.

    A free end has no law in either list. `memberships` are those of the constraints, if they are known already.
    """
    legs, constraints = [], []
    for leg in range(len(stops) - 1):
        leg_dynamics = dynamics._replace(horizon=dynamics.horizon * (stops[leg + 1] - stops[leg]))
        ends = slice(leg, leg + 2)
        arrays, leg_constraints = _retarget_leg(streams, leg, old_laws[ends], new_laws[ends], leg_dynamics, memberships)
        legs.append(arrays)
        constraints.append(leg_constraints)
    log_weights, blocks, costs, log_growths = jax.tree.map(lambda *leaves: jnp.stack(leaves), *legs)
    moved = Streams(log_weights, blocks, costs, stops, dynamics.noise, streams.origin, streams.basis, log_growths)
    return moved, constraints[0]
