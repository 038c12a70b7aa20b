"""What a task's own drift and noise do to a population that applies no control."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Scalar
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.measures.host import host_mixture
from nfist_jax.objective.task_side import Agents, outlook_of, usual_log_density
from nfist_jax.problems.task import Task


@quickly_compiled
def _drift_moves_a_sample(task: Task) -> Array:
    x = task.initial.sample(jax.random.key(0), 16)
    return jnp.any(task.own_drift(x, outlook_of(Agents(x, task.initial.log_density_at(x), x)), task.horizon / 3) != 0)


def has_nonzero_drift(task: Task) -> bool:
    """Return whether the task has a drift that moves any of a few draws from its start."""
    return task._has_drift() and bool(_drift_moves_a_sample(task._only("drift")))


def variance_doubling_phase(task: Task) -> float:
    """Return the fraction of the horizon in which the noise doubles the start's smallest variance."""
    noise = float(task.gamma) * float(task.horizon)
    return host_mixture(task.initial).variances.min() / (2 * noise + 1e-30)


@quickly_compiled
def oscillation_count(task: Task) -> Scalar:
    """Return how often within the horizon the drift makes an agent with momentum oscillate, near the start.

    For an acceleration of about `A x + B v`, the squared angular frequencies are estimated by the eigenvalues of
    `G G^T - S`. The spring `S` is the symmetric part of `A`, and the gyroscopic `G` the antisymmetric part of `B`.
    """

    def own_drift(state: Point) -> Point:
        agent = Agents(state[None], usual_log_density(task)[None], 0 * state[None])
        return task.own_drift(agent.points, outlook_of(agent, task.initial.reference_point()), task.horizon / 3)[0]

    jacobian = jnp.nan_to_num(jax.jacfwd(own_drift)(task.initial.reference_point()))
    in_positions, in_velocities = jnp.split(jacobian, 2, axis=1)
    gyroscopic = (in_velocities - in_velocities.T) / 2
    squared_frequencies = linalg.eigh(gyroscopic @ gyroscopic.T - (in_positions + in_positions.T) / 2)[0]
    return task.horizon * jnp.sqrt(jnp.maximum(squared_frequencies.max(), 0)) / (2 * np.pi)
