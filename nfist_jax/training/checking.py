"""The check at the end of training, which measures the operator's gap on fresh tasks of its families."""

import sys
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import BATCH_DRAWS, DRAWS, LARGE_FRACTION
from nfist_jax.base.warning import warn
from nfist_jax.direct.evidence import DEFAULT_GAP_TOLERANCE
from nfist_jax.objective.gap import gap_of
from nfist_jax.operators.operator import INFINITE_GAP, Operator, TrainingCheck
from nfist_jax.training.samplers import Sampler

# The fresh tasks of each family. With fewer than ten, one hard task would be a large fraction and fail the check, and
# each one costs a simulation of the gap.
CHECKED_TASKS = 16


def _gaps(operator: Operator, sampler: Sampler, key: PRNGKeyArray) -> np.ndarray:
    """Return the relative gaps of those fresh tasks to which the gap applies. A cost that is not finite gives `inf`."""

    @compiled
    def cost_and_gap(operator: Operator, key: PRNGKeyArray) -> tuple[jax.Array, jax.Array]:
        solution = operator(sampler(key))
        cost = solution.cost(key, BATCH_DRAWS)
        return cost.total, gap_of(solution._task, solution._flow, key, DRAWS, cost).relative

    results = [jax.device_get(cost_and_gap(operator, task_key)) for task_key in jax.random.split(key, CHECKED_TASKS)]
    costs, gaps = np.transpose(results)
    gaps = np.where(np.isfinite(costs), gaps, np.inf)
    return gaps[~np.isnan(gaps)]


def _storable_gap(gap: float) -> float:
    return float(f"{min(gap, INFINITE_GAP):.3g}")


def check_operator(operator: Operator, samplers: Sequence[Sampler], key: PRNGKeyArray, *, verbose: bool) -> Operator:
    """Return the operator with the check's result stored in it. A failure warns, and a pass is printed if `verbose`."""
    gaps_by_family = [_gaps(operator, sampler, key) for sampler in samplers]
    gaps_by_family = [gaps for gaps in gaps_by_family if gaps.size]
    if not gaps_by_family:
        return operator
    has_passed = all(np.mean(gaps > DEFAULT_GAP_TOLERANCE) <= LARGE_FRACTION for gaps in gaps_by_family)
    gaps = np.concatenate(gaps_by_family)
    check = TrainingCheck(has_passed, len(gaps), mean=_storable_gap(gaps.mean()), worst=_storable_gap(gaps.max()))
    if not has_passed:
        advice = "Its answers will not be called converged; train it for more steps, or on a narrower family"
        warn(f"the operator {check}, against a tolerance of {DEFAULT_GAP_TOLERANCE:.0%}. {advice}")
    elif verbose:
        print(f"The operator {check}", file=sys.stderr)
    return operator._replace(_check_result=check)
