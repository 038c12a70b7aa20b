"""Tests of whether a user's costs are quadratic, or a sum over the axes, from their gradients at pairs of points.

For the gradient `g` of an agent's marginal cost, and two random points `a` and `b`:

    quadratic:  g((a + b) / 2) = (g(a) + g(b)) / 2
    separable:  g(c) = g(a) on the axes where c = a,  if c takes some axes from a and the others from b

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
from nfist_jax.objective.task_side import Agents, marginal_cost_of, sum_costs
from nfist_jax.problems.task import Task
from nfist_jax.routes.local_minima import MULTISTART_REACH

# The probes times the dimension, within bounds on their count. More probes find a smaller feature, and this keeps the
# work about the same in every dimension.
PROBE_COORDINATES = 2**16
# As fractions of the gradient: how far it may be from linear, and how much other axes may change it. Both lie just
# above float32's rounding, since a faint departure at a probe may be the tail of a large feature.
MOST_NONLINEARITY, MOST_AXIS_COUPLING = 1e-4, 1e-5


def _departures(task: Task, times: Array | None, stds: Point, distances: np.ndarray) -> Array:
    """Return the gradient's largest relative departures from linear and from separable, at `times` or at the end.

    Each probe is a pair of agents, about its entry of `distances` times `stds` from a point between the ends' means.
    """
    random, count = np.random.default_rng(0), len(distances)
    start, end = task.initial.moments(), (task.target or task.initial).moments()
    centres = start.mean + jnp.asarray(random.uniform(size=(count, 1)), float) * (end.mean - start.mean)
    # An agent's coordinates, without units, are its position, its drift and its log-density.
    first, second = random.normal(size=(2, count, 2 * start.dim + 1)) * distances[:, None]
    is_from_first = np.pad(np.tile(random.uniform(size=(count, start.dim)) < 0.5, 2), [(0, 0), (0, 1)])
    probes = jnp.asarray([first, second, (first + second) / 2, np.where(is_from_first, first, second)], float)

    def agent(centre: Array, coordinates: Array) -> Agents:
        offset, displacement = stds * coordinates[:-1].reshape(2, -1)
        return Agents(centre + offset, coordinates[-1], displacement / task.horizon)

    crowd = jax.vmap(agent)(centres[:8], probes[0, :8] / jnp.asarray(distances[:8, None], float))

    def marginal_cost(coordinates: Array, centre: Array, t: Scalar | None) -> Scalar:
        return sum_costs(marginal_cost_of(task, t, crowd, crowd.points.mean(axis=0))(agent(centre, coordinates)))

    gradients = jax.vmap(jax.vmap(jax.grad(marginal_cost)), (0, None, None))(probes, centres, times)
    at_first, at_second, at_midpoint, at_mix = gradients
    # The log-density is a sum over the axes, so a separable cost's gradient in it must be constant.
    is_compared = is_from_first | (np.arange(is_from_first.shape[1]) == 2 * start.dim)
    errors = jnp.stack([(at_first + at_second) / 2 - at_midpoint, (at_mix - at_first) * is_compared])
    largest_errors = jnp.abs(errors).max(axis=-1)
    scales = jnp.max(jnp.abs(at_first) + jnp.abs(at_second), axis=-1) + 1e-30
    return jnp.nanmax(largest_errors / scales, axis=-1)


@quickly_compiled
def _largest_departures(task: Task) -> Array:
    """Probe the running and the terminal cost, as far out as rewards and exits are sought."""
    stds = jnp.sqrt(task.initial.moments().axis_std() ** 2 + task._dynamics().diffused_variance(task.initial.dim))
    count = int(np.clip(PROBE_COORDINATES // task.initial.dim, FEW_DRAWS, 2 * MANY_DRAWS))
    times = task.horizon * (jnp.arange(count) * 0.618034 % 1)  # The golden ratio spreads them evenly.
    distances = np.geomspace(1, MULTISTART_REACH, count)
    return jnp.maximum(_departures(task, times, stds, distances), _departures(task, None, stds, distances))


def has_gaussian_laws(task: Task) -> bool:
    """Return whether the start and any target are Gaussians, so that quadratic costs keep the population Gaussian."""
    return all(isinstance(law, Gaussian) for law in task.laws())


def looks_quadratic(task: Task) -> bool:
    """Return whether the gradients of the task's costs are linear at every probe."""
    nonlinearity, _ = np.asarray(_largest_departures(task))
    return bool(nonlinearity < MOST_NONLINEARITY)


def looks_separable(task: Task) -> bool:
    """Return whether the task has a free end, starts with independent axes, and tests as a sum over them."""
    has_independent_axes = isinstance(task.initial, Gaussian) and task.initial.cov is None
    if task.target is not None or not has_independent_axes:
        return False
    _, axis_coupling = np.asarray(_largest_departures(task))
    return bool(axis_coupling < MOST_AXIS_COUPLING)
