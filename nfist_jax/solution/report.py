"""The text of `Solution.report`."""

from collections.abc import Iterator
from typing import Final

import numpy as np

from nfist_jax.solution.doubts import describe_doubt
from nfist_jax.solution.findings import Findings, recorded_doubts

METHOD_DESCRIPTIONS: Final = {"operator": "one pass of an operator", "streams": "streams", "flow": "a coupling flow"}


def _verdict_text(findings: Findings, converged: bool) -> str:
    if not converged:
        return "not converged"
    return "converged and checked" if findings.is_gap_known else "converged, but not checked"


def _measured_rows(findings: Findings) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for the cost and for the gap, if they are known."""
    if np.isfinite(findings.cost):
        yield "cost", f"{findings.cost:.5g} +- {findings.stderr:.2g}"
    if findings.is_exact:
        yield "gap", "none, since the answer is in closed form"
    elif np.isfinite(findings.gap):
        yield "gap", f"{findings.excess:.2g}, judged as {findings.gap:.2%}"


def _unchecked_texts(findings: Findings) -> Iterator[str]:
    """Yield each thing that the verdict does not cover."""
    if findings.is_exact:
        return
    if np.isnan(findings.cost):
        yield "its gap: none is on record. Call gap(key), or give solve a tolerance"
    elif np.isnan(findings.gap):
        yield "its gap, which needs noise, standard dynamics, no growth and no very stiff drift"
    elif not findings.is_reliable:
        yield "whether its gap reads low: few paths were effective, or their steps were too long. Try gap(key, 32768)"
    yield "any better route or reward that the search did not reach, and that no path takes"


def _unrecorded_doubt(method: str, in_range: bool) -> str:
    """Explain an answer that has not converged, although it has no doubt on record."""
    if method != "operator":
        return "it was not judged good, and no reason is on record; solve it again, outside jit, vmap and grad"
    if in_range:
        return "the operator failed its check after training; train it for longer"
    return "the task is invalid, or out of the operator's range; solve it outside jit, vmap and grad"


def format_report(findings: Findings, method: str, *, steps: int, converged: bool, in_range: bool) -> str:
    """Return the report of a solution, from findings that are on the host."""
    doubts = [describe_doubt(doubt, steps) for doubt in recorded_doubts(findings)]
    if not doubts and not converged:
        doubts = [_unrecorded_doubt(method, in_range)]
    after_steps = f", after {steps} steps" if steps else ""
    rows = [
        ("method", METHOD_DESCRIPTIONS[method] + after_steps),
        ("verdict", _verdict_text(findings, converged)),
        *_measured_rows(findings),
        *(("not checked", text) for text in _unchecked_texts(findings)),
        *(("doubt", text) for text in doubts),
    ]
    return "\n".join(f"{label:<13}{text}" for label, text in rows)
