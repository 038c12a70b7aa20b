"""The check at the end of training: the operator's gap on fresh tasks of its families."""

import sys
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import DRAWS, LARGE_FRACTION
from nfist_jax.direct.checks import TOLERANCE
from nfist_jax.objective.cost import PARTICLES
from nfist_jax.objective.gap import gap_of
from nfist_jax.operators.operator import UNBOUNDED, Check, Operator
from nfist_jax.problems.task import Task

TASKS = 16


def _gaps(operator: Operator, sample: Callable[[PRNGKeyArray], Task], key: PRNGKeyArray) -> np.ndarray:
    """Infinite where the cost is not finite, and NaN where the gap does not apply."""

    def gap(operator: Operator, key: PRNGKeyArray) -> tuple[jax.Array, jax.Array]:
        answer = operator(sample(key))
        cost = answer.cost(key, PARTICLES)
        return cost.total, gap_of(answer._task, answer._flow, key, DRAWS, cost).relative

    measure = compiled(gap)
    totals, gaps = np.transpose([jax.device_get(measure(operator, each)) for each in jax.random.split(key, TASKS)])
    return np.where(np.isfinite(totals), gaps, np.inf)


def checked(
    operator: Operator, samples: Sequence[Callable[[PRNGKeyArray], Task]], key: PRNGKeyArray, *, shown: bool
) -> Operator:
    """With the result stored in it. A failure is a warning, and a pass is reported if progress is `shown`."""
    each = [gaps[~np.isnan(gaps)] for sample in samples if not np.isnan(gaps := _gaps(operator, sample, key)).all()]
    if not each:
        return operator
    gaps, has_passed = np.concatenate(each), all(np.mean(gaps > TOLERANCE) <= LARGE_FRACTION for gaps in each)
    check = Check(
        has_passed, len(gaps), *(float(f"{min(value, UNBOUNDED):.3g}") for value in (gaps.mean(), gaps.max()))
    )
    if not has_passed:
        advice = "Its answers will not be called converged; train it for more steps, or on a narrower family"
        warnings.warn(f"the operator {check}, against a tolerance of {TOLERANCE:.0%}. {advice}", stacklevel=5)
    elif shown:
        print(f"The operator {check}", file=sys.stderr)
    return operator._replace(_check_result=check)
