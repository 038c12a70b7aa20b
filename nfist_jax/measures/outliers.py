"""Gross outliers among points, such as codes for missing values."""

import numpy as np

from nfist_jax.base.tuning import RARE_FRACTION

# A row is an outlier when it lies this many times the bulk's whole range beyond the bulk. Heavy tails stay well within
# that, and a code for a missing value is usually much further out.
OUTLIER_RANGES = 50.0


def outlier_rows(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the indices of the rows that lie so far out, in some column, that they would swamp every moment."""
    used = np.flatnonzero(weights > 0)
    if len(used) < 20:
        return used[:0]
    sample = np.sort(points[used[:: max(1, len(used) // 5000)]], axis=0).astype(float)
    trim = max(1, int(RARE_FRACTION * len(sample)))
    low, high = sample[trim], sample[-1 - trim]
    # A column that is mostly one value, such as a gene's counts, has no bulk to judge by.
    has_bulk = sample[len(sample) // 4] < sample[3 * len(sample) // 4]
    margin = np.where(has_bulk, OUTLIER_RANGES * (high - low), np.inf)
    rows = np.flatnonzero(((points < low - margin) | (points > high + margin)).any(axis=1) & (weights > 0))
    are_rare = weights[rows].sum() <= 0.05 * weights.sum()
    return rows if are_rare else rows[:0]
