"""The control objective of a task under streams. Their law is known at every time, so nothing is integrated."""

import functools
from collections.abc import Callable
from typing import NamedTuple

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

# The agents that one more joins, to learn what it adds to a mean-field cost.
CROWD = 8


class Guide(NamedTuple):
    """What descent adds to the cost. `walls` is a cost per unit time at each point, given its stream's centre.

    Streams that overlap can jitter against each other for free, which only adds noise. They pay this share of it.
    """

    jitter: Scalar
    walls: Callable[[Points, Points], Float[Array, " n"]] | None


def _over_times(function: Callable[..., Costs], flow: Streams, *inputs: Array) -> Costs:
    size = max(1, 4 * BATCH_NUMBERS // (flow.width * inputs[-1].shape[-1]))
    size = max(each for each in range(1, size + 1) if len(inputs[0]) % each == 0)
    if size == len(inputs[0]):
        return jax.vmap(function)(*inputs)
    return jax.lax.map(jax.checkpoint(lambda each: function(*each)), inputs, batch_size=size)


def _reweighting(now: Instant, members: Array, values: Array) -> Scalar:
    """Zero, with the gradient of the values' mean in the streams' weights. The draws alone do not feel those."""
    change = (now.log_weights - stop_gradient(now.log_weights)) @ members
    return jnp.mean(change * stop_gradient(values - values.mean()))


def _widened(normals: Array, levels: Array, rank: int) -> tuple[Array, Array]:
    """Every other pair of draws, spread wider in the dense block, and weights that undo that.

    A stiff wall is met only by a stream's far tail, which plain draws seldom reach.
    """
    widening, pairs = 1 + 1 / rank**0.5, jnp.arange(len(levels)) % (len(levels) // 2)
    is_wide = (pairs + (levels[0] * 1e4).astype(int)) % 2 == 0
    normals = normals * jnp.where(is_wide & (jnp.arange(len(normals))[:, None] < rank), widening, 1)
    squares = jnp.sum(normals[:rank] ** 2, axis=0)
    weights = jax.nn.sigmoid(rank * jnp.log(widening) - squares * (1 - widening**-2) / 2)
    return normals, weights


def _saving(flow: Streams, t: Scalar, normals: Array, levels: Array) -> Costs:
    """Where streams overlap, an agent follows their mean drift, which costs less than following one of them."""
    now = flow.at(t)
    x, members = now.draws(normals, levels)
    own, blended = (now.blend(x, shares, 1, flow.noise) for shares in (members, now.shares(x)[0]))
    scatter = jnp.sum((own - blended) ** 2, axis=0) / 2
    return {"control": scatter.mean() + _reweighting(now, members, scatter)}


def _agents(
    task: Task, flow: Streams, now: Instant, normals: Array, levels: Array, chances: Array | None = None
) -> tuple[Agents, Array]:
    x, members = (now if chances is None else now._replace(log_weights=chances)).draws(normals, levels)
    shares, log_density = now.shares(x)
    drifts = flow.outer(now.blend(x, shares, 1, flow.noise)) / task.horizon
    return Agents(flow.origin + flow.outer(x), log_density, drifts), members


def _added(cost: Callable[..., Costs], agents: Agents) -> Array:
    agents = stop_gradient(agents)
    crowd = jax.tree.map(lambda leaf: leaf[:: max(1, len(leaf) // CROWD) | 1], agents)
    return jax.vmap(joining(cost, crowd, agents.points.mean(axis=0)))(agents)


def _with_end(task: Task, flow: Streams, parts: Costs, normals: Array, levels: Array) -> Estimate:
    now = flow.at(jnp.ones(()))
    agents, members = _agents(task, flow, now, normals, levels)
    found = with_end(task, parts, population_of(agents.points, agents.log_density))
    if "terminal" in found.parts:
        added = _added(lambda some, _: task._terminal_costs(population_of(*some[:2])), agents)
        found.parts["terminal"] += _reweighting(now, members, added)
    if "target" in found.parts and not isinstance(task.target, Cloud):
        log_ratio = agents.log_density - task.target._log_density(agents.points)
        found.parts["target"] += task.kl_weight * _reweighting(now, members, log_ratio)
    return found


def _running(task: Task, flow: Streams, guide: Guide | None, phase: Scalar, normals: Array, levels: Array) -> Costs:
    """The costs at one time. Descent to a target leaves out the means' travel, which is most of its noise."""
    now, t = flow.at(phase), phase * task.horizon
    wide, weights = _widened(normals, levels, now.blocks[0].means[0].size)
    # A light stream gets more than its share of the draws, so that descent never loses sight of it.
    chances = jax.nn.log_softmax(stop_gradient(now.log_weights) / 2)
    agents, members = _agents(task, flow, now, wide, levels, chances)
    weights *= jnp.exp(now.log_weights - chances) @ members
    weights /= weights.mean()
    mean = flow.origin + flow.outer(now.by_stream("means").T @ jnp.exp(now.log_weights)[:, None])[0]
    each = jax.vmap(lambda agent: running_costs(task, jax.tree.map(lambda leaf: leaf[None], agent), t, mean))(agents)
    coupled = [name for name in each if task._is_coupled(name)]
    each = {name: jnp.zeros(len(levels)) if name in coupled else costs for name, costs in each.items()}
    if guide is not None and task.target is not None:
        each[_effort(each)] -= jnp.sum(now.by_stream("velocities") ** 2, axis=1) @ members / (2 * task.horizon**2)
    if guide is not None:
        own = flow.outer(now.blend(flow.own(agents.points), members, 1, flow.noise)) / task.horizon
        each["jitter"] = guide.jitter * jnp.sum((own - agents.drifts) ** 2, axis=1) / 2
    if guide is not None and guide.walls is not None:
        each["walls"] = guide.walls(agents.points, flow.origin + flow.outer(now.by_stream("means").T @ members))
    costs = {name: jnp.mean(weights * values) for name, values in each.items()}
    if not coupled:
        return costs

    def together(agents: Agents, mean: Array | None = None) -> Costs:
        return {name: cost for name, cost in running_costs(task, agents, t, mean).items() if name in coupled}

    # A cost of the whole population needs equally weighted points.
    agents, members = _agents(task, flow, now, normals, levels)
    costs[coupled[0]] += _reweighting(now, members, _added(together, agents))
    return costs | {name: costs[name] + cost for name, cost in together(agents).items()}


def _travel(flow: Streams) -> Scalar:
    """The cost of moving the streams' means over a horizon of 1, exactly."""

    def at(t: Scalar) -> Scalar:
        now = flow.at(t)
        return jnp.exp(now.log_weights) @ jnp.sum(now.by_stream("velocities") ** 2, axis=1) / 2

    assert flow.knots is not None
    times, weights = gauss_nodes(flow.knots, 3)
    return weights @ jax.vmap(at)(times)


def estimate_streams(
    task: Task, flow: Streams, key: PRNGKeyArray, sampling: Sampling, guide: Guide | None = None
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

    running = functools.partial(_running, task, flow, guide)
    parts = _over_times(running, flow, times, normals[1:], levels[1:])
    parts = {name: task.horizon * weights @ costs for name, costs in parts.items()}
    if guide is not None and task.target is not None:
        parts[_effort(parts)] += _travel(flow) / task.horizon
    return _with_end(task, flow, parts, normals[0], levels[0])


def _effort(costs: Costs) -> str:
    """The part that holds the control's cost."""
    return "control" if "control" in costs else "running" if "running" in costs else min(costs)
