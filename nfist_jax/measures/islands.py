"""Groups of points that stand apart from all the rest, however few they are.

A mixture that is chosen by its likelihood may stretch one component over a rare kind and its neighbour. The two would
then share one fate.
"""

from collections.abc import Callable

import numpy as np
import scipy

from nfist_jax.base.tuning import SEPARATION
from nfist_jax.measures.clusters import VARIANCE_FLOOR
from nfist_jax.measures.normality import chi_square_bound

# The points are summed up by this many cells, whose seeds are as far apart as can be.
CELLS = 128
# This share of the points, those nearest to their components' means, gives the shape of a component.
CORE = 0.8
# Fewer points than this are stragglers, and this many stragglers make a heavy tail.
FEWEST = 2.5


def _whitened(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """In units of a usual component's spread, which a few far points do not change."""
    means = members @ points / (members.sum(axis=1, keepdims=True) + 1e-30)
    offsets, is_core = points - means[members.argmax(axis=0)], np.ones(len(points), bool)
    floor = VARIANCE_FLOOR * np.diag(points.var(axis=0) + 1e-30)
    for _ in range(3):
        whitener = np.linalg.inv(np.linalg.cholesky(offsets[is_core].T @ offsets[is_core] / is_core.sum() + floor)).T
        squares = np.sum((offsets @ whitener) ** 2, axis=1)
        is_core = squares <= np.quantile(squares, CORE)
    scale = np.sqrt(max(np.median(squares) / chi_square_bound(points.shape[1], 0), 1))
    return (points - points.mean(axis=0)) @ whitener / scale


def cell_means(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's cell, numbered without the empty ones, and each cell's mean."""
    cells = np.unique(cells, return_inverse=True)[1]
    return cells, np.stack([np.bincount(cells, column) for column in points.T], axis=1) / np.bincount(cells)[:, None]


def _cells(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which cell each point is in, and the distances between the cells' means."""
    lengths = np.sum(z**2, axis=1)
    nearest, cells = np.full(len(z), np.inf), np.zeros(len(z), int)
    for cell in range(CELLS):
        seed = nearest.argmax()
        squares = lengths - 2 * z @ z[seed] + lengths[seed]
        cells, nearest = np.where(squares < nearest, cell, cells), np.minimum(squares, nearest)
    cells, means = cell_means(z, cells)
    return cells, np.linalg.norm(means[:, None] - means, axis=2)


def islands(points: np.ndarray, members: np.ndarray, count: float) -> np.ndarray:
    """A label for each of the points, which are worth `count`. `members` `(k, n)` are a mixture's, and set the scale.

    A straggler joins the nearest island, unless it is very far out in a cloud that has no heavy tail.
    """
    (cells, distances), reach = _cells(_whitened(points, members)), np.sqrt(points.shape[1]) + SEPARATION
    labels = scipy.sparse.csgraph.connected_components(distances < reach)[1]
    sizes = np.bincount(labels[cells]) * count / len(points)
    is_settled = (sizes >= min(FEWEST, sizes.max()))[labels]
    gaps, nearest = distances[:, is_settled].min(axis=1), labels[is_settled][distances[:, is_settled].argmin(axis=1)]
    is_tail = ~is_settled & (gaps < 2 * reach)
    return np.where(is_tail | (is_tail.sum() >= FEWEST), nearest, labels)[cells]


def apart(members: np.ndarray, labels: np.ndarray, refit: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Memberships in which each component keeps to one island. `refit` gives those of the points under a mask."""
    owners = members.argmax(axis=0)
    if np.unique([owners, labels], axis=1).shape[1] == len(np.unique(owners)):
        return members
    blocks = []
    for is_on in labels == np.unique(labels)[:, None]:
        own = refit(is_on)
        blocks.append(np.zeros((len(own), len(labels)), members.dtype))
        blocks[-1][:, is_on] = own
    return np.vstack(blocks)
