"""The coupling flows that descent starts from: the smallest that can hold a task's optimum, and its first weights."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import QUICK_DRAWS, THINNEST_LAYER, TIME_NODES
from nfist_jax.descent import step
from nfist_jax.descent.soap import soap
from nfist_jax.direct.uncontrolled import variance_doubling_phase
from nfist_jax.flow.affine import zero_affine_weights
from nfist_jax.flow.base import Flow
from nfist_jax.flow.curves import TimeChange, time_change_for
from nfist_jax.flow.stack import CouplingStack, StackWeights
from nfist_jax.measures import Measure
from nfist_jax.measures.draws import stratified_times
from nfist_jax.objective.uncontrolled import UNCONTROLLED_PHASES, simulate_uncontrolled
from nfist_jax.problems.task import Task

# The terms in time of an affine flow's curves. An objective without noise can afford the thinnest boundary layers, and
# so many terms to resolve them. A noisy one gets half as many.
AFFINE_TIME_TERMS = 24
# A law that doubles its variance within this fraction of the horizon gets a time change that is fast at the start,
# since a few polynomial terms cannot follow so quick a change.
FAST_START_PHASE = 0.05
# The steps and the learning rate of the fit to uncontrolled paths. It need only cover every basin, so it is shorter
# and coarser than the descent that follows.
UNCONTROLLED_FIT_STEPS, UNCONTROLLED_FIT_RATE = 600, 0.02


def _time_change(task: Task, intervals: int, thickest_layer: float) -> TimeChange:
    """Return a time change whose first layer is as thin as the noise makes it, within what a fit can resolve."""
    doubling_phase = variance_doubling_phase(task)
    start_layer = np.clip(doubling_phase, THINNEST_LAYER, thickest_layer)
    noise = float(task.gamma) * float(task.horizon) if doubling_phase < FAST_START_PHASE else None
    return time_change_for(intervals, start_layer, thickest_layer, noise)


def _with_time_change(flow: CouplingStack, time_change: TimeChange, terms: int) -> CouplingStack:
    weights = flow.weights._replace(affine=zero_affine_weights(flow.interpolant, terms))
    return flow._replace(weights=weights, time_change=time_change)


def full_stack(task: Task, untrained: CouplingStack) -> CouplingStack:
    """Return the untrained flow with all its couplings, and with a time change if the task has a fast start."""
    time_change = _time_change(task, TIME_NODES // 2, 1.0)
    if time_change.noise is None:
        return untrained
    return _with_time_change(untrained, time_change, AFFINE_TIME_TERMS // 2)


def affine_stack(task: Task, untrained: CouplingStack) -> CouplingStack:
    """Return the untrained flow's affine part, for quadratic costs. With many dense axes, it is coarser in time."""
    is_large = untrained.weights.affine[..., 0].size > 200 and untrained.interpolant.start_scale.ndim == 2
    if is_large:
        intervals, terms, layer = TIME_NODES // 2, AFFINE_TIME_TERMS // 2, 0.1
    else:
        intervals, terms, layer = TIME_NODES, AFFINE_TIME_TERMS, THINNEST_LAYER
    affine_part = CouplingStack(StackWeights(untrained.weights.affine, None), untrained.interpolant, None)
    return _with_time_change(affine_part, _time_change(task, intervals, layer), terms)


def fit_to_uncontrolled(task: Task, flow: Flow, key: PRNGKeyArray) -> Flow:
    """Fit the flow by maximum likelihood to the paths that the population takes without control.

    Descent on the cost seeks one mode, so from an untrained flow it would send everyone into one basin of a drift. This
    fit covers them all. If the paths are not finite, every step is skipped, and the flow is returned as it was.
    """
    return _maximise_likelihood(task.initial, flow, simulate_uncontrolled(task, key), key)


@functools.partial(compiled, run_length="long")
def _maximise_likelihood(initial: Measure, flow: Flow, paths: Array, key: PRNGKeyArray) -> Flow:
    phases, path_count = jnp.asarray(UNCONTROLLED_PHASES[1:], float), paths.shape[1]

    def negative_log_likelihood(weights: Any, key: PRNGKeyArray) -> Scalar:
        uniforms = stratified_times(key, TIME_NODES // 2)
        time_indices, first_row = (uniforms * len(phases)).astype(int), (uniforms[0] * 1e5).astype(int)
        # Each path comes with its mirror image, which lies half the paths further on.
        rows = (first_row + jnp.arange(QUICK_DRAWS) * (path_count // QUICK_DRAWS)) % path_count
        log_density = jax.vmap(functools.partial(flow._replace(weights=weights).log_density, initial))
        return -jnp.mean(log_density(paths[time_indices[:, None], rows], phases[time_indices]))

    optimiser = soap(UNCONTROLLED_FIT_RATE, UNCONTROLLED_FIT_STEPS)
    stop, state = jnp.array(UNCONTROLLED_FIT_STEPS), step.init(flow.weights, optimiser)
    return flow._replace(weights=step.run_to(stop, state, negative_log_likelihood, optimiser, key).params)
