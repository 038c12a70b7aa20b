"""How a task's running cost depends on the control: whether it is plain, whether it is convex, and what it comes to."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Point, Scalar
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import FEW_DRAWS
from nfist_jax.objective.task_side import Agents, hessian_times, joining, outlook_of, total, usual_log_density
from nfist_jax.problems.task import Task

# A control this much smaller stands for none, since a norm has no gradient at zero.
NEARLY_NONE = 1e-3


@quickly_compiled
def _is_isotropic(task: Task) -> Array | None:
    """`None` if the Hessian in the control reads anything of the agent or the time, which `vmap` can tell."""
    way = jnp.asarray(np.random.default_rng(0).normal(size=task.initial.dim // task.order), float)
    way = task._dynamics().as_drift(way)

    def along(agent: Agents, t: Scalar) -> Point:
        return hessian_times(joining(task, t, None, agent.points), agent, way)

    try:
        found = jax.vmap(along, out_axes=None)(Agents(way[None], jnp.zeros(1), way[None]), jnp.zeros(1))
    except ValueError:
        return None
    return jnp.allclose(found, jnp.abs(found @ way) / (way @ way) * way, rtol=1e-3, atol=0)


def has_one_curvature(task: Task) -> bool:
    """Whether the control costs `c |u|^2 / 2` for all agents. A trace cannot tell if `c` differs between the axes."""
    if type(task).running_costs is Task.running_costs and task._dynamics().is_standard:
        return True
    found = _is_isotropic(task._only("drift", "running"))
    return found is not None and (is_tracing() or bool(found))


@quickly_compiled
def is_concave_somewhere(task: Task) -> Array:
    """In the control, for agents about the straight way, with speeds from far below the usual to far above."""
    start, end, dynamics = task.initial.moments(), (task.target or task.initial).moments(), task._dynamics()
    spread, phases = (
        jnp.sqrt(start.axis_std() ** 2 + dynamics.diffused_variance(start.dim)),
        jnp.arange(FEW_DRAWS) * 0.618 % 1,
    )
    places, paces, ways = jnp.asarray(np.random.default_rng(0).normal(size=(3, FEW_DRAWS, start.dim)), float)
    points = start.mean + phases[:, None] * (end.mean - start.mean) + spread * places
    drifts = spread * paces * jnp.geomspace(0.03, 30, FEW_DRAWS)[:, None] / task.horizon

    def along(agent: Agents, way: Point, t: Scalar) -> Scalar:
        return way @ hessian_times(joining(task, t, None, start.mean), agent, way) / (way @ way)

    agents = Agents(points, jnp.full(FEW_DRAWS, usual_log_density(task)), drifts)
    found = jax.vmap(along)(agents, dynamics.as_drift(dynamics.controlled_part(ways)), task.horizon * phases)
    return jnp.any(found < -1e-3 * jnp.nanmedian(jnp.abs(found)))


def effort_and_curvature(
    task: Task, t: Scalar, crowd: Agents | None, mean: Point, agent: Agents, way: Point
) -> tuple[Scalar, Scalar]:
    """What one agent's control costs, without any term that is linear in it; and that cost's curvature along `way`."""
    heeded, alone = joining(task, t, crowd, mean), jax.tree.map(lambda leaf: leaf[None], agent)
    own = task.own_drift(alone.points, outlook_of(alone, mean, crowd), t)[0]
    dynamics = task._dynamics()
    control, way = map(dynamics.as_drift, (dynamics.control(agent.drifts, own), dynamics.controlled_part(way)))

    def cost(share: Scalar) -> Scalar:
        return total(heeded(agent._replace(drifts=agent.drifts - (1 - share) * control)))

    idle, slope = jax.jvp(cost, (jnp.array(NEARLY_NONE),), (jnp.array(1.0),))
    return total(heeded(agent)) - idle - slope, way @ hessian_times(heeded, agent, way) / (way @ way)
