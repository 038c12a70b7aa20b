"""The paths and the cost of the uncontrolled population, which follows the task's own drift f alone.

    dX = f(X, t, population) dt + sqrt(2 gamma) dW

With momentum, f and the noise act on the velocity. The paths are simulated by the Euler–Maruyama method, as interacting
particles that stand for the population themselves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, Times
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.control_flow import host_driven, numpy_if_eager
from nfist_jax.base.tuning import FEW_DRAWS, MANY_DRAWS
from nfist_jax.measures.draws import balanced_draws
from nfist_jax.objective.cost import COST_REPLICATES
from nfist_jax.objective.simulator import SIMULATED_TIMES, PathChunk, TimeSteps, simulate, steps_through
from nfist_jax.objective.task_side import Agents, outlook_of, sum_costs
from nfist_jax.problems.task import Costs, Task

# The phases of the steps. They crowd towards the start, where the law may be narrow or far from the drift's rest
# points. A higher power would lengthen the last steps in proportion.
UNCONTROLLED_PHASES = np.linspace(0, 1, SIMULATED_TIMES) ** 1.5


def _agents_without_density(y: Points) -> Agents:
    """Return simulated points as agents. They have no density, so a function that reads it gives NaN."""
    return Agents(y, jnp.full(len(y), jnp.nan), y)


class _OwnDriftMotion(NamedTuple):
    """The task's own drift, with noise increments in antithetic pairs."""

    task: Task

    def __call__(self, y: Points, step: TimeSteps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        agents = _agents_without_density(y)
        normals = jax.random.normal(key, (len(y) // 2, y.shape[1]))
        dynamics = self.task._dynamics()
        own_drift = self.task.own_drift(y, outlook_of(agents), step.t)
        agents = agents._replace(drifts=dynamics.mean_drift(step.dt, dynamics.drift(y, own_drift)))
        return agents, dynamics.noise_increment(step.dt, jnp.concatenate([normals, -normals]))


def heun_drifts(task: Task, y: Points, t: Scalar, dt: Scalar, increments: Points) -> tuple[Points, Points]:
    """Return the own drift at both ends of an Euler step with these noise `increments`.

    The mean of the two gives a step of Heun's method, which is of second order.
    """

    def drifts_at(y: Points, t: Scalar) -> Points:
        agents = _agents_without_density(y)
        stride = -(-len(y) // FEW_DRAWS)
        crowd = jax.tree.map(lambda leaf: leaf[::stride], agents)
        return task.own_drift(y, outlook_of(agents, y.mean(axis=0), crowd), t)

    start_drifts = drifts_at(y, t)
    return start_drifts, drifts_at(y + dt * start_drifts + increments, t + dt)


_draw_starts = quickly_compiled(balanced_draws)


def _simulate_own_drift(task: Task, key: PRNGKeyArray, observe: Callable[[PathChunk], Array]) -> tuple[Points, Any]:
    """Return where the uncontrolled paths end, and the row that `observe` gives for each step."""
    starts = _draw_starts(task.initial, key, MANY_DRAWS if task.initial.dim <= 32 else MANY_DRAWS // 8)
    motion = _OwnDriftMotion(task._only("drift"))
    steps = steps_through(UNCONTROLLED_PHASES, numpy_if_eager(task.horizon))
    ends, _, rows = simulate(motion, starts, steps, key, lambda _, chunk: (None, observe(chunk)))
    return ends, rows


@host_driven
def simulate_uncontrolled(task: Task, key: PRNGKeyArray) -> Float[Array, "m n d"]:
    """Return the uncontrolled particles at each of the `UNCONTROLLED_PHASES` but the first."""
    _, points = _simulate_own_drift(task, key, lambda chunk: chunk.agents.points)
    return points[1:]


def _replicate_totals(costs_of_points: Callable[[Points], Costs], y: Points) -> Float[Array, " replicates"]:
    """Deal the points out into replicates, and return the total cost of each as a population of its own."""
    replicates = y.reshape(-1, COST_REPLICATES, y.shape[1]).swapaxes(0, 1)
    return jax.vmap(lambda points: sum_costs(costs_of_points(points)))(replicates)


@compiled
def _step_costs(task: Task, points: Array, times: Times, durations: Times) -> Float[Array, "m replicates"]:
    """Return each replicate's running cost over each step, with zero control."""

    def cost_rates(row: tuple[Points, Scalar]) -> Array:
        step_points, t = row

        def costs(y: Points) -> Costs:
            population = outlook_of(_agents_without_density(y))
            return task.running_costs(population, 0 * task._dynamics().controlled_part(y), t)

        return _replicate_totals(costs, step_points)

    return durations[:, None] * jax.lax.map(cost_rates, (points, times))


@quickly_compiled
def _end_costs(task: Task, ends: Points) -> Float[Array, " replicates"]:
    return _replicate_totals(lambda y: task.terminal_costs(outlook_of(_agents_without_density(y))), ends)


@host_driven
def uncontrolled_cost_bound(task: Task, key: PRNGKeyArray) -> Scalar:
    """Return an upper confidence bound on the cost of applying no control: its mean plus three standard errors."""
    task = numpy_if_eager(task)
    local_task = task.moved(-task._centre())
    if local_task is not None:
        task = local_task

    def observe(chunk: PathChunk) -> Array:
        return _step_costs(task._only("running"), chunk.agents.points, chunk.steps.t, chunk.steps.dt)

    ends, step_costs = _simulate_own_drift(task, key, observe)
    totals = step_costs.sum(axis=0) + numpy_if_eager(_end_costs(task._only("terminal"), ends))
    return totals.mean() + 3 * totals.std(ddof=1) / COST_REPLICATES**0.5
