"""What judging an answer found, as arrays of fixed shapes that pass through `jit` and into a file; and its report."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Scalar
from nfist_jax.solution.doubts import Doubt, Kind, in_words

MOST_DOUBTS, MOST_FIGURES = 4, 4
KINDS = list(Kind)
METHODS = {"operator": "one pass of an operator", "streams": "streams", "flow": "a coupling flow"}


class Findings(NamedTuple):
    """What was not measured is NaN. `gap` is the share that was held to the tolerance.

    Each row of `doubts` has a kind's place in `KINDS`, counted from 1, and then its figures. Zero is no doubt.
    """

    is_exact: Bool[Array, ""]
    cost: Scalar
    stderr: Scalar
    excess: Scalar
    gap: Scalar
    is_reliable: Bool[Array, ""]
    doubts: Float[Array, "doubts 1+figures"]


def unjudged(is_exact: Any = np.False_) -> Findings:
    unknown: Any = np.float64(np.nan)
    return Findings._make([is_exact, *[unknown] * 4, np.False_, np.zeros((MOST_DOUBTS, 1 + MOST_FIGURES))])


def listed(doubts: Sequence[Doubt], xp: Any) -> Any:
    """The first of those that hold, as the rows of `Findings.doubts`."""
    rows = [xp.zeros(1 + MOST_FIGURES)] * MOST_DOUBTS
    for kind, figures, holds in reversed(doubts):
        numbers = xp.array([KINDS.index(kind) + 1, *figures, *[0] * (MOST_FIGURES - len(figures))], float)
        rows.insert(0, xp.where(holds, numbers, 0))
    table = xp.stack(rows)
    return table[xp.argsort(table[:, 0] == 0, stable=True)[:MOST_DOUBTS]]


def _measured(found: Findings) -> Iterator[tuple[str, str]]:
    if np.isfinite(found.cost):
        yield "cost", f"{found.cost:.5g} +- {found.stderr:.2g}"
    if found.is_exact:
        yield "gap", "none, since the answer is in closed form"
    elif np.isfinite(found.gap):
        yield "gap", f"{found.excess:.2g}, judged as {found.gap:.2%}"


def _unchecked(found: Findings) -> Iterator[str]:
    if found.is_exact:
        return
    if np.isnan(found.cost):
        yield "its gap: none is on record. Call gap(key), or give solve a tolerance"
    elif np.isnan(found.gap):
        yield "its gap, which needs noise, no growth and no very stiff pull"
    elif not found.is_reliable:
        yield "whether its gap reads low: few paths were effective, or their steps were too long. Try gap(key, 32768)"
    yield "any better route or reward that the search did not reach, and that no path takes"


def _doubts(solution: Any) -> Iterator[str]:
    rows = [row for row in solution._findings.doubts if row[0]]
    for place, *figures in rows:
        yield in_words(Doubt(KINDS[int(place) - 1], tuple(figures)), int(solution.steps))
    if rows or solution.converged:
        return
    if solution.method != "operator":
        yield "it was not judged good, and no reason is on record; solve it again, outside jit, vmap and grad"
    elif solution.in_range:
        yield "the operator failed its check after training; train it for longer"
    else:
        yield "the task is invalid, or out of the operator's range; solve it outside jit, vmap and grad"


def report_of(solution: Any) -> str:
    """Of a solution whose flags and findings are on the host."""
    steps = f", after {solution.steps} steps" if solution.steps else ""
    verdict = "converged and checked" if solution.checked else "converged, but not checked"
    rows = [
        ("method", METHODS[solution.method] + steps),
        ("verdict", verdict if solution.converged else "not converged"),
        *_measured(solution._findings),
        *(("not checked", text) for text in _unchecked(solution._findings)),
        *(("doubt", text) for text in _doubts(solution)),
    ]
    return "\n".join(f"{label:<13}{text}" for label, text in rows)
