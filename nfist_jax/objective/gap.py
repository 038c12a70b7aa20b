"""How far a flow's cost is above the optimum, estimated from its own paths, with no reference solution.

For a control that costs `c |u|^2 / 2`, the temperature is `e = 2 gamma c`. By Girsanov's theorem, the log importance
weight of a path towards the optimal law has the form

    l = -action / e + a(start) + b(end),

where a and b are the Schrödinger potentials. In the limit of many paths, and for any a and b,

    gap <= e (log mean exp(l) - mean l).

The bound is convex in a and b, and is minimised over features of the two ends. At a free end b is zero, and at a soft
target it is paid for by a second such term.

Where the curvature c varies, its mean over the paths stands in. That is no bound: it takes an answer's losses to lie
evenly among the stiff and the soft parts of its paths.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from nfist_jax.base.arrays import Scalar, on_device
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.control_flow import fold_in, host_driven, map_rows, numpy_if_eager, without_gradient
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import BATCH_DRAWS
from nfist_jax.flow.base import Flow
from nfist_jax.objective.actions import PathActions, action_phases, simulate_actions
from nfist_jax.objective.cost import Cost
from nfist_jax.objective.features import (
    PATHS_PER_FEATURE,
    FeatureMatrix,
    mode_sharpness,
    neighbour_residuals,
    potential_features,
    standardised,
)
from nfist_jax.objective.potentials import centred_on_survivors, fit_potentials
from nfist_jax.objective.process import Process, in_local_coordinates, process_of
from nfist_jax.problems.task import Task

# An estimate is unreliable if the weights had to be tempered to a lower power than this, since the extrapolation to a
# power of 1 is only of second order.
LEAST_TEMPERING_POWER = 0.2
# A gap below this fraction of the cost scale is lost in the error of the time steps, and does not matter.
NEGLIGIBLE_GAP = 1e-3


class Gap(NamedTuple):
    """`excess` is the estimated cost above the optimum, and `relative` its fraction of the cost's absolute parts."""

    excess: Scalar
    relative: Scalar
    reliable: Bool[Array, ""]


class ExcessCost(NamedTuple):
    """An estimate of the cost above the optimum, and a cost scale to judge it by.

    The scale is the control cost plus `2 gamma c`, with the harmonic mean of the curvature `c`. The ratio of the two
    depends neither on the units nor on a constant that is added to the cost.
    """

    estimate: Any
    cost_scale: Any
    reliable: Any

    def as_gap(self, cost: Cost) -> Gap:
        absolute_cost = without_gradient(sum(map(abs, cost.parts.values())))
        return Gap(self.estimate, self.estimate / (absolute_cost + 1e-30), self.reliable)


UNKNOWN_EXCESS = ExcessCost(np.float32(np.nan), np.float32(np.nan), np.False_)


def _end_features(task: Task, process: Process, paths: PathActions) -> list[FeatureMatrix]:
    """Return the features of the paths' starts and, if there is a target, those of their ends."""
    xp, dtype = namespace(paths.actions), paths.ends.dtype
    end_count = 1 if task.target is None else 2
    points = xp.stack([paths.starts, paths.ends][:end_count])
    phases = action_phases(task)[[0, -1]][:end_count].astype(dtype)
    most_features = paths.actions.size // PATHS_PER_FEATURE

    def features_at(end: tuple[Array, Scalar]) -> FeatureMatrix:
        points, phase = end
        axis_scales = mode_sharpness(process, points[0], phase)
        return potential_features(task, process, points, phase, most_features, axis_scales=axis_scales)

    start_features, *end_features = map_rows(features_at, (points, phases))
    # Each batch's actions are known only up to a constant of its own.
    batches, batch_size = paths.actions.shape
    batch_indicators = np.eye(batches, dtype=dtype)[:, 1:].repeat(batch_size, axis=0)
    return [xp.concatenate([start_features, batch_indicators], axis=1), *end_features]


def _leg_gap(task: Task, process: Process, paths: PathActions, temperature: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """Return one leg's bound, the part of it that is the time steps' error, and the tempering power that gave it."""
    xp = namespace(paths.actions)
    blocks = _end_features(task, process, paths)
    log_weights = (paths.actions.mean(axis=1, keepdims=True) - paths.actions).ravel() / temperature
    if task.kl_weight is not None:
        blocks.append(paths.log_ratios.reshape(-1, 1))
    if task.target is None:
        blocks.append(neighbour_residuals(paths.starts, log_weights, standardised(blocks[0]))[:, None])
    features = standardised(xp.concatenate(blocks, axis=1).astype(float))
    path_count, feature_count = features.shape

    target_features = softness = None
    if task.kl_weight is not None:
        is_of_end = np.arange(feature_count) >= blocks[0].shape[1]
        target_features = features * is_of_end
        softness = temperature / numpy_if_eager(task.kl_weight)

    survivals = paths.survivals.ravel()
    fit = fit_potentials(log_weights, survivals, centred_on_survivors(features, survivals), target_features, softness)
    # Each feature that is fitted takes one degree of freedom from the scatter.
    bound = fit.bound * (path_count / (path_count - feature_count))
    return temperature * bound, paths.step_variance.mean() / (2 * temperature), fit.power


@host_driven
def _estimate_excess(
    task: Task, flow: Flow, key: PRNGKeyArray, filter_cost: Scalar, batches: int, batch_size: int
) -> ExcessCost:
    task, flow, _ = in_local_coordinates(*without_gradient((task, flow)))
    xp = namespace(task.horizon)
    solids = on_device(task._walls())
    flow = flow.padded()
    leg_fractions = xp.diff(flow.leg_ends())

    def measure_leg(index: Array) -> tuple[Scalar, ...]:
        # Each leg has a horizon of its own, since float32 could not resolve a short leg within the whole.
        leg = task._only("drift", "running", "terminal")._replace(horizon=task.horizon * leg_fractions[index])
        leg = leg._delayed(task.horizon * xp.asarray(flow.leg_ends())[index])
        leg_flow = flow.leg(index, in_any_axes=task.kl_weight is None)
        leg, process = on_device((leg, process_of(leg, leg_flow)))
        paths = simulate_actions(leg, process, solids, fold_in(key, index), batches, batch_size)
        control_cost, curvature, inverse_curvature = paths.control_statistics.mean(axis=0)
        temperature = xp.where((task.gamma > 0) & (curvature > 0), 2 * task.gamma * curvature, np.nan)
        cost_scale = control_cost * task.horizon * leg_fractions[index] + 2 * task.gamma / inverse_curvature
        return *_leg_gap(leg, process, paths, temperature), cost_scale

    bounds, step_errors, powers, cost_scales = map_rows(measure_leg, np.arange(len(leg_fractions)))
    step_error, cost_scale = step_errors.sum(), cost_scales.sum()
    excess = xp.maximum(bounds.sum() - step_error + numpy_if_eager(filter_cost), 0)
    is_resolved = (step_error < 2 * excess + 2 * NEGLIGIBLE_GAP * cost_scale) & xp.isfinite(excess)
    # The paper's flow is not pointwise: it moves each particle by the others in its batch.
    is_reliable = (powers.min() >= LEAST_TEMPERING_POWER) & is_resolved & flow.pointwise
    return ExcessCost(excess, cost_scale, is_reliable)


def excess_of(task: Task, flow: Flow, key: PRNGKeyArray, paths: int, filter_cost: Any = 0.0) -> ExcessCost:
    """Estimate the excess from at least so many `paths`, including the cost that the safety filter adds.

    The bound holds only without growth, and under standard dynamics. Otherwise the estimate is NaN.
    """
    if flow.has_growth or not task._dynamics().is_standard:
        return UNKNOWN_EXCESS
    batch_size = min(BATCH_DRAWS, 1 << (paths - 1).bit_length())
    batches = -(-paths // batch_size)
    return _estimate_excess(task.padded(), flow, key, filter_cost, batches, batch_size)


_as_gap = quickly_compiled(ExcessCost.as_gap)


def gap_of(task: Task, flow: Flow, key: PRNGKeyArray, paths: int, cost: Cost, filter_cost: Any = 0.0) -> Gap:
    """Estimate the excess, and also return it relative to `cost`."""
    return _as_gap(excess_of(task, flow, key, paths, filter_cost), cost)
