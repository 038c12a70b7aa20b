"""What the filter for solids does to an answer: the same noise drives its paths with the filter, and without."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import host_driven, numpy_if_eager, without_gradient
from nfist_jax.base.tuning import LARGE_CROWD
from nfist_jax.flow.base import Flow
from nfist_jax.objective.process import agents_at
from nfist_jax.objective.simulator import Stretch, simulate
from nfist_jax.objective.task_side import Agents, running_costs, terminal_costs, total
from nfist_jax.obstacles.keep_out import PathFilter
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.solution.motion import USUAL_STEPS, Sampled, course_of, starts


class Hindrance(NamedTuple):
    """What the filter adds to the cost, and the shares of the paths that miss a hard target or start too fast."""

    cost: Any
    stranded: Any
    too_fast: Any


NONE = Hindrance(*np.zeros(3, np.float32))


def _seen(agents: Agents) -> tuple[Agents, Array, Agents]:
    return agents, agents.points.mean(axis=0), jax.tree.map(lambda leaf: leaf[:LARGE_CROWD], agents)


@compiled
def _rates(task: Task, stretch: Stretch) -> Array:
    return jax.lax.map(lambda row: total(running_costs(task, row.steps.t, *_seen(row.agents))), stretch)


@compiled
def _last_cost(task: Task, agents: Agents) -> Scalar:
    return total(terminal_costs(task, *_seen(agents)))


@host_driven
def _hindrance(task: Task, flow: Flow, homing: NavigationField | None, key: PRNGKeyArray, x: Array) -> Hindrance:
    course = course_of(*without_gradient((task, flow, homing, x)), None, USUAL_STEPS)
    running, process, steps = course.task._only("drift", "running"), course.process, course.steps

    def paid(guard: PathFilter | None) -> tuple[Any, Array]:
        last, _, rates = simulate(
            Sampled(process), course.x, steps, key, lambda _, stretch: (None, _rates(running, stretch)), guard=guard
        )
        if not task.is_coupled("terminal"):
            return steps.dt @ rates, last
        agents = agents_at(process, last, steps.after[-1])
        return steps.dt @ rates + numpy_if_eager(_last_cost(course.task._only("terminal"), agents)), last

    (hindered, ends), (free, _) = paid(course.guard), paid(None)
    return Hindrance(
        hindered - free, *(each.mean(dtype=free.dtype) for each in (course.stranded(ends), course.too_fast()))
    )


def hindrance_of(task: Task, flow: Flow, homing: NavigationField | None, key: PRNGKeyArray, paths: int) -> Hindrance:
    """At the steps that `sample_paths` takes by default. A task without solids has no `homing`.

    In first order, zones alone hinder so little that they are left out.
    """
    if homing is None and (task.order == 1 or task.barriers() is None):
        return NONE
    return _hindrance(task.padded(), flow, homing, key, starts(task.initial, flow, key, paths))
