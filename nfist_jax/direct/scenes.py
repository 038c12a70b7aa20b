"""The methods for a task with costs on the way: its ends as mixtures, joined by routes that a graph search finds."""

from collections.abc import Sequence

import numpy as np

from nfist_jax.base.arrays import on_device
from nfist_jax.base.tuning import DENSE_AXES, FEW_AXES, INTERVALS, LAYER
from nfist_jax.direct.destinations import likely_destinations
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.momentum import knots_with_momentum, streams_with_momentum
from nfist_jax.direct.stream_descent import as_curves, streams_attempt, with_nodes
from nfist_jax.direct.surrogate import first_order_surrogate, position_marginal, velocity_surcharges
from nfist_jax.measures import Cloud, Measure, Mixture
from nfist_jax.measures.host import checked_measure, host_mixture
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.pairing.block_layout import BlockLayout, layout_for
from nfist_jax.pairing.block_mixtures import mixture_from_blocks, select_components
from nfist_jax.pairing.clouds import fit_mixtures
from nfist_jax.pairing.legs import Leg, knots_for_leg, streams_from_legs
from nfist_jax.pairing.samples import resample_cloud
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.routes import rasters
from nfist_jax.routes.cost_probe import CostProbe, cost_probe_of
from nfist_jax.routes.local_minima import find_rewards
from nfist_jax.routes.route_choice import find_routes
from nfist_jax.routes.scene import Scene, Waypoints, scene_navigation, scene_of, solids_of
from nfist_jax.routes.search_axes import non_quadratic_axes, points_around_polyline, running_cost_axes, search_plane
from nfist_jax.routes.tracks import TRACK_POINTS, interpolate_track, tracks_along
from nfist_jax.streams.curves import MOST_CURVE_INTERVALS
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.splines import node_times

# The most components that are fitted to a cloud here. Every pair of components may need its own routes, so it is few.
ROUTED_CLOUD_COMPONENTS = 8
# An interval of a spline spans at most this many of the streams' stds, or they would cut corners.
MOST_INTERVAL_STDS = 5.0


def _mixture_outside_solids(measure: Measure, name: str, solids: KeepOut | None, origin: np.ndarray) -> Mixture:
    """Return the law as a mixture. Raise an error if a component's mean, or most of a cloud, lies inside a solid."""
    if not isinstance(measure, Cloud):
        law = host_mixture(measure)
        if solids:
            rasters.require_free(solids, name, law.means, origin)
        return law
    sample = resample_cloud(measure)
    if solids:
        is_inside = rasters.room_at(solids._replace(zones=None), sample.points[:, :2]) <= 0
        if np.mean(is_inside) > 0.5:
            rasters.require_free(solids, name, sample.points[is_inside], origin)
    (mixture,), layout = fit_mixtures([sample], ROUTED_CLOUD_COMPONENTS)
    return mixture_from_blocks(mixture, layout)


def with_mixture_laws(task: Task, origin: np.ndarray) -> tuple[Task, list[Mixture]]:
    """Return the task with a mixture in place of each cloud, and all its laws as mixtures on the host."""
    solids, given = solids_of(task), task.laws()
    named = zip(given, ("initial", "target"), strict=False)
    laws = [_mixture_outside_solids(measure, name, solids, origin) for measure, name in named]
    measures = [checked_measure(new) if isinstance(old, Cloud) else old for old, new in zip(given, laws, strict=True)]
    return task.with_laws(measures), laws


def _interval_count(needed: float, streams: int) -> int:
    """Return the usual count of intervals for so many streams, doubled until there are as many as `needed`."""
    usual = INTERVALS // 2 if streams > 32 else INTERVALS
    return int(min(usual * 2 ** np.ceil(np.log2(max(needed / usual, 1))), MOST_CURVE_INTERVALS))


def _move_onto_tracks(streams: Streams, tracks: np.ndarray, plane: np.ndarray) -> Streams:
    """Move each stream onto its track, and narrow it where that is tight. `plane` is in the dense block's axes."""
    (nodes,), (knots,), _ = streams.blocks[0]
    at_nodes = interpolate_track(node_times(knots)[1:-1], tracks.reshape(TRACK_POINTS, -1)).reshape(
        -1, *tracks.shape[1:]
    )
    offsets, std_ratios = at_nodes[..., :-2], at_nodes[..., -1:]
    nodes[1:-1, :, 0, :, 0] += offsets
    nodes[1:-1, :, 0, :, 1:] += (std_ratios[..., None] - 1) * plane.T @ plane @ nodes[1:-1, :, 0, :, 1:]
    return with_nodes(streams, nodes)


def _streams_along_routes(scene: Scene, layout: BlockLayout) -> tuple[Streams, np.ndarray, NavigationField | None]:
    """Search for routes. Return streams along them, the components that each stream joins, and any navigation field."""
    routes, copies, weights = find_routes(scene)
    probe, start, end = scene.probe, scene.waypoints.start, scene.waypoints.end
    navigation = scene_navigation(scene, np.unique([route.end for route in routes]))
    axes = (np.eye(scene.plane.shape[1]) if layout.basis is None else layout.basis)[: layout.rank]
    tracks = np.hstack([tracks_along(scene, route, axes, count) for route, count in zip(routes, copies, strict=True)])

    stream_routes = np.repeat(range(len(routes)), copies)
    rows, columns = np.array([(route.start, route.end) for route in routes])[stream_routes].T
    starts, ends = select_components(layout.blocks(start), rows), select_components(layout.blocks(end), columns)
    if probe.task.has_free_end():  # A route may stop short of its destination.
        final_positions = np.array([route.path.at(np.ones(())) for route in routes])[stream_routes]
        ends = ends[0]._replace(means=(final_positions @ axes.T)[:, None]), *ends[1:]
    leg = Leg((weights / copies)[stream_routes], starts, ends)

    mean_length, noise = weights @ [route.path.length for route in routes], probe.gamma * probe.horizon
    longest_interval = MOST_INTERVAL_STDS * max(np.median(tracks[..., -2]), scene.lattice.spacing)
    knots = knots_for_leg(leg, noise, _interval_count(mean_length / longest_interval, len(stream_routes)), LAYER)
    straight = as_curves(streams_from_legs([leg], layout, np.array([0.0, 1.0]), noise, len(stream_routes)), knots)
    return _move_onto_tracks(straight, tracks, scene.plane @ axes.T), np.stack([rows, columns]), navigation


def find_waypoints(probe: CostProbe, laws: Sequence[Mixture]) -> Waypoints:
    """Return the start, the rewards on the way, and the target or else the minima of the terminal cost."""
    reward_positions = find_rewards(probe, np.vstack([law.means for law in laws]))
    end = laws[1] if len(laws) > 1 else likely_destinations(probe, laws[0], reward_positions)
    return Waypoints(laws[0], reward_positions, end)


def _layout_and_plane(probe: CostProbe, waypoints: Waypoints) -> tuple[BlockLayout, np.ndarray]:
    """Return the streams' layout, and the plane of the search.

    With many axes, the dense block spans those that the running cost reads, and the trips that descent may change.
    """
    start, reward_positions, end, _ = waypoints
    dim, eye = start.dim, np.eye(start.dim)
    if solids_of(probe.task):
        return BlockLayout(None, dim), eye[:2]
    if dim <= FEW_AXES:
        return BlockLayout(None, dim), eye

    spread = np.sqrt(max(law.variances.max() + np.var(law.means, axis=0).max() for law in (start, end)))
    test_points = points_around_polyline(np.vstack([start.overall_mean, reward_positions, end.overall_mean]), spread)
    cost_axes = running_cost_axes(probe, test_points)
    trips = np.vstack([end.overall_mean, reward_positions, end.means]) - start.overall_mean
    trips /= np.linalg.norm(trips, axis=1, keepdims=True) + 1e-30
    main_trips = trips[: 1 + len(reward_positions)]  # They lead to the end's mean, and to the rewards.
    dense_axes = np.vstack([cost_axes, trips[1:] if probe.task.has_free_end() else main_trips[1:]])
    layout = layout_for([start, end], dense_axes if len(dense_axes) else eye[:1])
    if probe.task.is_coupled("terminal"):
        terminal_axes = non_quadratic_axes(probe, test_points)
        if len(terminal_axes):
            wider = layout_for([start, end], np.vstack([dense_axes, terminal_axes]))
            layout = wider if wider.rank <= DENSE_AXES else layout
    return layout, search_plane(layout, np.vstack([main_trips, cost_axes]))


def _search_inputs(task: Task, laws: Sequence[Mixture]) -> tuple[CostProbe, Waypoints]:
    """Return the cost probe and the waypoints. The search knows no momentum, so it gets the first-order surrogate's."""
    if task.order == 1:
        probe = cost_probe_of(task)
        return probe, find_waypoints(probe, laws)
    probe = cost_probe_of(first_order_surrogate(task.in_the_open())._replace(original=task))
    waypoints = find_waypoints(probe, [position_marginal(law) for law in laws])
    return probe, waypoints._replace(extra_costs=velocity_surcharges(task, laws))


def _routed_attempt(task: Task, origin: np.ndarray) -> Attempt | None:
    """Return an attempt along the routes that the search finds, or `None` if streams would need too many dense axes."""
    task, laws = with_mixture_laws(task, origin)
    probe, waypoints = _search_inputs(task, laws)
    layout, plane = _layout_and_plane(probe, waypoints)
    dim = waypoints.start.dim
    if task.order == 2:
        layout = BlockLayout(None, dim)
    if not 0 < task.order * layout.rank <= DENSE_AXES or (not layout.is_diagonal and dim - layout.rank > DENSE_AXES):
        return None
    streams, pairs, navigation = _streams_along_routes(scene_of(probe, waypoints, plane, origin), layout)
    if task.order == 2:
        # Splines with velocities need fewer knots, above all in the open.
        count = max(len(streams.time_knots), INTERVALS) // (3 if navigation is None else 2)
        knots = knots_with_momentum(task, laws, count, LAYER)
        streams = streams_with_momentum(task._only(), *on_device((streams, pairs, knots)))
    return streams_attempt(task, streams, navigation)


def routes_to_target(task: Task, hints: Hints) -> Attempt | None:
    """Guess streams along routes to the task's target, hard or soft. A bridge has no costs on the way to search."""
    if task.target is None or isinstance(task, Bridge | Snapshots):
        return None
    return _routed_attempt(task, hints.origin)


def routes_to_free_end(task: Task, hints: Hints) -> Attempt | None:
    """Guess streams along routes to the minima of the terminal cost, for a task without a target."""
    return _routed_attempt(task._smoothed(), hints.origin) if task.target is None else None


def only_seemed_quadratic(task: Task, gap: float, tolerance: float) -> bool:
    """Return whether a single stream left a gap that shows the task not to be quadratic, where it is all but exact."""
    return (task.is_selfish or task.order == 2) and gap > tolerance / 5


def navigation_for(task: Task, origin: np.ndarray) -> NavigationField | None:
    """Return the navigation field that guides paths among the task's solids, or `None` if it has none."""
    if not solids_of(task):
        return None
    task, laws = with_mixture_laws(task, origin)
    probe, waypoints = _search_inputs(task, laws)
    return scene_navigation(scene_of(probe, waypoints, np.eye(waypoints.start.dim)[:2], origin))
