"""The transition density of each stream, between its positions x and y at two phases of a leg.

The two are jointly Gaussian, with the means m_x and m_y, the covariances S_x and S_y, and the cross-covariance C. So
x given y is N(m_x + a, V), and by Bayes' rule

    log p(y | x) / p(y) = log p(x | y) / p(x) = (x - m_x) . V^-1 a - a . V^-1 a / 2 + a term in x alone,
    a = G (y - m_y),    G = C (S_y + blur I)^-1,    V = S_x - G S_y G^T.

The exact density has no blur. A blur widens it, so that a finite sample of y has several points within its reach.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.base.linalg import matmul
from nfist_jax.base.tuning import VARIANCE_FLOOR
from nfist_jax.streams.bridges import MovingGaussians
from nfist_jax.streams.flow import Streams

# Each point is to reach about this many points of the sample. With fewer its result is that of one random neighbour,
# and more need a wider blur, which biases it.
FEWEST_PARTNERS = 3.0
# That must hold even if its log-ratio lies this many stds above the mean, which covers nearly 90% of the points. To
# cover the rest would blur them all.
COVERED_STDS = 1.2
# The blurs that are tried, as fractions of a stream's largest variance. They run from none to one that leaves only the
# choice of stream, in steps of a fifth, which is finer than the rule that chooses among them.
CANDIDATE_BLURS = np.r_[0, 2 ** np.arange(-16, 6, 0.25), 1e4]


class LegSegment(NamedTuple):
    """The part of a leg from its phase `before` to its phase `after`, which may be in either order."""

    leg: Array
    before: Scalar
    after: Scalar


def split_rows_by_block(streams: Streams, x: Float[Array, "... d"]) -> list[Float[Array, "... b r"]]:
    """Return the coordinates of `x` in each of the streams' blocks."""
    shapes = [block.shape[1:] for block in streams.blocks]
    pieces = jnp.split(x, np.cumsum([np.prod(shape) for shape in shapes])[:-1], axis=-1)
    return [piece.reshape(*x.shape[:-1], *shape) for piece, shape in zip(pieces, shapes, strict=True)]


def apply_per_stream(matrices: Float[Array, "k b r s"], x: Float[Array, "k n b s"]) -> Float[Array, "k n b r"]:
    """Multiply each stream's points by its matrices. A block that all the streams share has one set of them."""
    return jnp.einsum("kbrs,knbs->knbr", jnp.broadcast_to(matrices, (len(x), *matrices.shape[1:])), x)


def _least_blur(
    variances: Float[Array, "k d"], explained: Float[Array, "k d"], sample_sizes: Float[Array, " k"]
) -> Float[Array, " k"]:
    """Return the least blur with which each point has several partners in a sample of the given size.

    Along each axis, `x` explains the fraction `explained` of the variance of `y`. The log-ratio then has the mean
    `-sum log(1 - explained) / 2` and the variance `sum explained`, and a sample covers it up to the log of its size.
    """
    blurs = CANDIDATE_BLURS[:, None] * variances.max(axis=1)
    explained = jnp.clip(explained, 0, 1 - VARIANCE_FLOOR)
    after_blur = explained * (variances / (variances + blurs[..., None])) ** 2
    log_size_needed = -jnp.log1p(-after_blur).sum(axis=-1) / 2 + COVERED_STDS * jnp.sqrt(after_blur.sum(axis=-1))
    is_too_narrow = log_size_needed[:-1] > jnp.log(sample_sizes / FEWEST_PARTNERS)
    return blurs[is_too_narrow.sum(axis=0), jnp.arange(len(sample_sizes))]


def _explained_variances(
    at_x: MovingGaussians, at_y: MovingGaussians, cross: Array, stream_count: int
) -> Float[Array, "2 k axes"]:
    """Return the variances of `y` along its principal axes, stacked on the fraction of each that `x` explains."""
    variances, axes = linalg.eigh(at_y.covs)
    cross = matmul(cross, axes)
    explained = jnp.sum(cross * matmul(linalg.definite_inverse(at_x.covs)[0], cross), axis=-2) / variances
    stacked = jnp.stack([variances, explained]).reshape(2, len(variances), -1)
    return jnp.broadcast_to(stacked, (2, stream_count, stacked.shape[-1]))


def log_transition_ratio(
    streams: Streams, segment: LegSegment, y: Float[Array, "k m d"], sample_sizes: Array | None
) -> tuple[Float[Array, "k m d"], Float[Array, "k m"]]:
    """Return each stream's `log p(y | x) / p(y)` as `x . coefficients + intercepts`, up to a term in `x` alone.

    With `sample_sizes`, it is blurred until it is no narrower than samples of that many points can resolve.
    """
    leg, before, after = segment
    early, late = jnp.minimum(before, after), jnp.maximum(before, after)
    noise = streams.leg_noise(leg)
    joint_laws = []
    for block in streams.leg_blocks(leg):
        cross = block.cross_covariance(early, late, noise)
        at_x, at_y = (block.at(phase, 1 - phase, noise) for phase in (before, after))
        joint_laws.append((at_x, at_y, jnp.where(before <= after, cross, cross.mT)))
    blur = jnp.zeros(1)
    if sample_sizes is not None:
        by_block = [_explained_variances(*jax.lax.stop_gradient(joint), len(y)) for joint in joint_laws]
        variances, explained = jnp.concatenate(by_block, axis=-1)
        blur = _least_blur(variances, explained, sample_sizes)

    block_means, block_coefficients = [], []
    intercepts = jnp.zeros(y.shape[:2])
    for (at_x, at_y, cross), piece in zip(joint_laws, split_rows_by_block(streams, y), strict=True):
        blurred_covs = at_y.covs + blur[:, None, None, None] * jnp.eye(cross.shape[-1])
        gains = matmul(cross, linalg.definite_inverse(blurred_covs)[0])
        conditional_covs = at_x.covs * (1 + VARIANCE_FLOOR) - matmul(matmul(gains, at_y.covs), gains.mT)
        shifts = apply_per_stream(gains, piece - at_y.means[:, None])
        precisions = linalg.definite_inverse((conditional_covs + conditional_covs.mT) / 2)[0]
        coefficients = apply_per_stream(precisions, shifts)
        intercepts -= jnp.sum(shifts * coefficients, axis=(2, 3)) / 2
        block_means.append(jnp.broadcast_to(at_x.means, (len(y), *at_x.means.shape[1:])).reshape(len(y), -1))
        block_coefficients.append(coefficients.reshape(*y.shape[:2], -1))
    coefficients = jnp.concatenate(block_coefficients, axis=-1)
    return coefficients, intercepts - jnp.einsum("kmd,kd->km", coefficients, jnp.concatenate(block_means, axis=-1))
