"""Going on from an answer that is already there: an operator's, or that of a like task."""

from typing import Any

from nfist_jax.base.arrays import fixed_key
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.direct.axes import attempt_by_axes
from nfist_jax.direct.flows import attempt_from
from nfist_jax.direct.legs import has_drifting_legs
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.nearby import has_strayed, is_overrun, start_for
from nfist_jax.direct.scenes import homing_for
from nfist_jax.direct.streaming import attempt_on
from nfist_jax.problems.task import Task
from nfist_jax.solution.members import Solution
from nfist_jax.streams.following import MOST_MISFIT
from nfist_jax.streams.product import Product


def resumed(task: Task, flow: Any, hints: Hints) -> Attempt:
    """An attempt that descent can go on from. The way home among solids is found anew."""
    if flow.kind == "flow":
        return attempt_from(task, flow, hints.couplings.time_nodes)
    return attempt_on(task, flow, homing_for(task, hints.origin), is_warm=True)


@compiled
def _followed(task: Task, near: Solution) -> tuple:
    start = start_for(task, near)
    return start, start.flow.misfit(task.hard_laws(), fixed_key())


_is_overrun = quickly_compiled(is_overrun)
_has_strayed = quickly_compiled(has_strayed)


def from_near(task: Task, near: Solution, hints: Hints) -> Attempt | None:
    """`None` where a fresh search is the better start: if it needs no descent, or `near` cannot follow the task."""
    if near._flow.kind != "streams" or near._flow.is_closed_form or has_drifting_legs(task):
        return None
    if near._homing is not None and _is_overrun(task, near):
        return None
    start, loose = _followed(task._only(), near._replace(_task=near._task._only(), _homing=None))
    if not loose < MOST_MISFIT or near._homing is not None and _has_strayed(start.flow, near):
        return None
    task = task._replace(**start.task.named_laws())
    if isinstance(start.flow, Product):
        return attempt_by_axes(task, start.flow, start.ties, is_warm=True)
    return resumed(task, start.flow, hints)
