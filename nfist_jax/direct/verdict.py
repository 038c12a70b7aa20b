"""Whether an answer can be trusted: the evidence, and a list of small checks on it. Both work under tracing too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import on_device
from nfist_jax.base.compiling import is_tracing
from nfist_jax.base.driving import constant, hosted, rehearse
from nfist_jax.base.linalg import namespace
from nfist_jax.direct.method import Attempt
from nfist_jax.direct.momentum import swings_of
from nfist_jax.flow.base import Flow
from nfist_jax.objective.control_costs import has_one_curvature, is_concave_somewhere
from nfist_jax.objective.cost import REPLICATES, Cost, cost_of
from nfist_jax.objective.gap import UNKNOWN, Excess, Gap, excess_of
from nfist_jax.objective.idle import idle_cost
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.problems.task import Task
from nfist_jax.solution.doubts import Doubt, Kind
from nfist_jax.solution.findings import Findings, listed, unjudged
from nfist_jax.solution.hindrance import Hindrance, hindrance_of
from nfist_jax.solution.members import USUAL_SAMPLES, Solution


class Limits(NamedTuple):
    """What an answer is held to. All but the counts are shares of the yardstick, or of the paths."""

    tolerance: float = 0.05
    stderr: float = 0.02
    # Among solids: the paths that may fail to arrive, and what being held back may add to the cost.
    stranded: float = 0.1
    held_back: float = 0.15
    # It is unusual for the filter to add more than this, so then it is measured again on more paths.
    hindered: float = 0.03
    # With momentum, descent follows a drift through about this many swings.
    swings: float = 2.0
    # Fewer paths and samples judge an answer, unless a tolerance asks for the usual, or the cost is too noisy.
    samples: int = 512
    most_samples: int = 2**14
    paths: int = 1024
    trial_paths: int = 64
    # A flow whose points each need more numbers than this is judged on half the paths, and so is any in a trace.
    wide: int = 4000


LIMITS = Limits()


class Evidence(NamedTuple):
    """What does not apply to the task is NaN. Without a gap, the `yardstick` is the sum of the cost's absolute parts.

    `judged` is the gap's share of the yardstick, or `gap.relative` if the caller gave a tolerance.
    """

    cost: Cost
    yardstick: Any
    gap: Gap
    judged: Any
    idle_cost: Any
    hindrance: Hindrance


class Verdict(NamedTuple):
    """An exact answer needs no `evidence`."""

    attempt: Attempt
    evidence: Evidence | None
    doubts: list[Doubt]

    @property
    def doubt(self) -> Doubt | None:
        return next((doubt for doubt in self.doubts if doubt.holds), None)

    @property
    def gap(self) -> float:
        return 0.0 if self.evidence is None else float(self.evidence.judged)

    @property
    def usual_hindrance(self) -> float:
        """The part of the gap that solids would add to any answer: by the filter, or with momentum by a margin."""
        if self.attempt.homing is not None and self.attempt.task.order == 2:
            return LIMITS.hindered
        return 0.0 if (seen := self.evidence) is None else min(seen.hindrance.cost / seen.yardstick, LIMITS.hindered)

    def beats(self, other: "Verdict") -> bool:
        """By the gap, where the costs are within their noise. A rise in that noise counts against this one."""
        assert self.evidence is not None and other.evidence is not None
        new, old = (
            each.cost._replace(total=each.cost.total + each.hindrance.cost) for each in (self.evidence, other.evidence)
        )
        is_close = abs(new.total - old.total) < 2 * min(new.stderr, old.stderr) and np.isfinite(self.gap + other.gap)
        if self.attempt.task.is_selfish or is_close:
            return not self.gap >= other.gap
        return bool(not new.total + 2 * np.maximum(new.stderr - old.stderr, 0) >= old.total and np.isfinite(new.total))


def findings_of(verdict: Verdict) -> Findings:
    seen, doubts = verdict.evidence, listed(verdict.doubts, jnp if is_tracing(verdict.evidence) else np)
    if seen is None:
        return unjudged(np.True_)._replace(doubts=doubts)
    return Findings._make([np.False_, *seen.cost[:2], seen.gap.excess, seen.judged, seen.gap.reliable, doubts])


def solution_of(verdict: Verdict, *, in_range: bool = False) -> Solution:
    attempt, findings = verdict.attempt, findings_of(verdict)
    method: Any = "operator" if in_range and not attempt.steps else attempt.flow.kind
    flags: Any = np.bool_(in_range), np.int32(attempt.steps), findings.doubts[0, 0] == 0, findings
    envelope: Any = np.zeros(()) if method == "streams" else None
    inside, steps, converged, findings, envelope = on_device((*flags, envelope))
    return Solution(attempt.task, attempt.flow, inside, steps, converged, findings, method, attempt.homing, envelope)


def _yardstick(excess: Excess, cost: Cost) -> Any:
    size = sum(map(abs, cost.parts.values()))
    return namespace(cost.total).where(excess.yardstick > 0, excess.yardstick, size)


def _cost(task: Task, flow: Flow, key: PRNGKeyArray, excess: Excess, *, is_thorough: bool) -> Cost:
    """Where that is cheap, its replicates have the size that `cost` takes by default, so both share their kernels."""
    if is_thorough or task.is_coupled():
        samples, replicates = USUAL_SAMPLES if is_thorough else LIMITS.samples, REPLICATES
    else:
        samples, replicates = USUAL_SAMPLES // 2, REPLICATES // 2
    cost = hosted(cost_of(task, flow, key, samples, replicates))
    if is_tracing():  # It cannot draw again, so it judges what `cost(key)` would show.
        return cost._replace(stderr=cost.stderr * (samples / USUAL_SAMPLES) ** 0.5)
    is_noisy = cost.stderr > LIMITS.stderr * _yardstick(excess, cost)
    return hosted(cost_of(task, flow, key, LIMITS.most_samples)) if is_noisy else cost


def _evidence(task: Task, flow: Flow, homing: Homing | None, key: PRNGKeyArray, is_thorough: bool) -> Evidence:
    nothing: Any = np.float32(np.nan)
    is_dear, is_still = flow.width > LIMITS.wide or is_tracing(), not is_tracing() and not float(task.gamma) > 0
    paths = 2 * LIMITS.paths if is_thorough else LIMITS.paths // (1 + is_dear)
    for count in (LIMITS.trial_paths, LIMITS.paths):
        hindrance = hindrance_of(task, flow, homing, key, count)
        excess = UNKNOWN if is_still else excess_of(task, flow, key, paths, hindrance.cost)
        if is_tracing() or not hindrance.cost > LIMITS.hindered * excess.yardstick:
            break
    cost = _cost(task.in_the_open(), flow, key, excess, is_thorough=is_thorough)
    gap, yardstick = excess.as_gap(cost), _yardstick(excess, cost)
    idling = idle_cost(task, key) if task.target is None and not task.is_selfish else nothing
    judged = gap.relative if is_thorough else gap.excess / yardstick
    return hosted(Evidence(cost, yardstick, gap, judged, idling, hindrance))


def prepare(attempt: Attempt, key: PRNGKeyArray, tolerance: float | None) -> None:
    """Have the kernels that will judge it compiled meanwhile."""
    rehearse(_evidence, attempt.task.padded(), attempt.flow, attempt.homing, key, tolerance is not None)


def _finite(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    return Doubt(Kind.NOT_FINITE, (), ~(abs(seen.cost.total) < np.inf))


def _convex(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    if has_one_curvature(attempt.task):
        return None
    return Doubt(Kind.NOT_CONVEX, (), is_concave_somewhere(attempt.task._only("drift", "running")))


def _gap(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    most = LIMITS.tolerance if tolerance is None else tolerance
    kind = Kind.EXPLOITABLE if attempt.task.is_selfish else Kind.GAP
    return Doubt(kind, (seen.gap.reliable, seen.judged, most, tolerance is not None), seen.judged > most)


def _noise(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    return Doubt(Kind.NOISY, seen.cost[:2], seen.cost.stderr > LIMITS.stderr * seen.yardstick)


def _idling(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    least = seen.cost.total - 3 * seen.cost.stderr - LIMITS.stderr * seen.yardstick
    return Doubt(Kind.WORSE_THAN_IDLE, (seen.cost.total, seen.idle_cost), seen.idle_cost < least)


def _braking(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    return Doubt(Kind.TOO_FAST, (seen.hindrance.too_fast,), seen.hindrance.too_fast > LIMITS.stranded / 2)


def _swinging(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    if attempt.task.order == 1 or not attempt.task._has_drift():
        return None
    swings = hosted(swings_of(constant(attempt.task._only("drift"))))
    return Doubt(Kind.SWINGING, (swings,), (swings > LIMITS.swings) & ~seen.gap.reliable)


def _arrival(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    return Doubt(Kind.STRANDED, (seen.hindrance.stranded,), seen.hindrance.stranded > LIMITS.stranded)


def _walls(attempt: Attempt, seen: Evidence, tolerance: float | None) -> Doubt | None:
    added = seen.hindrance.cost / seen.yardstick
    return Doubt(Kind.HELD_BACK, (added,), added > LIMITS.held_back)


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


def judge(attempt: Attempt, key: PRNGKeyArray, tolerance: float | None) -> Verdict:
    own = [] if attempt.doubt is None else [attempt.doubt]
    if attempt.is_exact:
        return Verdict(attempt, None, own)
    prepare(attempt, key, tolerance)
    seen = _evidence(attempt.task, attempt.flow, attempt.homing, key, tolerance is not None)
    return Verdict(attempt, seen, own + [doubt for check in CHECKS if (doubt := check(attempt, seen, tolerance))])
