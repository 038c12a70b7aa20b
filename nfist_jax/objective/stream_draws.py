"""The draws from each stream in one step of descent, by randomised quasi-Monte Carlo.

A randomly shifted lattice of uniform pairs (p, q) gives normals by the Box–Muller transform,

    e = sqrt(-2 log p) (cos 2 pi q, sin 2 pi q),

and each is used with its antithetic partner -e. Only a stream's far tail meets a stiff wall, so the D axes of the dense
block, which is the first, are drawn wider and corrected by importance sampling:

    z = s e,    importance weight = s^D exp(-|e|^2 (s^2 - 1) / 2),    s = 1 + 1 / max(D, 2).

A draw's point is `x = frame [1, z]`. Shapes count k streams, b independent parts of r axes each, and n draws.
"""

import functools
from collections.abc import Sequence
from typing import Final, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import computed_once
from nfist_jax.base.linalg import matmul
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.frames import Frames

# The fewest draws of one stream at one time. Each stream descends on its own cost, so even a light one needs a few.
LEAST_STREAM_DRAWS = 8
# The draws at one time that the streams divide among them, which is also the most that one of them gets. A step's work
# grows in proportion to it, and its noise falls.
SHARED_STREAM_DRAWS = 192
# The streams divide this many for each axis of the dense block, if that is more, since their factors have more to fit.
STREAM_DRAWS_PER_AXIS = 96
# The strides of a Kronecker sequence in the time, the radius and the angle. They are the fractional parts of the golden
# ratio, sqrt(2) and sqrt(3). With strides near simple fractions, the shifts would soon repeat.
KRONECKER_STRIDES: Final = np.array([0.618034, 0.414214, 0.732051], np.float32)


class StreamDraws(NamedTuple):
    """The standard normals of each block, with the importance weights that undo their widening.

    `squared_norms` are those of the dense block's normals. `spare_shifts` are the lattice shifts left for a crowd.
    """

    normals: tuple[Float[Array, "k b r n"], ...]
    importance_weights: Float[Array, "k n"]
    squared_norms: Float[Array, "k n"]
    spare_shifts: Float[Array, "pairs 2"]


def short_sum(values: Array) -> Array:
    """Sum over the last axis. XLA's own reductions are slow if that is short."""
    if values.shape[-1] <= 16:
        return functools.reduce(jnp.add, jnp.unstack(values, axis=-1))
    return values.sum(axis=-1)


def _sum_of_outer_products(left: Float[Array, "k b r n"], right: Float[Array, "k b s n"]) -> Float[Array, "k b r s"]:
    """Return `left @ right.mT`. For the smallest blocks, an explicit sum is quicker."""
    if left.shape[2] <= linalg.LARGEST_UNROLLED:
        return short_sum(left[..., None, :] * right[:, :, None])
    return left @ right.mT


def _pair_counts(streams: Streams) -> list[int]:
    """Return how many pairs of uniform numbers each block needs at one time, and then how many are spare.

    The first spare pair is for a crowd's choice of streams and for the time itself. The others give a crowd's normals.
    """
    shapes = (block.shape for block in streams.blocks)
    block_counts = [k * -(-b * r // 2) for k, b, r in shapes]
    return [*block_counts, len(streams.origin) // 2 + 2]


def _shift_strides(streams: Streams) -> Float[np.ndarray, "pairs 2"]:
    """Return how far each pair's shift moves from one shift index to the next.

    A stream's pairs of axes stride differently. In step they would stay correlated, and descent would diverge.
    """
    stream_counts = [block.shape[0] for block in streams.blocks] + [1]
    counts = zip(_pair_counts(streams), stream_counts, strict=True)
    index_in_stream = np.concatenate([np.arange(pairs) % (pairs // k) for pairs, k in counts])
    return (KRONECKER_STRIDES[1:] * (1 + index_in_stream[:, None] * 5**0.5 / 2) % 1).astype(np.float32)


def lattice_shifts(
    streams: Streams, key: PRNGKeyArray, shift_index: Array | int
) -> tuple[Float[Array, "1+times pairs 2"], Float[Array, "intervals 1"]]:
    """Return the lattices' shifts for the end and for each time, and how far into each interval its time lies.

    The `key` gives a random start, from which the shift indices follow a Kronecker sequence.
    """
    pair_counts = _pair_counts(streams)
    time_count = streams.order * (len(streams.time_knots) - 1)
    shifts = jax.random.uniform(key, (1 + time_count, sum(pair_counts), 2))
    first_spare = -pair_counts[-1]
    fractions = (shifts[1 :: streams.order, first_spare, 1:] + shift_index * KRONECKER_STRIDES[0]) % 1
    return computed_once((shifts + shift_index * _shift_strides(streams)) % 1), fractions


def _antithetic_normals(shifts: Float[Array, "... pairs 2"], count: int) -> Float[Array, "... axes n"]:
    """Return `count` normals in opposite pairs, by the Box–Muller transform of a lattice with these `shifts`."""
    half, pairs = count // 2, shifts.shape[-2]
    indices = np.arange(half)
    # Each pair of axes runs through the lattice in an order of its own.
    orders = np.stack([indices, *(np.random.default_rng(pair).permutation(indices) for pair in range(1, pairs))])
    radii = computed_once(jnp.sqrt(-2 * jnp.log((orders + 1 - shifts[..., :1]) / half)))
    angles = 2 * np.pi * (shifts[..., 1:] + orders * (5**0.5 - 1) / 4)
    normals = computed_once(jnp.concatenate([radii * jnp.cos(angles), radii * jnp.sin(angles)], axis=-2))
    return jnp.concatenate([normals, -normals], axis=-1)


def _match_moments(normals: Float[Array, "k b r n"], weights: Float[Array, "k n"]) -> tuple[Array, Array]:
    """Return the normals and their weights, rescaled to have exactly unit mass and unit covariance.

    Errors in those two slow descent, and on many axes make it diverge.
    """
    weights = computed_once(weights * computed_once(1 / short_sum(weights))[:, None])
    covariances = computed_once(_sum_of_outer_products(normals * weights[:, None, None], normals))
    covariances += 1e-5 * np.eye(normals.shape[2], dtype=np.float32)
    whitening = computed_once(linalg.factor_inverse(linalg.cholesky(covariances)))
    return computed_once(matmul(whitening, normals)), weights


def _squared_norms(normals: Float[Array, "k b r n"]) -> Float[Array, "k n"]:
    return short_sum(normals.reshape(len(normals), -1, normals.shape[-1]).mT ** 2)


def _draws_per_stream(streams: Streams) -> int:
    """Return an even number of draws, which is enough to give each stream's covariance full rank."""
    stream_count, _, axes = streams.blocks[0].shape
    shared = max(SHARED_STREAM_DRAWS, STREAM_DRAWS_PER_AXIS * axes // streams.order)
    portion = min(SHARED_STREAM_DRAWS, shared // stream_count // 2 * 2)
    return max(LEAST_STREAM_DRAWS, 2 * axes + 2, portion)


def draw_normals(streams: Streams, shifts: Float[Array, "pairs 2"], multiple: int) -> StreamDraws:
    """Return the draws for one time, of which there are `multiple` times the usual number."""
    shapes = [block.shape for block in streams.blocks]
    *shifts_by_block, spare_shifts = jnp.split(shifts, np.cumsum(_pair_counts(streams))[:-1])
    count = multiple * _draws_per_stream(streams)
    dense, *others = (
        _antithetic_normals(block_shifts.reshape(k, -1, 2), count)[:, : b * r].reshape(k, b, r, count)
        for block_shifts, (k, b, r) in zip(shifts_by_block, shapes, strict=True)
    )
    dense_dim = dense[0, ..., 0].size
    widening = 1 + 1 / max(dense_dim, 2)
    log_weights = dense_dim * np.log(widening) - _squared_norms(dense) * (widening**2 - 1) / 2
    weights = computed_once(jnp.exp(log_weights) / count)
    dense, weights = _match_moments(widening * dense, weights)
    return StreamDraws((dense, *others), weights, _squared_norms(dense), spare_shifts)


def crowd_noise(draws: StreamDraws, dim: int, count: int) -> tuple[Float[Array, "d n"], Float[Array, " n"]]:
    """Return the normals and stratified uniform levels from which `MovingMixture.draws_from_noise` makes a crowd."""
    levels = jnp.tile((np.arange(count // 2) + draws.spare_shifts[0, 0]) / (count // 2), 2)
    return _antithetic_normals(draws.spare_shifts[1:], count)[:dim], levels


def _as_columns(blocks: Sequence[Array], draws: StreamDraws) -> Float[Array, "d k*n"]:
    """Stack the blocks' axes, with one column for each draw of each stream. A shared block is repeated for each."""
    stream_count, column_count = len(draws.importance_weights), draws.importance_weights.size
    repeated = (jnp.broadcast_to(block, (stream_count, *block.shape[1:])) for block in blocks)
    return jnp.concatenate([jnp.moveaxis(block, 0, 2).reshape(-1, column_count) for block in repeated])


def normals_as_columns(draws: StreamDraws) -> Float[Array, "d k*n"]:
    return _as_columns(draws.normals, draws)


def apply_frames(frames: Sequence[Frames], draws: StreamDraws) -> Float[Array, "d k*n"]:
    """Return `frame [1, z]` for each draw `z` of each stream."""
    pairs = zip(frames, draws.normals, strict=True)
    return _as_columns([frame[..., :1] + matmul(frame[..., 1:], z) for frame, z in pairs], draws)


def pull_back_to_frames(gradients: Float[Array, "d k*n"], draws: StreamDraws) -> tuple[Frames, ...]:
    """Turn gradients in the points into gradients in each block's frames. This is the transpose of `apply_frames`."""
    block_dims = [z[0, ..., 0].size for z in draws.normals]
    frame_gradients = []
    for rows, z in zip(jnp.split(gradients, np.cumsum(block_dims)[:-1]), draws.normals, strict=True):
        by_stream = jnp.moveaxis(rows.reshape(*z.shape[1:3], *draws.importance_weights.shape), 2, 0)
        is_shared = len(z) != len(by_stream)
        if is_shared:
            by_stream = by_stream.sum(axis=0, keepdims=True)
        frame_gradients.append(_sum_of_outer_products(by_stream, jnp.insert(z, 0, 1, axis=2)))
    return tuple(frame_gradients)
