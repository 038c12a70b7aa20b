"""How agents move under a flow, and what one more agent adds to the cost."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar
from nfist_jax.flow.base import Flow
from nfist_jax.measures import Gaussian
from nfist_jax.measures.draws import whitened_draws
from nfist_jax.problems.task import Costs, Outlook, Task

POPULATION = 1024


class Agents(NamedTuple):
    """Some of the population at one time, with the SDE's drift at each."""

    points: Points
    log_density: Float[Array, " n"]
    drifts: Points


def population_of(points: Points, log_density: Array) -> Outlook:
    return Outlook(points, log_density, jnp.mean(points, axis=0))


def population_at(task: Task, flow: Flow, t: Scalar) -> Outlook:
    """Fixed particles of the law. Those of a Gaussian have exactly its mean and covariance."""
    if flow.is_affine and isinstance(task.initial, Gaussian) and task.is_quadratic() and task.initial.dim <= 1024:
        x = whitened_draws(task.initial, 2 * task.initial.dim)
        points, log_det = flow.forward(x, t / task.horizon)
        return population_of(points, task.initial.log_density_at(x) - log_det)
    return population_of(*flow.particles(task.initial, jax.random.key(0), POPULATION, t / task.horizon))


def own_drift(task: Task, flow: Flow, y: Points, t: Scalar) -> Points:
    """The mean field comes from the law, never from `y`. It is compiled away if unused."""
    if type(task).own_drift is Task.own_drift:
        return jnp.zeros_like(y)
    here = flow.log_density(task.initial, y, t / task.horizon)
    return task.own_drift(y, Outlook(*population_at(task, flow, t), y, here), t)


def outlook_of(agents: Agents, mean: Point | None = None, crowd: Agents | None = None) -> Outlook:
    """How `agents` see a `crowd`, or else themselves."""
    points, log_density, _ = crowd or agents
    return Outlook(points, log_density, points.mean(axis=0) if mean is None else mean, *agents[:2])


def running_costs(
    task: Task, t: Scalar, agents: Agents, mean: Point | None = None, crowd: Agents | None = None
) -> Costs:
    """The agents' mean costs per unit time."""
    seen = outlook_of(agents, mean, crowd)
    return task.running_costs(seen, agents.drifts - task.own_drift(agents.points, seen, t), t)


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
    return sum(costs.values(), jnp.zeros(()))


def marginal(
    task: Task, t: Scalar | None, crowd: Agents | None, mean: Point
) -> Callable[[Agents], tuple[Scalar, Agents]]:
    """The whole of `joining`'s cost, and its gradient. A planner also counts the density that the agent adds."""
    heeded = joining(task, t, crowd, mean)

    def priced(agent: Agents) -> tuple[Scalar, Agents]:
        cost, slopes = jax.value_and_grad(lambda agent: total(heeded(agent)))(agent)
        return cost if task.is_selfish else cost + slopes.log_density, slopes

    return priced


def effort_weights(task: Task) -> Costs:
    """For each part of the running cost, the `c` of its term `c |drift|^2 / 2`, as measured at one fixed agent."""
    place, dim = task.initial.centre(), task.initial.dim
    speed, way = jnp.sqrt(task.gamma / task.horizon + 1e-12), jnp.full(dim, dim**-0.5)

    def slopes(step: Scalar) -> Costs:
        def costs(step: Scalar) -> Costs:
            return running_costs(task, task.horizon / 3, Agents(place[None], jnp.zeros(1), step * way[None]))

        return jax.jvp(costs, (step,), (jnp.ones(()),))[1]

    return jax.lax.stop_gradient(jax.tree.map(jnp.nan_to_num, jax.jvp(slopes, (speed,), (jnp.ones(()),))[1]))


def agents_at(task: Task, flow: Flow, y: Points, phase: Scalar) -> Agents:
    drifts, log_density = flow.drift(task.initial, y, phase, task.noise())
    return Agents(y, log_density, drifts / task.horizon)
