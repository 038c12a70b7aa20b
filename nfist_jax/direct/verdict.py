"""The verdict on an answer: its evidence and its doubts, and the solution that keeps both."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import on_device
from nfist_jax.base.tracing import is_tracing
from nfist_jax.direct.checks import CHECKS
from nfist_jax.direct.evidence import USUAL_HINDRANCE, Evidence, evidence_for
from nfist_jax.direct.method import Attempt
from nfist_jax.solution.doubts import Doubt
from nfist_jax.solution.findings import Findings, listed, unjudged
from nfist_jax.solution.members import Solution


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
            return USUAL_HINDRANCE
        return 0.0 if (seen := self.evidence) is None else min(seen.hindrance.cost / seen.yardstick, USUAL_HINDRANCE)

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


def judge(attempt: Attempt, key: PRNGKeyArray, tolerance: float | None) -> Verdict:
    own = [] if attempt.doubt is None else [attempt.doubt]
    if attempt.is_exact:
        return Verdict(attempt, None, own)
    seen = evidence_for(attempt, key, tolerance)
    return Verdict(attempt, seen, own + [doubt for check in CHECKS if (doubt := check(attempt, seen, tolerance))])
