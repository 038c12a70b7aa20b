"""The ways from one stop of a scene to another, by a graph search: the cheapest, and others round what lies between."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from nfist_jax.routes.lattice import Lattice, traced_back
from nfist_jax.routes.scene import Scene

# Other ways are sought on this many fronts between the ends, through at most so many passes, and so many are kept.
FRONTS = 7
MOST_PASSES = 60
OTHER_WAYS = 3
# A way is tried if its cost is within this share of the cheapest, and the cosine of its turn at its pass is this.
# The share is generous, since a crush on the cheapest way sends agents far round.
DEARER = 1.0
STRAIGHTNESS = 0.7
# A ridge between two ways is this much slower than they are.
RIDGE = 1.1


class Way(NamedTuple):
    """From one stop to another: its nodes in order, and its cost on the lattice."""

    start: int
    end: int
    nodes: np.ndarray
    cost: float


class Tree(NamedTuple):
    """The cost of the cheapest way between one node and every other, and each one's step towards it."""

    costs: np.ndarray
    previous: np.ndarray


def outward_trees(scene: Scene) -> list[Tree]:
    """From each stop that is not an end."""
    roots = scene.nodes[: scene.places.first_end]
    return list(map(Tree, *scipy.sparse.csgraph.dijkstra(scene.graph, indices=roots, return_predecessors=True)))


def _is_flat(lattice: Lattice) -> bool:
    return np.ptp(lattice.slowness) == 0 and lattice.current is None


def cheapest_way(scene: Scene, outward: Sequence[Tree], start: int, end: int) -> Way:
    nodes = traced_back(outward[start].previous, scene.nodes[end])
    between = nodes[:0] if _is_flat(scene.lattice) else nodes[1:-1]
    return Way(start, end, np.r_[nodes[0], between, nodes[-1]], outward[start].costs[nodes[-1]])


def _passes(scene: Scene, there: np.ndarray, back: np.ndarray, most: float) -> np.ndarray:
    """The nodes, cheapest first, at which the cost of a trip through them is least along a front across the way."""
    totals, lattice, found = there + back, scene.lattice, []
    nodes = np.flatnonzero(totals < most)
    reach = lattice.spacing * lattice.slowness.ravel()[nodes]
    for share in (np.arange(FRONTS) + 0.5) / FRONTS:
        front = nodes[np.abs(there[nodes] - share * totals[nodes]) < reach]
        near = scipy.spatial.KDTree(lattice.points(front)).query_pairs(3 * lattice.spacing, output_type="ndarray")
        dearer = np.where(totals[front[near[:, 0]]] > totals[front[near[:, 1]]], near[:, 0], near[:, 1])
        found.append(np.delete(front, dearer))
    passes = np.concatenate(found)
    return passes[np.argsort(totals[passes])]


def _parts_from(scene: Scene, way: Way, other: Way) -> bool:
    """Whether a wall or a hill lies between them somewhere, which descent could not carry a stream over."""
    lattice = scene.lattice
    ours, theirs = (lattice.points(each.nodes[:: 1 + len(each.nodes) // 200]) for each in (way, other))
    distances = np.sum((ours[:, None] - theirs) ** 2, axis=-1)
    # From both, since all of a short way may be nearest to the two ends of a long one.
    sides = np.vstack([ours, theirs]), np.vstack([theirs[distances.argmin(axis=1)], ours[distances.argmin(axis=0)]])
    across = lattice.slowness.ravel()[lattice.nodes(np.linspace(*sides, 32))]
    return bool(np.any(across.max(axis=0) > RIDGE * np.maximum(across[0], across[-1])))


def _dearest(scene: Scene, least: float) -> float:
    return (1 + DEARER) * least + 8 * scene.survey.gamma


def _others(scene: Scene, best: Way, there: Tree, back: Tree) -> list[Way]:
    """Through the passes that the cheapest does not take. A way that turns sharply there is only a detour."""
    ways = [best]
    for node in _passes(scene, there.costs, back.costs, _dearest(scene, best.cost))[:MOST_PASSES]:
        if len(ways) > OTHER_WAYS or any(node in way.nodes for way in ways):
            continue
        before, after = traced_back(there.previous, node), traced_back(back.previous, node)[::-1]
        way = best._replace(nodes=np.r_[before, after[1:]], cost=there.costs[node] + back.costs[node])
        around = way.nodes.take(len(before) - 1 + np.array([-4, 4]), mode="clip")
        behind, ahead = scene.lattice.points(around) - scene.lattice.points(node)
        is_smooth = -behind @ ahead > STRAIGHTNESS * np.linalg.norm(behind) * np.linalg.norm(ahead)
        ways += [way] * bool(is_smooth and all(_parts_from(scene, way, other) for other in ways))
    return ways[1:]


def other_ways(scene: Scene, outward: Sequence[Tree], cheapest: Sequence[Way]) -> dict[tuple[int, int], list[Way]]:
    """By the two stops of each of the `cheapest`."""
    ways, ends = {way[:2]: way for way in cheapest}, sorted({way.end for way in cheapest})
    if _is_flat(scene.lattice) or len(scene.plane) == 1:
        return {stops: [] for stops in ways}
    backwards = scene.graph if scene.lattice.current is None else scene.graph.T
    limit = _dearest(scene, max(way.cost for way in cheapest))
    found = scipy.sparse.csgraph.dijkstra(backwards, indices=scene.nodes[ends], return_predecessors=True, limit=limit)
    inward = dict(zip(ends, map(Tree, *found), strict=True))
    return {stops: _others(scene, way, outward[way.start], inward[way.end]) for stops, way in ways.items()}
