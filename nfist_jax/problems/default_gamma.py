"""The noise of `Snapshots` that are given no `gamma`:

    gamma = 0.05 (mean variance within a snapshot, per axis) / (mean time between snapshots).

So from one snapshot to the next, the noise adds a tenth of the data's variance.
"""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np

from nfist_jax.base.arrays import as_float64, is_concrete, with_numpy_semantics
from nfist_jax.measures import Cloud, Measure

DEFAULT_GAMMA_FACTOR: Final = 0.05


def default_gamma(laws: Sequence[Measure], horizon: Any, *, has_growth: bool) -> Any:
    """Return the default noise. With growth it takes the variance within a lineage, and not that of a whole law."""
    variances = map(_lineage_variance if has_growth else _mean_axis_variance, laws)
    return DEFAULT_GAMMA_FACTOR * sum(variances) / len(laws) * (len(laws) - 1) / (abs(horizon) + 1e-30)


def _lineage_variance(law: Measure) -> Any:
    """Return the variance that a cloud's closest tenth of pairs suggests. Noise as wide as it would mix lineages."""
    from scipy.spatial.distance import pdist  # Only tasks with growth should wait for this import.

    if not (isinstance(law, Cloud) and is_concrete(law)):
        return _mean_axis_variance(law)
    points = as_float64(law.points)[:: 1 + len(law.points) // 400]
    squared_distances = pdist(points, "sqeuclidean")
    if not squared_distances.any():
        return _mean_axis_variance(law)
    return np.quantile(squared_distances[squared_distances > 0], 0.1) / (2 * law.dim)


@with_numpy_semantics
def _mean_axis_variance(law: Measure) -> Any:
    if isinstance(law, Cloud) and is_concrete(law):
        points, weights = as_float64(law.points), as_float64(law.weights)
        return np.average((points - np.average(points, 0, weights)) ** 2, 0, weights).mean()
    return (law.moments().axis_std() ** 2).mean()
