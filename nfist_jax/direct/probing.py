"""What form a user's costs have, from their gradients at pairs of test points.

Second derivatives would not do: the distance to the nearest of several exits has the same ones everywhere.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Point, Scalar
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.tuning import FEW_DRAWS, MANY_DRAWS
from nfist_jax.measures import Gaussian
from nfist_jax.objective.task_side import Agents, joining, total
from nfist_jax.problems.task import Task
from nfist_jax.routes.hollows import REACH

# The most probes, the fewest, and the most numbers in them all.
MOST_NUMBERS = 2**16
# Beyond rounding, as shares of the gradient: how far it may be from linear, and how much other axes may change it.
MOST_NONLINEAR, MOST_TIED = 1e-4, 1e-5


def _departures(task: Task, times: Array | None, spread: Point, reach: np.ndarray) -> Array:
    """From linear, and from separable, for the gradient of the cost at these `times` or at the end.

    Each probe is a pair of agents, `reach` spreads from a place on the straight way.
    """
    random, (start, end) = np.random.default_rng(0), ((each or task.initial).moments() for each in (None, task.target))
    count = len(reach)
    track = start.mean + jnp.asarray(random.uniform(size=(count, 1)), float) * (end.mean - start.mean)
    # An agent's numbers, without units: its place, its drift and its log-density.
    first, second = random.normal(size=(2, count, 2 * start.dim + 1)) * reach[:, None]
    is_kept = np.pad(np.tile(random.uniform(size=(count, start.dim)) < 0.5, 2), [(0, 0), (0, 1)])
    probes = jnp.asarray([first, second, (first + second) / 2, np.where(is_kept, first, second)], float)

    def agent(place: Array, numbers: Array) -> Agents:
        offset, pace = spread * numbers[:-1].reshape(2, -1)
        return Agents(place + offset, numbers[-1], pace / task.horizon)

    crowd = jax.vmap(agent)(track[:8], probes[0, :8] / jnp.asarray(reach[:8, None], float))

    def cost(numbers: Array, place: Array, t: Scalar | None) -> Scalar:
        return total(joining(task, t, crowd, crowd.points.mean(axis=0))(agent(place, numbers)))

    here, there, between, mixed = jax.vmap(jax.vmap(jax.grad(cost)), (0, None, None))(probes, track, times)
    is_judged = is_kept | (np.arange(is_kept.shape[1]) == 2 * start.dim)
    misses = jnp.abs(jnp.stack([(here + there) / 2 - between, (mixed - here) * is_judged])).max(axis=-1)
    return jnp.nanmax(misses / (jnp.max(jnp.abs(here) + jnp.abs(there), axis=-1) + 1e-30), axis=-1)


@quickly_compiled
def _form(task: Task) -> Array:
    """Both costs are probed as far out as rewards and exits are sought."""
    spread = jnp.sqrt(task.initial.moments().axis_std() ** 2 + task._dynamics().diffused_variance(task.initial.dim))
    count = int(np.clip(MOST_NUMBERS // task.initial.dim, FEW_DRAWS, 2 * MANY_DRAWS))
    times, reach = task.horizon * (jnp.arange(count) * 0.618034 % 1), np.geomspace(1, REACH, count)
    return jnp.maximum(_departures(task, times, spread, reach), _departures(task, None, spread, reach))


def looks_quadratic(task: Task) -> bool:
    return bool(np.asarray(_form(task))[0] < MOST_NONLINEAR)


def looks_separable(task: Task) -> bool:
    """Whether the task has a free end, starts with independent axes, and tests as a sum over them."""
    is_plain = task.target is None and isinstance(task.initial, Gaussian) and task.initial.cov is None
    return is_plain and bool(np.asarray(_form(task))[1] < MOST_TIED)
