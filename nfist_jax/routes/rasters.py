"""The free space among solids, as a raster that is just fine enough to join a scene's waypoints."""

from collections.abc import Iterator
from typing import Final, NamedTuple

import numpy as np
import scipy

from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import map_in_batches
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.routes.lattice import Lattice, path_from_root

# The nodes along a side of a map's first raster, and of its finest. The first is quick to search and finds most doors.
# The finest bounds the memory, which grows as the square.
FIRST_RASTER_SIDE, FINEST_RASTER_SIDE = 512, 4096
# The nodes along a side of the first raster among polygons. With fewer, more scenes would need a second one.
POLYGON_RASTER_SIDE = 320
# The most nodes along a side of a map's cell, in its first raster. So many find the middle of a door one cell wide.
MOST_NODES_PER_CELL = 8
# The coordinates that one call of the kernel takes.
ROOM_BATCH_NUMBERS: Final = 2**15

_room = compiled(KeepOut.room)


class _RasterRange(NamedTuple):
    """The box that rasters cover, their first and finest spacings, and the side of a map's cell if there is one."""

    low: np.ndarray
    high: np.ndarray
    first_spacing: float
    finest_spacing: float
    cell: float = np.inf


def room_at(keep_out: KeepOut, points: np.ndarray) -> np.ndarray:
    """Return the room around each point. They are taken in batches of one size, which compile once."""
    return map_in_batches(lambda batch: _room(keep_out, batch), points, ROOM_BATCH_NUMBERS // points.shape[1])


def _range_on_map(keep_out: KeepOut, occupancy: Occupancy) -> _RasterRange:
    """Cover a map, with nodes that lie evenly within its cells."""
    (low, high), cell = occupancy.bounds(), float(occupancy.cell)
    side = round((high - low).max() / cell)
    if side <= FIRST_RASTER_SIDE:
        first = cell / min(MOST_NODES_PER_CELL, FIRST_RASTER_SIDE // side)
    else:
        first = cell * 2 ** np.ceil(np.log2(side / FIRST_RASTER_SIDE))
    # If free space is made of whole cells, one node in each finds every passage.
    is_aligned = not float(keep_out.clearance) and not float(occupancy.yaw) and len(keep_out.solids) == 1
    useful = cell if is_aligned else cell * np.clip(2 * side / FINEST_RASTER_SIDE, 1 / 32, 1 / 4)
    return _RasterRange(low, high, first, max(useful, cell * side / FINEST_RASTER_SIDE), cell)


def _range_among_polygons(keep_out: KeepOut, centres: np.ndarray, margin: float) -> _RasterRange:
    """Cover a square that holds the solids, and the `centres` with a `margin` around each."""
    trip_corners = np.vstack([centres - margin, centres + margin])
    corners = np.vstack([trip_corners, *(solid.bounds() for solid in keep_out.solids)])
    # A solid far larger than the trip would leave the raster too coarse for the trip itself.
    trip_size, trip_centre = np.ptp(trip_corners, axis=0).max(), trip_corners.mean(axis=0)
    corners = np.clip(corners, trip_centre - 5 * trip_size, trip_centre + 5 * trip_size)
    centre = (corners.min(axis=0) + corners.max(axis=0)) / 2
    half_side = 0.58 * np.ptp(corners, axis=0).max() + 2 * float(keep_out.clearance)
    spacing = 2 * half_side / POLYGON_RASTER_SIDE
    return _RasterRange(centre - half_side, centre + half_side, spacing, spacing / 4)


def _ever_finer_rasters(keep_out: KeepOut, padded: KeepOut, centres: np.ndarray, margin: float) -> Iterator[Lattice]:
    """Yield rasters of halving spacing, each with a row of nodes outside the box that it covers."""
    maps = [solid for solid in keep_out.solids if isinstance(solid, Occupancy)]
    extent = _range_on_map(keep_out, maps[0]) if maps else _range_among_polygons(keep_out, centres, margin)
    spacing = extent.first_spacing
    while True:
        shape = np.ceil((extent.high - extent.low) / spacing - 1e-6).astype(int) + 2
        lattice = Lattice(extent.low - min(spacing, extent.cell) / 2, spacing, np.ones(shape, np.float32))
        room = room_at(padded, lattice.points(np.arange(lattice.slowness.size)))
        yield lattice._replace(room=room.reshape(lattice.slowness.shape))
        spacing = spacing / 2
        if spacing < 0.99 * extent.finest_spacing:
            return


def _nearest_free_nodes(lattice: Lattice, keep_out: KeepOut, points: np.ndarray) -> np.ndarray:
    """Return a node near each point. Above all it is free, then it has some room, and then it is in line of sight."""
    assert lattice.room is not None
    offsets = np.stack(np.meshgrid(*[np.arange(-3, 4)] * 2), axis=-1).reshape(-1, 2) * lattice.spacing
    nodes = lattice.nodes(points[:, None] + offsets)
    room, distances = lattice.room.ravel()[nodes], np.linalg.norm(lattice.points(nodes) - points[:, None], axis=-1)
    may_be_hidden = room + np.maximum(room_at(keep_out, points), 0)[:, None] < distances
    is_blocked, is_tight = room <= 0, room < lattice.spacing / 2.01
    penalties = distances / lattice.spacing + 10 * may_be_hidden + 100 * is_blocked + 20 * is_tight
    return nodes[np.arange(len(points)), penalties.argmin(axis=1)]


def connecting_raster(
    keep_out: KeepOut, padded: KeepOut, centres: np.ndarray, margin: float, is_needed: np.ndarray
) -> tuple[Lattice, np.ndarray]:
    """Return the coarsest raster that joins the most `centres` to the first, and their nodes in it.

    A needed centre counts for more than all the optional ones. `padded` is `keep_out` at the usual sizes.
    """
    needed_penalty = len(centres)
    penalties = np.where(is_needed, needed_penalty, room_at(padded, centres) > 0)
    best, best_penalty = None, np.inf
    for lattice in _ever_finer_rasters(keep_out, padded, centres, margin):
        nodes = _nearest_free_nodes(lattice, padded, centres)
        regions = lattice.regions()[nodes]
        penalty = penalties @ (regions != regions[0])
        # Where a needed centre is cut off, the finest raster says best why.
        if penalty < best_penalty or best_penalty >= needed_penalty:
            best, best_penalty = (lattice, nodes), penalty
        if penalty == 0:
            break
    assert best is not None
    return best


def nearest_reachable_nodes(lattice: Lattice, nodes: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Replace each node that none of the `sources` reaches by the nearest that is reached and has some room."""
    assert lattice.room is not None
    regions = lattice.regions()
    is_reached = np.isin(regions, regions[sources])
    if is_reached[nodes].all():
        return nodes
    room = np.where(is_reached, lattice.room.ravel(), -np.inf)
    candidates = np.flatnonzero(room >= min(2 * lattice.spacing, room.max()))
    nearest = [np.sum((lattice.points(candidates) - point) ** 2, axis=1).argmin() for point in lattice.points(nodes)]
    return np.where(is_reached[nodes], nodes, candidates[nearest])


def _format_point(point: np.ndarray) -> str:
    # Adding zero takes the sign off a negative zero.
    return "({:.6g}, {:.6g})".format(*np.round(point, 4) + 0.0)


def require_connected(
    lattice: Lattice, keep_out: KeepOut, nodes: np.ndarray, centres: np.ndarray, names: np.ndarray, origin: np.ndarray
) -> None:
    """Raise unless all the `nodes` are joined. They stand for the `centres` of the laws with these `names`."""
    regions = lattice.regions()[nodes]
    if np.all(regions == regions[0]):
        return
    cut_off = np.flatnonzero(regions != regions[0])[-1]
    goal = f"{names[cut_off]}, at {_format_point(origin + centres[cut_off])},"
    source = f"initial, at {_format_point(origin + centres[0])}"

    # Search again without the clearance, on a path that enters it as little as it can.
    assert lattice.room is not None
    clearance = float(keep_out.clearance)
    relaxed = lattice._replace(room=lattice.room + clearance, slowness=1 + 1e3 * (lattice.room <= 0).astype(np.float32))
    graph = relaxed.graph(with_knights=False)
    _, predecessors = scipy.sparse.csgraph.dijkstra(graph, indices=nodes[0], return_predecessors=True)
    path = path_from_root(predecessors, nodes[cut_off])
    if path[0] != nodes[0] or not clearance:
        raise ValueError(f"{goal} is cut off from {source}; open a way between them, or move one")
    tightest = path[lattice.room.ravel()[path].argmin()]
    raise ValueError(
        f"{goal} can be reached from {source}, only through a gap too narrow for the clearance of {clearance:g}, near "
        f"{_format_point(origin + lattice.points(tightest))}; lower the clearance, or widen the gap"
    )


def require_free(keep_out: KeepOut, name: str, centres: np.ndarray, origin: np.ndarray) -> None:
    """Raise if one of the `centres` of the law with this `name` is in a solid, or within the clearance of one."""
    centres, solids = centres[:, :2], keep_out._replace(zones=None)
    blocked = centres[room_at(solids, centres) <= 0]
    if len(blocked) == 0:
        return
    is_inside = room_at(solids._replace(clearance=0 * keep_out.clearance), blocked[:1])[0] <= 0
    where = "in a solid, or off the map" if is_inside else f"within the clearance, {keep_out.clearance:g}, of a solid"
    raise ValueError(f"{name} is centred {where}, at {_format_point(origin[:2] + blocked[0])}; move it to free space")
