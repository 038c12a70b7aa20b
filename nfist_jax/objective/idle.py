"""The population with no control at all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.control_flow import host_driven, numpy_if_eager
from nfist_jax.base.tuning import FEW_DRAWS, MANY_DRAWS
from nfist_jax.measures.draws import balanced_draws
from nfist_jax.objective.cost import REPLICATES
from nfist_jax.objective.simulator import CHUNK, Steps, Stretch, simulate, steps_through
from nfist_jax.objective.task_side import Agents, outlook_of, total
from nfist_jax.problems.task import Costs, Task

# They crowd towards the start.
PHASES = np.linspace(0, 1, 13 * CHUNK) ** 1.5


def _unknown(y: Points) -> Agents:
    """Simulated paths have no density, so a function that reads it gives NaN."""
    return Agents(y, jnp.full(len(y), jnp.nan), y)


class Idle(NamedTuple):
    """The task's own drift, with kicks in opposite pairs."""

    task: Task

    def __call__(self, y: Points, step: Steps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        agents, draws = _unknown(y), jax.random.normal(key, (len(y) // 2, y.shape[1]))
        dynamics, own = self.task._dynamics(), self.task.own_drift(y, outlook_of(agents), step.t)
        agents = agents._replace(drifts=dynamics.mean_drift(step.dt, dynamics.drift(y, own)))
        return agents, dynamics.noise_increment(step.dt, jnp.concatenate([draws, -draws]))


def heun_drifts(task: Task, y: Points, t: Scalar, dt: Scalar, kicks: Points) -> tuple[Points, Points]:
    """The own drift at both ends of an Euler step. Their mean makes a step of Heun's, which is of second order."""

    def drifts(y: Points, t: Scalar) -> Points:
        agents = _unknown(y)
        crowd = jax.tree.map(lambda leaf: leaf[:: -(-len(y) // FEW_DRAWS)], agents)
        return task.own_drift(y, outlook_of(agents, y.mean(axis=0), crowd), t)

    first = drifts(y, t)
    return first, drifts(y + dt * first + kicks, t + dt)


_starts = quickly_compiled(balanced_draws)


def _simulated(task: Task, key: PRNGKeyArray, observe: Any, seen: Any = None) -> tuple[Points, Any, Any]:
    x = _starts(task.initial, key, MANY_DRAWS if task.initial.dim <= 32 else MANY_DRAWS // 8)
    return simulate(
        Idle(task._only("drift")), x, steps_through(PHASES, numpy_if_eager(task.horizon)), key, observe, seen
    )


@host_driven
def idle_paths(task: Task, key: PRNGKeyArray) -> Float[Array, "m n d"]:
    """At each of the `PHASES` but the first."""
    return _simulated(task, key, lambda _, stretch: (None, stretch.agents.points))[2][1:]


def _in_groups(costs: Callable[[Points], Costs], y: Points) -> Array:
    return jax.vmap(lambda y: total(costs(y)))(y.reshape(-1, REPLICATES, y.shape[1]).swapaxes(0, 1))


@compiled
def _running(task: Task, points: Array, times: Array, durations: Array) -> Array:
    steered = task._dynamics().controlled_part

    def paid(each: tuple[Points, Scalar]) -> Array:
        return _in_groups(lambda y: task.running_costs(outlook_of(_unknown(y)), 0 * steered(y), each[1]), each[0])

    return durations[:, None] * jax.lax.map(paid, (points, times))


@quickly_compiled
def _terminal(task: Task, ends: Points) -> Array:
    return _in_groups(lambda y: task.terminal_costs(outlook_of(_unknown(y))), ends)


@host_driven
def idle_cost(task: Task, key: PRNGKeyArray) -> Scalar:
    """About the most that doing nothing may cost."""
    task = numpy_if_eager(task)
    task = task.moved(-task._centre()) or task

    def observe(_: None, stretch: Stretch) -> tuple[None, Array]:
        return None, _running(task._only("running"), stretch.agents.points, stretch.steps.t, stretch.steps.dt)

    ends, _, paid = _simulated(task, key, observe)
    totals = paid.sum(axis=0) + numpy_if_eager(_terminal(task._only("terminal"), ends))
    return totals.mean() + 3 * totals.std(ddof=1) / REPLICATES**0.5
