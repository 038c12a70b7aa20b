"""The first-order surrogate of a task with momentum, for the searches and first guesses that know no velocities.

The surrogate has only the positions, and steers their velocity `v`. Over a horizon `T` its running cost is

    l(x, v, acceleration = 0) + weight c |v - v_0|^2 / 2

where `l` is the task's running cost, and `c` its curvature in the control. Covering a distance `d` from rest takes an
integral of the squared acceleration of `12 d^2 / T^3` if the agent must stop again, and of `3 d^2 / T^3` if not. So a
straight trip costs both tasks the same with `weight = 12 / T^2` for a target, and `3 / T^2` for a free end. `v_0` is
zero for a target, and the initial mean velocity for a free end.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.arrays import Point, Points, Scalar, as_float64
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import numpy_if_eager
from nfist_jax.measures import Measure, Mixture
from nfist_jax.measures.mixture import as_mixture, unchecked_mixture
from nfist_jax.objective.task_side import Agents, control_curvature, running_costs, terminal_costs, usual_log_density
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Costs, Outlook, Task


class FirstOrderSurrogate(Task):
    """The positions of the `original` task, which pay `control_weight` for leaving their `coasting_velocity`."""

    gamma: Scalar
    original: Task
    control_weight: Scalar
    coasting_velocity: Point | None
    target: Measure | None
    kl_weight: Scalar | None

    def _agents(self, population: Outlook, velocities: Points) -> Agents:
        """Return agents of the original task at these positions and velocities, with no acceleration."""
        states = jnp.hstack([population.agents, velocities])
        return Agents(states, jnp.full(len(states), usual_log_density(self.original)), 0 * states)

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        return jnp.zeros_like(x) + (0 if self.coasting_velocity is None else self.coasting_velocity)

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        agents = self._agents(population, control + self.own_drift(control, population, t))
        costs = running_costs(self.original, t, agents)
        return costs | {"trip": self.control_weight * jnp.sum(control**2) / (2 * len(control))}

    def terminal_costs(self, population: Outlook) -> Costs:
        return terminal_costs(self.original, self._agents(population, 0 * population.agents))

    def is_quadratic(self) -> bool:
        return self.original.is_quadratic()

    def is_coupled(self, part: str | None = None) -> bool:
        return self.original.is_coupled(part)

    def _has_drift(self) -> bool:
        return self.coasting_velocity is not None

    def _only(self, *names: Any) -> Self:
        return self._replace(original=self.original._only(*names))

    def barriers(self) -> KeepOut | None:
        return self.original.barriers()

    def in_the_open(self) -> Self:
        return self._replace(original=self.original.in_the_open())

    def padded(self) -> Self:
        return self._replace(original=self.original.padded())


def position_marginal(law: Mixture) -> Mixture:
    """Return the law of the positions, from that of positions and velocities."""
    half = law.dim // 2
    return unchecked_mixture(law.weights, law.means[:, :half], law.covs[:, :half, :half])


def surrogate_gamma(task: Task) -> Scalar:
    """Return the `gamma` at which a Brownian bridge is as wide half way as the task's bridge between two states."""
    return task.gamma * task.horizon**2 / 48


def velocity_weight(task: Task) -> Scalar:
    """Return the weight of a squared velocity in the surrogate, in units of the weight of a squared acceleration."""
    return (3 if task.target is None else 12) / task.horizon**2


def velocity_surcharges(task: Task, laws: Sequence[Mixture]) -> np.ndarray | float:
    """Return what the ends' velocities add to the trip between each two components, in the surrogate's unit of cost."""
    if len(laws) == 1:
        return 0.0
    dynamics = jax.tree.map(as_float64, task._dynamics())
    starts, ends = (law.means for law in laws)
    start_matrix, end_matrix = dynamics.endpoint_matrices(starts.shape[1])
    misses = ends @ end_matrix.T - (starts @ start_matrix.T)[:, None]
    with_velocities = np.sum(misses**2, axis=-1) / float(velocity_weight(numpy_if_eager(task)))
    positions_only = np.sum(dynamics.positions(ends - starts[:, None]) ** 2, axis=-1)
    return (with_velocities - positions_only) / (2 * dynamics.horizon)


@compiled
def first_order_surrogate(task: Task) -> FirstOrderSurrogate:
    """Return the surrogate of a task with momentum."""
    laws = [position_marginal(as_mixture(law)) for law in task.laws()]
    initial, target = laws[0], laws[1] if len(laws) > 1 else None
    weight = velocity_weight(task) * control_curvature(task)
    coasting = task._dynamics().controlled_part(task.initial.moments().mean) if target is None else None
    fields: Any = initial, task.horizon, surrogate_gamma(task), task, weight, coasting, target, task.kl_weight
    return FirstOrderSurrogate(*fields)
