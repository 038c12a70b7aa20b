"""What the search asks of a task: the cost to each agent of a tight swarm that is at some place, with some velocity.

All costs are in the unit in which a slow agent's control costs `|u|^2 / 2`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Point, Points, Scalar, as_float64
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.control_flow import map_in_batches
from nfist_jax.base.tracing import is_tracing
from nfist_jax.objective.task_side import (
    Agents,
    control_curvature,
    running_costs,
    terminal_costs,
    total,
    usual_log_density,
)
from nfist_jax.problems.task import Task

# Agents that feel each other are surveyed as a swarm of this many, which is this share of the population's spread wide.
SWARM, HUDDLE = 4, 0.1


class Paid(NamedTuple):
    """At each point: the cost, and its gradients in the place and in the velocity."""

    costs: Any
    gradients: Any
    currents: Any


@quickly_compiled
def spread_of(task: Task) -> Scalar:
    """The std along one axis that the population would reach by its noise alone."""
    return jnp.sqrt(jnp.mean(task.initial.moments().axis_std() ** 2) + 2 * task.noise())


@compiled
def _paid(task: Task, x: Points, velocities: Points, phases: Array | None) -> Paid:
    scatter = np.random.default_rng(0).normal(size=(SWARM, x.shape[1]))
    scatter = scatter if task.is_coupled("terminal" if phases is None else None) else scatter[:1]
    offsets = HUDDLE * spread_of(task) * jnp.asarray(scatter - scatter.mean(axis=0), float)

    def cost(place: Point, velocity: Point, phase: Scalar | None) -> Scalar:
        swarm = Agents(place + offsets, jnp.full(len(offsets), usual_log_density(task)), velocity + 0 * offsets)
        return total(terminal_costs(task, swarm) if phase is None else running_costs(task, phase * task.horizon, swarm))

    costs, gradients = jax.vmap(jax.value_and_grad(cost, (0, 1)))(x, velocities, phases)
    return Paid(costs, *gradients)


class Survey(NamedTuple):
    task: Task
    unit: Any
    spread: Any
    gamma: Any
    horizon: Any

    @property
    def batch(self) -> int:
        """The points that one call of the task takes."""
        return 2048 if self.task.initial.dim <= 32 else 256

    def _asked(self, task: Task, *rows: Any) -> Paid:
        rows = jax.tree.map(lambda leaf: leaf.astype(task.horizon.dtype), rows)
        found = map_in_batches(lambda some: _paid(task, *some), rows, self.batch)
        return Paid(*((each if is_tracing() else as_float64(each)) / self.unit for each in found))

    def running(self, x: Any, phases: Any, velocities: Any = 0.0) -> Paid:
        """Per unit of time, at these shares of the horizon."""
        return self._asked(self.task._only("drift", "running"), x, velocities + 0 * x, phases + 0 * x[:, 0])

    def ending(self, x: Any) -> Paid:
        return self._asked(self.task._only("terminal"), x, 0 * x, None)


def survey_of(task: Task) -> Survey:
    numbers = control_curvature(task._only("drift", "running")), spread_of(task._only()), task.gamma, task.horizon
    return Survey(task, *(numbers if is_tracing() else map(float, numbers)))
