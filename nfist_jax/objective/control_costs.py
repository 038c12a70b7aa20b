"""How a task's running cost l depends on the control u: whether it is `c |u|^2 / 2`, or convex, and what it comes to.

With H the Hessian of l in the control,

    curvature along w = w . H w / |w|^2,    control cost = l(u) - l(0) - dl/du(0) . u.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Point, Scalar
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import FEW_DRAWS
from nfist_jax.objective.task_side import (
    Agents,
    batch_of_one,
    control_hessian_times,
    marginal_cost_of,
    outlook_of,
    sum_costs,
    usual_log_density,
)
from nfist_jax.problems.task import Task

# This fraction of a control stands for no control, since a norm has no gradient at zero. It makes a quadratic control
# cost too small by about twice this fraction.
VANISHING_CONTROL = 1e-3


@quickly_compiled
def _is_isotropic(task: Task) -> Array | None:
    """Return whether the Hessian in the control is a multiple of the identity, judged along one random direction.

    The result is `None` if the Hessian reads anything of the agent or the time, which `vmap` can tell.
    """
    direction = jnp.asarray(np.random.default_rng(0).normal(size=task.initial.dim // task.order), float)
    direction = task._dynamics().as_drift(direction)

    def hessian_product(agent: Agents, t: Scalar) -> Point:
        return control_hessian_times(marginal_cost_of(task, t, None, agent.points), agent, direction)

    try:
        agents = Agents(direction[None], jnp.zeros(1), direction[None])
        product = jax.vmap(hessian_product, out_axes=None)(agents, jnp.zeros(1))
    except ValueError:
        return None
    curvature = jnp.abs(product @ direction) / (direction @ direction)
    return jnp.allclose(product, curvature * direction, rtol=1e-3, atol=0)


def has_one_curvature(task: Task) -> bool:
    """Return whether the control costs `c |u|^2 / 2`, with the same `c` for all agents.

    Under a trace, it cannot tell whether `c` differs between the axes.
    """
    if type(task).running_costs is Task.running_costs and task._dynamics().is_standard:
        return True
    is_isotropic = _is_isotropic(task._only("drift", "running"))
    if is_isotropic is None:
        return False
    return is_tracing() or bool(is_isotropic)


@quickly_compiled
def is_concave_somewhere(task: Task) -> Array:
    """Return whether the running cost is concave in the control at any of some trial agents.

    They lie about the straight line between the ends, with speeds from far below the usual to far above it.
    """
    start = task.initial.moments()
    end = (task.initial if task.target is None else task.target).moments()
    dynamics = task._dynamics()
    spread = jnp.sqrt(start.axis_std() ** 2 + dynamics.diffused_variance(start.dim))
    # Steps of the golden ratio pair each range of speeds with phases from the whole horizon.
    phases = jnp.arange(FEW_DRAWS) * 0.618 % 1
    normals = np.random.default_rng(0).normal(size=(3, FEW_DRAWS, start.dim))
    offsets, velocities, directions = jnp.asarray(normals, float)
    points = start.mean + phases[:, None] * (end.mean - start.mean) + spread * offsets
    drifts = spread * velocities * jnp.geomspace(0.03, 30, FEW_DRAWS)[:, None] / task.horizon

    def curvature_along(agent: Agents, direction: Point, t: Scalar) -> Scalar:
        return (
            direction
            @ control_hessian_times(marginal_cost_of(task, t, None, start.mean), agent, direction)
            / (direction @ direction)
        )

    agents = Agents(points, jnp.full(FEW_DRAWS, usual_log_density(task)), drifts)
    directions = dynamics.as_drift(dynamics.controlled_part(directions))
    curvatures = jax.vmap(curvature_along)(agents, directions, task.horizon * phases)
    return jnp.any(curvatures < -1e-3 * jnp.nanmedian(jnp.abs(curvatures)))


def control_cost_and_curvature(
    task: Task, t: Scalar, crowd: Agents | None, mean: Point, agent: Agents, direction: Point
) -> tuple[Scalar, Scalar]:
    """Return one agent's control cost, without any term that is linear in the control, and its curvature."""
    marginal_cost = marginal_cost_of(task, t, crowd, mean)
    batch = batch_of_one(agent)
    own_drift = task.own_drift(batch.points, outlook_of(batch, mean, crowd), t)[0]
    dynamics = task._dynamics()
    control, direction = dynamics.control(agent.drifts, own_drift), dynamics.controlled_part(direction)
    control, direction = dynamics.as_drift(control), dynamics.as_drift(direction)

    def cost_with(fraction: Scalar) -> Scalar:
        return sum_costs(marginal_cost(agent._replace(drifts=agent.drifts - (1 - fraction) * control)))

    constant_term, linear_term = jax.jvp(cost_with, (jnp.array(VANISHING_CONTROL),), (jnp.array(1.0),))
    control_cost = sum_costs(marginal_cost(agent)) - constant_term - linear_term
    curvature = direction @ control_hessian_times(marginal_cost, agent, direction) / (direction @ direction)
    return control_cost, curvature
