"""Gaussian mixtures for clouds, in the blocks of a layout.

A cloud can be fitted by itself. Between two clouds, one mixture is fitted to pairs of points from their entropic plan,
which cuts each cloud by where its points go. Only the dense block's axes get the mixture.

Each estimate S of a covariance is shrunk towards a simpler one T, as Ledoit and Wolf do:

    C = S + r (T - S),    where r is the fraction of |S - T|^2 that sampling noise explains.
"""

from collections.abc import Sequence

import numpy as np

from nfist_jax.base.tuning import COMPONENTS, LONE_AXES
from nfist_jax.measures.clusters import CLUSTER_VARIANCE_FLOOR, cluster_responsibilities
from nfist_jax.measures.em import m_step, shrink_covariances
from nfist_jax.measures.islands import island_labels, split_by_island
from nfist_jax.pairing.block_layout import BlockLayout
from nfist_jax.pairing.block_mixtures import BlockMixture, mixture_from_blocks
from nfist_jax.pairing.cloud_axes import SHARED_DENSE_AXES, cloud_layout
from nfist_jax.pairing.legs import Leg
from nfist_jax.pairing.point_pairs import balancing_weights, draw_point_pairs
from nfist_jax.pairing.samples import CloudSample, sample_covariance
from nfist_jax.streams.bridges import Gaussians

# The nats that each parameter of a mixture must gain. It is a little over Akaike's 1, below which components would fit
# sampling noise. Much more would smooth real structure away.
CLOUD_PARAMETER_PENALTY = 1.2


def _shrunk_towards_sphere(cov: np.ndarray, count: float) -> np.ndarray:
    """Move the covariance of `count` points towards a sphere, as far as sampling noise explains."""
    variances = np.diag(cov)
    # Axes of unlike units are not pooled, since even a trace of a wide one would swamp a thin one.
    have_like_units = np.ptp(np.log(variances)) < 3
    target = np.eye(len(cov)) * variances.mean() if have_like_units else np.diag(variances)
    (shrunk,), _ = shrink_covariances(cov[None], target[None], np.array([count]))
    return shrunk * count / (count - 1) + CLUSTER_VARIANCE_FLOOR * np.diag(variances)


def _block_mixture(
    points: np.ndarray, responsibilities: np.ndarray, sample: CloudSample, layout: BlockLayout
) -> BlockMixture:
    """Return a Gaussian for each row of responsibilities, shifted so that the mixture has the cloud's own mean.

    The `points` are in the layout's axes.
    """
    rank, mean = layout.rank, layout.rotate(sample.mean)
    fit = m_step(points[:, :rank], responsibilities)
    counts = sample.effective_size * fit.weights
    floor = CLUSTER_VARIANCE_FLOOR * np.diag(points[:, :rank].var(axis=0) + 1e-30)
    pooled = _shrunk_towards_sphere(np.tensordot(fit.weights, fit.covs, 1) + floor, sample.effective_size)[None]
    if len(counts) == 1:
        covs = pooled
    else:
        relative_variances = np.trace(np.linalg.solve(pooled, fit.covs), axis1=1, axis2=2) / rank
        targets = np.maximum(relative_variances, 1 / (1 + counts))[:, None, None] * pooled
        covs = shrink_covariances(fit.covs, targets, counts)[0] + pooled / (1 + counts[:, None, None]) ** 1.5
    dense = Gaussians((fit.means - fit.overall_mean + mean[:rank])[:, None], covs[:, None])
    if rank == len(mean):
        return BlockMixture(fit.weights, (dense,))

    shared_cov = sample_covariance(layout.rotate(sample.points)[:, rank:])
    shared_floor = CLUSTER_VARIANCE_FLOOR**2 * np.trace(pooled[0]) * np.eye(len(shared_cov))
    shared_cov = _shrunk_towards_sphere(shared_cov + shared_floor, sample.effective_size)
    if layout.is_diagonal:
        shared = Gaussians(mean[None, rank:, None], np.diag(shared_cov)[None, :, None, None])
    else:
        shared = Gaussians(mean[None, None, rank:], shared_cov[None, None])
    return BlockMixture(fit.weights, (dense, shared))


def _widened(
    mixture: BlockMixture, points: np.ndarray, responsibilities: np.ndarray, count: float
) -> tuple[BlockMixture, float]:
    """Give each component its own mean and covariance on every axis, shrunk towards those that it has in `mixture`.

    Also return the fraction of the covariances' difference that is sampling noise.
    """
    prior, fit = mixture_from_blocks(mixture, BlockLayout(None, 0)), m_step(points, responsibilities)
    counts = count * fit.weights
    covs, intensities = shrink_covariances(fit.covs, prior.covs, counts)
    covs += np.maximum((1 + counts) ** -1.5, 1e-3)[:, None, None] * prior.covs

    # The means get James and Stein's shrinkage.
    offsets = fit.means - fit.overall_mean + prior.overall_mean - prior.means
    squares = np.einsum("kd,kd->k", offsets, np.linalg.solve(prior.covs, offsets[..., None])[..., 0])
    means = prior.means + offsets * np.clip(1 - points.shape[1] / (counts * squares + 1e-30), 0, 1)[:, None]
    return BlockMixture(fit.weights, (Gaussians(means[:, None], covs[:, None]),)), fit.weights @ intensities


def _block_mixtures(
    points: Sequence[np.ndarray],
    responsibilities: Sequence[np.ndarray],
    samples: Sequence[CloudSample],
    layout: BlockLayout,
) -> tuple[list[BlockMixture], BlockLayout]:
    """Return each cloud's mixture, and their layout: one dense block if the data show more than `layout` can hold."""
    mixtures = [_block_mixture(*cloud, layout) for cloud in zip(points, responsibilities, samples, strict=True)]
    dim, are_gaussians = len(samples[0].mean), max(map(len, responsibilities)) == 1
    if layout.rank == dim or dim > (SHARED_DENSE_AXES if are_gaussians else LONE_AXES):
        return mixtures, layout
    widened = list(map(_widened, mixtures, points, responsibilities, [sample.effective_size for sample in samples]))
    if min(noise_fraction for _, noise_fraction in widened) > 0.5:
        return mixtures, layout
    return [mixture for mixture, _ in widened], layout._replace(rank=dim)


def _responsibilities(ends: Sequence[np.ndarray], count: float, most: int) -> np.ndarray:
    """Cluster points, or pairs of points if there are two `ends`. No component spans two islands at either end."""
    points = np.hstack(ends)
    responsibilities = cluster_responsibilities(points, count, most, CLOUD_PARAMETER_PENALTY)
    islands = [island_labels(end, responsibilities, count) for end in ends]
    joint_islands = np.unique(islands, axis=1, return_inverse=True)[1].ravel()

    def refit(is_on_island: np.ndarray) -> np.ndarray:
        fraction = is_on_island.mean()
        if fraction * count < 2 * (points.shape[1] + 4):
            return np.ones((1, is_on_island.sum()))
        most_here = 2 + int(fraction * most)
        return cluster_responsibilities(points[is_on_island], fraction * count, most_here, CLOUD_PARAMETER_PENALTY)

    return split_by_island(responsibilities, joint_islands, refit)


def fit_mixtures(samples: Sequence[CloudSample], most: int = COMPONENTS) -> tuple[list[BlockMixture], BlockLayout]:
    """Fit a mixture of about `most` components at most to each sample by itself, all in one layout."""
    layout = cloud_layout(samples)
    points = [layout.rotate(sample.points) for sample in samples]
    responsibilities = [
        _responsibilities([x[:, : layout.rank]], sample.effective_size, most)
        for x, sample in zip(points, samples, strict=True)
    ]
    return _block_mixtures(points, responsibilities, samples, layout)


def fit_joint_mixture(samples: Sequence[CloudSample], noise: float) -> tuple[Leg, BlockLayout]:
    """Fit one mixture to pairs of points from two samples. Each of its components is a stream between them."""
    layout = cloud_layout(samples)
    points = [layout.rotate(sample.points) for sample in samples]
    indices = draw_point_pairs(points[0][:, : layout.rank], points[1][:, : layout.rank], noise)
    dense_ends = [x[index, : layout.rank] for x, index in zip(points, indices, strict=True)]
    count = min(sample.effective_size for sample in samples)
    responsibilities = _responsibilities(dense_ends, count, 2 * COMPONENTS) * balancing_weights(indices)
    ends = [x[index] for x, index in zip(points, indices, strict=True)]
    (start, end), layout = _block_mixtures(ends, [responsibilities] * 2, samples, layout)
    return Leg(start.weights, start.blocks, end.blocks), layout
