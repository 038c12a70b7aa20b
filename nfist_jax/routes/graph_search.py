"""Paths between a scene's waypoints by Dijkstra's search: the shortest, and alternatives round what lies between.

Alternatives come from the via-node method. With d the least cost, the best path from s to e through a node v costs

    d(s, v) + d(v, e).

A via node is a local minimum of that sum along a front, which is where d(s, v) is a given fraction of the sum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from nfist_jax.routes.lattice import Lattice, path_from_root
from nfist_jax.routes.scene import Scene

# The fronts between two waypoints. With fewer, an obstacle is more likely to lie between two and go unnoticed.
VIA_FRONTS = 7
# The most via nodes that are tried, cheapest first. Each needs a path traced, and many lie on paths already found.
MOST_VIA_NODES = 60
# The most alternatives that are kept for two waypoints. Each must be timed, and takes streams from the others.
MOST_ALTERNATIVES = 3
# An alternative may cost more than the shortest path by this fraction. It is generous, since congestion on the shortest
# path sends agents far round.
MOST_EXTRA_COST = 1.0
# The least cosine of a path's turn at its via node. It allows 45 degrees, which a lattice itself can cause. A path
# that turns more sharply is only a detour to that node.
LEAST_VIA_COSINE = 0.7
# A ridge between two paths has over this many times their slowness. Nearer to 1, any ripple would part them.
RIDGE_SLOWNESS_RATIO = 1.1


class LatticePath(NamedTuple):
    """A path from the waypoint `start` to the waypoint `end`: its nodes in order, and its cost on the lattice."""

    start: int
    end: int
    nodes: np.ndarray
    cost: float

    @property
    def endpoints(self) -> tuple[int, int]:
        return self.start, self.end


class ShortestPathTree(NamedTuple):
    """The least cost between a root and every node, and each node's neighbour towards the root."""

    costs: np.ndarray
    predecessors: np.ndarray


def _shortest_path_trees(graph: scipy.sparse.spmatrix, roots: np.ndarray, limit: float) -> list[ShortestPathTree]:
    costs, predecessors = scipy.sparse.csgraph.dijkstra(graph, indices=roots, return_predecessors=True, limit=limit)
    return list(map(ShortestPathTree, costs, predecessors))


def outward_trees(scene: Scene) -> list[ShortestPathTree]:
    """Return the tree from each waypoint that is not an end."""
    return _shortest_path_trees(scene.graph, scene.nodes[: scene.waypoints.first_end], np.inf)


def _is_uniform(lattice: Lattice) -> bool:
    return np.ptp(lattice.slowness) == 0 and lattice.linear_cost is None


def shortest_path(scene: Scene, outward: Sequence[ShortestPathTree], start: int, end: int) -> LatticePath:
    """Return the cheapest path between two waypoints. On a uniform lattice it is straight, and keeps only its ends."""
    nodes = path_from_root(outward[start].predecessors, scene.nodes[end])
    between = nodes[:0] if _is_uniform(scene.lattice) else nodes[1:-1]
    return LatticePath(start, end, np.r_[nodes[0], between, nodes[-1]], outward[start].costs[nodes[-1]])


def _via_nodes(lattice: Lattice, from_start: np.ndarray, to_end: np.ndarray, cost_limit: float) -> np.ndarray:
    """Return the via nodes of trips that cost less than the limit, cheapest first."""
    totals = from_start + to_end
    nodes = np.flatnonzero(totals < cost_limit)
    step_costs = lattice.spacing * lattice.slowness.ravel()[nodes]
    minima = []
    for fraction in (np.arange(VIA_FRONTS) + 0.5) / VIA_FRONTS:
        front = nodes[np.abs(from_start[nodes] - fraction * totals[nodes]) < step_costs]
        neighbours = scipy.spatial.KDTree(lattice.points(front)).query_pairs(3 * lattice.spacing, output_type="ndarray")
        first, second = neighbours.T
        dearer = np.where(totals[front[first]] > totals[front[second]], first, second)
        minima.append(np.delete(front, dearer))
    via_nodes = np.concatenate(minima)
    return via_nodes[np.argsort(totals[via_nodes])]


def _have_ridge_between(lattice: Lattice, path: LatticePath, other: LatticePath) -> bool:
    """Return whether a wall or a hill lies between two paths somewhere, which descent could not carry a stream over."""
    x, y = (lattice.points(each.nodes[:: 1 + len(each.nodes) // 200]) for each in (path, other))
    squares = np.sum((x[:, None] - y) ** 2, axis=-1)
    # Both paths look across, since all of a short one may be nearest to the two ends of a long one.
    points, nearest = np.vstack([x, y]), np.vstack([y[squares.argmin(axis=1)], x[squares.argmin(axis=0)]])
    across = lattice.slowness.ravel()[lattice.nodes(np.linspace(points, nearest, 32))]
    return bool(np.any(across.max(axis=0) > RIDGE_SLOWNESS_RATIO * np.maximum(across[0], across[-1])))


def _cost_limit(scene: Scene, least_cost: float) -> float:
    return (1 + MOST_EXTRA_COST) * least_cost + 8 * scene.probe.gamma


def _is_smooth_at(lattice: Lattice, path: LatticePath, index: int) -> bool:
    neighbours = path.nodes.take(index + np.array([-4, 4]), mode="clip")
    behind, ahead = lattice.points(neighbours) - lattice.points(path.nodes[index])
    return -behind @ ahead > LEAST_VIA_COSINE * np.linalg.norm(behind) * np.linalg.norm(ahead)


def _alternatives_to(
    scene: Scene, best: LatticePath, outward: ShortestPathTree, inward: ShortestPathTree
) -> list[LatticePath]:
    """Return smooth paths through via nodes, which ridges part from the best path and from each other."""
    lattice, paths = scene.lattice, [best]
    for node in _via_nodes(lattice, outward.costs, inward.costs, _cost_limit(scene, best.cost))[:MOST_VIA_NODES]:
        if len(paths) > MOST_ALTERNATIVES:
            break
        if any(node in path.nodes for path in paths):
            continue
        before, after = path_from_root(outward.predecessors, node), path_from_root(inward.predecessors, node)[::-1]
        path = best._replace(nodes=np.r_[before, after[1:]], cost=outward.costs[node] + inward.costs[node])
        is_smooth = _is_smooth_at(lattice, path, len(before) - 1)
        if is_smooth and all(_have_ridge_between(lattice, path, other) for other in paths):
            paths.append(path)
    return paths[1:]


def alternative_paths(
    scene: Scene, outward: Sequence[ShortestPathTree], shortest: Sequence[LatticePath]
) -> dict[tuple[int, int], list[LatticePath]]:
    """Return the alternatives to each of the `shortest` paths, by its endpoints."""
    by_endpoints = {path.endpoints: path for path in shortest}
    if _is_uniform(scene.lattice) or len(scene.plane) == 1:
        return {endpoints: [] for endpoints in by_endpoints}
    ends = sorted({path.end for path in shortest})
    reversed_graph = scene.graph if scene.lattice.linear_cost is None else scene.graph.T
    limit = _cost_limit(scene, max(path.cost for path in shortest))
    inward = dict(zip(ends, _shortest_path_trees(reversed_graph, scene.nodes[ends], limit), strict=True))
    return {
        endpoints: _alternatives_to(scene, path, outward[path.start], inward[path.end])
        for endpoints, path in by_endpoints.items()
    }
