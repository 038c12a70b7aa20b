"""How agents move under a flow, and what one more agent adds to the cost."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar
from nfist_jax.flow.base import Fields, Flow
from nfist_jax.measures import Gaussian
from nfist_jax.measures.draws import whitened_draws
from nfist_jax.problems.task import Costs, Population, Task

POPULATION = 1024


class Agents(NamedTuple):
    """Some of the population at one time, with the SDE's drift at each."""

    points: Points
    log_density: Float[Array, " n"]
    drifts: Points


def population_of(points: Points, log_density: Array) -> Population:
    return Population(points, log_density, jnp.mean(points, axis=0))


def drift_of(task: Task, fields: Fields) -> Points:
    return fields.velocities / task.horizon + task.gamma * fields.scores


def population_at(task: Task, flow: Flow, t: Scalar) -> Population:
    """Fixed particles of the law. Those of a Gaussian have exactly its mean and covariance."""
    if flow.is_affine and isinstance(task.initial, Gaussian) and task._is_quadratic() and task.initial.dim <= 1024:
        x = whitened_draws(task.initial, 2 * task.initial.dim)
        points, log_det = flow.forward(x, t / task.horizon)
        return population_of(points, task.initial._log_density(x) - log_det)
    return population_of(*flow.particles(task.initial, jax.random.key(0), POPULATION, t / task.horizon))


def own_drift(task: Task, flow: Flow, y: Points, t: Scalar) -> Points:
    """The mean field comes from the law, never from `y`. It is compiled away if unused."""
    if type(task)._own_drift is Task._own_drift:
        return jnp.zeros_like(y)
    return task._own_drift(y, population_at(task, flow, t), t)


def running_costs(task: Task, agents: Agents, t: Scalar, mean: Point | None = None) -> Costs:
    population = Population(agents.points, agents.log_density, agents.points.mean(axis=0) if mean is None else mean)
    return task._running_costs(population, agents.drifts - task._own_drift(agents.points, population, t), t)


def joining(cost: Callable[[Agents, Point], Costs], crowd: Agents | None, mean: Point) -> Callable[[Agents], Scalar]:
    """What one agent adds to a cost of the population, up to a constant: the cost's first variation.

    The agent joins a small `crowd`. Without one it stands alone, beside the population's `mean`.
    """

    def added(agent: Agents) -> Scalar:
        alone = jax.tree.map(lambda leaf: leaf[None], agent)
        if crowd is None:
            return sum(cost(alone, mean).values(), jnp.zeros(()))
        together = jax.tree.map(lambda *both: jnp.concatenate(both), crowd, alone)
        count = len(together.points)
        return count * sum(cost(together, mean + (agent.points - mean) / count).values(), jnp.zeros(()))

    return added


def agents_at(task: Task, flow: Flow, y: Points, phase: Scalar) -> Agents:
    fields = flow.fields(task.initial, y, phase)
    return Agents(y, fields.log_density, drift_of(task, fields))
