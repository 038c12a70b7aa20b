"""Which points become which, under closed-form streams.

Within a leg, a point follows one stream, drawn by its share of the density, and that stream's two times are jointly
Gaussian. So the chance that `x` becomes one of a sample `y` is a sum over the streams of a Gaussian kernel. At each
stop on the way, draws of the streams stand in for the population. The work is linear in the points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, in_batches
from nfist_jax.base.linalg import product
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.instant import Instant

# At a stop on the way the streams have about this many draws between them, and each at least the second number.
LANDMARKS, FEWEST_LANDMARKS = 4096, 48
# The kernel is never narrower than this share of its stream's variance, so that it is finite without noise.
FINEST = 1e-4
Values = Float[Array, "n c"]


class Stage(NamedTuple):
    """One leg's part of the way, from the share `before` of it to the share `after`, in either order."""

    leg: Array
    before: Scalar
    after: Scalar


def _instant(streams: Streams, leg: Array, share: Scalar) -> Instant:
    return streams.within(leg, share, 1 - share)


def _cut(streams: Streams, x: Float[Array, "... d"]) -> list[Float[Array, "... b r"]]:
    shapes = [block.shape[1:] for block in streams.blocks]
    pieces = jnp.split(x, np.cumsum([np.prod(shape) for shape in shapes])[:-1], axis=-1)
    return [piece.reshape(*x.shape[:-1], *shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _applied(matrices: Float[Array, "k b r s"], x: Float[Array, "k n b s"]) -> Float[Array, "k n b r"]:
    """A block that all the streams share has one matrix."""
    return jnp.einsum("kbrs,knbs->knbr", jnp.broadcast_to(matrices, (len(x), *matrices.shape[1:])), x)


def _kernel(streams: Streams, stage: Stage, y: Float[Array, "k m d"]) -> tuple[Array, Array]:
    """The log of `p(y | x) / p(y)` within each stream, as `x . pull(y) + level(y)` and a term in `x` alone."""
    leg, before, after = stage
    early, late, noise = jnp.minimum(before, after), jnp.maximum(before, after), streams.leg_noise(leg)
    means, pulls, levels = [], [], jnp.zeros(y.shape[:2])
    for block, piece in zip(streams.leg_blocks(leg), _cut(streams, y), strict=True):
        here, there = (block.at(share, 1 - share, noise) for share in (before, after))
        cross = block.cross_covariance(early, late, noise)
        cross = jnp.where(before <= after, cross, cross.mT)
        # By Bayes' rule the ratio is `p(x | y) / p(x)`, and `x` given `y` is Gaussian.
        gain = product(cross, linalg.definite_inverse(there.covs)[0])
        doubt = here.covs * (1 + FINEST) - product(gain, cross.mT)
        aims = _applied(gain, piece - there.means[:, None])
        pull = _applied(linalg.definite_inverse((doubt + doubt.mT) / 2)[0], aims)
        levels -= jnp.sum(aims * pull, axis=(2, 3)) / 2
        means.append(jnp.broadcast_to(here.means, (len(y), *here.means.shape[1:])).reshape(len(y), -1))
        pulls.append(pull.reshape(*y.shape[:2], -1))
    pull = jnp.concatenate(pulls, axis=-1)
    return pull, levels - jnp.einsum("kmd,kd->km", pull, jnp.concatenate(means, axis=-1))


def _expected(streams: Streams, stage: Stage, x: Array, y: Array, log_odds: Array, values: Array | None) -> Values:
    """Of `values` `(k, m, c)` at each stream's points `y`, which stand for it by their `log_odds`.

    Without values, the streams have the same points, and the result is the chance of each.
    """
    (pulls, levels), now = _kernel(streams, stage, y), _instant(streams, stage.leg, stage.before)
    # A stream that grows makes more of a point's descendants.
    gains = (
        0 if streams.gains is None else jnp.maximum(stage.after - stage.before, 0) * streams.gains[stage.leg, :, None]
    )

    def some(x: Array) -> Values:
        shares = now.shares(x.T)[0] * jnp.exp(gains)

        def add(total: Values, stream: tuple) -> tuple[Values, None]:
            pull, level, share, value = stream

            def part() -> Values:
                chances = share[:, None] * jax.nn.softmax(x @ pull.T + level, axis=1)
                return total + (chances if value is None else chances @ value)

            return jax.lax.cond(share.max() > 1e-7, part, lambda: total), None

        blank = jnp.zeros((len(x), y.shape[1] if values is None else values.shape[-1]))
        return jax.lax.scan(add, blank, (pulls, levels + log_odds, shares / shares.sum(axis=0), values))[0]

    # Points of one stream are taken together, so that most streams can be passed over for each batch.
    order = jnp.argsort(in_batches(lambda x: jnp.argmax(now.shares(x.T)[0], axis=0), x, streams.width))
    return in_batches(some, x[order], 4 * y.shape[1])[jnp.argsort(order)]


def _landmarks(streams: Streams, leg: Array, share: Scalar) -> Float[Array, "k m d"]:
    """Fixed draws of each stream, in opposite pairs."""
    now, count = _instant(streams, leg, share), streams.log_weights.shape[1]
    half = np.random.default_rng(0).normal(size=(max(LANDMARKS // count, FEWEST_LANDMARKS) // 2, len(streams.origin)))
    z = jnp.asarray(
        np.broadcast_to(np.r_[half, -half] / np.sqrt(np.mean(half**2, axis=0)), (count, 2 * len(half), half.shape[1])),
        float,
    )
    pieces = zip(now.blocks, _cut(streams, z), strict=True)
    return jnp.concatenate(
        [
            (block.means[:, None] + _applied(linalg.cholesky(block.covs), each)).reshape(*z.shape[:2], -1)
            for block, each in pieces
        ],
        axis=-1,
    )


def last_stage(streams: Streams, stage: Stage, x: Array, y: Array, values: Values | None, most: int) -> Values:
    """Onto the sample `y`, of which each stream takes at most `most` points, drawn by its share of them."""
    now, count = _instant(streams, stage.leg, stage.after), streams.log_weights.shape[1]
    shares = in_batches(lambda y: now.shares(y.T)[0].T, y, streams.width).T + 1e-30
    # A stream that the sample has missed takes the points nearest to it.
    means = now.by_stream("means")
    distances = jnp.sum(y**2, axis=1) - 2 * means @ y.T
    shares += 1e-3 * (distances == distances.min(axis=1, keepdims=True)) * (shares.sum(axis=1, keepdims=True) < 1e-3)
    if values is None or len(y) <= most:
        values = None if values is None else jnp.broadcast_to(values, (count, *values.shape))
        return _expected(streams, stage, x, jnp.broadcast_to(y, (count, *y.shape)), jnp.log(shares), values)
    edges = jnp.cumsum(shares / shares.sum(axis=1, keepdims=True), axis=1)
    rows = jax.vmap(jnp.searchsorted, (0, None))(edges, (jnp.arange(most) + 0.5) / most).clip(max=len(y) - 1)
    return _expected(streams, stage, x, y[rows], jnp.zeros(rows.shape), values[rows])


def expected_values(
    streams: Streams, x: Array, y: Array, values: Values | None, start: Scalar, end: Scalar, most: int
) -> Values:
    """For each of `x` at `start`, the mean of `values` over what it becomes in the sample `y` at `end`.

    The points are rows, in the streams' own coordinates. Without values it gives the chance of each of `y`.
    """
    inner, is_forward = streams.stops[1:-1], start <= end

    def leg_of(t: Scalar, is_leaving_forwards: Array) -> Array:
        """A time on a stop belongs to the leg that the way runs through. Rounding must not put it in the other."""
        slack = 1e-6 * jnp.where(is_leaving_forwards, 1, -1) * inner
        return jnp.sum(inner <= t + slack)

    first, last, way = leg_of(start, is_forward), leg_of(end, ~is_forward), jnp.where(is_forward, 1, -1)
    last = jnp.where(way * (last - first) < 0, first, last)

    def stage_in(leg: Array) -> Stage:
        shares = (jnp.stack([start, end]) - streams.stops[leg]) / (streams.stops[leg + 1] - streams.stops[leg])
        return Stage(leg, *jnp.clip(shares, 0, 1))

    if len(inner) == 0:
        return last_stage(streams, stage_in(last), x, y, values, most)

    def landmarks(leg: Array) -> Array:
        return _landmarks(streams, leg, stage_in(leg).after)

    def through(leg: Array, x: Array, ahead: Values) -> Values:
        z = landmarks(leg)
        return _expected(streams, stage_in(leg), x, z, jnp.zeros(z.shape[:2]), ahead.reshape(*z.shape[:2], -1))

    def chained() -> Values:
        def back(ahead: Values, step: Array) -> tuple[Values, None]:
            leg = last - way * step
            z = landmarks(leg - way).reshape(-1, x.shape[1])
            return jax.lax.cond(way * (leg - first) > 0, lambda: through(leg, z, ahead), lambda: ahead), None

        ahead = last_stage(streams, stage_in(last), landmarks(last - way).reshape(-1, x.shape[1]), y, values, most)
        return through(first, x, jax.lax.scan(back, ahead, jnp.arange(1, len(inner)))[0])

    return jax.lax.cond(first == last, lambda: last_stage(streams, stage_in(last), x, y, values, most), chained)
