"""The gamma of `Snapshots` that are given none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nfist_jax.base.arrays import as_float64, is_concrete, with_numpy_semantics
from nfist_jax.measures import Cloud, Measure

# The noise adds twice this share of the data's variance from one snapshot to the next.
NOISE_SHARE = 0.05


def usual_gamma(laws: Sequence[Measure], horizon: Any, *, grows: bool) -> Any:
    variances = map(_lineage_variance if grows else _variance, laws)
    return NOISE_SHARE * sum(variances) / len(laws) * (len(laws) - 1) / (abs(horizon) + 1e-30)


def _lineage_variance(law: Measure) -> Any:
    """That among the closest tenth of a cloud's pairs. Noise as wide as the whole cloud would mix its lineages."""
    from scipy.spatial.distance import pdist  # Only tasks with growth should wait for it.

    if not (isinstance(law, Cloud) and is_concrete(law)):
        return _variance(law)
    points = as_float64(law.points)[:: 1 + len(law.points) // 400]
    squares = pdist(points, "sqeuclidean")
    return np.quantile(squares[squares > 0], 0.1) / (2 * law.dim) if squares.any() else _variance(law)


@with_numpy_semantics
def _variance(law: Measure) -> Any:
    if isinstance(law, Cloud) and is_concrete(law):
        points, weights = as_float64(law.points), as_float64(law.weights)
        return np.average((points - np.average(points, 0, weights)) ** 2, 0, weights).mean()
    return (law.moments().axis_std() ** 2).mean()
