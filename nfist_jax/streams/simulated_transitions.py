"""Which points become which under a drift, where a point may change its stream on the way.

There the streams' own pairing of their ends is only a guess. What `gap` checks is the Markov process with their law, so
each point x is simulated many times by that process, forwards or backwards, until shortly before the end:

    value(x) = mean over the paths X from x of sum_j P(y_j | X) value_j.

The last step, P, goes onto the points y_j of the sample by the streams' transition density.
"""

from typing import Final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.tuning import MOST_DRAWS
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.transition_density import LegSegment
from nfist_jax.streams.transitions import PointValues, ValuedSample, sum_over_last_segment

# A leg has this many steps for each interval of its curves. The intervals are already short where the drift is fast,
# so more steps would add work for little accuracy.
STEPS_PER_CURVE_INTERVAL = 2
# The last step takes this fraction of a leg. A point keeps its stream during it, so it must be short, but a much
# shorter one would reach too few points of the sample.
LAST_STEP_FRACTION = 1 / 32
# Each point has at least this many paths, which gives the probability of a fate a standard error of under 0.05.
FEWEST_PATHS_PER_POINT = 128
# About this many paths are simulated at once, which bounds the memory.
PATHS_PER_ROUND: Final = 4096


def _simulate(streams: Streams, x: Points, start: Scalar, end: Scalar, key: PRNGKeyArray) -> Points:
    """Return where one path from each of `x` ends. The times count legs, so 1.5 is the middle of the second."""
    steps_per_leg = STEPS_PER_CURVE_INTERVAL * (streams.blocks[0].knots.shape[-1] - 1)
    indices = jnp.arange((len(streams.stops) - 1) * steps_per_leg)
    is_forward = start <= end

    def step(x: Points, index: Array) -> tuple[Points, None]:
        leg = index // steps_per_leg
        before, after = jnp.clip(jnp.stack([start, end]), index / steps_per_leg, (index + 1) / steps_per_leg) - leg

        def advance() -> Points:
            step_key = jax.random.fold_in(key, index)
            displacement, increment, _ = streams.step_along_one_stream(x, leg, before, after, streams.noise, step_key)
            return x + displacement + increment

        return jax.lax.cond(before == after, lambda: x, advance), None

    return jax.lax.scan(step, x, jnp.where(is_forward, indices, indices[::-1]))[0]


def simulate_descendant_values(
    streams: Streams, x: Points, sample: ValuedSample, start: Scalar, end: Scalar, pool_size: int
) -> PointValues:
    """Return what `sum_descendant_values` does, by simulation."""
    streams = streams._replace(origin=0 * streams.origin, basis=None)
    start, end = jnp.interp(jnp.stack([start, end]), streams.stops, jnp.arange(len(streams.stops), dtype=x.dtype))
    # Rounding must not put an end that is on a stop into the leg beyond it.
    last_leg = jnp.clip(jnp.floor(end - 1e-4 * jnp.sign(end - start)), 0, len(streams.stops) - 2)
    near_end = jnp.clip(end + jnp.clip(start - end, -LAST_STEP_FRACTION, LAST_STEP_FRACTION), last_leg, last_leg + 1)
    last_step = LegSegment(last_leg.astype(int), near_end - last_leg, jnp.clip(end - last_leg, 0, 1))
    paths_per_point = max(FEWEST_PATHS_PER_POINT, MOST_DRAWS // len(x))
    copies = max(1, PATHS_PER_ROUND // len(x))
    rounds = -(-paths_per_point // copies)

    def add_round(total: PointValues, key: PRNGKeyArray) -> tuple[PointValues, None]:
        positions = _simulate(streams, jnp.tile(x, (copies, 1)), start, near_end, key)
        values = sum_over_last_segment(streams, last_step, positions, sample, pool_size)
        return total + values.reshape(copies, len(x), -1).mean(axis=0) / rounds, None

    columns = len(sample.points) if sample.values is None else sample.values.shape[1]
    return jax.lax.scan(add_round, jnp.zeros((len(x), columns)), jax.random.split(jax.random.key(0), rounds))[0]
