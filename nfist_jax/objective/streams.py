"""The control objective of a task under streams. Their law is known at every time, so nothing is integrated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import BATCH_NUMBERS, Points, Scalar
from nfist_jax.flow.streams import Instant, Streams, balanced_noise
from nfist_jax.measures import Cloud
from nfist_jax.objective.dynamics import Agents, joining, population_of, running_costs
from nfist_jax.objective.estimate import Estimate, Sampling, gauss_nodes, quadrature, with_end
from nfist_jax.problems.task import Costs, Task

# A further cost per unit time at each point, given its stream's centre, which descent uses for solids.
Penalty = Callable[[Points, Points], Float[Array, " n"]]
# The agents that one more joins, to learn what it adds to a mean-field cost.
CROWD = 8


def _over_times(function: Callable[..., Costs], flow: Streams, *inputs: Array) -> Costs:
    size = max(1, 4 * BATCH_NUMBERS // (flow.width * inputs[-1].shape[-1]))
    size = max(each for each in range(1, size + 1) if len(inputs[0]) % each == 0)
    if size == len(inputs[0]):
        return jax.vmap(function)(*inputs)
    return jax.lax.map(jax.checkpoint(lambda each: function(*each)), inputs, batch_size=size)


def _reweighting(now: Instant, members: Array, values: Array) -> Scalar:
    """Zero, with the gradient of the values' mean in the streams' weights. The draws alone do not feel those."""
    return jnp.mean(
        (now.log_weights - stop_gradient(now.log_weights)) @ members * stop_gradient(values - values.mean())
    )


def _saving(flow: Streams, t: Scalar, normals: Array, levels: Array) -> Costs:
    """Where streams overlap, an agent follows their mean drift, which costs less than following one of them."""
    now = flow.at(t)
    x, members = now.draws(normals, levels)
    logs, velocities, scores = now.each(x)
    shares, scatter = jax.nn.softmax(logs, axis=0)[:, None, None], jnp.zeros(len(levels))
    for drifts in (velocity + flow.noise * score for velocity, score in zip(velocities, scores, strict=True)):
        if len(drifts) > 1:
            scatter += jnp.sum(shares * (drifts - jnp.sum(shares * drifts, axis=0)) ** 2, axis=(0, 1, 2)) / 2
    return {"control": scatter.mean() + _reweighting(now, members, scatter)}


def _agents(task: Task, flow: Streams, now: Instant, normals: Array, levels: Array) -> tuple[Agents, Array]:
    x, members = now.draws(normals, levels)
    velocity, score, log_density = now.fields(x)
    drifts = flow.outer(velocity / task.horizon + task.gamma * score)
    return Agents(flow.origin + flow.outer(x), log_density, drifts), members


def _added(cost: Callable[..., Costs], agents: Agents, *, in_a_crowd: bool) -> Array:
    agents = stop_gradient(agents)
    crowd = jax.tree.map(lambda leaf: leaf[:: max(1, len(leaf) // CROWD) | 1], agents) if in_a_crowd else None
    return jax.vmap(joining(cost, crowd, agents.points.mean(axis=0)))(agents)


def _with_end(task: Task, flow: Streams, parts: Costs, normals: Array, levels: Array) -> Estimate:
    now = flow.at(jnp.ones(()))
    agents, members = _agents(task, flow, now, normals, levels)
    found = with_end(task, parts, population_of(agents.points, agents.log_density))
    if "terminal" in found.parts:
        added = _added(lambda some, _: task._terminal_costs(population_of(*some[:2])), agents, in_a_crowd=True)
        found.parts["terminal"] += _reweighting(now, members, added)
    if "target" in found.parts and not isinstance(task.target, Cloud):
        log_ratio = agents.log_density - task.target._log_density(agents.points)
        found.parts["target"] += task.kl_weight * _reweighting(now, members, log_ratio)
    return found


def _travel(flow: Streams) -> Scalar:
    """The cost of moving the streams' means over a horizon of 1, exactly."""

    def at(t: Scalar) -> Scalar:
        now = flow.at(t)
        return jnp.exp(now.log_weights) @ jnp.sum(now.by_stream("velocities") ** 2, axis=1) / 2

    assert flow.knots is not None
    times, weights = gauss_nodes(flow.knots, 3)
    return weights @ jax.vmap(at)(times)


def estimate_streams(
    task: Task, flow: Streams, key: PRNGKeyArray, sampling: Sampling, penalty: Penalty | None = None
) -> Estimate:
    """Unbent streams are only ever the answer to a plain bridge, whose cost is then nearly all closed-form."""
    draw_key, time_key = jax.random.split(key)
    normals, levels = balanced_noise(draw_key, len(flow.origin), sampling.particles, sampling.nodes + 1)
    times, weights = quadrature(time_key, sampling, flow.knots)
    if flow.weights is None:
        prices = jnp.sum(jnp.exp(flow.log_weights) * flow.prices, axis=1) @ (1 / jnp.diff(flow.stops))
        if flow.log_weights.shape[1] > 1:
            prices -= (
                weights
                @ _over_times(lambda *each: _saving(flow, *each), flow, times, normals[1:], levels[1:])["control"]
            )
        return _with_end(task, flow, {"control": prices / task.horizon}, normals[0], levels[0])

    def running(t: Scalar, normals: Array, levels: Array) -> Costs:
        now = flow.at(t)
        agents, members = _agents(task, flow, now, normals, levels)
        costs = running_costs(task, agents, t * task.horizon)
        added = _added(
            lambda some, mean: running_costs(task, some, t * task.horizon, mean),
            agents,
            in_a_crowd=task._couples_agents(),
        )
        if penalty is not None:
            walls = penalty(agents.points, flow.origin + flow.outer(now.by_stream("means").T @ members))
            costs, added = costs | {"walls": walls.mean()}, added + walls
        # Most of the cost and of its noise is the means' travel. It is taken out here, and added back exactly.
        pace = flow.outer(now.by_stream("velocities").T @ members) / task.horizon
        travel = jnp.sum(pace**2, axis=1) / 2
        costs[_effort(costs)] += _reweighting(now, members, added - travel) - travel.mean()
        return costs

    parts = {
        name: task.horizon * weights @ each
        for name, each in _over_times(running, flow, times, normals[1:], levels[1:]).items()
    }
    parts[_effort(parts)] += _travel(flow) / task.horizon
    return _with_end(task, flow, parts, normals[0], levels[0])


def _effort(costs: Costs) -> str:
    """The part that holds the control's cost."""
    return "control" if "control" in costs else "running" if "running" in costs else min(costs)
