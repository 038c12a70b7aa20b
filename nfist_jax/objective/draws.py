"""The draws of a step of descent: randomly shifted lattices of normals, widened so that they meet stiff walls."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import computed_once
from nfist_jax.base.linalg import matmul
from nfist_jax.streams.curves import Frames
from nfist_jax.streams.flow import Streams

# The draws at each time: at least the first number for each stream, the second for them all, and the third
# for each axis of the dense block. No stream needs more than the second.
DRAWS_EACH, DRAWS_IN_ALL, DRAWS_PER_AXIS = 8, 192, 96
# The strides of a Kronecker sequence in the time, the radius and the angle.
STRIDES = np.array([0.618034, 0.414214, 0.732051], np.float32)


class Draws(NamedTuple):
    """Standard normals for each block, `(k, b, r, n)`, weights `(k, n)` that undo their widening, and the squared
    lengths of the dense block's normals. `spare` are the shifts that are left over for a crowd.
    """

    normals: tuple[Array, ...]
    odds: Array
    squares: Array
    spare: Float[Array, "pairs 2"]


def _mirrored(shifts: Float[Array, "... pairs 2"], count: int) -> Float[Array, "... axes n"]:
    """Normals in opposite pairs, from a lattice with these random `shifts`, by Box and Muller's map."""
    half, pairs = np.arange(count // 2), shifts.shape[-2]
    # Each pair of axes runs through the lattice in an order of its own.
    orders = np.stack([half, *(np.random.default_rng(pair).permutation(half) for pair in range(1, pairs))])
    radii = computed_once(jnp.sqrt(-2 * jnp.log((orders + 1 - shifts[..., :1]) / len(half))))
    angles = 2 * np.pi * (shifts[..., 1:] + orders * (5**0.5 - 1) / 4)
    normals = computed_once(jnp.concatenate([radii * jnp.cos(angles), radii * jnp.sin(angles)], axis=-2))
    return jnp.concatenate([normals, -normals], axis=-1)


def _pairs(streams: Streams) -> list[int]:
    """How many pairs of uniform numbers each block needs at one time; then the crowd, and the time itself."""
    return [
        *(k * -(-b * r // 2) for k, b, r in (block.shape for block in streams.blocks)),
        len(streams.origin) // 2 + 2,
    ]


def _strides(streams: Streams) -> Float[np.ndarray, "pairs 2"]:
    """A stream's pairs of axes stride differently. In step they would stay correlated, and descent would diverge."""
    counts = [block.shape[0] for block in streams.blocks] + [1]
    places = np.concatenate([np.arange(size) % (size // k) for size, k in zip(_pairs(streams), counts, strict=True)])
    return (STRIDES[1:] * (1 + places[:, None] * 5**0.5 / 2) % 1).astype(np.float32)


def _over_draws(left: Float[Array, "k b r n"], right: Float[Array, "k b s n"]) -> Float[Array, "k b r s"]:
    """`left @ right.mT`. For the smallest blocks a sum is quicker."""
    return (
        short_sum(left[..., None, :] * right[:, :, None])
        if left.shape[2] <= linalg.LARGEST_UNROLLED
        else left @ right.mT
    )


def _whitened(normals: Float[Array, "k b r n"], odds: Float[Array, "k n"]) -> tuple[Array, Array]:
    """With exactly a unit mass and covariance. Errors in those slow descent, and on many axes make it diverge."""
    odds = computed_once(odds * computed_once(1 / short_sum(odds))[:, None])
    covariances = computed_once(_over_draws(normals * odds[:, None, None], normals))
    covariances += 1e-5 * np.eye(normals.shape[2], dtype=np.float32)
    return computed_once(matmul(computed_once(linalg.factor_inverse(linalg.cholesky(covariances))), normals)), odds


def _squares(normals: Float[Array, "k b r n"]) -> Float[Array, "k n"]:
    return short_sum(normals.reshape(len(normals), -1, normals.shape[-1]).mT ** 2)


def draws_for(streams: Streams, shifts: Float[Array, "pairs 2"], plenty: int = 1) -> Draws:
    """The dense block's are wide, since only a stream's far tail meets a stiff wall."""
    shapes = [block.shape for block in streams.blocks]
    *own, spare = jnp.split(shifts, np.cumsum(_pairs(streams))[:-1])
    copies, _, axes = shapes[0]
    share = min(DRAWS_IN_ALL, max(DRAWS_IN_ALL, DRAWS_PER_AXIS * axes // streams.order) // copies // 2 * 2)
    count = plenty * max(DRAWS_EACH, 2 * axes + 2, share)
    first, *rest = (
        _mirrored(each.reshape(k, -1, 2), count)[:, : b * r].reshape(k, b, r, count)
        for each, (k, b, r) in zip(own, shapes, strict=True)
    )
    size = first[0, ..., 0].size
    widening = 1 + 1 / max(size, 2)
    odds = computed_once(jnp.exp(size * np.log(widening) - _squares(first) * (widening**2 - 1) / 2) / count)
    first, odds = _whitened(widening * first, odds)
    return Draws((first, *rest), odds, _squares(first), spare)


def crowd_noise(draws: Draws, dim: int, count: int) -> tuple[Float[Array, "d n"], Float[Array, " n"]]:
    """For `Instant.draws`."""
    levels = jnp.tile((np.arange(count // 2) + draws.spare[0, 0]) / (count // 2), 2)
    return _mirrored(draws.spare[1:], count)[:dim], levels


def _as_columns(blocks: Sequence[Array], draws: Draws) -> Float[Array, "d k*n"]:
    pieces = (jnp.broadcast_to(block, (len(draws.odds), *block.shape[1:])) for block in blocks)
    return jnp.concatenate([jnp.moveaxis(piece, 0, 2).reshape(-1, draws.odds.size) for piece in pieces])


def normals_of(draws: Draws) -> Float[Array, "d k*n"]:
    return _as_columns(draws.normals, draws)


def placed(frames: Sequence[Frames], draws: Draws) -> Float[Array, "d k*n"]:
    """Each stream's draws, through its frames."""
    pairs = zip(frames, draws.normals, strict=True)
    return _as_columns([frame[..., :1] + matmul(frame[..., 1:], z) for frame, z in pairs], draws)


def short_sum(values: Array) -> Array:
    """Over the last axis. XLA's own sums are slow on short ones."""
    return functools.reduce(jnp.add, jnp.unstack(values, axis=-1)) if values.shape[-1] <= 16 else values.sum(axis=-1)


def on_frames(gradients: Float[Array, "d k*n"], draws: Draws) -> tuple[Frames, ...]:
    """The transpose of `placed`."""
    sizes, found = [z[0, ..., 0].size for z in draws.normals], []
    for piece, z in zip(jnp.split(gradients, np.cumsum(sizes)[:-1]), draws.normals, strict=True):
        each = jnp.moveaxis(piece.reshape(*z.shape[1:3], *draws.odds.shape), 2, 0)
        each, lifted = each if len(z) == len(each) else each.sum(axis=0, keepdims=True), jnp.insert(z, 0, 1, axis=2)
        found.append(_over_draws(each, lifted))
    return tuple(found)


def turned_shifts(streams: Streams, key: PRNGKeyArray, turn: Array | int) -> tuple[Array, Float[Array, "intervals 1"]]:
    """The lattices' shifts for the end and for each time, and how far into each interval its time lies."""
    shifts = jax.random.uniform(key, (1 + streams.order * (len(streams.time_knots) - 1), sum(_pairs(streams)), 2))
    shares = (shifts[1 :: streams.order, -_pairs(streams)[-1], 1:] + turn * STRIDES[0]) % 1
    return computed_once((shifts + turn * _strides(streams)) % 1), shares
