"""A task's quadratic costs as arrays, without its functions. A whole descent on it is then one of the stored kernels.

With `z` for an agent's position, drift and log-density, each from some origin, the population pays at each time

    constant + gradient . E z + E z . mean_hessian E z / 2 + trace(deviation_hessian Cov z) / 2

The two Hessians are the same unless the cost couples the agents.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, Scalar, Times
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.measures import Measure
from nfist_jax.objective.task_side import Agents, running_costs, sum_costs, terminal_costs
from nfist_jax.problems.task import Costs, Outlook, Task


class QuadraticForm(NamedTuple):
    """The coefficients in the module's equation, at one time."""

    constant: Scalar
    gradient: Float[Array, " z"]
    mean_hessian: Float[Array, "z z"]
    deviation_hessian: Float[Array, "z z"]

    def mean_cost(self, z: Float[Array, "n z"]) -> Scalar:
        mean = z.mean(axis=0)
        trace = jnp.vdot((z - mean) @ self.deviation_hessian, z - mean) / len(z)
        return self.constant + (self.gradient + self.mean_hessian @ mean / 2) @ mean + trace / 2


class QuadraticTask(Task):
    """A task whose running cost is known only at its `times`. Any drift of the original task is part of that cost."""

    gamma: Scalar
    times: Times
    running: QuadraticForm
    terminal: QuadraticForm
    target: Measure | None
    kl_weight: Scalar | None

    def _coordinates(self, population: Outlook, drifts: Points) -> Float[Array, "n z"]:
        return jnp.column_stack([population.points - self.initial.reference_point(), drifts, population.log_density])

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        form = jax.tree.map(lambda leaf: leaf[jnp.argmin(jnp.abs(self.times - t))], self.running)
        return {"running": form.mean_cost(self._coordinates(population, control))}

    def terminal_costs(self, population: Outlook) -> Costs:
        return {"terminal": self.terminal.mean_cost(self._coordinates(population, 0 * population.points))}


def _expand(costs: Callable[[Agents], Costs], origin: Array) -> QuadraticForm:
    """Return the Taylor expansion of the costs, from two agents at a mean plus and minus a deviation."""
    dim = len(origin)

    def cost(mean_and_deviation: Float[Array, "2 z"]) -> Scalar:
        mean, deviation = mean_and_deviation[0], mean_and_deviation[1]
        z = jnp.stack([mean + deviation, mean - deviation])
        return sum_costs(costs(Agents(origin + z[:, :dim], z[:, -1], z[:, dim:-1])))

    def gradient_twice(mean_and_deviation: Float[Array, "2 z"]) -> tuple[Array, Array]:
        gradient = jax.grad(cost)(mean_and_deviation)
        return gradient, gradient

    zeros = jnp.zeros((2, 2 * dim + 1))
    hessian, gradient = jax.jacfwd(gradient_twice, has_aux=True)(zeros)
    return QuadraticForm(cost(zeros), gradient[0], hessian[0, :, 0], hessian[1, :, 1])


@quickly_compiled
def as_quadratic(task: Task, phases: Times) -> QuadraticTask:
    """Return the task's second-order expansion about the initial mean, at these fractions of the horizon."""
    origin, times = task.initial.reference_point(), phases * task.horizon
    running = jax.vmap(lambda t: _expand(functools.partial(running_costs, task, t), origin))(times)
    terminal = _expand(functools.partial(terminal_costs, task), origin)
    fields: Any = task.initial, task.horizon, task.gamma, times, running, terminal, task.target, task.kl_weight
    return QuadraticTask(*fields)
