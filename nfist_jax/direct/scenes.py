"""Streams for a task with costs on the way: its ends as mixtures, joined by the routes that a graph search finds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nfist_jax.direct.destinations import destinations
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.streaming import MOST_BENT_AXES, as_curves, attempt_on, with_nodes
from nfist_jax.direct.unsteered import is_drifting
from nfist_jax.measures import Cloud, Measure, Mixture
from nfist_jax.measures.clusters import law_of, measure_of
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.pairing.clouds import fitted, law_from, sample_of
from nfist_jax.pairing.layout import FEW_AXES, Layout, Leg, knots_of, layout_for, picked, stream_count, streams_of
from nfist_jax.pairing.mixtures import Side, in_pieces, paired
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.routes import rasters, search
from nfist_jax.routes.terrain import involved_axes, search_plane, terrain_for
from nfist_jax.routes.tracks import SAMPLES, read_at, tracks_along
from nfist_jax.streams.curves import node_times
from nfist_jax.streams.flow import Streams


class Tuning(NamedTuple):
    # Every pair of components may need its own routes, so a cloud gets few.
    cloud_components: int = 8
    # The splines' fewest and most intervals; many streams get half the fewest.
    # Between those, each spans this many of the streams' stds.
    intervals: tuple[int, int] = (48, 768)
    stride: float = 5.0
    # The thickest layer that the splines resolve at each end, as a share of the horizon.
    layer: float = 0.1
    # A start that parts in the open is cut into at most this many pieces, with at most about this many streams.
    pieces: int = 36
    most_streams: int = 44


TUNING = Tuning()


def solids_of(task: Task) -> KeepOut | None:
    """At the usual sizes, so that the search compiles once for all maps."""
    keep_out = task.padded().barriers()
    return keep_out if keep_out and keep_out.solids else None


def _law(measure: Measure, name: str, keep_out: KeepOut | None, origin: np.ndarray) -> Mixture:
    if not isinstance(measure, Cloud):
        law = law_of(measure)
        if keep_out:
            rasters.require_free(keep_out, name, law.means, origin)
        return law
    sample = sample_of(measure)
    if keep_out and np.mean(is_inside := rasters.room_at(keep_out._replace(zones=None), sample.points) <= 0) > 0.5:
        rasters.require_free(keep_out, name, sample.points[is_inside], origin)
    (side,), layout = fitted([sample], TUNING.cloud_components)
    return law_from(side, layout)


def as_mixtures(task: Task, origin: np.ndarray) -> tuple[Task, list[Mixture]]:
    """The task with a mixture in place of each cloud, and its laws."""
    keep_out, given = solids_of(task), task.laws()
    laws = [_law(measure, name, keep_out, origin) for measure, name in zip(given, ("initial", "target"), strict=False)]
    mixtures = [measure_of(new) if isinstance(old, Cloud) else old for old, new in zip(given, laws, strict=True)]
    return task.with_laws(mixtures), laws


def _speed(task: Task, laws: Sequence[Mixture]) -> float:
    """Of the bare trip, or of the spreading if that is more."""
    apart = np.sum((laws[0].means[:, None] - laws[1].means) ** 2, axis=-1)
    squares = max(laws[0].weights @ apart.min(axis=1), laws[1].weights @ apart.min(axis=0))
    spreads = sum(law.weights @ law.variances.max(axis=1) for law in laws) + 2 * float(task.gamma) * float(task.horizon)
    return float(np.sqrt(squares + spreads) / float(task.horizon))


def scene_of(task: Task, laws: Sequence[Mixture], plane: np.ndarray, origin: np.ndarray) -> search.Scene:
    """The lattice to search, over the span of the rows of `plane`."""
    gamma, horizon, speed = float(task.gamma), float(task.horizon), _speed(task, laws)
    if keep_out := solids_of(task):
        lattice, nodes = rasters.joined_raster(task.barriers(), keep_out, laws, origin)
        lattice = rasters.with_confinement(lattice, gamma, speed)
    else:
        lattice = terrain_for(task, laws, plane, speed)
        nodes = [lattice.nodes(law.means @ plane.T) for law in laws]
    width = np.sqrt(np.mean([law.weights @ law.variances.mean(axis=1) for law in laws]) + gamma * horizon / 4)
    return search.Scene(lattice, lattice.graph(), nodes, [law.weights for law in laws], width, gamma, horizon)


def homing_of(scene: search.Scene) -> Homing | None:
    """The way home for paths, if the scene has solids."""
    return None if scene.lattice.room is None else rasters.homing_for(scene.lattice, scene.graph, scene.nodes[1])


def _in_pieces(
    sides: list[Side], routes: list[search.Route], weights: np.ndarray, scene: search.Scene
) -> tuple[Leg, np.ndarray]:
    """Streams from pieces of the start, each of which can choose its own end; and the route of each."""
    noise, (rows, columns) = scene.gamma * scene.horizon, np.array([route[:2] for route in routes]).T
    start, end = in_pieces(sides[0], sides[1], noise, (TUNING.pieces, 0))
    parents = np.arange(len(start.weights)) if start.parents is None else start.parents
    plan = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(plan, (rows, columns), weights)
    leg, pieces, ends = paired(start, end, noise, TUNING.most_streams, allowed=plan[parents] > 0)
    # Each pair takes its likeliest route, and the other routes go to the heaviest pairs for which there is room.
    odds = (rows == parents[pieces, None]) * (columns == ends[:, None]) * (weights / plan[rows, columns])
    odds += 1e-9 * (columns == ends[:, None]) * ~odds.any(axis=1, keepdims=True)
    worth = odds * leg.weights[:, None] + (odds == odds.max(axis=1, keepdims=True)) * (odds > 0)
    worth += (worth == worth.max(axis=0)) * (odds > 0)
    size = stream_count(max(np.sum(worth >= 1), TUNING.most_streams))
    worthiest = np.argsort(-worth, axis=None)[: min(size, np.count_nonzero(worth))]
    pairs, taken = np.unravel_index(np.resize(worthiest, size), worth.shape)
    shares = odds[pairs, taken] / np.bincount(pairs, odds[pairs, taken])[pairs]
    return Leg(leg.weights[pairs] * shares, picked(leg.starts, pairs), picked(leg.ends, pairs)), taken


def _should_cut(scene: search.Scene, routes: list[search.Route], weights: np.ndarray, tracks: np.ndarray) -> bool:
    """Whether a start of few components parts for several ends, with nothing near it."""
    is_open = scene.lattice.room is None and tracks[: SAMPLES // 8, :, -1].min() > 0.5
    pairs = {route[:2] for route, weight in zip(routes, weights, strict=True) if weight > search.TUNING.spare}
    return is_open and 2 * len(scene.shares[0]) <= min(len(pairs), TUNING.pieces / 2)


def _intervals(strides: float, streams: int) -> int:
    """The fewest, doubled until each is at most one stride."""
    fewest, most = TUNING.intervals[0] // (1 + (streams > 32)), TUNING.intervals[1]
    return int(min(fewest * 2 ** np.ceil(np.log2(max(strides / fewest, 1))), most))


def _bent(streams: Streams, tracks: np.ndarray, plane: np.ndarray) -> Streams:
    """Each stream moved onto its track, and narrowed where that is tight. `plane` is in the dense block's axes."""
    (nodes,), (knots,), _ = streams.blocks[0]
    along = read_at(node_times(knots)[1:-1], tracks.reshape(SAMPLES, -1)).reshape(-1, *tracks.shape[1:])
    offsets, shares = along[..., :-2], along[..., -1:]
    nodes[1:-1, :, 0, :, 0] += offsets @ plane
    nodes[1:-1, :, 0, :, 1:] += (shares[..., None] - 1) * plane.T @ plane @ nodes[1:-1, :, 0, :, 1:]
    return with_nodes(streams, nodes)


def _along_routes(scene: search.Scene, laws: Sequence[Mixture], layout: Layout, plane: np.ndarray) -> Streams:
    """Streams between the laws' components, or pieces of them, along the routes that the search finds."""
    routes, copies, weights = search.find_routes(scene)
    sides = [Side(law.weights, layout.blocks(law)) for law in laws]
    tracks = np.concatenate([tracks_along(scene, laws, plane, route, 1) for route in routes], axis=1)
    if _should_cut(scene, routes, weights, tracks):
        leg, taken = _in_pieces(sides, routes, weights, scene)
        tracks = tracks[:, taken]
    else:
        taken = np.repeat(range(len(routes)), copies)
        tracks = np.hstack([tracks_along(scene, laws, plane, *each) for each in zip(routes, copies, strict=True)])
        starts, ends = np.array([route[:2] for route in routes])[taken].T
        leg = Leg((weights / copies)[taken], picked(sides[0].blocks, starts), picked(sides[1].blocks, ends))

    length = weights @ [search.length_of(scene, route) for route in routes]
    stride = TUNING.stride * max(np.median(tracks[..., -2]), scene.lattice.spacing)
    noise = scene.gamma * scene.horizon
    knots = knots_of(leg, noise, _intervals(length / stride, len(taken)), TUNING.layer)
    straight = as_curves(streams_of([leg], layout, np.array([0.0, 1.0]), noise, len(taken)), knots)
    return _bent(straight, tracks, layout.turned(plane)[:, : layout.rank])


def _guess(task: Task, laws: list[Mixture], origin: np.ndarray) -> Attempt | None:
    dim = task.initial.dim
    axes = involved_axes(task, laws) if dim > FEW_AXES else np.eye(dim)
    trips = laws[1].means - laws[0].middle if task.has_free_end() and dim > FEW_AXES else np.zeros((0, dim))
    needed = np.vstack([axes, trips / (np.linalg.norm(trips, axis=1, keepdims=True) + 1e-30)])
    layout = layout_for(laws, needed if len(needed) else np.eye(dim)[:1])
    if not 0 < layout.rank <= MOST_BENT_AXES or not layout.is_diagonal and dim - layout.rank > MOST_BENT_AXES:
        return None
    plane = search_plane(layout, axes, laws)
    scene = scene_of(task, laws, plane, origin)
    streams = _along_routes(scene, laws, layout, plane)
    return attempt_on(task, streams, homing_of(scene))


def to_target(task: Task, hints: Hints) -> Attempt | None:
    """For a task with a target, hard or soft."""
    if task.target is None or isinstance(task, Bridge | Snapshots):
        return None
    return _guess(*as_mixtures(task, hints.origin), hints.origin)


def to_free_end(task: Task, hints: Hints) -> Attempt | None:
    """For a task without one. The wells or exits of its terminal cost stand in for a target's modes."""
    if task.target is not None:
        return None
    task, (start,) = as_mixtures(task._smoothed(), hints.origin)
    end = destinations(task, start)
    # A drift may have basins of its own, which only a flow that follows it would find.
    if len(end.weights) == 1 and not task.is_selfish and is_drifting(task):
        return None
    return _guess(task, [start, end], hints.origin)


def only_seemed_quadratic(task: Task, gap: float, tolerance: float) -> bool:
    """A lone stream is all but exact for a game that is."""
    return task.is_selfish and gap > tolerance / 5
