"""What the search asks of a task: the cost to each agent of a tight group, at some position and with some velocity.

All costs are divided by the control cost's curvature, so that a slow agent's control costs |u|^2 / 2.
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
    sum_costs,
    terminal_costs,
    usual_log_density,
)
from nfist_jax.problems.task import Task

# Agents that feel each other are probed as a group of this many. A few give it a variance, and the work is quadratic.
PROBE_AGENTS = 4
# The group's std, as a fraction of the population's. At 0 a cost of their distances could be singular, and near 1 the
# group would blur the features that the search looks for.
PROBE_WIDTH_FRACTION = 0.1


class ProbedCosts(NamedTuple):
    """The cost at each point, and its gradients in the position and in the velocity."""

    costs: Any
    gradients: Any
    velocity_gradients: Any


@quickly_compiled
def diffused_std(task: Task) -> Scalar:
    """Return the std along one axis that the population would reach by its noise alone."""
    return jnp.sqrt(jnp.mean(task.initial.moments().axis_std() ** 2) + 2 * task.noise())


@compiled
def _probe_costs(task: Task, x: Points, velocities: Points, phases: Array | None) -> ProbedCosts:
    """Return the running costs at these phases, or without them the terminal costs."""
    z = np.random.default_rng(0).normal(size=(PROBE_AGENTS, x.shape[1]))
    if not task.is_coupled("terminal" if phases is None else None):
        z = z[:1]
    offsets = PROBE_WIDTH_FRACTION * diffused_std(task) * jnp.asarray(z - z.mean(axis=0), float)

    def cost(position: Point, velocity: Point, phase: Scalar | None) -> Scalar:
        group = Agents(position + offsets, jnp.full(len(offsets), usual_log_density(task)), velocity + 0 * offsets)
        return sum_costs(
            terminal_costs(task, group) if phase is None else running_costs(task, phase * task.horizon, group)
        )

    costs, gradients = jax.vmap(jax.value_and_grad(cost, (0, 1)))(x, velocities, phases)
    return ProbedCosts(costs, *gradients)


class CostProbe(NamedTuple):
    """Evaluates a task's costs at any points. Its numbers, and its answers, are on the host unless they are traced.

    It holds the control cost's curvature, which divides every answer, and as `spread` the task's `diffused_std`.
    """

    task: Task
    curvature: Any
    spread: Any
    gamma: Any
    horizon: Any

    @property
    def batch_size(self) -> int:
        """The number of points that one call of the task takes."""
        return 2048 if self.task.initial.dim <= 32 else 256

    def _evaluate(self, task: Task, x: Any, velocities: Any, phases: Any) -> ProbedCosts:
        rows = jax.tree.map(lambda leaf: leaf.astype(task.horizon.dtype), (x, velocities, phases))
        results = map_in_batches(lambda batch: _probe_costs(task, *batch), rows, self.batch_size)
        return ProbedCosts(*((each if is_tracing() else as_float64(each)) / self.curvature for each in results))

    def running_cost(self, x: Any, phases: Any, velocities: Any = 0.0) -> ProbedCosts:
        """Return the running cost per unit of time, which includes the control's."""
        return self._evaluate(self.task._only("drift", "running"), x, velocities + 0 * x, phases + 0 * x[:, 0])

    def terminal_cost(self, x: Any) -> ProbedCosts:
        """Return the terminal cost."""
        return self._evaluate(self.task._only("terminal"), x, 0 * x, None)


def cost_probe_of(task: Task) -> CostProbe:
    numbers = control_curvature(task._only("drift", "running")), diffused_std(task._only()), task.gamma, task.horizon
    return CostProbe(task, *(numbers if is_tracing() else map(float, numbers)))
