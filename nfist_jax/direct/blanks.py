"""Which coupling flow to descend on: the smallest that can hold the task's optimum."""

import functools

import numpy as np

from nfist_jax.base.compiling import compiled
from nfist_jax.flow.affine import blank_affine
from nfist_jax.flow.curves import Clock, clock_for
from nfist_jax.flow.stack import Stack, Weights
from nfist_jax.measures.clusters import law_of
from nfist_jax.problems.task import Task
from nfist_jax.prompts.general import general_prompt
from nfist_jax.prompts.table import reading_of

MOST_DENSE_AXES = 512
# An objective without noise can afford the thinnest layers in time, and the curves to resolve them.
THINNEST, EXACT_TERMS, EXACT_INTERVALS = 1e-3, 24, 32
# A law that doubles its variance within this share of the horizon gets a clock that is fast at the start.
FAST_START = 0.05
SAMPLED_TERMS, SAMPLED_INTERVALS = 12, 16


def _clock(task: Task, count: int, first: float, last: float) -> Clock:
    """With a first layer as thin as the time in which the noise doubles the variance, within what a fit can resolve."""
    noise = float(task.gamma) * float(task.horizon)
    doubling = law_of(task.initial).variances.min() / (2 * noise + 1e-30)
    return clock_for(count, np.clip(doubling, THINNEST, first), last, noise if doubling < FAST_START else None)


@functools.partial(compiled, use="brief")
def _blank(task: Task) -> Stack:
    reading = reading_of(task)
    return (reading.proportioned(reading.prompt()) if reading.is_symmetric() else general_prompt(task)).blank_flow()


def _with_clock(flow: Stack, clock: Clock, terms: int) -> Stack:
    return flow._replace(weights=flow.weights._replace(affine=blank_affine(flow.frame, terms)), clock=clock)


def full_stack(task: Task) -> Stack:
    if task.initial.dim > MOST_DENSE_AXES and not reading_of(task).is_symmetric():
        raise ValueError(
            f"this task can be optimised in up to {MOST_DENSE_AXES} dimensions, but has {task.initial.dim}"
        )
    clock = _clock(task, SAMPLED_INTERVALS, 1.0, 1.0)
    return _blank(task) if clock.noise is None else _with_clock(_blank(task), clock, SAMPLED_TERMS)


def affine_stack(task: Task, stack: Stack) -> Stack:
    """For costs that are quadratic. Many axes leave room for fewer curves."""
    is_large = stack.weights.affine[..., 0].size > 200 and stack.frame.start_spread.ndim == 2
    layer = 0.1 if is_large else THINNEST
    clock = _clock(task, EXACT_INTERVALS // (1 + is_large), layer, layer)
    return _with_clock(
        Stack(Weights(stack.weights.affine, None), stack.frame, None), clock, EXACT_TERMS // (1 + is_large)
    )
