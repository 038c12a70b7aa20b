"""Groups of points that stand apart from all the rest, however few they are.

A mixture that is chosen by its likelihood may stretch one component over a rare kind and its neighbour. The two would
then share one fate.
"""

import numpy as np
import scipy

from nfist_jax.measures.normality import chi_square_bound

# The points are summed up by this many cells, whose seeds are as far apart as can be.
CELLS = 128
# Two cells are joined if they are nearer than a usual point is to its component's mean, plus this many stds.
GAP = 3.5
# This share of the points, those nearest to their components' means, gives the shape of a component.
CORE = 0.8
# A component that is strewn over more islands of its own than this has a wide or a heavy tail, and keeps them.
MOST_PARTS = 8


def _whitened(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """In units of a usual component's spread, which a few far points do not change."""
    means = members @ points / (members.sum(axis=1, keepdims=True) + 1e-30)
    offsets, is_core = points - means[members.argmax(axis=0)], np.ones(len(points), bool)
    floor = 1e-5 * np.diag(points.var(axis=0) + 1e-30)
    for _ in range(3):
        whitener = np.linalg.inv(np.linalg.cholesky(offsets[is_core].T @ offsets[is_core] / is_core.sum() + floor)).T
        squares = np.sum((offsets @ whitener) ** 2, axis=1)
        is_core = squares <= np.quantile(squares, CORE)
    scale = np.sqrt(max(np.median(squares) / chi_square_bound(points.shape[1], 0), 1))
    return (points - points.mean(axis=0)) @ whitener / scale


def _connected(z: np.ndarray) -> np.ndarray:
    lengths = np.sum(z**2, axis=1)
    nearest, cells = np.full(len(z), np.inf), np.zeros(len(z), int)
    for cell in range(CELLS):
        seed = nearest.argmax()
        squares = lengths - 2 * z @ z[seed] + lengths[seed]
        cells, nearest = np.where(squares < nearest, cell, cells), np.minimum(squares, nearest)
    cells = np.unique(cells, return_inverse=True)[1]
    means = np.stack([np.bincount(cells, column) for column in z.T], axis=1) / np.bincount(cells)[:, None]
    is_joined = np.linalg.norm(means[:, None] - means, axis=2) < np.sqrt(z.shape[1]) + GAP
    return scipy.sparse.csgraph.connected_components(is_joined)[1][cells]


def _counts(members: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """How many of each component's own points lie on each island."""
    counts = np.zeros((len(members), labels.max() + 1), int)
    np.add.at(counts, (members.argmax(axis=0), labels), 1)
    return counts


def islands(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """A label for each point. `members` `(k, n)` are those of a mixture, which sets the scale."""
    labels, owners = _connected(_whitened(points, members)), members.argmax(axis=0)
    counts = _counts(members, labels)
    homes = counts.argmax(axis=1)
    is_outlying = ~np.isin(np.arange(counts.shape[1]), homes[counts.any(axis=1)])
    is_diffuse = np.count_nonzero(counts[:, is_outlying], axis=1) > MOST_PARTS
    return np.where(is_outlying[labels] & is_diffuse[owners], homes[owners], labels)


def apart(members: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Memberships in which each component keeps to one island. An island that is left without gets a new one."""
    labels = np.unique(labels, return_inverse=True)[1]
    counts = _counts(members, labels)
    if np.count_nonzero(counts, axis=1).max() == 1:
        return members
    is_used, homes = counts.any(axis=1), counts.argmax(axis=1)
    homes = np.r_[homes[is_used], np.setdiff1d(labels, homes[is_used])]
    kept = np.pad(members[is_used] + 1e-20, [(0, len(homes) - is_used.sum()), (0, 0)], constant_values=1)
    kept *= homes[:, None] == labels
    return kept / kept.sum(axis=0)
