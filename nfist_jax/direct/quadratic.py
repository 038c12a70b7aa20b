"""A task whose costs are quadratic, as arrays. A whole descent on it is then one of the library's own kernels.

With `z` for an agent's place, drift and log-density, each from some origin, the population pays at each time

    constant + gradient . E z + E z . between E z / 2 + trace(within Cov z) / 2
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
from nfist_jax.objective.task_side import Agents, running_costs, terminal_costs, total
from nfist_jax.problems.task import Costs, Outlook, Task


class Form(NamedTuple):
    constant: Scalar
    gradient: Float[Array, " z"]
    between: Float[Array, "z z"]
    within: Float[Array, "z z"]

    def mean_cost(self, z: Float[Array, "n z"]) -> Scalar:
        mean = z.mean(axis=0)
        scatter = jnp.vdot((z - mean) @ self.within, z - mean) / len(z)
        return self.constant + (self.gradient + self.between @ mean / 2) @ mean + scatter / 2


class Quadratic(Task):
    """It knows the running cost only at its `times`. Any drift is part of that cost."""

    gamma: Scalar
    times: Times
    running: Form
    terminal: Form
    target: Measure | None
    kl_weight: Scalar | None

    def _states(self, population: Outlook, drifts: Points) -> Float[Array, "n z"]:
        return jnp.column_stack([population.points - self.initial.reference_point(), drifts, population.log_density])

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        form = jax.tree.map(lambda leaf: leaf[jnp.argmin(jnp.abs(self.times - t))], self.running)
        return {"running": form.mean_cost(self._states(population, control))}

    def terminal_costs(self, population: Outlook) -> Costs:
        return {"terminal": self.terminal.mean_cost(self._states(population, 0 * population.points))}


def _form(costs: Callable[[Agents], Costs], origin: Array) -> Form:
    """From two agents, who move together or apart."""
    dim = len(origin)

    def cost(moves: Float[Array, "2 z"]) -> Scalar:
        z = jnp.stack([moves[0] + moves[1], moves[0] - moves[1]])
        return total(costs(Agents(origin + z[:, :dim], z[:, -1], z[:, dim:-1])))

    still = jnp.zeros((2, 2 * dim + 1))
    hessian, gradient = jax.jacfwd(lambda moves: (jax.grad(cost)(moves),) * 2, has_aux=True)(still)
    return Form(cost(still), gradient[0], hessian[0, :, 0], hessian[1, :, 1])


@quickly_compiled
def as_quadratic(task: Task, phases: Times) -> Quadratic:
    """Its expansion about the initial mean, at these shares of the horizon."""
    origin, times = task.initial.reference_point(), phases * task.horizon
    running = jax.vmap(lambda t: _form(functools.partial(running_costs, task, t), origin))(times)
    terminal = _form(functools.partial(terminal_costs, task), origin)
    fields: Any = task.initial, task.horizon, task.gamma, times, running, terminal, task.target, task.kl_weight
    return Quadratic(*fields)
