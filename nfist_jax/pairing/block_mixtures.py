"""A Gaussian mixture in the blocks of a `BlockLayout`, which is the form in which components are cut and paired."""

from typing import Any, NamedTuple

import numpy as np

from nfist_jax.measures import Mixture
from nfist_jax.measures.mixture import unchecked_mixture
from nfist_jax.pairing.block_layout import BlockLayout
from nfist_jax.streams.bridges import Gaussians, optimal_bridges


class BlockMixture(NamedTuple):
    """A law's components, block by block. If they are pieces, `parents` says which component each was cut from."""

    weights: np.ndarray
    blocks: tuple[Gaussians, ...]
    parents: np.ndarray | None = None


def select_components(blocks: tuple[Gaussians, ...], index: Any) -> tuple[Gaussians, ...]:
    """Return the blocks with only the components `index` in the first. All components share the other blocks."""
    return Gaussians(*(leaf[index] for leaf in blocks[0])), *blocks[1:]


def every_pair(starts: Gaussians, ends: Gaussians) -> tuple[Gaussians, Gaussians]:
    """Return the start and the end of each pair of these Gaussians, in row-major order."""
    rows, columns = np.indices((len(starts.means), len(ends.means))).reshape(2, -1)
    return select_components((starts,), rows)[0], select_components((ends,), columns)[0]


def pair_costs(start: BlockMixture, end: BlockMixture, noise: float) -> np.ndarray:
    """Return the cost of each pair's bridge in the first block. Taking a row at a time bounds the memory."""
    rows = (select_components(start.blocks, [row])[0] for row in range(len(start.weights)))
    return np.stack([optimal_bridges(row, end.blocks[0], noise).costs(noise) for row in rows])


def mixture_from_blocks(mixture: BlockMixture, layout: BlockLayout) -> Mixture:
    """Return the same law with full covariances, in the task's own axes."""
    count, rank = len(mixture.weights), mixture.blocks[0].means.shape[2]
    flat_means = [block.means.reshape(len(block.means), -1) for block in mixture.blocks]
    means = np.hstack([np.broadcast_to(each, (count, each.shape[1])) for each in flat_means])
    covs = np.zeros((*means.shape, means.shape[1]))
    covs[:, :rank, :rank] = mixture.blocks[0].covs[:, 0]
    if len(mixture.blocks) > 1:
        (shared_covs,) = mixture.blocks[1].covs
        is_dense = len(shared_covs) == 1
        covs[:, rank:, rank:] = shared_covs[0] if is_dense else np.diag(shared_covs[:, 0, 0])
    if layout.basis is not None:
        means, covs = means @ layout.basis, layout.basis.T @ covs @ layout.basis
    return unchecked_mixture(mixture.weights, means, covs)
