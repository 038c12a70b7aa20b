"""The axes along which clouds have more structure than Gaussian noise. Only these need a mixture.

For n points in d dimensions, a principal axis has structure if its variance is beyond the Marchenko–Pastur edge,

    s^2 (1 + sqrt(d / n))^2,

with a margin, where s^2 is the median variance. A standardised column z has structure if its characteristic function
differs from a Gaussian's by more than sampling explains: |mean of exp(i w z) - exp(-w^2 / 2)|^2 > 14 / n, at w = 2.5.
"""

from collections.abc import Sequence

import numpy as np

from nfist_jax.base.tuning import CHEAP_AXES, DENSE_AXES
from nfist_jax.pairing.block_layout import BlockLayout, complete_basis, extend_basis
from nfist_jax.pairing.samples import CloudSample, sample_covariance

# Up to this dimension, a covariance that all streams share may be full. Above it that is diagonal, since the work of a
# full one grows as the cube of the dimension.
SHARED_DENSE_AXES = 256


def _structured_directions(sample: CloudSample) -> list[tuple[float, np.ndarray]]:
    """Return the leading principal axes and the non-Gaussian columns, each after a variance that ranks it."""
    points, count = sample.points, sample.effective_size
    variances, axes = np.linalg.eigh(sample_covariance(points))
    aspect_ratio = len(variances) / count
    edge = np.median(variances) * (1 + np.sqrt(aspect_ratio)) ** 2 * (1.1 + aspect_ratio)
    leading_variances, leading_axes = variances[variances > edge], axes[:, variances > edge].T

    z = ((points[:4000] - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)).astype(np.float32)
    departures = (np.cos(2.5 * z).mean(axis=0) - np.exp(-3.125)) ** 2 + np.sin(2.5 * z).mean(axis=0) ** 2
    # A column that the leading axes mostly explain takes its shape from them.
    column_variances = points.var(axis=0)
    is_explained = leading_variances @ leading_axes**2 > 0.25 * column_variances
    columns = np.flatnonzero((departures > 14 / min(count, len(z))) & ~is_explained)
    column_scores = departures[columns] * 10 * column_variances[columns]
    return [
        *zip(leading_variances, leading_axes, strict=True),
        *zip(column_scores, np.eye(len(variances))[columns], strict=True),
    ]


def cloud_layout(samples: Sequence[CloudSample]) -> BlockLayout:
    """Return a layout whose dense block holds the structure of all the samples, or else their widest axis."""
    dim = len(samples[0].mean)
    if dim <= CHEAP_AXES:
        return BlockLayout(None, dim)
    structured = [axis * np.sqrt(variance) for sample in samples for variance, axis in _structured_directions(sample)]
    pooled = np.sum([sample_covariance(sample.points) for sample in samples], axis=0)
    candidates = np.array(structured) if structured else np.linalg.eigh(pooled)[1].T[-1:]
    threshold = 0.3 * np.linalg.norm(candidates, axis=1).min()
    rows = extend_basis(np.zeros((0, dim)), candidates, threshold)[:DENSE_AXES]
    if len(rows) == dim:
        return BlockLayout(None, dim)
    return BlockLayout(complete_basis(rows, pooled), len(rows), is_diagonal=dim > SHARED_DENSE_AXES)
