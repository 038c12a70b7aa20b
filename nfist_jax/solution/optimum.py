"""What a solution's paths tell of the optimum, once they are weighed: its law, its cost, and their derivatives."""

import warnings
from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar, Times, as_float64, is_concrete
from nfist_jax.base.derivatives import forbid_derivative, forbid_second_derivative, with_derivative_of
from nfist_jax.base.limits import require_memory
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import EFFECTIVE_FRACTION, FEW_AXES
from nfist_jax.flow.base import Flow
from nfist_jax.problems.task import Task
from nfist_jax.weighting.paths import LEAST_EFFECTIVE, SECOND, WeightedPaths, least_cost_or, weigh
from nfist_jax.weighting.scope import EVEN_COST, scope_of
from nfist_jax.weighting.timetable import NODES

LEAST_PATHS = 1024
IN_TIME = "with momentum, the derivative of weighted paths in the horizon or the times is not known; use stop_gradient"
IN_A_GAME = "the derivative of a game's optimal_cost in the task is not known; write that cost as a weighted mean"


def _doubt(found: WeightedPaths, is_trusted: Any) -> str:
    if not is_trusted:
        return "with solids or a mean field they need a solution that has converged; see its report()"
    if not found.effective >= max(LEAST_EFFECTIVE, EFFECTIVE_FRACTION * len(found.weights)):
        count = f"{float(found.effective):,.0f} of {len(found.weights):,}"
        return f"only {count} are effective. If that is over a tenth, raise paths; if not, refine or raise gamma"
    return "the noise is too low to fit the weights to the ends, or for so steep a cost; raise paths or gamma"


def weighted_paths(
    task: Task, flow: Flow, converged: Any, key: PRNGKeyArray, times: Times, count: int
) -> WeightedPaths:
    """The weights cannot see a route that is missing among solids, and follow a mean field only near the flow's."""
    scope = scope_of(task)
    if scope.refusal:
        raise ValueError(f"paths cannot be weighed, since {scope.refusal}")
    if is_concrete(task.gamma) and not as_float64(task.gamma) > 0:
        raise ValueError("paths cannot be weighed without noise; give a gamma above 0")
    size = 4 * (NODES + len(times)) * (2 * task.initial.dim + 2) * count
    require_memory(size, "paths x times x dimension", (task, flow, times))
    is_trusted = converged | (not (scope.is_mean_field or task.is_selfish or task._walls()))
    found = weigh(task, flow, key, times, count, scope.is_mean_field, is_trusted)
    if is_tracing(found) and task.order == 2:
        found = forbid_derivative(found, task.horizon + times.sum(), IN_TIME)
    if is_tracing(found):
        cost = found.optimal_cost
        return (
            found._replace(optimal_cost=forbid_derivative(cost, cost, IN_A_GAME, nan_in_forward_mode=True))
            if task.is_selfish
            else found
        )
    if jnp.isnan(found.optimal_cost):
        raise ValueError(f"paths cannot be weighed, since a cost is not finite on some of them, or {EVEN_COST}")
    if not found.reliable:
        warnings.warn(f"the weighted paths are not reliable: {_doubt(found, is_trusted)}", stacklevel=3)
    return found


def with_optimal_derivative(total: Scalar, task: Task, flow: Flow, key: PRNGKeyArray, count: int) -> Scalar:
    """The cost of a traced descent, which comes with the envelope theorem's derivative.

    That errs by the root of the flow's gap, and weighted paths do not. So they replace it where they are cheap.
    """

    def improved(total: Scalar, task: Task, flow: Flow, key: PRNGKeyArray) -> Scalar:
        if task.order == 2 or task._walls() or task.initial.dim > FEW_AXES or any(scope_of(task)):
            return total
        return least_cost_or(total, task, flow, key, max(count, LEAST_PATHS))

    return forbid_second_derivative(
        SECOND.format("the cost from near or refine"), with_derivative_of(improved, total, total, task, flow, key)
    )
