"""Islands: groups of points that stand apart from all the rest, however few they are.

A mixture that is chosen by its likelihood may stretch one component over a rare kind and its neighbour. The two would
then share one fate. Islands come from single-linkage clustering instead. In units of a typical component's spread, two
cells of points in d dimensions are linked if their means a and b have

    |a - b| < sqrt(d) + SEPARATION.
"""

from collections.abc import Callable

import numpy as np
import scipy

from nfist_jax.base.tuning import SEPARATION
from nfist_jax.measures.clusters import CLUSTER_VARIANCE_FLOOR
from nfist_jax.measures.normality import chi_square_bound

# The points are summarised by this many cells, whose seeds are as far apart as can be. With far fewer, the cells of one
# island would be too far apart to link. Each costs a pass over the points.
SUMMARY_CELLS = 128
# This fraction of the points, those nearest to their components' means, gives a component's shape. Near 1, a far group
# would stretch the shape and so hide itself. Much less would leave few points to estimate it from.
CORE_FRACTION = 0.8
# Fewer points than this are stragglers, and this many stragglers make a heavy tail. One or two far points arise by
# chance. It lies between whole numbers because counts of weighted points are not whole.
FEWEST_ISLAND_POINTS = 2.5


def _whitened(points: np.ndarray, responsibilities: np.ndarray) -> np.ndarray:
    """Return the points in units of a typical component's spread, which a few far points do not change."""
    means = responsibilities @ points / (responsibilities.sum(axis=1, keepdims=True) + 1e-30)
    offsets, is_core = points - means[responsibilities.argmax(axis=0)], np.ones(len(points), bool)
    floor = CLUSTER_VARIANCE_FLOOR * np.diag(points.var(axis=0) + 1e-30)
    for _ in range(3):
        whitener = np.linalg.inv(np.linalg.cholesky(offsets[is_core].T @ offsets[is_core] / is_core.sum() + floor)).T
        squares = np.sum((offsets @ whitener) ** 2, axis=1)
        is_core = squares <= np.quantile(squares, CORE_FRACTION)
    scale = np.sqrt(max(np.median(squares) / chi_square_bound(points.shape[1], 0), 1))
    return (points - points.mean(axis=0)) @ whitener / scale


def cell_means(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's cell, numbered again without the empty ones, and each cell's mean."""
    cells = np.unique(cells, return_inverse=True)[1]
    return cells, np.stack([np.bincount(cells, column) for column in points.T], axis=1) / np.bincount(cells)[:, None]


def _farthest_point_cells(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's cell under farthest-point sampling, and the distances between the cells' means."""
    squared_norms = np.sum(z**2, axis=1)
    nearest, cells = np.full(len(z), np.inf), np.zeros(len(z), int)
    for cell in range(SUMMARY_CELLS):
        seed = nearest.argmax()
        squares = squared_norms - 2 * z @ z[seed] + squared_norms[seed]
        cells, nearest = np.where(squares < nearest, cell, cells), np.minimum(squares, nearest)
    cells, means = cell_means(z, cells)
    return cells, np.linalg.norm(means[:, None] - means, axis=2)


def island_labels(points: np.ndarray, responsibilities: np.ndarray, count: float) -> np.ndarray:
    """Return each point's island. The points stand for `count` independent ones.

    A mixture's `responsibilities` `(k, n)` set the scale. A straggler joins the nearest island, unless it is very far
    out in a cloud that has no heavy tail.
    """
    cells, distances = _farthest_point_cells(_whitened(points, responsibilities))
    link_distance = np.sqrt(points.shape[1]) + SEPARATION
    labels = scipy.sparse.csgraph.connected_components(distances < link_distance)[1]
    sizes = np.bincount(labels[cells]) * count / len(points)
    is_on_island = (sizes >= min(FEWEST_ISLAND_POINTS, sizes.max()))[labels]
    to_islands = distances[:, is_on_island]
    nearest_labels = labels[is_on_island][to_islands.argmin(axis=1)]
    is_tail = ~is_on_island & (to_islands.min(axis=1) < 2 * link_distance)
    has_heavy_tail = is_tail.sum() >= FEWEST_ISLAND_POINTS
    return np.where(is_tail | has_heavy_tail, nearest_labels, labels)[cells]


def split_by_island(
    responsibilities: np.ndarray, labels: np.ndarray, refit: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return responsibilities in which each component keeps to one island.

    `refit(mask)` must return responsibilities for the points under that mask alone.
    """
    owners = responsibilities.argmax(axis=0)
    if np.unique([owners, labels], axis=1).shape[1] == len(np.unique(owners)):
        return responsibilities
    blocks = []
    for is_on_island in labels == np.unique(labels)[:, None]:
        refitted = refit(is_on_island)
        blocks.append(np.zeros((len(refitted), len(labels)), responsibilities.dtype))
        blocks[-1][:, is_on_island] = refitted
    return np.vstack(blocks)
