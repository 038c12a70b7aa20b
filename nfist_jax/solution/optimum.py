"""The optimal law, its cost and their derivatives in the task, from a solution's paths with importance weights.

`weighting/` computes the weights. This module decides where they apply, and explains when they cannot be trusted.
"""

from typing import Any, Final

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar, Times, as_float64, is_concrete
from nfist_jax.base.derivatives import forbid_derivative, forbid_second_derivative, with_derivative_of
from nfist_jax.base.limits import require_memory
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import EFFECTIVE_FRACTION, FEW_AXES
from nfist_jax.base.warning import warn
from nfist_jax.flow.base import Flow
from nfist_jax.problems.task import Task
from nfist_jax.weighting.paths import (
    FEWEST_EFFECTIVE_PATHS,
    NO_SECOND_DERIVATIVE,
    WeightedPaths,
    optimal_cost_or,
    weigh_paths,
)
from nfist_jax.weighting.scope import CONTROL_COST_REFUSAL, weighting_scope
from nfist_jax.weighting.time_grid import PATH_NODES

# The fewest paths that are weighted. It is the first power of two at which they can be reliable.
FEWEST_WEIGHTED_PATHS: Final = 1 << FEWEST_EFFECTIVE_PATHS.bit_length()
NO_TIME_DERIVATIVE: Final = (
    "with momentum, the derivative of weighted paths in the horizon or the times is not known; use stop_gradient"
)
NO_GAME_COST_DERIVATIVE: Final = (
    "the derivative of a game's optimal_cost in the task is not known; write that cost as a weighted mean"
)


def _why_unreliable(paths: WeightedPaths, is_flow_trusted: Any) -> str:
    """Return the reason that the paths are not reliable, with its remedy."""
    if not is_flow_trusted:
        return "with solids or a mean field they need a solution that has converged; see its report()"
    if not paths.effective >= max(FEWEST_EFFECTIVE_PATHS, EFFECTIVE_FRACTION * len(paths.weights)):
        count = f"{float(paths.effective):,.0f} of {len(paths.weights):,}"
        return f"only {count} are effective. If that is over a tenth, raise paths; if not, refine or raise gamma"
    return "the noise is too low to fit the weights to the ends, or for so steep a cost; raise paths or gamma"


def _forbid_unknown_derivatives(paths: WeightedPaths, task: Task, times: Times) -> WeightedPaths:
    """Return traced paths that refuse each derivative which their weights do not carry."""
    if task.order == 2:
        paths = forbid_derivative(paths, task.horizon + times.sum(), NO_TIME_DERIVATIVE)
    if task.is_selfish:
        cost = paths.optimal_cost
        cost = forbid_derivative(cost, cost, NO_GAME_COST_DERIVATIVE, nan_in_forward_mode=True)
        paths = paths._replace(optimal_cost=cost)
    return paths


def checked_weighted_paths(
    task: Task, flow: Flow, converged: Any, key: PRNGKeyArray, times: Times, count: int
) -> WeightedPaths:
    """Return `count` weighted paths. Refuse a task that they do not suit, and warn if they are not reliable."""
    scope = weighting_scope(task)
    if scope.refusal:
        raise ValueError(f"paths cannot be weighed, since {scope.refusal}")
    if is_concrete(task.gamma) and not as_float64(task.gamma) > 0:
        raise ValueError("paths cannot be weighed without noise; give a gamma above 0")
    size = 4 * (PATH_NODES + len(times)) * (2 * task.initial.dim + 2) * count
    require_memory(size, "paths x times x dimension", (task, flow, times))

    # The weights cannot see a route that is missing among solids, and follow a mean field only near the flow's.
    needs_converged_flow = scope.is_mean_field or task.is_selfish or task._walls()
    is_flow_trusted = converged | (not needs_converged_flow)
    paths = weigh_paths(task, flow, key, times, count, scope.is_mean_field, is_flow_trusted)
    if is_tracing(paths):
        return _forbid_unknown_derivatives(paths, task, times)
    if jnp.isnan(paths.optimal_cost):
        raise ValueError(
            f"paths cannot be weighed, since a cost is not finite on some of them, or {CONTROL_COST_REFUSAL}"
        )
    if not paths.reliable:
        warn(f"the weighted paths are not reliable: {_why_unreliable(paths, is_flow_trusted)}")
    return paths


def _is_cheap_to_weight(task: Task) -> bool:
    if task.order == 2 or task._walls() or task.initial.dim > FEW_AXES:
        return False
    scope = weighting_scope(task)
    return not scope.refusal and not scope.is_mean_field


def with_optimal_derivative(cost: Scalar, task: Task, flow: Flow, key: PRNGKeyArray, count: int) -> Scalar:
    """Return the total `cost` of a traced descent, with the derivative of weighted paths where those are cheap.

    Elsewhere it keeps the envelope theorem's derivative, which it comes with. That errs by the square root of the
    flow's gap, while the derivative of weighted paths does not.
    """

    def cost_to_differentiate(cost: Scalar, task: Task, flow: Flow, key: PRNGKeyArray) -> Scalar:
        if not _is_cheap_to_weight(task):
            return cost
        return optimal_cost_or(cost, task, flow, key, max(count, FEWEST_WEIGHTED_PATHS))

    cost = with_derivative_of(cost_to_differentiate, cost, cost, task, flow, key)
    return forbid_second_derivative(NO_SECOND_DERIVATIVE.format("the cost from near or refine"), cost)
