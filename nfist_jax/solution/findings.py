"""What was measured and doubted when an answer was judged.

It is kept as arrays of fixed shapes, so that it passes through `jit` and into a file.
"""

from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Scalar
from nfist_jax.solution.doubts import Doubt, Kind

# Stored solutions depend on the shape of the table of doubts, and on the order of the kinds.
MOST_DOUBTS: Final = 4
MOST_DOUBT_FIGURES: Final = 4
DOUBT_KINDS: Final = list(Kind)


class Findings(NamedTuple):
    """The numbers behind a solution's verdict. One that was not measured is NaN.

    Attributes:
        is_exact: Whether the answer is in closed form.
        cost: The estimated cost.
        stderr: The standard error of that estimate.
        excess: The cost above the optimum, in the cost's units.
        gap: The relative excess that was compared with the tolerance.
        is_reliable: Whether the estimate of the gap can be trusted.
        doubts: A row for each doubt, with its kind's position in `DOUBT_KINDS`, counted from 1, and then its figures.
            The unused rows are zero, and come last.
    """

    is_exact: Bool[Array, ""]
    cost: Scalar
    stderr: Scalar
    excess: Scalar
    gap: Scalar
    is_reliable: Bool[Array, ""]
    doubts: Float[Array, "doubts 1+figures"]

    @property
    def is_gap_known(self) -> Bool[Array, ""]:
        """Whether the answer is exact, or its gap was measured reliably."""
        return self.is_exact | self.is_reliable


def unjudged_findings(is_exact: Any = np.False_) -> Findings:
    """Return the findings for an answer that was not judged, in NumPy's arrays. They hold no numbers and no doubts."""
    cost = stderr = excess = gap = np.float64(np.nan)
    is_reliable = np.False_
    no_doubts = np.zeros((MOST_DOUBTS, 1 + MOST_DOUBT_FIGURES))
    return Findings._make([is_exact, cost, stderr, excess, gap, is_reliable, no_doubts])


def doubt_table(doubts: Sequence[Doubt], xp: Any) -> Any:
    """Return the first `MOST_DOUBTS` doubts that hold, as the table `Findings.doubts`. `xp` is NumPy or `jax.numpy`."""
    rows = []
    for kind, figures, holds in doubts:
        padding = [0] * (MOST_DOUBT_FIGURES - len(figures))
        row = xp.array([DOUBT_KINDS.index(kind) + 1, *figures, *padding], float)
        rows.append(xp.where(holds, row, 0))
    table = xp.stack(rows + [xp.zeros(1 + MOST_DOUBT_FIGURES)] * MOST_DOUBTS)
    is_unused = table[:, 0] == 0
    return table[xp.argsort(is_unused, stable=True)[:MOST_DOUBTS]]


def recorded_doubts(findings: Findings) -> list[Doubt]:
    """Read the doubts back from findings that are on the host."""
    return [Doubt(DOUBT_KINDS[int(number) - 1], tuple(figures)) for number, *figures in findings.doubts if number]
