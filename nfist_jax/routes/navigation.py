"""The navigation field of a raster: each node's next step towards the nearest goal, by Dijkstra's search."""

import numpy as np
import scipy
from scipy.sparse import csr_matrix

from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.routes.lattice import Lattice
from nfist_jax.routes.rasters import FIRST_RASTER_SIDE


def _remaining_lengths(points: np.ndarray, successors: np.ndarray) -> np.ndarray:
    """Return the length of each node's path. By pointer doubling, each round adds the stretch that follows."""
    lengths, ahead = np.linalg.norm(points[successors] - points, axis=1), successors
    while np.any(ahead != ahead[ahead]):
        lengths, ahead = lengths + lengths[ahead], ahead[ahead]
    return lengths


def _padded_raster(values: np.ndarray) -> np.ndarray:
    """Pad the first two axes to a square whose side is two more than a power of two."""
    shape = values.shape[:2]
    padded_side = max(FIRST_RASTER_SIDE, 1 << (max(shape) - 3).bit_length()) + 2
    margins = [(0, padded_side - side) for side in shape] + [(0, 0)] * (values.ndim - 2)
    return np.pad(values, margins, mode="edge")


def navigation_towards(lattice: Lattice, graph: csr_matrix, goals: np.ndarray) -> NavigationField:
    """Return the field that leads to the nodes `goals`, padded to a usual size so that scenes share compiled code.

    A node with no path to a goal, such as one inside a solid, leads to the nearest node that has one.
    """
    costs, successors, _ = scipy.sparse.csgraph.dijkstra(graph, indices=goals, min_only=True, return_predecessors=True)
    nodes, shape, is_cut_off = np.arange(len(costs)), lattice.slowness.shape, np.isinf(costs)
    nearest = scipy.ndimage.distance_transform_edt(
        is_cut_off.reshape(shape), return_distances=False, return_indices=True
    )
    successors = np.where(successors < 0, nodes, successors)
    successors = np.where(is_cut_off, np.ravel_multi_index(nearest, shape).ravel(), successors)

    points = lattice.points(nodes)
    waypoints = (points[successors] - lattice.corner).reshape(*shape, 2)
    lengths = _remaining_lengths(points, successors)[successors].reshape(shape)
    rasters = map(_padded_raster, (waypoints, lengths, np.asarray(lattice.room)))
    return NavigationField._make([lattice.corner, np.float64(lattice.spacing), *rasters])
