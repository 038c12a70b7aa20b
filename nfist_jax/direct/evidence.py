"""What is measured of an answer before it is judged: its cost, its gap, its filter cost and the cost of idling."""

from typing import Any, Final, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.control_flow import numpy_if_eager, precompile
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import BATCH_DRAWS, DRAWS, MOST_DRAWS, QUICK_DRAWS
from nfist_jax.direct.method import Attempt
from nfist_jax.flow.base import Flow
from nfist_jax.objective.cost import COST_REPLICATES, Cost, cost_of
from nfist_jax.objective.gap import UNKNOWN_EXCESS, ExcessCost, Gap, excess_of
from nfist_jax.objective.uncontrolled import uncontrolled_cost_bound
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.solution.filter_effect import FilterEffect, estimate_filter_effect
from nfist_jax.solution.solution import DEFAULT_COST_SAMPLES

# The default that `solve` documents: without a tolerance, the gap may be this fraction of the cost scale.
DEFAULT_GAP_TOLERANCE: Final = 0.05
# The cost's standard error may be this fraction of the cost scale, which is well within the default tolerance.
MOST_COST_STDERR = 0.02
# It is unusual for the safety filter to add more than this fraction of the cost scale. A larger estimate may be noise,
# so it is measured again on more paths.
USUAL_FILTER_COST = 0.03
# A flow whose points each need more numbers than this is slow to simulate, so its gap is estimated from half the paths.
WIDE_FLOW_NUMBERS = 4000


class Evidence(NamedTuple):
    """The measurements that the checks read. Under a trace they are traced arrays.

    Attributes:
        cost: The answer's cost, with its standard error.
        cost_scale: What errors in the cost are compared with: the control cost plus a term for the noise. Where no gap
            can be estimated, it is the sum of the cost's absolute parts.
        gap: How far the cost is above the optimum, or NaN if that cannot be estimated.
        judged_gap: The number that must be below the tolerance. It is `gap.relative` if the caller gave one, and
            otherwise `gap.excess / cost_scale`. The latter also applies if it fails the default and the caller's
            tolerance is no looser.
        idle_cost: The cost of applying no control. It is NaN for a game, and for a task with a target.
        filter_effect: What the safety filter adds to the cost, and the fractions of the paths that it fails.
    """

    cost: Cost
    cost_scale: Any
    gap: Gap
    judged_gap: Any
    idle_cost: Any
    filter_effect: FilterEffect


def _cost_scale(excess: ExcessCost, cost: Cost) -> Any:
    fallback = sum(map(abs, cost.parts.values()))
    return namespace(cost.total).where(excess.cost_scale > 0, excess.cost_scale, fallback)


def _estimate_cost(task: Task, flow: Flow, key: PRNGKeyArray, excess: ExcessCost, *, has_tolerance: bool) -> Cost:
    """Estimate the cost, and do so again from more samples if it is noisy.

    Where that is cheap, a replicate has the size that `Solution.cost` takes by default, so both share their kernels.
    """
    if has_tolerance:
        samples, replicates = DEFAULT_COST_SAMPLES, COST_REPLICATES
    elif task.is_coupled():
        samples, replicates = BATCH_DRAWS, COST_REPLICATES
    else:
        samples, replicates = DEFAULT_COST_SAMPLES // 2, COST_REPLICATES // 2
    cost = numpy_if_eager(cost_of(task, flow, key, samples, replicates))
    if is_tracing():  # A trace cannot draw again, so it judges the error that `Solution.cost` would show.
        return cost._replace(stderr=cost.stderr * (samples / DEFAULT_COST_SAMPLES) ** 0.5)
    is_noisy = cost.stderr > MOST_COST_STDERR * _cost_scale(excess, cost)
    return numpy_if_eager(cost_of(task, flow, key, MOST_DRAWS)) if is_noisy else cost


def _gap_path_count(flow: Flow, *, has_tolerance: bool) -> int:
    if has_tolerance:
        return 2 * DRAWS
    is_expensive = flow.numbers_per_point > WIDE_FLOW_NUMBERS or is_tracing()
    return DRAWS // 2 if is_expensive else DRAWS


def _measure(
    task: Task, flow: Flow, navigation: NavigationField | None, key: PRNGKeyArray, has_tolerance: bool
) -> Evidence:
    is_noiseless = not is_tracing() and not float(task.gamma) > 0
    gap_paths = _gap_path_count(flow, has_tolerance=has_tolerance)
    for filter_paths in (QUICK_DRAWS, DRAWS):
        filter_effect = estimate_filter_effect(task, flow, navigation, key, filter_paths)
        excess = UNKNOWN_EXCESS if is_noiseless else excess_of(task, flow, key, gap_paths, filter_effect.cost)
        if is_tracing() or not filter_effect.cost > USUAL_FILTER_COST * excess.cost_scale:
            break
    cost = _estimate_cost(task.in_the_open(), flow, key, excess, has_tolerance=has_tolerance)
    gap, cost_scale = excess.as_gap(cost), _cost_scale(excess, cost)
    may_idle = task.target is None and not task.is_selfish
    cost_of_idling = uncontrolled_cost_bound(task, key) if may_idle else np.float32(np.nan)
    return numpy_if_eager(Evidence(cost, cost_scale, gap, gap.excess / cost_scale, cost_of_idling, filter_effect))


def precompile_evidence(attempt: Attempt, key: PRNGKeyArray, tolerance: float | None) -> None:
    """Start compiling, in the background, the kernels that will measure this attempt."""
    precompile(_measure, attempt.task.padded(), attempt.flow, attempt.navigation, key, tolerance is not None)


def gather_evidence(attempt: Attempt, key: PRNGKeyArray, tolerance: float | None) -> Evidence:
    """Measure an attempt. More samples are drawn if the caller gave a tolerance."""
    precompile_evidence(attempt, key, tolerance)
    evidence = _measure(attempt.task, attempt.flow, attempt.navigation, key, tolerance is not None)
    if tolerance is None:
        return evidence
    # A constant in the cost shrinks `gap.relative`. A strict tolerance must not pass what the default would fail.
    default_gap = evidence.judged_gap
    fails_default = (tolerance <= DEFAULT_GAP_TOLERANCE) & (default_gap > DEFAULT_GAP_TOLERANCE)
    return evidence._replace(judged_gap=namespace(default_gap).where(fails_default, default_gap, evidence.gap.relative))
