"""Attempts that go on from an existing answer, outside a trace: an operator's, or that of a similar task."""

from typing import Any

from nfist_jax.base.arrays import Scalar, fixed_key
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.direct.axes import product_attempt
from nfist_jax.direct.drifting_legs import has_drifting_legs
from nfist_jax.direct.flow_descent import flow_attempt
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.scenes import navigation_for
from nfist_jax.direct.stream_descent import streams_attempt
from nfist_jax.direct.warm_start import StartingStreams, ends_moved_far, solids_cover_streams, starting_streams
from nfist_jax.problems.task import Task
from nfist_jax.solution.solution import Solution
from nfist_jax.streams.product import ProductStreams
from nfist_jax.streams.retargeting import MOST_STREAM_MISFIT

_solids_cover_streams = quickly_compiled(solids_cover_streams)
_ends_moved_far = quickly_compiled(ends_moved_far)


def attempt_from_flow(task: Task, flow: Any, hints: Hints) -> Attempt:
    """Return an attempt that descends from a flow that already answers the task. Any navigation field is found anew."""
    if flow.kind == "flow":
        return flow_attempt(task, flow, hints.couplings.time_nodes)
    return streams_attempt(task, flow, navigation_for(task, hints.origin), is_warm_start=True)


@compiled
def _start_and_misfit(task: Task, near: Solution) -> tuple[StartingStreams, Scalar]:
    start = starting_streams(task, near)
    return start, start.flow.misfit(task.hard_laws(), fixed_key())


def attempt_from_near(task: Task, near: Solution, hints: Hints) -> Attempt | None:
    """Return an attempt that descends from the streams of `near`.

    Return `None` where a fresh guess is the better start: if that needs no descent, or `near` cannot follow the task.
    """
    if near._flow.kind != "streams" or near._flow.is_closed_form or has_drifting_legs(task):
        return None
    has_solids = near._navigation is not None
    if has_solids and _solids_cover_streams(task, near):
        return None
    start, misfit = _start_and_misfit(task._only(), near._replace(_task=near._task._only(), _navigation=None))
    if not misfit < MOST_STREAM_MISFIT or (has_solids and _ends_moved_far(start.flow, near)):
        return None
    task = task._replace(**start.task.named_laws())
    if isinstance(start.flow, ProductStreams):
        return product_attempt(task, start.flow, start.constraints, is_warm_start=True)
    return attempt_from_flow(task, start.flow, hints)
