"""The library's one SDE simulator, which takes Euler–Maruyama steps.

    X(t + dt) = X(t) + drift dt + noise increment

A `Motion` gives the drift and the increment, and a safety filter may then correct the step. The steps are taken a chunk
at a time, and each chunk is shown to an observer.
"""

from collections.abc import Callable
from typing import Any, Final, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import scan
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tracing import is_tracing
from nfist_jax.objective.task_side import Agents
from nfist_jax.obstacles.keep_out import PathFilter

# The steps that one call of a kernel takes. Fewer would mean more calls from the host, and more would waste steps on
# filling the last chunk. Callers count their steps in chunks, and weighted paths are resampled between chunks.
CHUNK_STEPS = 20
# A number of steps that is a multiple of this is taken in chunks of this size, which saves calls.
LONG_CHUNK_STEPS: Final = 100
# The times at which the gap's paths and the uncontrolled paths are simulated, in whole chunks. The error of Euler's
# method falls in inverse proportion to it, and the work grows in proportion.
SIMULATED_TIMES = 13 * CHUNK_STEPS

# The paths' points, and how far the safety filter has made each one lag.
_PathState = tuple[Points, Any]


class TimeSteps(NamedTuple):
    """Time steps. Each starts at `t` and lasts `dt`, and runs between the phases `before` and `after` of its `leg`."""

    number: Any
    t: Any
    dt: Any
    leg: Any
    before: Any
    after: Any


def steps_through(phases: np.ndarray, horizon: Any) -> TimeSteps:
    """Return the steps of one leg, from each of `phases` to the next.

    The last step has no length, so that an observer sees where the paths end.
    """
    xp = namespace(horizon)
    before = xp.asarray(phases, horizon.dtype)
    after = xp.asarray(np.r_[phases[1:], phases[-1]], horizon.dtype)
    numbers = np.arange(len(phases))
    return TimeSteps(numbers, horizon * before, horizon * (after - before), 0 * numbers, before, after)


class Motion(Protocol):
    def __call__(self, y: Points, step: TimeSteps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        """Return the agents at `y` with their mean drifts over the step, and their noise increments."""


class PathChunk(NamedTuple):
    """A chunk of the paths: the agents at the start of each step, with the drifts and the noise that were applied."""

    steps: TimeSteps
    agents: Agents
    noise_increments: Float[Array, "m n d"]


@compiled
def _advance_chunk(
    motion: Motion, path_filter: PathFilter | None, state: _PathState, steps: TimeSteps, key: PRNGKeyArray
) -> tuple[_PathState, tuple[Agents, Array]]:
    def advance(state: _PathState, step: TimeSteps) -> tuple[_PathState, tuple[Agents, Points]]:
        y, lag = state
        agents, increment = motion(y, step, jax.random.fold_in(key, step.number))
        if path_filter is None:
            return (y + agents.drifts * step.dt + increment, lag), (agents, increment)
        lag, drifts = path_filter.steer(lag, y, agents.drifts, step.t)
        proposed = y + drifts * step.dt + increment
        lag, confined = path_filter.confine(lag, y, proposed)
        applied_drifts = drifts + (confined - proposed) / step.dt
        return (confined, lag), (agents._replace(drifts=applied_drifts), increment)

    return jax.lax.scan(advance, state, steps)


def _in_chunks(steps: TimeSteps) -> TimeSteps:
    """Reshape the steps to one row for each chunk.

    On the host a kernel takes one of two sizes, so the last step is repeated to fill its chunk. Under a trace any size
    will do, so it is one that divides the number of steps.
    """
    count = len(steps.number)
    if is_tracing():
        size = max(divisor for divisor in range(1, CHUNK_STEPS + 1) if count % divisor == 0)
    elif count % LONG_CHUNK_STEPS == 0:
        size = LONG_CHUNK_STEPS
    else:
        size = CHUNK_STEPS
    padded_count = -(-count // size) * size
    if padded_count > count:
        rows = np.minimum(np.arange(padded_count), count - 1)
        steps = TimeSteps(*(leaf[rows] for leaf in steps))
    return TimeSteps(*(leaf.reshape(-1, size) for leaf in steps))


def simulate(
    motion: Motion,
    x: Points,
    steps: TimeSteps,
    key: PRNGKeyArray,
    observe: Callable[[Any, PathChunk], tuple[Any, Any]],
    carry: Any = None,
    path_filter: PathFilter | None = None,
) -> tuple[Points, Any, Any]:
    """Simulate paths from `x`. Return their ends, the observer's final `carry`, and its row for each step.

    As in `lax.scan`, `observe(carry, chunk)` returns the new `carry` and the chunk's rows. The last step may be
    repeated to fill a chunk.
    """

    def run_chunk(states: tuple[_PathState, Any], chunk_steps: TimeSteps) -> tuple[tuple[_PathState, Any], Any]:
        path_state, carry = states
        path_state, (agents, increments) = _advance_chunk(motion, path_filter, path_state, chunk_steps, key)
        carry, rows = observe(carry, PathChunk(chunk_steps, agents, increments))
        return (path_state, carry), rows

    start = x, np.zeros(len(x), x.dtype)
    ((ends, _), carry), rows = scan(run_chunk, (start, carry), _in_chunks(steps))
    return ends, carry, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), rows)
