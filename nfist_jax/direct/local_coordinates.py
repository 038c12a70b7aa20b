"""Local coordinates for a task that lies so far from zero that float32 would lose the small steps of a descent."""

from typing import Any

import numpy as np

from nfist_jax.base.arrays import on_device, on_host
from nfist_jax.direct.method import Attempt
from nfist_jax.flow.base import Flow
from nfist_jax.measures.host import position_and_stds
from nfist_jax.problems.task import Task

# A task whose start lies this many of its stds from zero is solved in local coordinates. Up to there, float32 still
# resolves a position to some 2e-5 stds.
FAR_ORIGIN_STDS = 200.0


def local_origin(task: Task, flow: Flow | None = None) -> np.ndarray:
    """Return the centre of the task's start if that is far out and the task and `flow` can be moved, or else zero."""
    centre, stds = position_and_stds(task.initial)
    centre = task._dynamics().at_rest(centre)
    is_far = np.any(np.abs(centre) > FAR_ORIGIN_STDS * stds)
    should_move = is_far and on_host(task).moved(centre) is not None and (flow is None or flow.pointwise)
    return (centre if should_move else 0 * centre).astype(task.horizon.dtype)


def translate(tree: Any, offset: np.ndarray) -> Any:
    """Move a task, a flow or a navigation field by `offset`, if it can be moved. On the host, that compiles nothing."""
    if not offset.any():
        return tree
    moved = on_host(tree).moved(offset)
    return tree if moved is None else on_device(moved)


def translate_attempt(attempt: Attempt, offset: np.ndarray) -> Attempt:
    """Move an attempt's task, flow and navigation field by `offset`."""
    if offset.any() and on_host(attempt.flow).moved(offset) is None:
        raise NotImplementedError(f"{type(attempt.flow).__name__} needs a method `moved`, for a task so far from zero")
    navigation = None if attempt.navigation is None else translate(attempt.navigation, offset)
    task, flow = translate(attempt.task, offset), translate(attempt.flow, offset)
    return attempt._replace(task=task, flow=flow, navigation=navigation)
