"""Which coupling flow to descend on: the smallest that can hold the task's optimum."""

import numpy as np

from nfist_jax.base.tuning import THINNEST_LAYER, TIME_NODES
from nfist_jax.flow.affine import zero_affine_weights
from nfist_jax.flow.curves import TimeChange, time_change_for
from nfist_jax.flow.stack import CouplingStack, StackWeights
from nfist_jax.measures.host import host_mixture
from nfist_jax.problems.task import Task

# An objective without noise can afford the thinnest layers in time, and the curves to resolve them.
EXACT_TERMS = 24
# A law that doubles its variance within this share of the horizon gets a clock that is fast at the start.
FAST_START = 0.05


def _clock(task: Task, count: int, first: float, last: float) -> TimeChange:
    """With a first layer as thin as the time in which the noise doubles the variance, within what a fit can resolve."""
    noise = float(task.gamma) * float(task.horizon)
    doubling = host_mixture(task.initial).variances.min() / (2 * noise + 1e-30)
    return time_change_for(
        count, np.clip(doubling, THINNEST_LAYER, first), last, noise if doubling < FAST_START else None
    )


def _with_clock(flow: CouplingStack, clock: TimeChange, terms: int) -> CouplingStack:
    return flow._replace(
        weights=flow.weights._replace(affine=zero_affine_weights(flow.interpolant, terms)), time_change=clock
    )


def full_stack(task: Task, blank: CouplingStack) -> CouplingStack:
    clock = _clock(task, TIME_NODES // 2, 1.0, 1.0)
    return blank if clock.noise is None else _with_clock(blank, clock, EXACT_TERMS // 2)


def affine_stack(task: Task, stack: CouplingStack) -> CouplingStack:
    """For costs that are quadratic. Many axes leave room for fewer curves."""
    is_large = stack.weights.affine[..., 0].size > 200 and stack.interpolant.start_scale.ndim == 2
    layer = 0.1 if is_large else THINNEST_LAYER
    clock = _clock(task, TIME_NODES // (1 + is_large), layer, layer)
    return _with_clock(
        CouplingStack(StackWeights(stack.weights.affine, None), stack.interpolant, None),
        clock,
        EXACT_TERMS // (1 + is_large),
    )
