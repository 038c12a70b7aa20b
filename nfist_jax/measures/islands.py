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
# A component that is strewn over more islands than this is merely wider than the others.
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


def islands(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """A label for each point. `members` `(k, n)` are those of a mixture, which sets the scale."""
    z = _whitened(points, members)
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


def apart(members: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Memberships in which each component keeps to one island. An island that is left without gets a new one."""
    owners, is_on = members.argmax(axis=0), labels == np.unique(labels)[:, None]
    counts = np.stack([np.bincount(owners[each], minlength=len(members)) for each in is_on], axis=1)
    is_diffuse, parts = np.count_nonzero(counts, axis=1) > MOST_PARTS, counts > 0
    if np.all(is_diffuse | (parts.sum(axis=1) <= 1)):
        return members
    is_home = is_diffuse[:, None] | (np.arange(len(is_on)) == (members @ is_on.T).argmax(axis=1)[:, None])
    is_served = (is_home & parts).any(axis=0)
    kept = np.vstack([members * (is_home & is_served)[:, is_on.argmax(axis=0)], is_on[~is_served]])
    kept = kept / kept.sum(axis=0)
    return kept[kept.sum(axis=1) > 0.1].astype(members.dtype)
