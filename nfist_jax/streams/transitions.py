"""Which points become which, under closed-form streams.

Within a leg, a point x follows one stream k, drawn by its responsibility r_k(x). So the probability that x becomes the
point y_j of a sample is a sum over the streams of a Gaussian transition density p_k, normalised on the sample:

    P(y_j | x) = sum_k r_k(x) softmax_j(log p_k(y_j | x) / p_k(y_j) + log q_kj),

where q_kj is the weight with which y_j stands for the stream k. At each stop on the way, fixed draws of the streams
(*landmarks*) stand in for the population, and values are passed back through them. The work is linear in the points.
"""

from typing import Final, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, Scalar, in_batches
from nfist_jax.base.tuning import QUICK_DRAWS
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.transition_density import LegSegment, apply_per_stream, log_transition_ratio, split_rows_by_block

# At a stop on the way, the streams have about this many landmarks in all, and each has at least `QUICK_DRAWS`. Fewer
# make the result noisy, and the work between two stops is quadratic in them.
STOP_LANDMARKS = 4096
# Rounds of Sinkhorn's scaling, which give each stream its weight's worth of the sample. A round scales a stream by at
# most 2, so these can correct a factor of 256, and more would force far points onto a stream that the sample missed.
POOL_BALANCING_ROUNDS = 8
# A stream is skipped for a batch if its responsibility for every point is below this, which float32 would round away.
SKIPPED_RESPONSIBILITY: Final = 1e-7
PointValues = Float[Array, "n c"]


class ValuedSample(NamedTuple):
    """A sample of the population at one time, with values. Without `values`, each point is a column of the result."""

    points: Float[Array, "m d"]
    weights: Float[Array, " m"]
    values: Float[Array, "m c"] | None


class StreamPools(NamedTuple):
    """For each stream, the weighted points that stand for it, their values, and their effective sample size."""

    points: Float[Array, "k m d"]
    values: Float[Array, "k m c"] | None
    log_weights: Float[Array, "k m"]
    effective_sizes: Float[Array, " k"] | None = None


def _relative_growth(streams: Streams, segment: LegSegment) -> Float[Array, "k 1"] | float:
    """Return each stream's growth over a segment, relative to the whole population's. It is 1 backwards in time."""
    if streams.log_growths is None:
        return 1.0
    log_growths = jnp.maximum(segment.after - segment.before, 0) * streams.log_growths[segment.leg]
    log_weights = streams.at_leg_phase(segment.leg, segment.before).log_weights
    return jnp.exp(log_growths - jax.nn.logsumexp(log_weights + log_growths))[:, None]


def _sum_over_pools(streams: Streams, segment: LegSegment, x: Points, pools: StreamPools) -> PointValues:
    """Return the sum of the pools' values over what each of `x` becomes, or without values, the mass on each point."""
    coefficients, intercepts = log_transition_ratio(streams, segment, pools.points, pools.effective_sizes)
    mixture = streams.at_leg_phase(segment.leg, segment.before)
    pool_size = pools.points.shape[1]
    columns = pool_size if pools.values is None else pools.values.shape[-1]

    def on_batch(x: Points) -> PointValues:
        masses = mixture.responsibilities(x.T)[0] * _relative_growth(streams, segment)

        def add_stream(total: PointValues, stream: tuple) -> tuple[PointValues, None]:
            coefficient, intercept, mass, values = stream

            def with_stream() -> PointValues:
                transferred = mass[:, None] * jax.nn.softmax(x @ coefficient.T + intercept, axis=1)
                return total + (transferred if values is None else transferred @ values)

            is_needed = (mass > SKIPPED_RESPONSIBILITY * masses.sum(axis=0)).any()
            return jax.lax.cond(is_needed, with_stream, lambda: total), None

        zeros = jnp.zeros((len(x), columns))
        return jax.lax.scan(add_stream, zeros, (coefficients, intercepts + pools.log_weights, masses, pools.values))[0]

    # The points of one stream are taken together, so that most streams can be skipped for each batch.
    likeliest = in_batches(lambda x: jnp.argmax(mixture.responsibilities(x.T)[0], axis=0), x, streams.numbers_per_point)
    order = jnp.argsort(likeliest)
    return in_batches(on_batch, x[order], 4 * pool_size)[jnp.argsort(order)]


def _landmarks(streams: Streams, leg: Array, phase: Scalar) -> Float[Array, "k m d"]:
    """Return fixed draws of each stream, in opposite pairs."""
    mixture = streams.at_leg_phase(leg, phase)
    count = streams.log_weights.shape[1]
    pairs = max(STOP_LANDMARKS // count, QUICK_DRAWS) // 2
    half = np.random.default_rng(0).normal(size=(pairs, len(streams.origin)))
    standardised = np.r_[half, -half] / np.sqrt(np.mean(half**2, axis=0))
    normals = jnp.asarray(np.broadcast_to(standardised, (count, *standardised.shape)), float)
    pieces = [
        (block.means[:, None] + apply_per_stream(linalg.cholesky(block.covs), z)).reshape(count, 2 * pairs, -1)
        for block, z in zip(mixture.blocks, split_rows_by_block(streams, normals), strict=True)
    ]
    return jnp.concatenate(pieces, axis=-1)


def _pool_weights(streams: Streams, segment: LegSegment, sample: ValuedSample) -> Float[Array, "k m"]:
    """Return `q`: for each stream, the normalised weights with which the sample's points stand for it."""
    y, point_weights, _ = sample
    mixture = streams.at_leg_phase(segment.leg, segment.after)
    responsibilities = in_batches(lambda y: mixture.responsibilities(y.T)[0].T, y, streams.numbers_per_point).T + 1e-30
    stream_masses = jnp.exp(mixture.log_weights)[:, None] * point_weights.sum()

    def sinkhorn_round(_: Array, responsibilities: Array) -> Array:
        responsibilities *= jnp.clip(stream_masses / (responsibilities @ point_weights)[:, None], 1 / 2, 2)
        return responsibilities / responsibilities.sum(axis=0) + 1e-30

    # Real tails are heavier than the fit's, and a light stream at the edge would be left to serve them all.
    responsibilities = jax.lax.fori_loop(0, POOL_BALANCING_ROUNDS, sinkhorn_round, responsibilities)
    weights = responsibilities * (point_weights / point_weights.mean() + 1e-6)
    # A stream that the sample has missed takes the points nearest to it.
    distances = jnp.where(point_weights > 0, jnp.sum(y**2, axis=1) - 2 * mixture.by_stream("means") @ y.T, jnp.inf)
    is_nearest = distances == distances.min(axis=1, keepdims=True)
    weights += 1e-3 * is_nearest * (weights.sum(axis=1, keepdims=True) < 1e-3)
    return weights / weights.sum(axis=1, keepdims=True)


def _pools_from_sample(streams: Streams, segment: LegSegment, sample: ValuedSample, pool_size: int) -> StreamPools:
    """Give each stream the whole sample, or if that is large and has values, a systematic resample of `pool_size`."""
    y, _, values = sample
    weights = _pool_weights(streams, segment, sample)
    effective_sizes = 1 / jnp.sum(weights**2, axis=1)
    if values is None or len(y) <= pool_size:
        y, values = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(weights), *leaf.shape)), (y, values))
        return StreamPools(y, values, jnp.log(weights + 1e-37), effective_sizes)
    levels = (jnp.arange(pool_size) + 0.5) / pool_size
    rows = jax.vmap(jnp.searchsorted, (0, None))(jnp.cumsum(weights, axis=1), levels).clip(max=len(y) - 1)
    return StreamPools(y[rows], values[rows], jnp.zeros(rows.shape), effective_sizes)


def sum_over_last_segment(
    streams: Streams, segment: LegSegment, x: Points, sample: ValuedSample, pool_size: int
) -> PointValues:
    """Return the sum of the values of what each of `x` becomes, over a segment that ends on the `sample`."""
    return _sum_over_pools(streams, segment, x, _pools_from_sample(streams, segment, sample, pool_size))


def sum_descendant_values(
    streams: Streams, x: Points, sample: ValuedSample, start: Scalar, end: Scalar, pool_size: int
) -> PointValues:
    """For each of `x` at `start`, return the sum of the values of what it becomes in the `sample` at `end`.

    A point that grows as the whole population does counts once. The points are rows, in the streams' coordinates. Each
    stream uses at most `pool_size` points of a sample that has values.
    """
    inner_stops = streams.stops[1:-1]
    is_forward = start <= end

    def leg_of(t: Scalar, prefers_later: Array) -> Array:
        """Return the leg that holds `t`. A time on a stop belongs to the leg that is crossed, despite rounding."""
        margin = 1e-6 * jnp.where(prefers_later, 1, -1) * inner_stops
        return jnp.sum(inner_stops <= t + margin)

    first_leg, last_leg = leg_of(start, is_forward), leg_of(end, ~is_forward)
    direction = jnp.where(is_forward, 1, -1)
    last_leg = jnp.where(direction * (last_leg - first_leg) < 0, first_leg, last_leg)

    def segment_in(leg: Array) -> LegSegment:
        phases = (jnp.stack([start, end]) - streams.stops[leg]) / streams.leg_duration(leg)
        return LegSegment(leg, *jnp.clip(phases, 0, 1))

    def within_one_leg() -> PointValues:
        return sum_over_last_segment(streams, segment_in(last_leg), x, sample, pool_size)

    if len(inner_stops) == 0:
        return within_one_leg()

    def landmarks_after(leg: Array) -> Array:
        return _landmarks(streams, leg, segment_in(leg).after)

    def landmarks_before(leg: Array) -> Points:
        return landmarks_after(leg - direction).reshape(-1, x.shape[1])

    def through_leg(leg: Array, points: Points, later_values: PointValues) -> PointValues:
        """Return the values of `points` as they enter a leg, from those of the landmarks where they leave it."""
        landmarks = landmarks_after(leg)
        segment = segment_in(leg)
        shape = landmarks.shape[:2]
        pools = StreamPools(landmarks, later_values.reshape(*shape, -1), jnp.zeros(shape))
        return _sum_over_pools(streams, segment, points, pools)

    def step_back(values: PointValues, legs_from_last: Array) -> tuple[PointValues, None]:
        leg = last_leg - direction * legs_from_last
        points = landmarks_before(leg)
        is_inner_leg = direction * (leg - first_leg) > 0
        return jax.lax.cond(is_inner_leg, lambda: through_leg(leg, points, values), lambda: values), None

    def across_legs() -> PointValues:
        values = sum_over_last_segment(streams, segment_in(last_leg), landmarks_before(last_leg), sample, pool_size)
        values = jax.lax.scan(step_back, values, jnp.arange(1, len(inner_stops)))[0]
        return through_leg(first_leg, x, values)

    return jax.lax.cond(first_leg == last_leg, within_one_leg, across_legs)
