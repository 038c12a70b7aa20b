"""The checks that `judge` runs on an answer.

A check takes the `Attempt`, the `Evidence` that was measured of it, and the caller's tolerance or `None`. It returns
`Doubt(kind, figures, holds)`, where `holds` is true if the answer fails, and the figures are those that the kind's
sentence quotes. It returns `None` if it does not apply to such a task.

Checks also run under `jit`, where the evidence is traced. So a check may branch on the task's structure, but must put
any comparison of numbers into `holds`, with `&`, `|` and `~`.

To add a check, append its sentence to `Kind` in `solution/doubts.py`, write the function, and list it in `CHECKS`. A
new measurement that it needs belongs in `Evidence`.
"""

from collections.abc import Callable

import numpy as np

from nfist_jax.base.control_flow import numpy_if_eager, without_gradient
from nfist_jax.base.tuning import LARGE_FRACTION
from nfist_jax.direct.evidence import DEFAULT_GAP_TOLERANCE, MOST_COST_STDERR, Evidence
from nfist_jax.direct.method import Attempt
from nfist_jax.direct.uncontrolled import oscillation_count
from nfist_jax.objective.control_costs import has_one_curvature, is_concave_somewhere
from nfist_jax.solution.doubts import Doubt, Kind

# Among solids, the safety filter may add this fraction of the cost scale. A sound answer loses a few percent to it, so
# the limit lies well above that.
MOST_FILTER_COST = 0.15
# With momentum, descent follows a drift through about this many oscillations. Beyond them, only a reliable gap shows
# that an answer is right.
MOST_OSCILLATIONS = 2.0


def _check_finite_cost(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt an answer whose cost is infinite or NaN."""
    return Doubt(Kind.NOT_FINITE, (), ~(abs(evidence.cost.total) < np.inf))


def _check_convexity(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt any answer to a task whose running cost is not convex in the control."""
    if has_one_curvature(attempt.task):
        return None
    return Doubt(Kind.NOT_CONVEX, (), is_concave_somewhere(attempt.task._only("drift", "running")))


def _check_braking(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt an answer if many agents start too fast to brake before a wall."""
    too_fast = evidence.filter_effect.too_fast_fraction
    return Doubt(Kind.TOO_FAST, (too_fast,), too_fast > LARGE_FRACTION / 2)


def _check_oscillations(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt an answer with momentum and without a reliable gap, if the drift makes agents oscillate many times."""
    if attempt.task.order == 1 or not attempt.task._has_drift():
        return None
    count = numpy_if_eager(oscillation_count(without_gradient(attempt.task._only("drift"))))
    return Doubt(Kind.SWINGING, (count,), (count > MOST_OSCILLATIONS) & ~evidence.gap.reliable)


def _check_arrival(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt an answer if many of its filtered paths miss a hard target."""
    stranded = evidence.filter_effect.stranded_fraction
    return Doubt(Kind.STRANDED, (stranded,), stranded > LARGE_FRACTION)


def _check_filter_cost(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt an answer if the safety filter adds much to the cost that it states."""
    fraction = evidence.filter_effect.cost / evidence.cost_scale
    return Doubt(Kind.HELD_BACK, (fraction,), fraction > MOST_FILTER_COST)


def _check_gap(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt an answer whose gap is above the tolerance. In a game, the gap is what an agent saves by deviating."""
    limit = DEFAULT_GAP_TOLERANCE if tolerance is None else tolerance
    kind = Kind.EXPLOITABLE if attempt.task.is_selfish else Kind.GAP
    is_relative_to_cost = (tolerance is not None) & (evidence.judged_gap == evidence.gap.relative)
    figures = evidence.gap.reliable, evidence.judged_gap, limit, is_relative_to_cost
    return Doubt(kind, figures, evidence.judged_gap > limit)


def _check_cost_noise(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt an answer whose cost has a large standard error."""
    cost = evidence.cost
    return Doubt(Kind.NOISY, (cost.total, cost.stderr), cost.stderr > MOST_COST_STDERR * evidence.cost_scale)


def _check_against_idling(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt an answer that surely costs more than applying no control."""
    cost = evidence.cost
    lower_bound = cost.total - 3 * cost.stderr - MOST_COST_STDERR * evidence.cost_scale
    return Doubt(Kind.WORSE_THAN_IDLE, (cost.total, evidence.idle_cost), evidence.idle_cost < lower_bound)


def _check_gap_is_known(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt an answer whose gap could not be estimated, if the caller gave a tolerance for it."""
    if tolerance is None:
        return None
    is_nan = evidence.gap.relative != evidence.gap.relative  # This works on NumPy's arrays and on tracers alike.
    return Doubt(Kind.NO_GAP, (), is_nan)


def _check_settled(attempt: Attempt, evidence: Evidence, tolerance: float | None) -> Doubt | None:
    """Doubt an answer without a reliable gap, if descent was still gaining when it ended."""
    return Doubt(Kind.UNSETTLED, (), ~(evidence.gap.reliable | attempt.is_settled))


# A warning quotes only the first doubt that holds, so a cause comes before its symptoms.
CHECKS: tuple[Callable[[Attempt, Evidence, float | None], Doubt | None], ...] = (
    _check_finite_cost,
    _check_convexity,
    _check_braking,
    _check_oscillations,
    _check_arrival,
    _check_filter_cost,
    _check_gap,
    _check_cost_noise,
    _check_against_idling,
    _check_gap_is_known,
    _check_settled,
)
