"""Single-linkage groups of Gaussians: two are in one group if a chain of near neighbours joins them.

Nearness is measured by the squared Mahalanobis distance, (m_j - m_k)^T C^-1 (m_j - m_k).
"""

import numpy as np
import scipy


def squared_separations(means: np.ndarray, covs: np.ndarray) -> np.ndarray:
    """Return the squared Mahalanobis distance between each two means, under `covs` that broadcast to `(k, k, d, d)`."""
    offsets = means[:, None] - means
    return np.einsum("jki,jki->jk", offsets, np.linalg.solve(covs, offsets[..., None])[..., 0])


def connected_groups(is_linked: np.ndarray) -> np.ndarray:
    """Return a mask `(groups, k)` of the connected components of the graph with this adjacency matrix."""
    count, labels = scipy.sparse.csgraph.connected_components(is_linked)
    return labels == np.arange(count)[:, None]
