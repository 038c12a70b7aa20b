"""Checks of the times and samples that a user passes to the methods of a `Solution`.

Times are returned counted from the task's epoch. Their values can be checked only outside a trace.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from nfist_jax.base.arrays import Scalar, Times, as_float64, is_concrete
from nfist_jax.base.inputs import as_array, as_points, as_scalar
from nfist_jax.measures import Cloud
from nfist_jax.problems.task import Task
from nfist_jax.streams.transitions import ValuedSample


def _times_within_horizon(task: Task, value: Any, name: str) -> Array:
    """Convert times of any shape, and refuse one that lies outside the task's span by more than rounding."""
    times = task.as_times(value, name)
    if not is_concrete((times, task)):
        return times
    epoch = task.epoch()
    first, *_, last = task.calendar() - epoch
    rounding = 1e-6 * max(abs(first), abs(last))
    values = as_float64(times).ravel()
    is_inside = (values >= first - rounding) & (values <= last + rounding)
    if not is_inside.all():
        span = f"[{first + epoch:.10g}, {last + epoch:.10g}]"
        outside = values[~is_inside][0] + epoch
        raise ValueError(f"{name} must lie in {span}, from the start to the end, but is {outside:.7g}")
    return times


def checked_time(task: Task, value: Any, name: str) -> Scalar:
    """Return one time within the task's span. An error calls it by `name`."""
    return as_scalar(_times_within_horizon(task, value, name), name)


def checked_start(task: Task, start: Any) -> Scalar | None:
    """Return the optional argument `start`, which stays `None` if it was left out."""
    return None if start is None else checked_time(task, start, "start")


def checked_time_list(task: Task, value: Any) -> Times:
    """Return the argument `times`, which is a list of one or more times within the task's span."""
    times = _times_within_horizon(task, value, "times")
    if times.ndim != 1 or not times.size:
        raise ValueError(f"times must be a list of one or more times, but has shape {times.shape}")
    return times


def require_time_left(task: Task, start: Scalar | None) -> None:
    """Refuse to start paths at the task's last time."""
    if start is None or not is_concrete((start, task)):
        return
    if start >= task.calendar()[-1] - task.epoch():
        raise ValueError("start is the last time, so the paths have nowhere to go; they run forwards only")


def checked_sample(task: Task, y: ArrayLike | Cloud) -> ValuedSample:
    """Return the argument `y` as a weighted sample without values. Plain points get equal weights."""
    if isinstance(y, Cloud):
        points, _ = as_points(y.points, task.initial.dim, "y")
        return ValuedSample(points, y.weights, None)
    points, _ = as_points(y, task.initial.dim, "y")
    return ValuedSample(points, as_array(np.ones(len(points)), "y"), None)
