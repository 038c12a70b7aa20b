"""Paths whose weights make them follow the optimal law, and carry its derivative in the task.

The optimal law is the uncontrolled one times `exp(-cost / e + a(start) + b(end))`, at the temperature `e = 2 gamma c`.
A flow only proposes the paths. So the derivative is the optimum's, however the flow was found.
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
from nfist_jax.objective.actions import Each
from nfist_jax.objective.process import centred, process_of
from nfist_jax.problems.task import Task
from nfist_jax.weighting.ends import log_density_at
from nfist_jax.weighting.log_weights import log_weights
from nfist_jax.weighting.weighing import Setting, Weighing, weighing_of

SECOND = "a second derivative of {} in the task is not known; take differences of the gradient, with one key"
LEAST_EFFECTIVE = 1000
# Times that are differentiated must be this share of the horizon from each other and from its ends, or at those.
NEAREST = 0.04


class WeightedPaths(NamedTuple):
    """With their `weights`, which sum to 1, the paths at these `positions` follow the optimal law.

    `effective` is how many independent paths they are worth, and `reliable` says whether to trust the rest.
    """

    positions: Float[Array, "times paths d"]
    weights: Float[Array, " paths"]
    optimal_cost: Scalar
    effective: Scalar
    reliable: Bool[Array, ""]


def _setting(task: Task, flow: Flow, asked: Times) -> tuple[Setting, Point]:
    """In the task's own frame, with that frame's origin."""
    task, flow, origin = centred(task, flow)
    solids = task._walls()
    solids = solids and solids._replace(zones=None)
    task = task._only("drift", "running", "terminal")
    return on_device(Setting(task, process_of(task, flow.padded()), solids, asked)), origin


def _change(values: Array) -> Array:
    """Zero, with their derivative."""
    return values - stop_gradient(values)


@compiled
def _followed(setting: Setting, weighing: Weighing) -> tuple[Each, Scalar]:
    """Its derivatives are those of the weights and of the least cost. The potentials answer to first order."""
    (task, process, solids, asked), ends, (coefficients, gain, *_) = setting, weighing.ends, weighing.balance
    found = log_weights(task, solids, weighing.table, asked, weighing.sample, weighing.key)
    sides = range(len(task.hard_laws()))
    gains = [ends.masses[side] * _change(log_density_at(task, process, side, ends.points[side])) for side in sides]
    shifts = jnp.concatenate([gains[side] @ weighing.conditions.drawn[side] for side in sides])
    shifts = jnp.pad(shifts, (0, len(coefficients) - len(shifts)))
    starts = _change(log_density_at(task, process, 0, weighing.sample.paths.points[0])) - gains[0].sum()
    found = found._replace(logs=found.logs + starts)
    weights, cost = weighing.tilt(found, coefficients)
    misses = weights @ weighing.conditions.features
    moved = sum(gains[side] @ weighing.conditions.potential_at_draws(side, coefficients) for side in sides)
    cost += found.temperature * (moved + coefficients @ stop_gradient(misses))
    return weighing.tilt(found, coefficients - gain @ (_change(misses) - shifts))[0], cost


@quickly_compiled
def _is_valid(task: Task, asked: Times) -> Bool[Array, ""]:
    """The derivative in a time is as noisy as one over its distance to the next."""
    phases = asked / task.horizon
    is_inside, neighbours = (phases > 0) & (phases < 1 - 1e-6), jnp.append(phases, jnp.array([0.0, 1.0]))
    is_crowded = is_inside & (jnp.sum(jnp.abs(phases[:, None] - neighbours) < NEAREST, axis=1) > 1)
    return task._valid() & jnp.all((phases >= 0) & (phases < 1 + 1e-6) & ~(is_crowded & is_differentiated(asked)))


@host_driven
def weigh(
    task: Task, flow: Flow, key: PRNGKeyArray, asked: Times, count: int, is_mean_field: bool, is_trusted: Any
) -> WeightedPaths:
    setting, origin = _setting(task, flow, numpy_if_eager(asked))
    weighing = weighing_of(setting, key, count, is_mean_field=is_mean_field, may_resample=True)
    weights, cost = weighing.outcome()
    if is_tracing():
        changing = with_derivative_of(_followed, (weights, cost), setting, weighing)
        weights, cost = (forbid_second_derivative(SECOND.format("weighted paths"), each) for each in changing)
    reliable = weighing.is_sound() & weighing.can_follow_ends() & (weighing.effective >= LEAST_EFFECTIVE)
    reliable &= numpy_if_eager(_is_valid(task._only(), asked))
    positions = origin + weighing.sample.paths.points[weighing.table.shown]
    reliable &= namespace(cost).asarray(numpy_if_eager(is_trusted)) & flow.pointwise
    return on_device(WeightedPaths(positions, weights, cost, weighing.effective, reliable))


@compiled
def least_cost_or(fallback: Scalar, task: Task, flow: Flow, key: PRNGKeyArray, count: int) -> Scalar:
    """Its derivative is the least cost's if the weights are sound, or else the fallback's."""
    setting = _setting(task, flow, jnp.zeros(0))[0]
    weighing = weighing_of(setting, key, count, is_mean_field=False, may_resample=False)
    return jax.lax.cond(weighing.is_sound(), lambda: _followed(setting, weighing)[1], lambda: fallback)
