"""The task's side of the seam: the controls of a batch of agents, their costs, and the first variation of those.

A planner minimises a cost C(p) of the whole law p. The marginal cost of an agent at x is the first variation of C,
which is estimated up to a constant by adding that agent to a crowd of n - 1 others:

    dC/dp(x) = n C(crowd and x) + its derivative in log p(x).

The second term counts the density that the agent adds. In a game, an agent's marginal cost is just its own cost, with
the population taken as given. This module knows nothing of flows, streams or descent.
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
    """Some of the population at one time, with the log-density and the SDE's drift at each point."""

    points: Points
    log_density: Float[Array, " n"]
    drifts: Points


def batch_of_one(agent: Agents) -> Agents:
    return jax.tree.map(lambda leaf: leaf[None], agent)


def outlook_of(agents: Agents, mean: Point | None = None, crowd: Agents | None = None) -> Outlook:
    """Return the population as `agents` see it. It is the `crowd` if there is one, and otherwise they themselves."""
    population = agents if crowd is None else crowd
    if mean is None:
        mean = population.points.mean(axis=0)
    return Outlook(population.points, population.log_density, mean, agents.points, agents.log_density)


def running_costs(
    task: Task, t: Scalar, agents: Agents, mean: Point | None = None, crowd: Agents | None = None
) -> Costs:
    """Return the agents' mean costs per unit time, under the controls that give them their drifts."""
    population = outlook_of(agents, mean, crowd)
    control = task._dynamics().control(agents.drifts, task.own_drift(agents.points, population, t))
    return task.running_costs(population, control, t)


def terminal_costs(task: Task, agents: Agents, mean: Point | None = None, crowd: Agents | None = None) -> Costs:
    """Return the agents' mean costs at the horizon, apart from that of a soft target."""
    return task.terminal_costs(outlook_of(agents, mean, crowd))


def sum_costs(costs: Costs) -> Scalar:
    """Return the sum of the named costs, which is zero if there are none."""
    return functools.reduce(operator.add, costs.values()) if costs else jnp.zeros(())


def marginal_cost_of(task: Task, t: Scalar | None, crowd: Agents | None, mean: Point) -> Callable[[Agents], Costs]:
    """Return the function that gives one agent's marginal costs at time `t`, or at the horizon if `t` is `None`.

    Under a planner they are what the agent adds to the cost of a small `crowd` by joining it, up to a constant, and at
    a fixed density. In a game they are its own costs. Without a crowd, it sees only itself and the population's `mean`.
    """
    costs_of = functools.partial(terminal_costs, task) if t is None else functools.partial(running_costs, task, t)

    def marginal_cost(agent: Agents) -> Costs:
        newcomer = batch_of_one(agent)
        if crowd is None or task.is_selfish:
            return costs_of(newcomer, mean, crowd)
        joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), crowd, newcomer)
        count = len(joined.points)
        joined_mean = mean + (agent.points - mean) / count
        return {name: count * cost for name, cost in costs_of(joined, joined_mean).items()}

    return marginal_cost


def first_variation(
    task: Task, t: Scalar | None, crowd: Agents | None, mean: Point
) -> Callable[[Agents], tuple[Scalar, Agents]]:
    """Return the function that gives one agent's total marginal cost, and its gradient at a fixed density.

    Under a planner, the value also counts the density that the agent adds.
    """
    marginal_cost = marginal_cost_of(task, t, crowd, mean)

    def value_and_gradient(agent: Agents) -> tuple[Scalar, Agents]:
        cost, gradients = jax.value_and_grad(lambda agent: sum_costs(marginal_cost(agent)))(agent)
        if task.is_selfish:
            return cost, gradients
        return cost + gradients.log_density, gradients

    return value_and_gradient


def usual_log_density(task: Task) -> Scalar:
    """Return a typical agent's log-density: minus the entropy of a Gaussian with the initial law's variances."""
    stds = task.initial.moments().axis_std()
    return -task.initial.dim * jnp.mean(jnp.log(stds * np.sqrt(2 * np.pi * np.e) + 1e-30))


def curvature_by_part(task: Task, offset: Point | float = 0.0, log_density_drop: float = 0.0) -> Costs:
    """Return the `c` of the term `c |drift|^2 / 2` in each part of the running cost, as measured at one slow agent.

    That agent is at this `offset` from the initial mean, where the log-density is lower than usual by the given drop.
    """
    position = task.initial.reference_point() + offset
    control_dim = task.initial.dim // task.order
    slow_speed = jnp.sqrt(task.gamma / task.horizon + 1e-12)
    direction = task._dynamics().as_drift(jnp.full(control_dim, control_dim**-0.5))

    def costs_at(speed: Scalar) -> Costs:
        agent = Agents(position[None], usual_log_density(task)[None] - log_density_drop, speed * direction[None])
        return running_costs(task, task.horizon / 3, agent)

    def first_derivatives(speed: Scalar) -> Costs:
        return jax.jvp(costs_at, (speed,), (jnp.ones(()),))[1]

    _, second_derivatives = jax.jvp(first_derivatives, (slow_speed,), (jnp.ones(()),))
    return jax.lax.stop_gradient(jax.tree.map(jnp.nan_to_num, second_derivatives))


@quickly_compiled
def control_curvature(task: Task) -> Scalar:
    """Return the whole running cost's curvature in the control. It is kept positive, so that it can be a unit."""
    return jnp.maximum(sum_costs(curvature_by_part(task)), 1e-6)


def control_hessian_times(marginal_cost: Callable[[Agents], Costs], agent: Agents, direction: Point) -> Point:
    """Return the Hessian of one agent's cost in its control, times `direction`."""
    gradient = jax.grad(lambda drift: sum_costs(marginal_cost(agent._replace(drifts=drift))))
    return jax.jvp(gradient, (agent.drifts,), (direction,))[1]


@compiled
def controls_from_drifts(
    task: Task, times: Times, agents: Agents, populations: Population | None
) -> Float[Array, "m n d"]:
    """Return the controls that give each time's agents their drifts. `populations` is `None` if it is never read."""

    def controls_at(t: Scalar, agents: Agents, population: Population | None) -> Points:
        outlook = outlook_of(agents) if population is None else Outlook(*population, agents.points, agents.log_density)
        return task._dynamics().control(agents.drifts, task.own_drift(agents.points, outlook, t))

    return jax.vmap(controls_at)(times, agents, populations)


class AgentColumns(NamedTuple):
    """The agents of a query, one in each column.

    They move by the `drifts` of the whole mixture. Their own streams would each need `standalone_drifts` if alone.
    """

    points: Float[Array, "*m d n"]
    log_density: Float[Array, "*m n"]
    drifts: Float[Array, "*m d n"]
    standalone_drifts: Float[Array, "*m d n"]


class CostQuery(NamedTuple):
    """What descent asks of a task: the agents' marginal costs at the times `t`, or at the horizon if `t` is `None`.

    `probes` are the vectors by which to multiply the cost's Hessian in the control, if that is wanted.
    """

    t: Scalar | None
    agents: AgentColumns
    mean: Point
    crowd: Agents | None = None
    probes: Float[Array, "*m d n"] | None = None


class CostReply(NamedTuple):
    """Each agent's cost, to first order in the drift and the density that it adds, and the gradients of that cost.

    `hessian_products` are the cost's Hessian in the control times each agent's probe.
    """

    costs: Float[Array, "*m n"]
    gradients: AgentColumns
    hessian_products: Float[Array, "*m d n"] | None = None


def _reply_to(task: Task, query: CostQuery) -> CostReply:
    """Answer a query at one time."""
    marginal_cost = marginal_cost_of(task, query.t, query.crowd, query.mean)
    has_target_cost = query.t is None and task.kl_weight is not None

    def linearised_costs(agents: AgentColumns) -> Array:
        def costs_at(log_density: Array, drifts: Array) -> Array:
            parts = jax.vmap(marginal_cost, in_axes=-1)(Agents(agents.points, log_density, drifts))
            costs = sum_costs(parts) + jnp.zeros_like(log_density)
            if has_target_cost:
                return costs + task.kl_weight * (log_density - task.target.log_density_at(agents.points.T))
            return costs

        added_log_density = jnp.full_like(agents.log_density, 0 if task.is_selfish else 1)
        added_drifts = agents.standalone_drifts - agents.drifts
        costs, changes = jax.jvp(costs_at, (agents.log_density, agents.drifts), (added_log_density, added_drifts))
        return jnp.add(costs, changes)

    costs, pull_back = jax.vjp(linearised_costs, query.agents)
    hessian_products = None
    if query.probes is not None:
        agents = Agents(query.agents.points, query.agents.log_density, query.agents.drifts)
        multiply = jax.vmap(functools.partial(control_hessian_times, marginal_cost), in_axes=-1, out_axes=-1)
        hessian_products = multiply(agents, query.probes)
    (gradients,) = pull_back(jnp.ones_like(costs))
    return CostReply(costs, gradients, hessian_products)


@compiled
def replies_to(task: Task, running: CostQuery, terminal: CostQuery | None) -> tuple[CostReply, CostReply | None]:
    """Answer the query for the running cost at each of its times, and that for the terminal cost if there is one."""
    running_reply = jax.vmap(functools.partial(_reply_to, task))(running)
    return running_reply, None if terminal is None else _reply_to(task, terminal)
