"""A scene with solids, as a raster: whether its ends are joined, and the way home."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from scipy.sparse import csr_matrix

from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import map_in_batches
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.routes.lattice import Lattice, traced_back

# The nodes along a side of the first raster that is tried, and of the finest.
FIRST_NODES, FINEST_NODES = 512, 4096
POLYGON_NODES = 320
# A cell of a map needs no more nodes than this along a side.
NODES_PER_CELL = 8
NUMBERS_AT_ONCE = 2**15

_room = compiled(KeepOut.room)


def room_at(keep_out: KeepOut, points: np.ndarray) -> np.ndarray:
    """In batches of one size, which compile once."""
    return map_in_batches(lambda some: _room(keep_out, some), points, NUMBERS_AT_ONCE // points.shape[1])


def _rasters(keep_out: KeepOut, padded: KeepOut, centres: np.ndarray, reach: float) -> Iterator[Lattice]:
    """Ever finer ones. On a map, the nodes lie evenly within its cells, and one row lies outside it."""
    maps = [solid for solid in keep_out.solids if isinstance(solid, Occupancy)]
    if maps:
        (low, high), cell = maps[0].bounds(), float(maps[0].cell)
        side = round((high - low).max() / cell)
        spacing = (
            cell / min(NODES_PER_CELL, FIRST_NODES // side)
            if side <= FIRST_NODES
            else cell * 2 ** np.ceil(np.log2(side / FIRST_NODES))
        )
        is_aligned = not float(keep_out.clearance) and not float(maps[0].yaw) and len(keep_out.solids) == 1
        finest = max(
            cell if is_aligned else cell * np.clip(2 * side / FINEST_NODES, 1 / 32, 1 / 4), cell * side / FINEST_NODES
        )
    else:
        reaches = [centres - reach, centres + reach]
        corners = np.vstack([*reaches, *(solid.bounds() for solid in keep_out.solids)])
        # A solid far larger than the trip would leave the raster too coarse for the trip itself.
        trip, middle = np.ptp(np.vstack(reaches), axis=0).max(), np.vstack(reaches).mean(axis=0)
        corners = np.clip(corners, middle - 5 * trip, middle + 5 * trip)
        half = 0.58 * np.ptp(corners, axis=0).max() + 2 * float(keep_out.clearance)
        low, high = ((corners.min(axis=0) + corners.max(axis=0)) / 2 + sign * half for sign in (-1, 1))
        spacing, finest = 2 * half / POLYGON_NODES, 2 * half / (4 * POLYGON_NODES)
    while True:
        corner = low - (min(spacing, cell) if maps else spacing) / 2
        blank = Lattice(corner, spacing, np.ones(np.ceil((high - low) / spacing - 1e-6).astype(int) + 2, np.float32))
        yield blank._replace(
            room=room_at(padded, blank.points(np.arange(blank.slowness.size))).reshape(blank.slowness.shape)
        )
        if (spacing := spacing / 2) < 0.99 * finest:
            return


def _footholds(lattice: Lattice, keep_out: KeepOut, points: np.ndarray) -> np.ndarray:
    """For each point, the nearest free node, if possible one in plain sight."""
    assert lattice.room is not None
    around = np.stack(np.meshgrid(*[np.arange(-3, 4)] * 2), axis=-1).reshape(-1, 2) * lattice.spacing
    nodes = lattice.nodes(points[:, None] + around)
    room, apart = lattice.room.ravel()[nodes], np.linalg.norm(lattice.points(nodes) - points[:, None], axis=-1)
    is_hidden = room + np.maximum(room_at(keep_out, points), 0)[:, None] < apart
    ranks = apart / lattice.spacing + 10 * is_hidden + 100 * (room <= 0) + 20 * (room < lattice.spacing / 2.01)
    return nodes[np.arange(len(points)), ranks.argmin(axis=1)]


def _place(point: np.ndarray) -> str:
    return "({:.6g}, {:.6g})".format(*np.round(point, 4) + 0.0)


def joined_raster(
    keep_out: Any, padded: KeepOut, centres: np.ndarray, reach: float, is_needed: np.ndarray
) -> tuple[Lattice, np.ndarray]:
    """The coarsest raster that joins the most `centres` to the first, the needed ones above all; and their nodes.

    `padded` is `keep_out` at the usual sizes. Each centre has `reach` of space around it.
    """
    worth, best = np.where(is_needed, len(centres), room_at(padded, centres) > 0), None
    for lattice in _rasters(keep_out, padded, centres, reach):
        nodes = _footholds(lattice, padded, centres)
        regions = lattice.regions()[nodes]
        missed = worth @ (regions != regions[0])
        # Where a needed one is cut off, the finest raster says best why.
        if best is None or missed < best[0] or best[0] >= len(centres):
            best = missed, lattice, nodes
        if not missed:
            break
    assert best is not None
    return best[1:]


def within_reach(lattice: Lattice, nodes: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Each of the `nodes` if one of the `sources` reaches it, or else the nearest that is reached and has some room."""
    assert lattice.room is not None
    regions = lattice.regions()
    is_reached = np.isin(regions, regions[sources])
    if is_reached[nodes].all():
        return nodes
    room = np.where(is_reached, lattice.room.ravel(), -np.inf)
    options = np.flatnonzero(room >= min(2 * lattice.spacing, room.max()))
    nearest = [np.sum((lattice.points(options) - point) ** 2, axis=1).argmin() for point in lattice.points(nodes)]
    return np.where(is_reached[nodes], nodes, options[nearest])


def require_joined(
    lattice: Lattice, keep_out: KeepOut, nodes: np.ndarray, centres: np.ndarray, names: Any, origin: np.ndarray
) -> None:
    """The `nodes` stand for the `centres` of the laws with these `names`."""
    regions = lattice.regions()[nodes]
    if np.all(regions == regions[0]):
        return
    other = np.flatnonzero(regions != regions[0])[-1]
    parts = f"{names[other]}, at {_place(origin + centres[other])}, {{}} initial, at {_place(origin + centres[0])}"
    assert lattice.room is not None
    clearance = float(keep_out.clearance)
    bare = lattice._replace(room=lattice.room + clearance, slowness=1 + 1e3 * (lattice.room <= 0).astype(np.float32))
    way = traced_back(
        scipy.sparse.csgraph.dijkstra(bare.graph(with_knights=False), True, nodes[0], True)[1], nodes[other]
    )
    if way[0] != nodes[0] or not clearance:
        raise ValueError(parts.format("is cut off from") + "; open a way between them, or move one")
    tightest = way[lattice.room.ravel()[way].argmin()]
    raise ValueError(
        parts.format("can be reached from")
        + f", only through a gap too narrow for the clearance of {clearance:g}, near "
        f"{_place(origin + lattice.points(tightest))}; lower the clearance, or widen the gap"
    )


def require_free(keep_out: KeepOut, name: str, centres: np.ndarray, origin: np.ndarray) -> None:
    centres, origin = centres[:, :2], origin[:2]
    for centre in centres[room_at(keep_out._replace(zones=None), centres) <= 0][:1]:
        is_inside = room_at(keep_out._replace(zones=None, clearance=0 * keep_out.clearance), centre[None])[0] <= 0
        where = (
            "in a solid, or off the map" if is_inside else f"within the clearance, {keep_out.clearance:g}, of a solid"
        )
        raise ValueError(f"{name} is centred {where}, at {_place(origin + centre)}; move it to free space")


def confinement(lattice: Lattice, gamma: float, speed: float) -> np.ndarray:
    """Keeping noisy agents within `room` of a line costs `(pi gamma / room)^2 / 2` a unit of time."""
    assert lattice.room is not None
    # Even without noise a route should leave a little room, for the swarm's own width.
    squeeze = (np.pi * gamma + 0.5 * speed * lattice.spacing) / np.maximum(lattice.room, lattice.spacing / 4)
    return (squeeze**2 / 2).astype(np.float32)


def homing_for(lattice: Lattice, graph: csr_matrix, goals: np.ndarray) -> NavigationField:
    """A node with no way home, such as one inside a solid, leads to the nearest that has one.

    It is padded to a usual size, so that scenes share their compiled code.
    """
    costs, nexts, _ = scipy.sparse.csgraph.dijkstra(graph, indices=goals, min_only=True, return_predecessors=True)
    nodes, shape = np.arange(len(costs)), lattice.slowness.shape
    nearest = np.ravel_multi_index(
        scipy.ndimage.distance_transform_edt(
            np.isinf(costs).reshape(shape), return_distances=False, return_indices=True
        ),
        shape,
    ).ravel()
    nexts = np.where(np.isinf(costs), nearest, np.where(nexts < 0, nodes, nexts))
    points = lattice.points(nodes)
    # The ways' lengths, by doubling: each round adds the length of the stretch that follows.
    lengths, ahead = np.linalg.norm(points[nexts] - points, axis=1), nexts
    while np.any(ahead != ahead[ahead]):
        lengths, ahead = lengths + lengths[ahead], ahead[ahead]
    waypoints = (points[nexts] - lattice.corner).reshape(*shape, 2)
    margins = [(0, max(FIRST_NODES, 1 << (max(shape) - 3).bit_length()) + 2 - side) for side in shape]
    waypoints, lengths, room = (
        np.pad(each, margins + [(0, 0)] * (np.ndim(each) - 2), mode="edge")
        for each in (waypoints, lengths[nexts].reshape(shape), np.asarray(lattice.room))
    )
    return NavigationField._make([lattice.corner, np.float64(lattice.spacing), waypoints, lengths, room])
