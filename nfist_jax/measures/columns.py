"""The columns of a table of points: their names, and the rows that do not belong in them."""

import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

# A row is a stray when it lies this many times the bulk's whole range beyond the bulk. Heavy tails stay well within it.
STRAY_RANGES = 50
# The bulk leaves out this share of the rows at each side, and at least one.
TRIMMED = 0.01


def plain(name: str) -> str:
    """A name without its case and spaces."""
    return "".join(unicodedata.normalize("NFKC", name).split()).casefold()


def column_names(table: Any) -> tuple[str, ...]:
    """Those of a data frame or an AnnData, unless they only number the columns."""
    names = list(getattr(table, "var_names", getattr(table, "columns", ())))
    return () if names == list(range(len(names))) else tuple(map(str, names))


def matched(names: Sequence[str], wanted: Sequence[str], owner: str) -> list[int] | None:
    """The order that turns `names` into `wanted`, or `None` if the columns stay as they are."""
    ours, theirs = ([plain(name) for name in each] for each in (names, wanted))
    if not ours or not theirs or ours == theirs or len(ours) != len(theirs):
        return None
    if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        return [ours.index(name) for name in theirs]
    if set(ours) & set(theirs):
        raise ValueError(
            f"{owner} has the columns {list(names)!s:.200} but the first cloud has {list(wanted)!s:.200}, which match "
            "only in part; give both the same columns"
        )
    if len(ours) > 1:
        pairs = ", ".join(f"{name!r} with {other!r}" for name, other in list(zip(names, wanted, strict=True))[:8])
        warnings.warn(f"{owner} names its columns otherwise, so they are paired by position: {pairs}", stacklevel=2)
    return None


def stray_rows(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rows that lie so far out, in some column, that they would swamp every moment."""
    used = np.flatnonzero(weights > 0)
    if len(used) < 20:
        return used[:0]
    sample = np.sort(points[used[:: max(1, len(used) // 5000)]], axis=0).astype(float)
    trim = max(1, int(TRIMMED * len(sample)))
    low, high = sample[trim], sample[-1 - trim]
    # A column that is mostly one value, such as a gene's counts, has no bulk to judge by.
    reach = np.where(sample[len(sample) // 4] < sample[3 * len(sample) // 4], STRAY_RANGES * (high - low), np.inf)
    rows = np.flatnonzero(((points < low - reach) | (points > high + reach)).any(axis=1) & (weights > 0))
    return rows if weights[rows].sum() <= 0.05 * weights.sum() else rows[:0]
