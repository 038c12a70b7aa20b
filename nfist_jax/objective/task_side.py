"""A task's side of the seam: for a batch of agents, their own drift, their costs and the first variation of those.

It knows nothing of flows, streams or descent.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar, Times
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.problems.task import Costs, Outlook, Population, Task


class Agents(NamedTuple):
    """Some of the population at one time, with the SDE's drift at each."""

    points: Points
    log_density: Float[Array, " n"]
    drifts: Points


def outlook_of(agents: Agents, mean: Point | None = None, crowd: Agents | None = None) -> Outlook:
    """How `agents` see a `crowd`, or else themselves."""
    points, log_density, _ = crowd or agents
    return Outlook(points, log_density, points.mean(axis=0) if mean is None else mean, *agents[:2])


def running_costs(
    task: Task, t: Scalar, agents: Agents, mean: Point | None = None, crowd: Agents | None = None
) -> Costs:
    """The agents' mean costs per unit time."""
    seen = outlook_of(agents, mean, crowd)
    return task.running_costs(seen, task._dynamics().control(agents.drifts, task.own_drift(agents.points, seen, t)), t)


def terminal_costs(task: Task, agents: Agents, mean: Point | None = None, crowd: Agents | None = None) -> Costs:
    return task.terminal_costs(outlook_of(agents, mean, crowd))


def joining(task: Task, t: Scalar | None, crowd: Agents | None, mean: Point) -> Callable[[Agents], Costs]:
    """The cost that one more agent heeds, at time `t` or else at the horizon, and up to a constant.

    Under a planner that is all it adds to the population's cost, the first variation, which it learns by joining a
    small `crowd`. In a game it is its own cost alone. Without a crowd it stands by itself, beside the `mean`.
    """
    costs = functools.partial(terminal_costs, task) if t is None else functools.partial(running_costs, task, t)

    def heeded(agent: Agents) -> Costs:
        alone = jax.tree.map(lambda leaf: leaf[None], agent)
        if crowd is None or task.is_selfish:
            return costs(alone, mean, crowd)
        together = jax.tree.map(lambda *both: jnp.concatenate(both), crowd, alone)
        count = len(together.points)
        return {name: count * cost for name, cost in costs(together, mean + (agent.points - mean) / count).items()}

    return heeded


def total(costs: Costs) -> Scalar:
    return functools.reduce(operator.add, costs.values()) if costs else jnp.zeros(())


def first_variation(
    task: Task, t: Scalar | None, crowd: Agents | None, mean: Point
) -> Callable[[Agents], tuple[Scalar, Agents]]:
    """The whole of `joining`'s cost, and its gradient. A planner also counts the density that the agent adds."""
    heeded = joining(task, t, crowd, mean)

    def variation(agent: Agents) -> tuple[Scalar, Agents]:
        cost, gradients = jax.value_and_grad(lambda agent: total(heeded(agent)))(agent)
        return cost if task.is_selfish else cost + gradients.log_density, gradients

    return variation


@quickly_compiled
def control_curvature(task: Task) -> Scalar:
    """The whole running cost's. It is positive, so that it can be a unit."""
    return jnp.maximum(total(curvatures(task)), 1e-6)


def usual_log_density(task: Task) -> Scalar:
    """About the initial law's mean, for an agent that stands for any."""
    return -task.initial.dim * jnp.mean(jnp.log(task.initial.moments().axis_std() * np.sqrt(2 * np.pi * np.e) + 1e-30))


def curvatures(task: Task, offset: Point | float = 0.0, thinning: float = 0.0) -> Costs:
    """For each part of the running cost, the `c` of its term `c |drift|^2 / 2`, as measured at one slow agent.

    That agent is at this `offset` from the initial mean, where the log-density is the usual less `thinning`.
    """
    place, dim = task.initial.reference_point() + offset, task.initial.dim // task.order
    speed, way = jnp.sqrt(task.gamma / task.horizon + 1e-12), task._dynamics().as_drift(jnp.full(dim, dim**-0.5))

    def gradients(step: Scalar) -> Costs:
        def costs(step: Scalar) -> Costs:
            agent = Agents(place[None], usual_log_density(task)[None] - thinning, step * way[None])
            return running_costs(task, task.horizon / 3, agent)

        return jax.jvp(costs, (step,), (jnp.ones(()),))[1]

    return jax.lax.stop_gradient(jax.tree.map(jnp.nan_to_num, jax.jvp(gradients, (speed,), (jnp.ones(()),))[1]))


def hessian_times(heeded: Callable[[Agents], Costs], agent: Agents, way: Point) -> Point:
    """The Hessian of one agent's cost in its control, times `way`."""
    return jax.jvp(jax.grad(lambda drift: total(heeded(agent._replace(drifts=drift)))), (agent.drifts,), (way,))[1]


@compiled
def controls_of(task: Task, times: Times, agents: Agents, populations: Population | None) -> Float[Array, "m n d"]:
    """What the agents of each time choose. `populations` is `None` for a task that never reads it."""

    def at(t: Scalar, agents: Agents, population: Population | None) -> Points:
        seen = outlook_of(agents) if population is None else Outlook(*population, *agents[:2])
        return task._dynamics().control(agents.drifts, task.own_drift(agents.points, seen, t))

    return jax.vmap(at)(times, agents, populations)


class Moves(NamedTuple):
    """Agents as columns. The blend of the streams gives each its `drifts`, where its own stream would need `alone`."""

    points: Float[Array, "*m d n"]
    log_density: Float[Array, "*m n"]
    drifts: Float[Array, "*m d n"]
    alone: Float[Array, "*m d n"]


class Query(NamedTuple):
    """What descent asks of a task, at some times or else at the horizon. `probes` ask for the control's curvature."""

    t: Scalar | None
    moves: Moves
    mean: Point
    crowd: Agents | None = None
    probes: Float[Array, "*m d n"] | None = None


class Reply(NamedTuple):
    """Each agent's cost, to first order in the drift and the density that it adds, and the gradient of that.

    `probed` is the cost's Hessian in the control, times each agent's probe.
    """

    costs: Float[Array, "*m n"]
    gradients: Moves
    probed: Float[Array, "*m d n"] | None = None


def _reply(task: Task, query: Query) -> Reply:
    of_one = joining(task, query.t, query.crowd, query.mean)
    heeded, probing = jax.vmap(of_one, in_axes=-1), jax.vmap(functools.partial(hessian_times, of_one), -1, -1)

    def costs(moves: Moves) -> Array:
        def cost(log_density: Array, drifts: Array) -> Array:
            paid = total(heeded(Agents(moves.points, log_density, drifts))) + jnp.zeros_like(log_density)
            if query.t is not None or task.kl_weight is None:
                return paid
            return paid + task.kl_weight * (log_density - task.target.log_density_at(moves.points.T))

        added = jnp.full_like(moves.log_density, not task.is_selfish), moves.alone - moves.drifts
        return jnp.add(*jax.jvp(cost, (moves.log_density, moves.drifts), added))

    found, pull_back = jax.vjp(costs, query.moves)
    probed = None if query.probes is None else probing(Agents(*query.moves[:3]), query.probes)
    return Reply(found, pull_back(jnp.ones_like(found))[0], probed)


@compiled
def replies_to(task: Task, running: Query, last: Query | None) -> tuple[Reply, Reply | None]:
    return jax.vmap(functools.partial(_reply, task))(running), last and _reply(task, last)
