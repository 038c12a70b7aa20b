"""The laws at both ends, as draws. Their numbers have a derivative through the draws' densities."""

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
from nfist_jax.objective.actions import Each
from nfist_jax.objective.process import Process, agents_at
from nfist_jax.objective.task_side import Agents
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task
from nfist_jax.weighting.mean_field import Law, law_of, variation


class FreeEnd(NamedTuple):
    """The flow's `draws` at the horizon, their `law`, and the terminal `costs` that each heeds."""

    draws: Agents
    law: Law
    costs: Each


class Ends(NamedTuple):
    """Draws of the first law and of the last, which at a `free` end is the flow's. One in a solid has no mass."""

    points: Float[Array, "2 n d"]
    masses: Float[Array, "2 n"]
    free: FreeEnd | None


def _is_the_flows(task: Task, process: Process, side: int) -> bool:
    """A cloud is known only by the law that the flow fitted to it."""
    return side == len(task.hard_laws()) or isinstance(task.laws()[side], Cloud) and process.initial is None


@quickly_compiled
def _draws(task: Task, process: Process, side: int, key: PRNGKeyArray, count: int) -> Points:
    if _is_the_flows(task, process, side):
        return process.flow.particles(process.initial, key, count + count % 2, jnp.array(float(side)))[0][:count]
    return balanced_draws(task.laws()[side].with_density(), key, count)[:count]


def log_density_at(task: Task, process: Process, side: int, points: Points) -> Each:
    if _is_the_flows(task, process, side):
        return process.flow.log_density(process.initial, points, jnp.array(float(side)))
    return task.laws()[side].with_density().log_density_at(points)


@quickly_compiled
def _masses(solids: KeepOut | None, points: Points) -> Each:
    is_clear = jnp.ones(len(points)) if solids is None else solids.room(points) > 0
    return is_clear / is_clear.sum()


@compiled
def _free_end(task: Task, draws: Agents, key: PRNGKeyArray) -> FreeEnd:
    law = law_of(draws, LARGE_CROWD, key)
    costs = jax.lax.map(variation(task, None, law.crowd, law.mean), draws, batch_size=256)
    return FreeEnd(draws, law, costs - costs.mean())


def ends_of(task: Task, process: Process, solids: KeepOut | None, phases: Times, key: PRNGKeyArray, count: int) -> Ends:
    points = [numpy_if_eager(_draws(task._only(), process, side, fold_in(key, side), count)) for side in range(2)]
    xp, masses, free = namespace(points[0]), [numpy_if_eager(_masses(solids, each)) for each in points], None
    if task.has_free_end():
        free = numpy_if_eager(
            _free_end(task._only("terminal"), agents_at(process, points[1], phases[-1]), fold_in(key, 2))
        )
    return without_gradient(Ends(xp.stack(points), xp.stack(masses), free))
