"""The laws at both ends, as fixed draws. A law's parameters get their derivative from the log-density at the draws.

An end is named by its `side`, which is 0 for the start and 1 for the horizon.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Times
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.control_flow import fold_in, numpy_if_eager, without_gradient
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import LARGE_CROWD
from nfist_jax.measures import Cloud
from nfist_jax.measures.draws import balanced_draws
from nfist_jax.objective.actions import PerPath
from nfist_jax.objective.process import Process, agents_at
from nfist_jax.objective.task_side import Agents
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task
from nfist_jax.weighting.mean_field import MeanFieldSample, debiased_variation, mean_field_sample


class FreeEndSample(NamedTuple):
    """The flow's `draws` at the horizon, their `mean_field`, and the centred marginal terminal `costs` at them."""

    draws: Agents
    mean_field: MeanFieldSample
    costs: PerPath


class EndMarginals(NamedTuple):
    """Draws of the first law and of the last, which at a `free` end is the flow's. A draw in a solid has no weight."""

    points: Float[Array, "2 n d"]
    weights: Float[Array, "2 n"]
    free: FreeEndSample | None


def _uses_flow_law(task: Task, process: Process, side: int) -> bool:
    """Return whether this end's law is the flow's: a free end's is, and so is that of a cloud that the flow fitted."""
    if side == len(task.hard_laws()):
        return True
    return isinstance(task.laws()[side], Cloud) and process.initial is None


@quickly_compiled
def _draw_end(task: Task, process: Process, side: int, key: PRNGKeyArray, count: int) -> Points:
    if _uses_flow_law(task, process, side):
        return process.flow.particles(process.initial, key, count + count % 2, jnp.array(float(side)))[0][:count]
    return balanced_draws(task.laws()[side].with_density(), key, count)[:count]


def end_log_density(task: Task, process: Process, side: int, points: Points) -> PerPath:
    """Return the log-density of the law that this end's draws come from."""
    if _uses_flow_law(task, process, side):
        return process.flow.log_density(process.initial, points, jnp.array(float(side)))
    return task.laws()[side].with_density().log_density_at(points)


@quickly_compiled
def _weights_outside(solids: KeepOut | None, points: Points) -> PerPath:
    """Return equal weights for the points outside the solids, and zero for the rest."""
    is_clear = jnp.ones(len(points)) if solids is None else solids.room(points) > 0
    return is_clear / is_clear.sum()


@compiled
def _free_end_sample(task: Task, draws: Agents, key: PRNGKeyArray) -> FreeEndSample:
    mean_field = mean_field_sample(draws, LARGE_CROWD, key)
    costs = jax.lax.map(debiased_variation(task, None, mean_field.crowd, mean_field.mean), draws, batch_size=256)
    return FreeEndSample(draws, mean_field, costs - costs.mean())


def draw_end_marginals(
    task: Task, process: Process, solids: KeepOut | None, phases: Times, key: PRNGKeyArray, count: int
) -> EndMarginals:
    """Return `count` draws of each end's law, with no derivative."""
    points = [numpy_if_eager(_draw_end(task._only(), process, side, fold_in(key, side), count)) for side in range(2)]
    weights = [numpy_if_eager(_weights_outside(solids, end_points)) for end_points in points]
    free = None
    if task.has_free_end():
        last_draws = agents_at(process, points[1], phases[-1])
        free = numpy_if_eager(_free_end_sample(task._only("terminal"), last_draws, fold_in(key, 2)))
    xp = namespace(points[0])
    return without_gradient(EndMarginals(xp.stack(points), xp.stack(weights), free))
