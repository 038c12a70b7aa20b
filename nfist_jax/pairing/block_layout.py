"""Coordinates in which streams are cheap: a few axes on which they differ, and the rest as one shared Gaussian.

In an orthonormal basis Q, component k has a block-diagonal covariance, and only its first block is its own:

    Q m_k = (m_k', m''),    Q C_k Q^T = diag(C_k', C'').
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nfist_jax.base.tuning import FEW_AXES, ROUNDING
from nfist_jax.measures import Mixture
from nfist_jax.streams.bridges import Gaussians


class BlockLayout(NamedTuple):
    """The first `rank` rows of `basis` span a dense block. The other axes are a second block, dense or diagonal.

    Without a basis the axes are the task's own. A rank of 0 then gives each component its own diagonal covariance.
    """

    basis: np.ndarray | None
    rank: int
    is_diagonal: bool = True

    def rotate(self, rows: np.ndarray) -> np.ndarray:
        """Return the coordinates of these row vectors in the basis."""
        return rows if self.basis is None else rows @ self.basis.T

    def blocks(self, law: Mixture) -> tuple[Gaussians, ...]:
        """Return the components block by block. The second block, in which they all agree, keeps only one."""
        means, rank = self.rotate(law.means), self.rank
        if self.basis is None and rank == 0:
            return (Gaussians(means[..., None], law.variances[..., None, None]),)
        covs = law.covs if self.basis is None else self.basis @ law.covs @ self.basis.T
        dense = Gaussians(means[:, None, :rank], covs[:, None, :rank, :rank])
        if rank == means.shape[1]:
            return (dense,)
        shared_covs = covs[:, rank:, rank:]
        if self.is_diagonal:
            return dense, Gaussians(means[:1, rank:, None], np.diagonal(shared_covs[0])[None, :, None, None])
        return dense, Gaussians(means[:1, None, rank:], shared_covs[:1, None])


def extend_basis(rows: np.ndarray, candidates: np.ndarray, threshold: float) -> np.ndarray:
    """Add to orthonormal `rows` the directions in which the `candidates` leave their span by more than `threshold`."""
    _, singular_values, axes = np.linalg.svd(candidates - candidates @ rows.T @ rows, full_matrices=False)
    return np.vstack([rows, axes[singular_values > threshold]])


def complete_basis(rows: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis that starts with `rows`, and in whose other axes `cov` is diagonal."""
    complement = np.linalg.svd(rows)[2][len(rows) :] if len(rows) else np.eye(len(cov))
    return np.vstack([rows, np.linalg.eigh(complement @ cov @ complement.T)[1].T @ complement])


def _times_covs(rows: np.ndarray, law: Mixture) -> np.ndarray:
    """Return `rows @ C` for each component's covariance `C`."""
    return rows * law.variances[:, None] if law.cov is None else rows @ law.cov


def _invariant_span(laws: Sequence[Mixture], directions: np.ndarray | None) -> np.ndarray:
    """Return orthonormal rows that span the `directions` and all in which the components of a law differ.

    The span grows, as a Krylov subspace does, until the covariances map it into itself or it has over 32 axes.
    """
    dim, scale = laws[0].means.shape[1], np.sqrt(max(law.variances.max() for law in laws))
    needed = [(law.means - law.overall_mean) / scale for law in laws]
    if directions is not None:
        needed.append(directions)
    # Random vectors find the range of each difference between covariances, without the whole matrix.
    random_rows = np.random.default_rng(0).normal(size=(min(dim, 34), dim)) / np.sqrt(dim)
    for law in laws:
        images = _times_covs(random_rows, law)
        needed.append((images - images[:1]).reshape(-1, dim) / scale**2)

    rows, previous_rank = extend_basis(np.zeros((0, dim)), np.vstack(needed), 10 * ROUNDING), -1
    while previous_rank < len(rows) < min(dim, 33):
        images = np.vstack([_times_covs(rows, law)[0] for law in laws]) / scale**2
        previous_rank, rows = len(rows), extend_basis(rows, images, ROUNDING)
    return rows


def _is_diagonal(cov: np.ndarray) -> bool:
    correlations = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    return bool(np.abs(correlations - np.eye(len(cov))).max() < ROUNDING)


def layout_for(laws: Sequence[Mixture], directions: np.ndarray | None = None) -> BlockLayout:
    """Return the layout of least rank that holds the laws exactly, with the unit `directions` in its dense block."""
    dim = laws[0].means.shape[1]
    are_diagonal = all(law.cov is None for law in laws)
    are_gaussians = all(len(law.weights) == 1 for law in laws)
    stays_diagonal = are_diagonal and directions is None and (are_gaussians or dim > 32)
    unrotated = BlockLayout(None, 0 if stays_diagonal else dim)
    if dim <= FEW_AXES or (are_gaussians and directions is None):
        return unrotated

    rows = _invariant_span(laws, directions)
    rank = len(rows)
    if rank in (0, dim) or rank > 32:
        return unrotated

    covs = [np.diag(law.variances[0]) if law.cov is None else law.cov[0] for law in laws]
    # Covariances that commute are all diagonal in the eigenvectors of a generic combination of them.
    basis = complete_basis(rows, np.tensordot(np.exp(-np.arange(len(covs))), covs, 1))
    return BlockLayout(basis, rank, all(_is_diagonal(basis[rank:] @ cov @ basis[rank:].T) for cov in covs))
