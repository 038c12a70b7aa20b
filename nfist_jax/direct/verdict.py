"""The verdict on an answer, which is its evidence and its doubts, and the solution that keeps both."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import on_device
from nfist_jax.base.tracing import is_tracing
from nfist_jax.direct.checks import CHECKS
from nfist_jax.direct.evidence import USUAL_FILTER_COST, Evidence, gather_evidence
from nfist_jax.direct.method import Attempt
from nfist_jax.solution.doubts import Doubt
from nfist_jax.solution.findings import Findings, doubt_table, unjudged_findings
from nfist_jax.solution.solution import Solution


class Verdict(NamedTuple):
    """An attempt that has been judged. The properties and `beats` read numbers, so they cannot be traced.

    Attributes:
        attempt: The answer.
        evidence: What was measured of it, or `None` for an exact answer, which needs no checks.
        doubts: The attempt's own doubt and those of all checks that apply, whether or not they hold.
    """

    attempt: Attempt
    evidence: Evidence | None
    doubts: list[Doubt]

    @property
    def doubt(self) -> Doubt | None:
        """The first doubt that holds, or `None` if the answer has converged."""
        return next((doubt for doubt in self.doubts if doubt.holds), None)

    @property
    def gap(self) -> float:
        """The gap in the units of the tolerance."""
        return 0.0 if self.evidence is None else float(self.evidence.judged_gap)

    @property
    def usual_filter_cost(self) -> float:
        """The part of the gap that solids would add to any answer: by the filter, or with momentum by a margin."""
        if self.attempt.navigation is not None and self.attempt.task.order == 2:
            return USUAL_FILTER_COST
        if self.evidence is None:
            return 0.0
        return min(self.evidence.filter_effect.cost / self.evidence.cost_scale, USUAL_FILTER_COST)

    def beats(self, other: "Verdict") -> bool:
        """Return whether this answer is better than the other.

        The gap decides in a game, and where the costs agree within their noise. Otherwise the cost with the filter's
        addition decides, and any rise in its noise counts against this answer.
        """
        assert self.evidence is not None and other.evidence is not None
        new_cost, old_cost = (each.cost.total + each.filter_effect.cost for each in (self.evidence, other.evidence))
        new_stderr, old_stderr = self.evidence.cost.stderr, other.evidence.cost.stderr
        is_within_noise = abs(new_cost - old_cost) < 2 * min(new_stderr, old_stderr)
        # The comparisons are negated so that this answer wins against a NaN.
        if self.attempt.task.is_selfish or (is_within_noise and np.isfinite(self.gap + other.gap)):
            return not self.gap >= other.gap
        cautious_cost = new_cost + 2 * np.maximum(new_stderr - old_stderr, 0)
        return bool(not cautious_cost >= old_cost and np.isfinite(new_cost))


def judge(attempt: Attempt, key: PRNGKeyArray, tolerance: float | None) -> Verdict:
    """Measure an attempt, and run all of `CHECKS` on it. It can be traced."""
    doubts = [] if attempt.doubt is None else [attempt.doubt]
    if attempt.is_exact:
        return Verdict(attempt, None, doubts)
    evidence = gather_evidence(attempt, key, tolerance)
    for check in CHECKS:
        doubt = check(attempt, evidence, tolerance)
        if doubt is not None:
            doubts.append(doubt)
    return Verdict(attempt, evidence, doubts)


def findings_of(verdict: Verdict) -> Findings:
    """Return the verdict as arrays of fixed shapes, which a solution can carry through `jit` and into a file."""
    evidence = verdict.evidence
    doubts = doubt_table(verdict.doubts, jnp if is_tracing(evidence) else np)
    if evidence is None:
        return unjudged_findings(np.True_)._replace(doubts=doubts)
    is_exact, cost, gap = np.False_, evidence.cost, evidence.gap
    return Findings._make([is_exact, cost.total, cost.stderr, gap.excess, evidence.judged_gap, gap.reliable, doubts])


def has_no_doubt(findings: Findings) -> Any:
    """Return whether no doubt holds. Those that do come first in the findings, so the first row tells."""
    return findings.doubts[0, 0] == 0


def solution_of(verdict: Verdict, *, in_range: bool = False) -> Solution:
    """Return the `Solution` that the user gets. `in_range` says that it started from an operator's answer in range."""
    attempt, findings = verdict.attempt, findings_of(verdict)
    method: Literal["operator", "flow", "streams"] = "operator" if in_range and not attempt.steps else attempt.flow.kind
    envelope = np.zeros(()) if method == "streams" else None
    arrays: Any = np.bool_(in_range), np.int32(attempt.steps), has_no_doubt(findings), findings, envelope
    is_in_range, steps, converged, findings, device_envelope = on_device(arrays)
    return Solution(
        attempt.task, attempt.flow, is_in_range, steps, converged, findings, method, attempt.navigation, device_envelope
    )
