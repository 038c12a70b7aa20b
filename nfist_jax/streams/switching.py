"""Which points become which under a drift, where a point changes its stream on the way.

There the streams' own pairing of their ends is only a guess. What `gap` checks is the Markov process with their law, so
each point is simulated many times by that, forwards or backwards. The last step goes onto the sample by a kernel.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.transitions import Sample, Stage, Values, last_stage

# A leg has this many steps for each interval of its curves, which are as short as the drift is fast.
STEPS_AN_INTERVAL = 2
# The last step takes this share of a leg.
LAST_SHARE = 1 / 32
# Each point has at least so many paths, and more if all together are under the second number.
FEWEST_PATHS, ALL_PATHS = 128, 2**15
# About so many paths are simulated at once.
BATCH = 4096


def _steps_a_leg(streams: Streams) -> int:
    return STEPS_AN_INTERVAL * (streams.blocks[0].knots.shape[-1] - 1)


def _carried(streams: Streams, x: Points, start: Scalar, end: Scalar, key: PRNGKeyArray) -> Points:
    """The times count legs: 1.5 is the middle of the second."""
    steps = _steps_a_leg(streams)
    cells, is_forward = jnp.arange((len(streams.stops) - 1) * steps), start <= end

    def step(x: Points, cell: Array) -> tuple[Points, None]:
        leg = cell // steps
        before, after = jnp.clip(jnp.stack([start, end]), cell / steps, (cell + 1) / steps) - leg

        def moved() -> Points:
            move, kick, _ = streams.step_along_one(x, leg, before, after, streams.noise, jax.random.fold_in(key, cell))
            return x + move + kick

        return jax.lax.cond(before == after, lambda: x, moved), None

    return jax.lax.scan(step, x, jnp.where(is_forward, cells, cells[::-1]))[0]


def simulated_values(streams: Streams, x: Points, sample: Sample, start: Scalar, end: Scalar, most: int) -> Values:
    """As `summed_values`."""
    streams = streams._replace(origin=0 * streams.origin, basis=None)
    start, end = jnp.interp(jnp.stack([start, end]), streams.stops, jnp.arange(len(streams.stops), dtype=x.dtype))
    # The way's last leg. Rounding must not put an end on a stop into the leg beyond it.
    leg = jnp.clip(jnp.floor(end - 1e-4 * jnp.sign(end - start)), 0, len(streams.stops) - 2)
    near = jnp.clip(end + jnp.clip(start - end, -LAST_SHARE, LAST_SHARE), leg, leg + 1)
    stage, copies = Stage(leg.astype(int), near - leg, jnp.clip(end - leg, 0, 1)), max(1, BATCH // len(x))
    rounds = -(-max(FEWEST_PATHS, ALL_PATHS // len(x)) // copies)

    def add(total: Values, key: PRNGKeyArray) -> tuple[Values, None]:
        found = last_stage(streams, stage, _carried(streams, jnp.tile(x, (copies, 1)), start, near, key), sample, most)
        return total + found.reshape(copies, len(x), -1).mean(axis=0) / rounds, None

    blank = jnp.zeros((len(x), len(sample.points) if sample.values is None else sample.values.shape[1]))
    return jax.lax.scan(add, blank, jax.random.split(jax.random.key(0), rounds))[0]
