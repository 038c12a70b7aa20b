"""The checks on an answer. Each gives a `Doubt`, or `None` where it does not apply, and works under tracing too."""

from collections.abc import Callable

import numpy as np

from nfist_jax.base.control_flow import numpy_if_eager, without_gradient
from nfist_jax.base.tuning import LARGE_FRACTION
from nfist_jax.direct.evidence import MOST_STDERR, Evidence
from nfist_jax.direct.method import Attempt
from nfist_jax.direct.momentum import swings_of
from nfist_jax.objective.control_costs import has_one_curvature, is_concave_somewhere
from nfist_jax.solution.doubts import Doubt, Kind

# Unless the caller gives a tolerance, the gap may be this fraction of the yardstick.
TOLERANCE = 0.05
# Among solids, the filter may add this fraction of the yardstick. A sound answer loses a few percent to it.
MOST_HELD_BACK = 0.15
# With momentum, descent follows a drift through about this many swings.
MOST_SWINGS = 2.0


def _finite(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    return Doubt(Kind.NOT_FINITE, (), ~(abs(seen.cost.total) < np.inf))


def _convex(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    if has_one_curvature(attempt.task):
        return None
    return Doubt(Kind.NOT_CONVEX, (), is_concave_somewhere(attempt.task._only("drift", "running")))


def _gap(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    most = TOLERANCE if tolerance is None else tolerance
    kind = Kind.EXPLOITABLE if attempt.task.is_selfish else Kind.GAP
    return Doubt(kind, (seen.gap.reliable, seen.judged, most, tolerance is not None), seen.judged > most)


def _noise(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    return Doubt(Kind.NOISY, seen.cost[:2], seen.cost.stderr > MOST_STDERR * seen.yardstick)


def _idling(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    least = seen.cost.total - 3 * seen.cost.stderr - MOST_STDERR * seen.yardstick
    return Doubt(Kind.WORSE_THAN_IDLE, (seen.cost.total, seen.idle_cost), seen.idle_cost < least)


def _braking(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    return Doubt(Kind.TOO_FAST, (seen.hindrance.too_fast,), seen.hindrance.too_fast > LARGE_FRACTION / 2)


def _swinging(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    if attempt.task.order == 1 or not attempt.task._has_drift():
        return None
    swings = numpy_if_eager(swings_of(without_gradient(attempt.task._only("drift"))))
    return Doubt(Kind.SWINGING, (swings,), (swings > MOST_SWINGS) & ~seen.gap.reliable)


def _arrival(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    return Doubt(Kind.STRANDED, (seen.hindrance.stranded,), seen.hindrance.stranded > LARGE_FRACTION)


def _walls(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    added = seen.hindrance.cost / seen.yardstick
    return Doubt(Kind.HELD_BACK, (added,), added > MOST_HELD_BACK)


def _measurable(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    return None if tolerance is None else Doubt(Kind.NO_GAP, (), seen.gap.relative != seen.gap.relative)


def _settled(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    return Doubt(Kind.UNSETTLED, (), ~(seen.gap.reliable | attempt.is_settled))


CHECKS: tuple[Callable[[Attempt, Evidence, float | None], Doubt | None], ...] = (
    _finite,
    _convex,
    _braking,
    _swinging,
    _arrival,
    _walls,
    _gap,
    _noise,
    _idling,
    _measurable,
    _settled,
)
