"""The one simulator. It steps the SDE, a chunk of steps at a time, and shows each chunk to an observer.

X' = X + drift dt + kick
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Points
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import scan
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tracing import is_tracing
from nfist_jax.objective.task_side import Agents
from nfist_jax.obstacles.keep_out import PathFilter

CHUNK, LONG_CHUNK = 20, 100


class Steps(NamedTuple):
    """Each starts at the time `t` and lasts `dt`. It runs between the shares `before` and `after` of its `leg`."""

    number: Any
    t: Any
    dt: Any
    leg: Any
    before: Any
    after: Any


def steps_through(phases: np.ndarray, horizon: Any) -> Steps:
    """One leg's, from each of `phases` to the next. The last has no length, so that it shows where the paths end."""
    before, after = (
        namespace(horizon).asarray(each, horizon.dtype) for each in (phases, np.r_[phases[1:], phases[-1]])
    )
    numbers = np.arange(len(phases))
    return Steps(numbers, horizon * before, horizon * (after - before), 0 * numbers, before, after)


class Motion(Protocol):
    def __call__(self, y: Points, step: Steps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        """The agents at `y`, with their drifts over the step, and their kicks."""


class Stretch(NamedTuple):
    """A chunk of the paths: the agents as each step found them, with the drifts that were applied, and the kicks."""

    steps: Steps
    agents: Agents
    kicks: Array


@compiled
def _advanced(motion: Motion, guard: PathFilter | None, state: Any, steps: Steps, key: PRNGKeyArray) -> tuple[Any, Any]:
    def advance(state: tuple[Points, Array], step: Steps) -> tuple[Any, tuple[Agents, Points]]:
        y, lag = state
        agents, kick = motion(y, step, jax.random.fold_in(key, step.number))
        if guard is None:
            return (y + agents.drifts * step.dt + kick, lag), (agents, kick)
        lag, drifts = guard.steer(lag, y, agents.drifts, step.t)
        wanted = y + drifts * step.dt + kick
        lag, moved = guard.confine(lag, y, wanted)
        return (moved, lag), (agents._replace(drifts=drifts + (moved - wanted) / step.dt), kick)

    return jax.lax.scan(advance, state, steps)


def _in_chunks(steps: Steps) -> Steps:
    """A kernel takes one of two sizes, so on the host the last step is repeated to fill a chunk."""
    count = len(steps.number)
    size = CHUNK if count % LONG_CHUNK else LONG_CHUNK
    if is_tracing():
        size = max(each for each in range(1, CHUNK + 1) if count % each == 0)
    rows = np.minimum(np.arange(-(-count // size) * size), count - 1)
    return Steps(*((leaf if len(rows) == count else leaf[rows]).reshape(-1, size) for leaf in steps))


def simulate(
    motion: Motion,
    x: Points,
    steps: Steps,
    key: PRNGKeyArray,
    observe: Callable[[Any, Stretch], tuple[Any, Any]],
    seen: Any = None,
    guard: PathFilter | None = None,
) -> tuple[Points, Any, Any]:
    """Where the paths end, what the observer has `seen`, and its row for each step.

    `observe(seen, stretch)` gives the new `seen`, and its rows. The last step is repeated to fill a chunk.
    """

    def through(carried: Any, chunk: Steps) -> tuple[Any, Any]:
        state, (agents, kicks) = _advanced(motion, guard, carried[0], chunk, key)
        seen, rows = observe(carried[1], Stretch(chunk, agents, kicks))
        return (state, seen), rows

    ((y, _), seen), rows = scan(through, ((x, np.zeros(len(x), x.dtype)), seen), _in_chunks(steps))
    return y, seen, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), rows)
