"""Weighted paths, which follow the optimal path measure, and their derivative in the task by implicit differentiation.

For the control cost c |u|^2 / 2, the optimal path measure P is a tilt of the uncontrolled one Q:

    dP / dQ = exp(-cost / e + a(start) + b(end)),    at the temperature e = 2 gamma c.

The Schrödinger potentials a and b make both ends right. A flow only proposes the paths, so the derivative is the
optimum's, however the flow was found.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Scalar, Times, on_device
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.control_flow import host_driven, numpy_if_eager
from nfist_jax.base.derivatives import forbid_second_derivative, is_differentiated, with_derivative_of
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tracing import is_tracing
from nfist_jax.flow.base import Flow
from nfist_jax.objective.actions import PerPath
from nfist_jax.objective.process import in_local_coordinates, process_of
from nfist_jax.problems.task import Task
from nfist_jax.weighting.end_marginals import end_log_density
from nfist_jax.weighting.girsanov import girsanov_weights
from nfist_jax.weighting.importance_sample import ImportanceSample, WeightingInputs, draw_importance_sample

NO_SECOND_DERIVATIVE = (
    "a second derivative of {} in the task is not known; take differences of the gradient, with one key"
)
# The least effective sample size that is called reliable. A weighted mean is then right to about 3% of its std.
FEWEST_EFFECTIVE_PATHS = 1000
# Output times that are differentiated must be this fraction of the horizon from each other and from its ends, unless
# they are at an end. The noise of a derivative in a time grows as one over that distance.
LEAST_OUTPUT_SPACING = 0.04


class WeightedPaths(NamedTuple):
    """With their `weights`, which sum to 1, the paths at these `positions` follow the optimal law.

    `effective` is how many independent paths they are worth, and `reliable` says whether to trust the rest.
    """

    positions: Float[Array, "times paths d"]
    weights: Float[Array, " paths"]
    optimal_cost: Scalar
    effective: Scalar
    reliable: Bool[Array, ""]


def _local_inputs(task: Task, flow: Flow, output_times: Times) -> tuple[WeightingInputs, Point]:
    """Return the inputs in the task's local coordinates, and the origin of those."""
    task, flow, origin = in_local_coordinates(task, flow)
    solids = task._walls()
    if solids is not None:
        solids = solids._replace(zones=None)
    task = task._only("drift", "running", "terminal")
    return on_device(WeightingInputs(task, process_of(task, flow.padded()), solids, output_times)), origin


def _differential(values: Array) -> Array:
    """Return zeros with the derivative of `values`."""
    return values - stop_gradient(values)


@compiled
def _implicit_surrogate(inputs: WeightingInputs, sample: ImportanceSample) -> tuple[PerPath, Scalar]:
    """Return values whose first derivatives in the inputs are those of the weights and of the optimal cost.

    The cost is stationary in the potentials, so only the weights need their change, which one Newton step gives.
    """
    task, process, solids, output_times = inputs
    ends, conditions, coefficients = sample.ends, sample.conditions, sample.fit.coefficients
    girsanov = girsanov_weights(task, solids, sample.grid, output_times, sample.proposed, sample.probe_key)

    # A change in a given law changes the weights of its fixed draws, and so the means that the features must have.
    sides = range(len(task.hard_laws()))
    weight_changes = [
        ends.weights[side] * _differential(end_log_density(task, process, side, ends.points[side])) for side in sides
    ]
    mean_changes = jnp.concatenate([weight_changes[side] @ conditions.end_draw_features[side] for side in sides])
    mean_changes = jnp.pad(mean_changes, (0, len(coefficients) - len(mean_changes)))
    starts = sample.proposed.paths.points[0]
    start_changes = _differential(end_log_density(task, process, 0, starts)) - weight_changes[0].sum()
    girsanov = girsanov._replace(logs=girsanov.logs + start_changes)

    weights, cost = sample.weights_and_free_energy(girsanov, coefficients)
    residuals = weights @ conditions.features
    potential_change = sum(weight_changes[side] @ conditions.potential_at_draws(side, coefficients) for side in sides)
    cost += girsanov.temperature * (potential_change + coefficients @ stop_gradient(residuals))
    new_coefficients = coefficients + sample.coefficient_change(_differential(residuals) - mean_changes)
    return sample.weights_and_free_energy(girsanov, new_coefficients)[0], cost


@quickly_compiled
def _are_inputs_valid(task: Task, output_times: Times) -> Bool[Array, ""]:
    """Return whether the task obeys its rules, and the times lie within the horizon and far enough apart."""
    phases = output_times / task.horizon
    is_inside = (phases > 0) & (phases < 1 - 1e-6)
    neighbours = jnp.append(phases, jnp.array([0.0, 1.0]))
    is_crowded = is_inside & (jnp.sum(jnp.abs(phases[:, None] - neighbours) < LEAST_OUTPUT_SPACING, axis=1) > 1)
    is_in_horizon = (phases >= 0) & (phases < 1 + 1e-6)
    return task._valid() & jnp.all(is_in_horizon & ~(is_crowded & is_differentiated(output_times)))


@host_driven
def weigh_paths(
    task: Task, flow: Flow, key: PRNGKeyArray, output_times: Times, count: int, is_mean_field: bool, is_trusted: Any
) -> WeightedPaths:
    """Return `count` weighted paths at the output times. They are reliable only if the flow `is_trusted`."""
    inputs, origin = _local_inputs(task, flow, numpy_if_eager(output_times))
    sample = draw_importance_sample(inputs, key, count, is_mean_field=is_mean_field, may_resample=True)
    weights, cost = sample.weights_and_cost()
    if is_tracing():
        weights, cost = with_derivative_of(_implicit_surrogate, (weights, cost), inputs, sample)
        weights, cost = (
            forbid_second_derivative(NO_SECOND_DERIVATIVE.format("weighted paths"), value) for value in (weights, cost)
        )
    reliable = sample.is_sound() & sample.can_follow_ends() & (sample.effective_size >= FEWEST_EFFECTIVE_PATHS)
    reliable &= numpy_if_eager(_are_inputs_valid(task._only(), output_times))
    positions = origin + sample.proposed.paths.points[sample.grid.output_nodes]
    reliable &= namespace(cost).asarray(numpy_if_eager(is_trusted)) & flow.pointwise
    return on_device(WeightedPaths(positions, weights, cost, sample.effective_size, reliable))


@compiled
def optimal_cost_or(fallback: Scalar, task: Task, flow: Flow, key: PRNGKeyArray, count: int) -> Scalar:
    """Return a value with the derivative of the optimal cost if the weights are sound, and otherwise `fallback`."""
    inputs, _ = _local_inputs(task, flow, jnp.zeros(0))
    sample = draw_importance_sample(inputs, key, count, is_mean_field=False, may_resample=False)
    return jax.lax.cond(sample.is_sound(), lambda: _implicit_surrogate(inputs, sample)[1], lambda: fallback)
