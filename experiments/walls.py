"""Trips between solid walls, judged by exact geometry and by the grid optimum."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import shapely
from scipy import ndimage
from scipy.sparse.csgraph import dijkstra

import nfist_jax as nf
from experiments import protocol
from experiments.scenes import read_grid
from nfist_jax.routes.lattice import Lattice

MAPS = ("maze-32-32-4", "room-32-32-4", "warehouse-10-20-10-2-2", "Berlin_1_256")
GAMMA, STD, PATHS = 0.5, 0.3, 1000


class Trip(NamedTuple):
    """`bounds` are those of the reference's grid."""

    name: str
    task: nf.Planning
    bounds: Any = None


def _planning(start: Any, end: Any, obstacles: list[Any], **options: Any) -> nf.Planning:
    return nf.Planning(
        nf.Gaussian(start, std=STD), nf.Gaussian(end, std=STD), obstacles, GAMMA, entropy_weight=0, **options
    )


def map_trip(path: Path, index: int) -> Trip:
    """Between open cells, 14 to 26 apart by the shortest way, which a wall lengthens by a tenth or more."""
    blocked, random = read_grid(path), protocol.generator("trip", path.stem, index)
    room = ndimage.distance_transform_edt(np.pad(~blocked.T, 1))[1:-1, 1:-1]
    lattice = Lattice(np.full(2, 0.5), 1.0, np.ones(room.shape), room=np.maximum(room - 0.5, 0))
    graph, is_open = lattice.graph(), room.ravel() >= min(1.5, np.median(room[room > 0]))
    while True:
        start = random.choice(np.flatnonzero(is_open))
        ways, points = dijkstra(graph, indices=start, limit=26), lattice.points(np.arange(room.size))
        ends = np.flatnonzero(
            is_open & (ways > 14) & (ways < 26) & (ways > 1.1 * np.linalg.norm(points - points[start], axis=1))
        )
        if len(ends):
            pair = points[[start, random.choice(ends)]]
            bounds = np.clip(np.round(pair.mean(axis=0)) + np.array([[-17], [17]]), 0, room.shape)
            return Trip(f"{path.stem}, {index + 1}", _planning(pair[0], pair[1], [nf.Occupancy(blocked)]), bounds)


def polygon_trips() -> Iterator[Trip]:
    cup = [(-2, 3), (2, 3), (2, -3), (-2, -3), (-2, -2), (1, -2), (1, 2), (-2, 2)]
    yield Trip("a cup", _planning([-5, 0.4], [6, 0], [nf.Polygon(cup)]))
    fences = [[(x, low), (x + 0.4, low), (x + 0.4, low + 9), (x, low + 9)] for x, low in ((-3, -7), (2.5, -2))]
    yield Trip("a slalom, with a clearance", _planning([-7, 0], [7, 0], list(map(nf.Polygon, fences)), clearance=0.2))
    angles = np.arange(10) * np.pi / 5
    star = np.stack([np.cos(angles), np.sin(angles)], axis=1) * np.tile([3.0, 1.2], 5)[:, None]
    yield Trip("a star", _planning([-6, 0], [6, 0.5], [nf.Polygon(star)]))


def solid_shapes(task: nf.Planning) -> list[Any]:
    """The solids in Shapely's exact geometry, a map's surroundings among them."""
    shapes = []
    for solid in task.solids():
        if isinstance(solid, nf.Polygon):
            shapes.append(shapely.Polygon(np.asarray(solid.vertices, float)))
        else:
            shapes += list(shapely.polygons(solid.cell_corners()))
    return shapes


def touches(task: nf.Planning, positions: Any) -> int:
    """How many segments come within the clearance of a solid, once their path has been clear of them all."""
    tree, positions = shapely.STRtree(solid_shapes(task)), np.asarray(positions, float)

    def is_near(shapes: Any) -> np.ndarray:
        return (
            np.bincount(tree.query(shapes.ravel(), "dwithin", float(task.clearance))[0], minlength=shapes.size).reshape(
                shapes.shape
            )
            > 0
        )

    was_clear = np.logical_or.accumulate(~is_near(shapely.points(positions[:-1])))
    return int(np.sum(was_clear & is_near(shapely.linestrings(np.stack([positions[:-1], positions[1:]], axis=2)))))


def simulated(solution: nf.Solution, task: nf.Planning) -> tuple[int, float, float]:
    """The segments that touch, the fraction of paths that end within 4 stds of the target, and the control's cost."""
    paths = jax.device_get(solution.sample_paths(jax.random.key(2), task.initial.sample(jax.random.key(3), PATHS)))
    target: Any = task.target
    arrived = np.linalg.norm(paths.positions[-1] - np.asarray(target.mean), axis=1) <= 4 * float(target.std)
    return touches(task, paths.positions), float(arrived.mean()), float(np.mean(paths.controls**2) * task.horizon)


def optimum(trip: Trip) -> float:
    return nf.reference.grid_optimum(trip.task, spacing=1 / 12, steps=200, tolerance=1e-4, bounds=trip.bounds).cost
