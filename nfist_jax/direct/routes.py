"""The first guess for a scene: streams along the routes that a graph search finds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_matrix

from nfist_jax.direct.lattice import Lattice, Route, cheapest_routes, repelled, route_cost
from nfist_jax.direct.layout import stream_count
from nfist_jax.direct.plans import sinkhorn, sparse

# The searches for other ways, after the cheapest, and how many from one start may be spent on them in all.
OTHER_WAYS, MOST_SEARCHES = 3, 12
# A way is tried if its cost is within this share of the cheapest, or within the noise.
DEARER = 0.15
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


def find_routes(scene: Scene) -> tuple[list[Route], np.ndarray]:
    """Several ways for each pair of components worth joining, and a weight for each way."""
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
    for _ in range(min(OTHER_WAYS, MOST_SEARCHES // len(starts))):
        graph = repelled(graph, scene.lattice, ways, radius)
        ways = cheapest_routes(graph, starts, ends, pairs)
        others = [
            route._replace(nodes=way, cost=route_cost(scene.graph, way)) for route, way in zip(best, ways, strict=True)
        ]
        routes = routes + [
            new for new, old in zip(others, best, strict=True) if new.cost < (1 + DEARER) * old.cost + 8 * scene.gamma
        ]

    # Copies take turns, the cheapest ways first, until the streams are as many as a size that is compiled for.
    size = stream_count(max(FEWEST_STREAMS, len(best)))
    routes = (routes + (best + routes) * size)[:size]
    copies = np.array([sum(other[:2] == route[:2] for other in routes) for route in routes])
    return routes, np.array([plan[route[:2]] for route in routes]) / copies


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


def coefficients(knots: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The splines that vanish at both ends and best follow `curves`, which are given at equally spaced times."""
    times = np.interp(np.linspace(0, len(knots) - 1, 8 * len(knots)), np.arange(len(knots)), knots)
    basis = scipy.interpolate.BSpline.design_matrix(times, np.pad(knots, 3, mode="edge"), 3).toarray()[:, 1:-1]
    values = np.apply_along_axis(lambda curve: np.interp(times, np.linspace(0, 1, SAMPLES), curve), -1, curves)
    # A little stiffness keeps the fit from ringing at corners.
    bending = np.diff(np.eye(basis.shape[1] + 2), 2, axis=0)[:, 1:-1]
    fit = values @ np.linalg.solve(basis.T @ basis + 0.03 * bending.T @ bending, basis.T).T
    return np.concatenate([fit, np.zeros_like(fit[..., :1])], axis=-1)
