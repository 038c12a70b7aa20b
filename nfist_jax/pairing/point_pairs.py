"""Pairs of points, drawn from the entropic plan between two clouds.

Each cloud is summarised by the Voronoi cells of some of its points. The plan between cells of means x_i and y_j has

    the costs |x_i - y_j|^2 / 2    and the temperature 2 noise,

which is the static form of the Schrödinger bridge. The draws from it are stratified.
"""

from collections.abc import Sequence

import numpy as np

from nfist_jax.base.tuning import FITTED_POINTS
from nfist_jax.measures.islands import cell_means
from nfist_jax.pairing.plans import sinkhorn
from nfist_jax.pairing.samples import nearest_landmarks, pairwise_squared_distances

# The cells of each cloud. Sinkhorn's work is quadratic in them, and with far fewer their width would blur the plan.
PLAN_CELLS = 1200


def _voronoi_cells(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's cell, and the cells' means about that of all the points."""
    centred = points - points.mean(axis=0)
    return cell_means(centred, nearest_landmarks(centred, centred[:PLAN_CELLS]))


def _stratified_columns(plan: np.ndarray, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw a column for each of the `rows`, so that the draws for one row are spread evenly over its masses."""
    # The sum runs on through all the rows, so row i takes up the interval from i to i + 1.
    edges = np.cumsum(plan / plan.sum(axis=1, keepdims=True), dtype=float)
    order, sizes = np.argsort(rows, kind="stable"), np.bincount(rows)
    sorted_rows = rows[order]
    ranks = np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[sorted_rows]
    quantiles = np.empty(len(rows))
    quantiles[order] = (ranks + random.uniform(size=len(sizes))[sorted_rows]) / sizes[sorted_rows]
    return np.searchsorted(edges, rows + quantiles).clip(max=plan.size - 1) % plan.shape[1]


def _points_in_turn(cells: np.ndarray, wanted_cells: np.ndarray) -> np.ndarray:
    """Return a point of each wanted cell. A cell's points are taken in turn, so that all are used alike."""
    sizes = np.bincount(cells)
    ranks = np.empty(len(wanted_cells), int)
    ranks[np.argsort(wanted_cells, kind="stable")] = np.arange(len(wanted_cells))
    first_of_cell = np.cumsum(sizes) - sizes
    return np.argsort(cells, kind="stable")[first_of_cell[wanted_cells] + ranks % sizes[wanted_cells]]


def draw_point_pairs(start: np.ndarray, end: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's index among the points of `start`, and among those of `end`."""
    start_cells, start_means = _voronoi_cells(start)
    end_cells, end_means = _voronoi_cells(end)
    start_masses, end_masses = np.bincount(start_cells) / len(start), np.bincount(end_cells) / len(end)
    costs = pairwise_squared_distances(start_means, end_means) / 2
    plan = sinkhorn(costs, start_masses, end_masses, 2 * noise, tolerance=1 / len(start))

    larger_size = max(len(start), len(end))
    repeats = -(-min(FITTED_POINTS, 8 * larger_size) // larger_size)
    start_indices = np.arange(repeats * larger_size) % len(start)
    random = np.random.default_rng(0)
    columns = _stratified_columns(plan, start_cells[start_indices], random)
    order = random.permutation(len(columns))
    return start_indices[order], _points_in_turn(end_cells, columns[order])


def balancing_weights(indices: Sequence[np.ndarray]) -> np.ndarray:
    """Return weights for the pairs under which each point counts about equally, however often it was drawn."""
    weights = np.ones(len(indices[0]))
    for _ in range(3):
        for index in indices:
            weights /= np.bincount(index, weights)[index]
    return weights / weights.mean()
