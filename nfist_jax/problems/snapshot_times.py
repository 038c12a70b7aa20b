"""The times of `Snapshots`. Those that float32 would round too much are counted from an epoch, kept in float64."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Times, as_float64, is_concrete
from nfist_jax.base.inputs import as_array
from nfist_jax.base.time_labels import parse_time_among, parse_times

# Times are counted from the first if float32 would round them by more than this fraction of their shortest interval.
# An epoch loses no accuracy, so the limit is low. But it is static, so each new one compiles again.
ROUNDING_WITHOUT_EPOCH = 1e-4
# A drift is given the user's own times, which no epoch can help. So one that reads them is refused beyond this
# fraction, where the rounding is no longer small beside a time step.
MOST_DRIFT_TIME_ROUNDING = 3e-3


def time_rounding(times: np.ndarray, dtype: Any) -> tuple[Any, Any]:
    """Return by how much `dtype` may round these times, and the shortest interval between them."""
    return np.spacing(np.abs(times).max().astype(dtype)), np.diff(times).min()


def split_epoch(times: Any) -> tuple[float, Times]:
    """Return an epoch, which is zero unless float32 needs another, and the snapshots' times counted from it."""
    if not is_concrete(times) or isinstance(times, jax.Array) or np.ndim(times) != 1 or len(times) < 2:
        return 0.0, as_array(times, "times")
    exact = parse_times(list(times))
    rounding, interval = time_rounding(exact, np.float32)
    needs_epoch = rounding > ROUNDING_WITHOUT_EPOCH * interval and np.isfinite(exact).all()
    epoch = float(exact[0]) if needs_epoch else 0.0
    return epoch, as_array(exact - epoch, "times")


def times_since_epoch(value: Any, name: str, epoch: float, stops: Times) -> Array:
    """Return a user's numbers, labels or dates, counted from the `epoch` as the task's `stops` are."""
    if not is_concrete(value):
        return as_array(value, name) - epoch
    has_labels = np.asarray(value).dtype.kind in "USOMm"
    if has_labels:
        known_times = epoch + as_float64(stops) if is_concrete(stops) else np.array([-np.inf, np.inf])
        value = np.reshape([parse_time_among(label, known_times) for label in np.ravel(value)], np.shape(value))
    return as_array(as_float64(value) - epoch if epoch else value, name)
