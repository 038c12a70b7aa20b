"""The routes through a scene that are worth trying, by a graph search, and a swarm's pace and width along them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_matrix

from nfist_jax.pairing.layout import stream_count
from nfist_jax.pairing.plans import sinkhorn, sparse
from nfist_jax.routes.lattice import Lattice, Route, cheapest_routes, repelled, route_cost

# The searches for other ways, after the cheapest, and how many from one start may be spent on them in all.
OTHER_WAYS, MOST_SEARCHES = 3, 12
# A way is tried if its cost is within this share of the cheapest, or within the noise.
DEARER = 0.15
# A route's cost on the lattice may be off by about this share, and a ridge between two is this much slower than they.
DOUBT, RIDGE = 0.03, 1.02
# Copies of a route let the swarm take a shape that is not Gaussian. More gain little.
FEWEST_STREAMS = 24
SAMPLES = 1024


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


def find_routes(scene: Scene) -> tuple[list[Route], np.ndarray, np.ndarray]:
    """Several ways for each pair of components worth joining, with a count of streams and a weight for each."""
    (starts, ends), (rows, columns), graph = scene.nodes, scene.shares, scene.graph
    pairs = [(start, end) for start in range(len(starts)) for end in range(len(ends))]
    ways = cheapest_routes(graph, starts, ends, pairs)
    routes = [Route(*pair, way, route_cost(graph, way)) for pair, way in zip(pairs, ways, strict=True)]
    speed = float(scene.lattice.slowness.min())
    costs = np.array([(route.cost / speed) ** 2 for route in routes]).reshape(len(starts), -1) / (2 * scene.horizon)
    # Descent settles the weights, so the plan is kept warm enough to hold every pair that may be wanted.
    heat = 2 * scene.gamma + 2 * scene.width**2 / scene.horizon + 0.04 * costs.min(axis=0).mean()
    plan = sinkhorn(costs, rows, columns, heat, rounds=100)
    plan = sparse(
        np.where(plan > 0.02 * np.minimum(rows[:, None], columns), plan, 1e-9 * plan),
        rows,
        columns,
        2 * (len(starts) + len(ends)),
    )
    best = routes = [route for route in routes if plan[route.start, route.end] > 0]

    radius = max(2 * scene.width, 0.05 * np.mean([length_of(scene, route) for route in best]), scene.lattice.spacing)
    ways, pairs = [route.nodes for route in best], [route[:2] for route in best]
    if is_flat := np.ptp(scene.lattice.slowness) == 0 and scene.lattice.current is None:
        routes = [route._replace(nodes=route.nodes[[0, -1]]) for route in best]
    for _ in range(min(OTHER_WAYS, MOST_SEARCHES // len(starts)) if not is_flat else 0):
        graph = repelled(graph, scene.lattice, ways, radius)
        ways = cheapest_routes(graph, starts, ends, pairs, max(route_cost(graph, way) for way in ways) * 1.001)
        for old, way in zip(best, ways, strict=True):
            new = old._replace(nodes=way, cost=route_cost(scene.graph, way))
            is_new = all(_parts_from(scene, new, other) for other in routes if other[:2] == new[:2])
            routes = routes + [new] * bool(is_new and new.cost < (1 + DEARER) * old.cost + 8 * scene.gamma)
    return _dealt(scene, routes, plan)


def _parts_from(scene: Scene, route: Route, other: Route) -> bool:
    """Whether a wall or a hill lies between them somewhere, which descent could not carry a stream over."""
    lattice = scene.lattice
    ours, theirs = (lattice.points(each.nodes[:: 1 + len(each.nodes) // 200]) for each in (route, other))
    nearest = theirs[np.argmin(np.sum((ours[:, None] - theirs) ** 2, axis=-1), axis=1)]
    across = lattice.slowness.ravel()[lattice.nodes(np.linspace(ours, nearest, 32))]
    return bool(np.any(across.max(axis=0) > RIDGE * np.maximum(across[0], across[-1])))


def _dealt(scene: Scene, routes: list[Route], plan: np.ndarray) -> tuple[list[Route], np.ndarray, np.ndarray]:
    """The routes that get streams, how many each gets, and their weights. A likely route gets more."""
    size = stream_count(max(FEWEST_STREAMS, np.count_nonzero(plan)))
    routes = routes[:size]
    costs, is_rival = (
        np.array([route.cost for route in routes]),
        np.array([[a[:2] == b[:2] for a in routes] for b in routes]),
    )
    least = np.where(is_rival, costs, np.inf).min(axis=1)
    odds = np.exp((least - costs) / (2 * scene.gamma + DOUBT * least + 1e-30))
    weights = np.array([plan[route[:2]] for route in routes]) * odds / (is_rival @ odds)
    copies = np.ones(len(routes), int)
    while copies.sum() < size:
        copies[np.argmax(np.sqrt(weights) / copies)] += 1
    return routes, copies, weights


def timed(scene: Scene, route: Route, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The route from `first` to `last`, at equally spaced times. It is quicker where standing is dearer."""
    points = np.vstack([first, scene.lattice.points(route.nodes[1:-1]), last])
    paces = np.minimum(scene.lattice.slowness.ravel()[scene.lattice.nodes(points)], 3 * scene.lattice.slowness.min())
    clock = np.r_[0, np.cumsum((np.linalg.norm(np.diff(points, axis=0), axis=1) + 1e-12) / (paces[1:] + paces[:-1]))]
    return np.stack([np.interp(np.linspace(0, clock[-1], SAMPLES), clock, axis) for axis in points.T], axis=1)


def fitting_widths(scene: Scene, track: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The share of its `free` std that a stream should keep at each time, to fit its surroundings."""
    lattice = scene.lattice
    if lattice.room is not None:
        shares = np.maximum(lattice.room.ravel()[lattice.nodes(track)], lattice.spacing / 2) / (2.5 * free)
    else:
        options, normals = np.geomspace(0.05, 1, 8), np.random.default_rng(0).normal(size=(24, 1, 1, track.shape[1]))
        stds = options[:, None] * free
        potential = lattice.slowness.ravel()[lattice.nodes(track + normals * stds[..., None])].astype(float) ** 2 / 2
        shares = options[
            np.argmin(
                potential.mean(axis=0)
                + (scene.gamma / stds) ** 2
                + 0.02 * potential.min() * np.log(options)[:, None] ** 2,
                axis=0,
            )
        ]
    logs = scipy.ndimage.minimum_filter1d(np.log(np.minimum(shares, 1)), SAMPLES // 32)
    return scipy.ndimage.gaussian_filter1d(logs, SAMPLES / 64)
