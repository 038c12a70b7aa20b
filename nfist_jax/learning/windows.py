"""Summarising a population by its moments within soft windows.

The windows r_k(x) are the responsibilities of a Gaussian mixture that was fitted to a snapshot. With z_k the point x
whitened by component k, a law has the moments

    S_k = E[r_k(x) [1, z_k] [1, z_k]^T],

which give it a mass, a mean and a covariance in each window. Equal laws have equal moments, however poor the mixture.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import COMPONENTS
from nfist_jax.measures import Mixture
from nfist_jax.pairing.block_mixtures import mixture_from_blocks
from nfist_jax.pairing.clouds import fit_mixtures
from nfist_jax.pairing.legs import padded_stream_count
from nfist_jax.pairing.samples import CloudSample

# Each window's matrix S_k is packed as its lower triangle.
WindowMoments = Float[Array, "windows moments"]


class SoftWindows(NamedTuple):
    """One or more sets of `k` windows. Each set comes from one mixture.

    `log_peaks` are the logs of the components' weighted densities at their means, up to a constant. A window that only
    pads its set has -1e30 there. `whitening_maps` take `[1, x]` to `[1, z]`.
    """

    log_peaks: Float[Any, "sets k"]
    whitening_maps: Float[Any, "sets k 1+d 1+d"]

    def features(self, x: Any) -> Float[Array, "windows moments n"]:
        """Return each point's contribution to the moments. The points `(n, d)` are NumPy's arrays or JAX's.

        Each set of windows gets an equal fraction of every point.
        """
        xp = namespace(x)
        set_count = len(self.log_peaks)
        z = self.whitening_maps[..., :1] + self.whitening_maps[..., 1:] @ x.T
        log_densities = self.log_peaks[..., None] - xp.sum(z**2, axis=2) / 2
        densities = xp.exp(log_densities - log_densities.max(axis=1, keepdims=True))
        responsibilities = (densities / densities.sum(axis=1, keepdims=True) / set_count).reshape(-1, 1, len(x))
        z = z.reshape(-1, *z.shape[2:])
        rows, columns = np.tril_indices(z.shape[1])
        return responsibilities * z[:, rows] * z[:, columns]


class SnapshotMoments(NamedTuple):
    """A snapshot's windows, and the moments that each of its two independent halves has in them."""

    windows: SoftWindows
    half_moments: Float[Any, "2 windows moments"]


def independent_halves(sample: CloudSample) -> list[CloudSample]:
    """Split a sample in two at random. With five distinct points or fewer, each half is the whole sample.

    A point that a weighted cloud repeats stays in one half, or the halves would not be independent.
    """
    _, point_ids = np.unique(sample.points, axis=0, return_inverse=True)
    distinct_count = point_ids.max() + 1
    if distinct_count > 5:
        half_of_point = np.random.default_rng(0).permutation(distinct_count)[point_ids.ravel()] % 2
        halves = [sample.points[half_of_point == half] for half in (0, 1)]
    else:
        halves = [sample.points, sample.points]
    return [CloudSample(points, sample.effective_size / 2, points.mean(axis=0)) for points in halves]


def _fit_mixture(sample: CloudSample, most_components: int) -> Mixture:
    (block_mixture,), layout = fit_mixtures([sample], most_components)
    return mixture_from_blocks(block_mixture, layout)


def _windows_of(mixture: Mixture, window_count: int) -> SoftWindows:
    """Return one set of windows, with one for each of the mixture's components, padded up to `window_count`."""
    components = np.minimum(np.arange(window_count), len(mixture.weights) - 1)
    is_padding = np.arange(window_count) != components
    # These take `[1, z]` to `[1, x]`.
    factors = np.zeros((window_count, mixture.dim + 1, mixture.dim + 1))
    factors[:, 0, 0] = 1
    factors[:, 1:, 0] = mixture.means[components]
    factors[:, 1:, 1:] = np.linalg.cholesky(mixture.covs)[components]
    log_peaks = np.log(mixture.weights[components]) - np.linalg.slogdet(factors)[1]
    return SoftWindows(np.where(is_padding, -1e30, log_peaks)[None], np.linalg.inv(factors)[None])


def _snapshot_moments(
    mixtures: Sequence[Mixture], samples: Sequence[CloudSample], window_count: int
) -> SnapshotMoments:
    """Make a set of windows from each mixture, and take the moments of the corresponding sample in it."""

    def half_moments(windows: SoftWindows, sample: CloudSample) -> list[Any]:
        halves = [half.points for half in independent_halves(sample)]
        scale = 2 / sum(map(len, halves)) / len(mixtures)
        batched_halves = [np.array_split(points, 1 + len(points) // 512) for points in halves]
        return [scale * sum(windows.features(batch).sum(axis=-1) for batch in batches) for batches in batched_halves]

    window_sets = [_windows_of(mixture, window_count) for mixture in mixtures]
    all_windows = SoftWindows(*map(np.concatenate, zip(*window_sets, strict=True)))
    return SnapshotMoments(all_windows, np.concatenate(list(map(half_moments, window_sets, samples)), axis=1))


def single_window_moments(samples: Sequence[CloudSample]) -> list[SnapshotMoments]:
    """Return each snapshot's moments in a single window, which are its mean and its covariance."""
    return [_snapshot_moments([_fit_mixture(sample, 1)], [sample], 1) for sample in samples]


def many_window_moments(samples: Sequence[CloudSample]) -> list[SnapshotMoments] | None:
    """Return each snapshot's moments in the windows of mixtures, or `None` if every one looks like one Gaussian.

    Each half of a snapshot is measured in the other half's windows, since its own would make it look too sharp.
    """
    halves = list(map(independent_halves, samples))
    mixtures = [[_fit_mixture(half, COMPONENTS // 2) for half in pair] for pair in halves]
    window_count = padded_stream_count(max(len(mixture.weights) for pair in mixtures for mixture in pair))
    if window_count == 1:
        return None
    return [
        _snapshot_moments(mixture_pair, half_pair[::-1], window_count)
        for mixture_pair, half_pair in zip(mixtures, halves, strict=True)
    ]
