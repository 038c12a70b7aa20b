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
from nfist_jax.base.linalg import matmul
from nfist_jax.base.tuning import QUICK_DRAWS
from nfist_jax.streams.bridges import Moving
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.instant import Instant

# At a stop on the way the streams have about this many draws between them, and each at least the second number.
LANDMARKS = 4096
# The kernel is never narrower than this share of its stream's variance, so that it is finite without noise.
FINEST = 1e-4
# A point is to have about this many partners, even if its pairs are this many stds more particular than the mean.
PARTNERS, COVERED = 3.0, 1.2
# The blurs that are tried, as shares of a stream's largest variance. The last leaves only the choice of stream.
BLURS = np.r_[0, 2 ** np.arange(-16, 6, 0.25), 1e4]
BALANCING_ROUNDS = 8
# A stream with less than this share of each point of a batch is passed over.
NEGLIGIBLE = 1e-7
Values = Float[Array, "n c"]


class Sample(NamedTuple):
    """Of the population at one time. Without `values`, each point is a column of the result."""

    points: Float[Array, "m d"]
    weights: Float[Array, " m"]
    values: Float[Array, "m c"] | None


class Pools(NamedTuple):
    """Each stream's points, which stand for it by their `log_odds`, and are worth `sizes` points of a sample."""

    points: Float[Array, "k m d"]
    values: Float[Array, "k m c"] | None
    log_odds: Float[Array, "k m"]
    sizes: Float[Array, " k"] | None = None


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


def _blur(variances: Float[Array, "k d"], explained: Float[Array, "k d"], sizes: Float[Array, " k"]) -> Array:
    """The least variance by which `y` must be blurred, if each of `sizes` points is to have several partners.

    Along each axis, `x` explains this share of the variance of `y`. The log of the kernel then has the mean
    `-sum log(1 - explained) / 2` and the variance `sum explained`, and a sample covers it up to the log of its size.
    """
    blurs = BLURS[:, None] * variances.max(axis=1)
    kept = jnp.clip(explained, 0, 1 - FINEST) * (variances / (variances + blurs[..., None])) ** 2
    needed = -jnp.log1p(-kept).sum(axis=-1) / 2 + COVERED * jnp.sqrt(kept.sum(axis=-1))
    is_too_fine = needed[:-1] > jnp.log(sizes / PARTNERS)
    return blurs[is_too_fine.sum(axis=0), jnp.arange(len(sizes))]


def _spectrum(here: Moving, there: Moving, cross: Array, count: int) -> Float[Array, "2 k axes"]:
    """The variances of `y` along its principal axes, and the share of each that `x` explains."""
    variances, axes = linalg.eigh(there.covs)
    along = matmul(cross, axes)
    explained = jnp.sum(along * matmul(linalg.definite_inverse(here.covs)[0], along), axis=-2) / variances
    both = jnp.stack([variances, explained]).reshape(2, len(variances), -1)
    return jnp.broadcast_to(both, (2, count, both.shape[-1]))


def _kernel(streams: Streams, stage: Stage, y: Float[Array, "k m d"], sizes: Array | None) -> tuple[Array, Array]:
    """The log of `p(y | x) / p(y)` within each stream, as `x . pull(y) + level(y)` and a term in `x` alone.

    With `sizes`, it is no finer than samples of that many points can carry.
    """
    leg, before, after = stage
    early, late, noise = jnp.minimum(before, after), jnp.maximum(before, after), streams.leg_noise(leg)
    pairs = []
    for block in streams.leg_blocks(leg):
        cross = block.cross_covariance(early, late, noise)
        here, there = (block.at(share, 1 - share, noise) for share in (before, after))
        pairs.append((here, there, jnp.where(before <= after, cross, cross.mT)))
    blur = jnp.zeros(1)
    if sizes is not None:
        spectra = [_spectrum(*jax.lax.stop_gradient(pair), len(y)) for pair in pairs]
        variances, explained = jnp.concatenate(spectra, axis=-1)
        blur = _blur(variances, explained, sizes)

    means, pulls, levels = [], [], jnp.zeros(y.shape[:2])
    for (here, there, cross), piece in zip(pairs, _cut(streams, y), strict=True):
        # By Bayes' rule the ratio is `p(x | y) / p(x)`, and `x` given `y` is Gaussian.
        blurred = there.covs + blur[:, None, None, None] * jnp.eye(cross.shape[-1])
        gain = matmul(cross, linalg.definite_inverse(blurred)[0])
        doubt = here.covs * (1 + FINEST) - matmul(matmul(gain, there.covs), gain.mT)
        aims = _applied(gain, piece - there.means[:, None])
        pull = _applied(linalg.definite_inverse((doubt + doubt.mT) / 2)[0], aims)
        levels -= jnp.sum(aims * pull, axis=(2, 3)) / 2
        means.append(jnp.broadcast_to(here.means, (len(y), *here.means.shape[1:])).reshape(len(y), -1))
        pulls.append(pull.reshape(*y.shape[:2], -1))
    pull = jnp.concatenate(pulls, axis=-1)
    return pull, levels - jnp.einsum("kmd,kd->km", pull, jnp.concatenate(means, axis=-1))


def _growth(streams: Streams, stage: Stage) -> Float[Array, "k 1"] | float:
    """Of each stream over the stage, beside that of the whole population. Ancestors are not counted by it."""
    if streams.gains is None:
        return 1.0
    gains = jnp.maximum(stage.after - stage.before, 0) * streams.gains[stage.leg]
    return jnp.exp(gains - jax.nn.logsumexp(_instant(streams, stage.leg, stage.before).log_weights + gains))[:, None]


def _summed(streams: Streams, stage: Stage, x: Array, pools: Pools) -> Values:
    """The sum of the pools' values over what each of `x` becomes. Without values, what each point gets of it."""
    (pulls, levels), now = _kernel(streams, stage, pools.points, pools.sizes), _instant(streams, *stage[:2])
    values, size = pools.values, pools.points.shape[1]

    def some(x: Array) -> Values:
        def add(total: Values, stream: tuple) -> tuple[Values, None]:
            pull, level, share, value = stream

            def part() -> Values:
                chances = share[:, None] * jax.nn.softmax(x @ pull.T + level, axis=1)
                return total + (chances if value is None else chances @ value)

            return jax.lax.cond((share > NEGLIGIBLE * shares.sum(axis=0)).any(), part, lambda: total), None

        shares = now.shares(x.T)[0] * _growth(streams, stage)
        blank = jnp.zeros((len(x), size if values is None else values.shape[-1]))
        return jax.lax.scan(add, blank, (pulls, levels + pools.log_odds, shares, values))[0]

    # Points of one stream are taken together, so that most streams can be passed over for each batch.
    order = jnp.argsort(in_batches(lambda x: jnp.argmax(now.shares(x.T)[0], axis=0), x, streams.numbers_per_point))
    return in_batches(some, x[order], 4 * size)[jnp.argsort(order)]


def _landmarks(streams: Streams, leg: Array, share: Scalar) -> Float[Array, "k m d"]:
    """Fixed draws of each stream, in opposite pairs."""
    now, count = _instant(streams, leg, share), streams.log_weights.shape[1]
    half = np.random.default_rng(0).normal(size=(max(LANDMARKS // count, QUICK_DRAWS) // 2, len(streams.origin)))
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


def _pools(streams: Streams, stage: Stage, sample: Sample, most: int) -> Pools:
    """Each stream takes at most `most` of the sample's points, drawn by its share of them."""
    (y, weights, values), now = sample, _instant(streams, stage.leg, stage.after)
    shares = in_batches(lambda y: now.shares(y.T)[0].T, y, streams.numbers_per_point).T + 1e-30
    wanted = jnp.exp(now.log_weights)[:, None] * weights.sum()

    def balanced(_: Array, shares: Array) -> Array:
        shares *= jnp.clip(wanted / (shares @ weights)[:, None], 1 / 2, 2)
        return shares / shares.sum(axis=0) + 1e-30

    # Real tails are heavier than the fit's, and a light stream at the edge would be left to serve them all.
    shares = jax.lax.fori_loop(0, BALANCING_ROUNDS, balanced, shares) * (weights / weights.mean() + 1e-6)
    # A stream that the sample has missed takes the points nearest to it.
    distances = jnp.where(weights > 0, jnp.sum(y**2, axis=1) - 2 * now.by_stream("means") @ y.T, jnp.inf)
    shares += 1e-3 * (distances == distances.min(axis=1, keepdims=True)) * (shares.sum(axis=1, keepdims=True) < 1e-3)
    shares /= shares.sum(axis=1, keepdims=True)
    sizes = 1 / jnp.sum(shares**2, axis=1)
    if values is None or len(y) <= most:
        y, values = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(shares), *leaf.shape)), (y, values))
        return Pools(y, values, jnp.log(shares + 1e-37), sizes)
    levels = (jnp.arange(most) + 0.5) / most
    rows = jax.vmap(jnp.searchsorted, (0, None))(jnp.cumsum(shares, axis=1), levels).clip(max=len(y) - 1)
    return Pools(y[rows], values[rows], jnp.zeros(rows.shape), sizes)


def last_stage(streams: Streams, stage: Stage, x: Array, sample: Sample, most: int) -> Values:
    return _summed(streams, stage, x, _pools(streams, stage, sample, most))


def summed_values(streams: Streams, x: Array, sample: Sample, start: Scalar, end: Scalar, most: int) -> Values:
    """For each of `x` at `start`, the sum of the values of what it becomes in the `sample` at `end`.

    A point that grows as the whole population does counts once. The points are rows, in the streams' own coordinates.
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
        return last_stage(streams, stage_in(last), x, sample, most)

    def landmarks(leg: Array) -> Array:
        return _landmarks(streams, leg, stage_in(leg).after)

    def through(leg: Array, x: Array, ahead: Values) -> Values:
        z = landmarks(leg)
        return _summed(streams, stage_in(leg), x, Pools(z, ahead.reshape(*z.shape[:2], -1), jnp.zeros(z.shape[:2])))

    def chained() -> Values:
        def back(ahead: Values, step: Array) -> tuple[Values, None]:
            leg = last - way * step
            z = landmarks(leg - way).reshape(-1, x.shape[1])
            return jax.lax.cond(way * (leg - first) > 0, lambda: through(leg, z, ahead), lambda: ahead), None

        ahead = last_stage(streams, stage_in(last), landmarks(last - way).reshape(-1, x.shape[1]), sample, most)
        return through(first, x, jax.lax.scan(back, ahead, jnp.arange(1, len(inner)))[0])

    return jax.lax.cond(first == last, lambda: last_stage(streams, stage_in(last), x, sample, most), chained)
