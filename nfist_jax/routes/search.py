"""The routes through a scene that are worth trying, by a graph search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_matrix

from nfist_jax.pairing.layout import stream_count
from nfist_jax.pairing.plans import sinkhorn, sparse
from nfist_jax.routes.lattice import Lattice, Route, traced_back


class Tuning(NamedTuple):
    # Other ways are sought on this many fronts between the ends, through at most so many passes, and so many are kept.
    fronts: int = 7
    most_passes: int = 60
    other_ways: int = 3
    # A way is tried if its cost is within this share of the cheapest, and the cosine of its turn at its pass is this.
    dearer: float = 0.15
    straightness: float = 0.7
    # A ridge between two ways is this much slower than they are.
    ridge: float = 1.1
    # Of the places where standing is cheaper than anywhere on the cheapest way, so many are tried as a detour.
    havens: int = 6
    # A route's cost on the lattice may be off by about this share.
    doubt: float = 0.03
    # Copies of a route let the swarm take a shape that is not Gaussian. More gain little.
    fewest_streams: int = 24
    # Where there are few pairs of components, each keeps this share of its chance weight. A like task may need it.
    spare: float = 1e-3


TUNING = Tuning()


class Scene(NamedTuple):
    """A lattice, its graph, the nodes of both ends' components and their shares, and the task's numbers."""

    lattice: Lattice
    graph: csr_matrix
    nodes: Sequence[np.ndarray]
    shares: Sequence[np.ndarray]
    width: float
    gamma: float
    horizon: float


def length_of(scene: Scene, route: Route) -> float:
    return float(np.linalg.norm(np.diff(scene.lattice.points(route.nodes), axis=0), axis=1).sum())


class _Trees(NamedTuple):
    """For each of some nodes, the cost of the cheapest way from it to every other, and each one's last step."""

    costs: np.ndarray
    previous: np.ndarray


def _likely_pairs(scene: Scene, outward: _Trees) -> np.ndarray:
    """A plan between the ends' components. Descent settles it, so it is warm enough to hold every pair that may do."""
    (rows, columns), speed = scene.shares, float(scene.lattice.slowness.min())
    costs = (outward.costs[:, scene.nodes[1]] / speed) ** 2 / (2 * scene.horizon)
    temperature = 2 * scene.gamma + 2 * scene.width**2 / scene.horizon + 0.04 * costs.min(axis=0).mean()
    plan = sinkhorn(costs, rows, columns, temperature, rounds=100)
    plan = np.where(plan > 0.02 * np.minimum(rows[:, None], columns), plan, 1e-9 * plan)
    plan = sparse(plan, rows, columns, 2 * (len(rows) + len(columns)))
    spare = TUNING.spare * (2 * plan.size <= TUNING.fewest_streams)
    return (1 - spare) * plan + spare * np.outer(rows, columns)


def _passes(scene: Scene, there: np.ndarray, back: np.ndarray, most: float) -> np.ndarray:
    """The nodes, cheapest first, at which the cost of a trip through them is least along a front across the way."""
    totals, lattice, found = there + back, scene.lattice, []
    nodes = np.flatnonzero(totals < most)
    reach = lattice.spacing * lattice.slowness.ravel()[nodes]
    for share in (np.arange(TUNING.fronts) + 0.5) / TUNING.fronts:
        front = nodes[np.abs(there[nodes] - share * totals[nodes]) < reach]
        near = scipy.spatial.KDTree(lattice.points(front)).query_pairs(3 * lattice.spacing, output_type="ndarray")
        dearer = np.where(totals[front[near[:, 0]]] > totals[front[near[:, 1]]], near[:, 0], near[:, 1])
        found.append(np.delete(front, dearer))
    passes = np.concatenate(found)
    return passes[np.argsort(totals[passes])]


def _through(node: int, best: Route, outward: _Trees, inward: _Trees) -> Route:
    """The cheapest route between the ends of `best` that passes `node`."""
    start, end = best[:2]
    before, after = traced_back(outward.previous[start], node), traced_back(inward.previous[end], node)[::-1]
    return Route(start, end, np.r_[before, after[1:]], float(outward.costs[start, node] + inward.costs[end, node]))


def _other_ways(scene: Scene, best: Route, outward: _Trees, inward: _Trees) -> list[Route]:
    """Routes through the passes that the cheapest does not take. One that turns sharply there is only a detour."""
    (start, end, _, least), ways = best, [best]
    there, back = outward.costs[start], inward.costs[end]
    for node in _passes(scene, there, back, _dearest(scene, least))[: TUNING.most_passes]:
        if len(ways) > TUNING.other_ways or any(node in way.nodes for way in ways):
            continue
        route = _through(node, best, outward, inward)
        around = route.nodes.take(np.argmax(route.nodes == node) + np.array([-4, 4]), mode="clip")
        behind, ahead = scene.lattice.points(around) - scene.lattice.points(node)
        is_smooth = -behind @ ahead > TUNING.straightness * np.linalg.norm(behind) * np.linalg.norm(ahead)
        ways += [route] * bool(is_smooth and all(_parts_from(scene, route, way) for way in ways))
    return ways[1:]


def _havens(lattice: Lattice, best: Route) -> np.ndarray:
    """A node in each of the lowest hollows that are lower than all of the route."""
    field = lattice.slowness
    is_low = field < field.ravel()[best.nodes].min() / TUNING.ridge
    if lattice.room is not None or not is_low.any():
        return np.zeros(0, int)
    labels = scipy.ndimage.label(is_low & (field == scipy.ndimage.minimum_filter(field, 5)))[0].ravel()
    nodes = np.unique(labels, return_index=True)[1][1:]
    return nodes[np.argsort(field.ravel()[nodes])[: TUNING.havens]]


def _paced_cost(scene: Scene, route: Route) -> float:
    """Up to a constant, its cost at the energy that fills the horizon, by Maupertuis' principle.

    The lattice has one energy for all routes, and so cannot know what an agent saves by waiting in a hollow.
    """
    steps = np.linalg.norm(np.diff(scene.lattice.points(route.nodes), axis=0), axis=1)
    slowness = scene.lattice.slowness.ravel()[route.nodes[1:]].astype(float)
    least = slowness.min(initial=scene.lattice.slowness.max()) ** 2
    added = np.r_[0, np.geomspace(1e-3, 1e2, 200)] * least - least
    changes = (np.sqrt(np.maximum(slowness**2 + added[:, None], 0)) - slowness) @ steps - added * scene.horizon / 2
    return route.cost + float(changes.max())


def _detours(scene: Scene, best: Route, havens: np.ndarray, outward: _Trees, inward: _Trees) -> list[Route]:
    """The routes through the `havens` that may pay, cheapest first. Their costs compare with that of `best`."""
    routes, paced = [_through(node, best, outward, inward) for node in havens], _paced_cost(scene, best)
    found = [route._replace(cost=max(best.cost + _paced_cost(scene, route) - paced, 0)) for route in routes]
    return sorted((route for route in found if route.cost < _dearest(scene, best.cost)), key=lambda route: route.cost)


def _dearest(scene: Scene, least: float) -> float:
    return (1 + TUNING.dearer) * least + 8 * scene.gamma


def find_routes(scene: Scene) -> tuple[list[Route], np.ndarray, np.ndarray]:
    """Several ways for each pair of components worth joining, with a count of streams and a weight for each."""
    (starts, ends), lattice, search = scene.nodes, scene.lattice, scipy.sparse.csgraph.dijkstra
    outward = _Trees(*search(scene.graph, indices=starts, return_predecessors=True))
    plan = _likely_pairs(scene, outward)
    best = [
        Route(start, end, traced_back(outward.previous[start], ends[end]), outward.costs[start, ends[end]])
        for start, end in np.argwhere(plan).tolist()
    ]
    if np.ptp(lattice.slowness) == 0 and lattice.current is None:
        return _dealt(scene, [route._replace(nodes=route.nodes[[0, -1]]) for route in best], plan)
    backwards = scene.graph if lattice.current is None else scene.graph.T
    havens = [_havens(lattice, route) for route in best]
    limit = np.inf if any(map(len, havens)) else _dearest(scene, max(each.cost for each in best))
    inward = _Trees(*search(backwards, indices=ends, return_predecessors=True, limit=limit))
    detours = [way for each in zip(best, havens, strict=True) for way in _detours(scene, *each, outward, inward)[:2]]
    others = [way for route in best for way in _other_ways(scene, route, outward, inward)]
    return _dealt(scene, best + detours + others, plan)


def _parts_from(scene: Scene, route: Route, other: Route) -> bool:
    """Whether a wall or a hill lies between them somewhere, which descent could not carry a stream over."""
    lattice = scene.lattice
    ours, theirs = (lattice.points(each.nodes[:: 1 + len(each.nodes) // 200]) for each in (route, other))
    nearest = theirs[np.argmin(np.sum((ours[:, None] - theirs) ** 2, axis=-1), axis=1)]
    across = lattice.slowness.ravel()[lattice.nodes(np.linspace(ours, nearest, 32))]
    return bool(np.any(across.max(axis=0) > TUNING.ridge * np.maximum(across[0], across[-1])))


def _dealt(scene: Scene, routes: list[Route], plan: np.ndarray) -> tuple[list[Route], np.ndarray, np.ndarray]:
    """The routes that get streams, how many each gets, and their weights. A likely route gets more."""
    size = stream_count(max(TUNING.fewest_streams, int(np.count_nonzero(plan))))
    routes = routes[:size]
    costs = np.array([route.cost for route in routes])
    is_rival = np.array([[a[:2] == b[:2] for a in routes] for b in routes])
    least = np.where(is_rival, costs, np.inf).min(axis=1)
    odds = np.exp((least - costs) / (2 * scene.gamma + TUNING.doubt * least + 1e-30))
    weights = np.array([plan[route[:2]] for route in routes]) * odds / (is_rival @ odds)
    copies = np.ones(len(routes), int)
    while copies.sum() < size:
        copies[np.argmax(np.sqrt(weights) / copies)] += 1
    return routes, copies, weights
