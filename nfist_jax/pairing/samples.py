"""A cloud as equally weighted points, by systematic resampling.

Points of weights w_i are worth (sum w_i)^2 / sum w_i^2 independent ones, which is Kish's effective sample size.
"""

from typing import NamedTuple

import numpy as np

from nfist_jax.base.arrays import as_float64
from nfist_jax.measures import Cloud
from nfist_jax.measures.islands import SUMMARY_CELLS

# A larger cloud is thinned to this many points, which bounds the time of every later pass. With far fewer, a rare kind
# of point would be lost. The mean still comes from all of them.
MOST_SAMPLE_POINTS = 24_000


class CloudSample(NamedTuple):
    """Equally weighted points in random order, their effective sample size, and the mean of the whole cloud."""

    points: np.ndarray
    effective_size: float
    mean: np.ndarray


def sample_covariance(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(points.T))


def pairwise_squared_distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return those between the rows of `x` and of `y`. They are in float32, so the points should be centred."""
    x, y = x.astype(np.float32), y.astype(np.float32)
    return np.sum(x**2, axis=1)[:, None] - 2 * x @ y.T + np.sum(y**2, axis=1)


def nearest_landmarks(points: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """Return the index of the landmark that is nearest to each point."""
    batches, centre = np.array_split(points, 1 + len(points) // 2000), landmarks.mean(axis=0)
    nearest = [pairwise_squared_distances(batch - centre, landmarks - centre).argmin(axis=1) for batch in batches]
    return np.concatenate(nearest)


def _systematic_indices(weights: np.ndarray, count: int) -> np.ndarray:
    """Return `count` indices, each as often as its weight asks, give or take one."""
    edges = np.cumsum(weights, dtype=float)
    return np.searchsorted(edges, (np.arange(count) + 0.5) / count * edges[-1]).clip(max=len(edges) - 1)


def resample_cloud(cloud: Cloud) -> CloudSample:
    """Resample a cloud. Its points are sorted first, so that their order changes nothing."""
    points, weights = np.asarray(cloud.points), as_float64(cloud.weights)
    rows = np.flatnonzero(weights > 0)
    generic_direction = np.cos(1 + 2.4 * np.arange(cloud.dim))
    rows = rows[np.argsort(points[rows] @ generic_direction, kind="stable")]
    if len(rows) > MOST_SAMPLE_POINTS:
        # Thinned cell by cell, each kind of point keeps its fraction of the cloud.
        cells = nearest_landmarks(points[rows], points[rows[:: len(rows) // SUMMARY_CELLS]])
        rows = rows[np.argsort(cells, kind="stable")]

    has_equal_weights = np.ptp(weights[rows]) == 0
    count = min(len(rows) if has_equal_weights else 4 * len(rows), MOST_SAMPLE_POINTS)
    chosen = np.random.default_rng(0).permutation(rows[_systematic_indices(weights[rows], count)])
    effective_size = weights.sum() ** 2 / np.sum(weights**2)
    mean = np.einsum("n,nd->d", weights / weights.sum(), points)
    return CloudSample(as_float64(points[chosen]), min(effective_size, count), mean)
