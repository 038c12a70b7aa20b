"""Streams for a task with costs on the way: its ends as mixtures, joined by the routes that a graph search finds."""

from collections.abc import Sequence

import numpy as np

from nfist_jax.base.arrays import on_device
from nfist_jax.base.tuning import DENSE_AXES, FEW_AXES, INTERVALS, LAYER
from nfist_jax.direct.destinations import destinations
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.momentum import following_twins, knots_between, of_places, surcharges_of, twin_of
from nfist_jax.direct.streaming import as_curves, attempt_on, with_nodes
from nfist_jax.measures import Cloud, Measure, Mixture
from nfist_jax.measures.host import checked_measure, host_mixture
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.pairing.clouds import fitted, law_from, sample_of
from nfist_jax.pairing.layout import Layout, Leg, knots_of, layout_for, picked, streams_of
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.routes import rasters
from nfist_jax.routes.hollows import rewards
from nfist_jax.routes.itineraries import find_routes
from nfist_jax.routes.scene import Places, Scene, homing_of, scene_of, solids_of
from nfist_jax.routes.survey import Survey, survey_of
from nfist_jax.routes.terrain import bent_axes, involved_axes, probes_around, search_plane
from nfist_jax.routes.tracks import SAMPLES, read_at, tracks_along
from nfist_jax.streams.curves import MOST_INTERVALS, node_times
from nfist_jax.streams.flow import Streams

# Every pair of components may need its own routes, so a cloud gets few.
CLOUD_COMPONENTS = 8
# An interval of a spline spans at most this many of the streams' stds, or they would cut corners.
STRIDE = 5.0


def _law(measure: Measure, name: str, keep_out: KeepOut | None, origin: np.ndarray) -> Mixture:
    if not isinstance(measure, Cloud):
        law = host_mixture(measure)
        if keep_out:
            rasters.require_free(keep_out, name, law.means, origin)
        return law
    sample = sample_of(measure)
    if (
        keep_out
        and np.mean(is_inside := rasters.room_at(keep_out._replace(zones=None), sample.points[:, :2]) <= 0) > 0.5
    ):
        rasters.require_free(keep_out, name, sample.points[is_inside], origin)
    (side,), layout = fitted([sample], CLOUD_COMPONENTS)
    return law_from(side, layout)


def as_mixtures(task: Task, origin: np.ndarray) -> tuple[Task, list[Mixture]]:
    """The task with a mixture in place of each cloud, and its laws."""
    keep_out, given = solids_of(task), task.laws()
    laws = [_law(measure, name, keep_out, origin) for measure, name in zip(given, ("initial", "target"), strict=False)]
    mixtures = [checked_measure(new) if isinstance(old, Cloud) else old for old, new in zip(given, laws, strict=True)]
    return task.with_laws(mixtures), laws


def _intervals(strides: float, streams: int) -> int:
    """The fewest, doubled until each is at most one stride."""
    fewest = INTERVALS // (1 + (streams > 32))
    return int(min(fewest * 2 ** np.ceil(np.log2(max(strides / fewest, 1))), MOST_INTERVALS))


def _bent(streams: Streams, tracks: np.ndarray, plane: np.ndarray) -> Streams:
    """Each stream moved onto its track, and narrowed where that is tight. `plane` is in the dense block's axes."""
    (nodes,), (knots,), _ = streams.blocks[0]
    along = read_at(node_times(knots)[1:-1], tracks.reshape(SAMPLES, -1)).reshape(-1, *tracks.shape[1:])
    offsets, shares = along[..., :-2], along[..., -1:]
    nodes[1:-1, :, 0, :, 0] += offsets
    nodes[1:-1, :, 0, :, 1:] += (shares[..., None] - 1) * plane.T @ plane @ nodes[1:-1, :, 0, :, 1:]
    return with_nodes(streams, nodes)


def _along_routes(scene: Scene, layout: Layout) -> tuple[Streams, np.ndarray, NavigationField | None]:
    """Streams along the routes that the search finds, and the components that they join."""
    (routes, copies, weights), survey = find_routes(scene), scene.survey
    homing = homing_of(scene, np.unique([route.end for route in routes]))
    axes = (np.eye(scene.plane.shape[1]) if layout.basis is None else layout.basis)[: layout.rank]
    taken = np.repeat(range(len(routes)), copies)
    tracks = np.hstack([tracks_along(scene, route, axes, n) for route, n in zip(routes, copies, strict=True)])
    (start, _, end, _), (rows, columns) = scene.places, np.array([route[:2] for route in routes])[taken].T
    firsts, lasts = picked(layout.blocks(start), rows), picked(layout.blocks(end), columns)
    if survey.task.has_free_end():
        stops = np.array([route.path.at(np.ones(())) for route in routes])[taken]
        lasts = lasts[0]._replace(means=(stops @ axes.T)[:, None]), *lasts[1:]
    leg = Leg((weights / copies)[taken], firsts, lasts)

    length, noise = weights @ [route.path.length for route in routes], survey.gamma * survey.horizon
    stride = STRIDE * max(np.median(tracks[..., -2]), scene.lattice.spacing)
    knots = knots_of(leg, noise, _intervals(length / stride, len(taken)), LAYER)
    straight = as_curves(streams_of([leg], layout, np.array([0.0, 1.0]), noise, len(taken)), knots)
    return _bent(straight, tracks, scene.plane @ axes.T), np.stack([rows, columns]), homing


def places_of(survey: Survey, laws: Sequence[Mixture]) -> Places:
    """The wells or exits of a terminal cost stand in for a target's modes, where there is none."""
    found = rewards(survey, np.vstack([law.means for law in laws]))
    return Places(laws[0], found, laws[1] if len(laws) > 1 else destinations(survey, laws[0], found))


def _coordinates(survey: Survey, places: Places) -> tuple[Layout, np.ndarray]:
    """The streams' layout, and the plane of the search."""
    (start, visits, end, _), eye = places, np.eye(places.start.dim)
    if len(eye) <= FEW_AXES or solids_of(survey.task):
        return Layout(None, len(eye)), eye[:2] if solids_of(survey.task) else eye
    spread = np.sqrt(max(law.variances.max() + np.var(law.means, axis=0).max() for law in (start, end)))
    axes = involved_axes(
        survey, probes := probes_around(np.vstack([start.overall_mean, visits, end.overall_mean]), spread)
    )
    trips = np.vstack([end.overall_mean, visits, end.means]) - start.overall_mean
    trips /= np.linalg.norm(trips, axis=1, keepdims=True) + 1e-30
    needed = np.vstack([axes, trips[1 : None if survey.task.has_free_end() else 1 + len(visits)]])
    layout = layout_for([start, end], needed if len(needed) else eye[:1])
    if survey.task.is_coupled("terminal") and len(bent := bent_axes(survey, probes)):
        wider = layout_for([start, end], np.vstack([needed, bent]))
        layout = wider if wider.rank <= DENSE_AXES else layout
    return layout, search_plane(layout, np.vstack([trips[: 1 + len(visits)], axes]))


def _surveyed(task: Task, laws: Sequence[Mixture]) -> tuple[Survey, Places]:
    """The search knows no momentum, so it is given the task's first-order twin."""
    if task.order == 1:
        return (survey := survey_of(task)), places_of(survey, laws)
    survey = survey_of(twin_of(task.in_the_open())._replace(whole=task))
    return survey, places_of(survey, [*map(of_places, laws)])._replace(surcharges=surcharges_of(task, laws))


def _guess(task: Task, origin: np.ndarray) -> Attempt | None:
    task, laws = as_mixtures(task, origin)
    survey, places = _surveyed(task, laws)
    (layout, plane), dim = _coordinates(survey, places), places.start.dim
    layout = layout if task.order == 1 else Layout(None, dim)
    if not 0 < task.order * layout.rank <= DENSE_AXES or not layout.is_diagonal and dim - layout.rank > DENSE_AXES:
        return None
    streams, pairs, homing = _along_routes(scene_of(survey, places, plane, origin), layout)
    if task.order == 2:
        # Splines with velocities need fewer knots, above all in the open.
        count = max(len(streams.time_knots), INTERVALS) // (3 if homing is None else 2)
        knots = knots_between(laws, task, count, LAYER)
        streams = following_twins(task._only(), *on_device((streams, pairs, knots)))
    return attempt_on(task, streams, homing)


def to_target(task: Task, hints: Hints) -> Attempt | None:
    """For a task with a target, hard or soft."""
    return None if task.target is None or isinstance(task, Bridge | Snapshots) else _guess(task, hints.origin)


def to_free_end(task: Task, hints: Hints) -> Attempt | None:
    """For a task without one."""
    return _guess(task._smoothed(), hints.origin) if task.target is None else None


def homing_for(task: Task, origin: np.ndarray) -> NavigationField | None:
    """The way home for the paths of a task that has solids."""
    if not solids_of(task):
        return None
    task, laws = as_mixtures(task, origin)
    survey, places = _surveyed(task, laws)
    return homing_of(scene_of(survey, places, np.eye(places.start.dim)[:2], origin))


def only_seemed_quadratic(task: Task, gap: float, tolerance: float) -> bool:
    """A lone stream is all but exact for a task that is."""
    return (task.is_selfish or task.order == 2) and gap > tolerance / 5
