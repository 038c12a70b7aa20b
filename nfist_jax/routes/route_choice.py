"""The routes through a scene that are worth trying: from each start, by way of any rewards, to an end.

A group of agents chooses among its routes by a Boltzmann law. Route r, of cost J_r, gets a weight in proportion to

    exp(-(J_r - J_best) / T_r).

The temperature T_r is 2 gamma, plus allowances for the search's own error and for the width of the start.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

import numpy as np

from nfist_jax.base.tuning import COMPONENTS, NEGLIGIBLE_FRACTION
from nfist_jax.pairing.legs import padded_stream_count
from nfist_jax.pairing.plans import sinkhorn, sparsify_plan
from nfist_jax.routes.graph_search import LatticePath, ShortestPathTree, alternative_paths, outward_trees, shortest_path
from nfist_jax.routes.scene import Scene
from nfist_jax.routes.timing import PATH_STEPS, TimedPath, time_path

# A route's cost may be off by about this fraction of its control cost, which goes as the square of a length that the
# lattice gives to 3%.
ROUTE_COST_ERROR = 0.06
# A route is unlikely beyond this many nats from the best, where it would get a quarter of a percent of the agents. Some
# get a stream all the same, since the search is blind to the noise and the crowd.
UNLIKELY_NATS = 6.0
# Routes are compared at these phases. There is one for each step of their timing, so more would show no more.
COMPARISON_PHASES: Final = np.linspace(0, 1, PATH_STEPS + 1)


class TimedRoute(NamedTuple):
    """A trip from a component of the start to one of the end. Its `segments` each join two waypoints."""

    start: int
    end: int
    segments: tuple[LatticePath, ...]
    path: TimedPath

    @property
    def visits(self) -> tuple[int, ...]:
        """The waypoints between its ends, which are rewards."""
        return tuple(segment.end for segment in self.segments[:-1])


def _polyline(scene: Scene, segment: LatticePath) -> np.ndarray:
    """Return a segment's points in all the task's axes. Off the plane of the search it is straight."""
    positions = scene.waypoints.positions
    points = np.linspace(positions[segment.start], positions[segment.end], len(segment.nodes))
    points[1:-1] += (scene.lattice.points(segment.nodes[1:-1]) - points[1:-1] @ scene.plane.T) @ scene.plane
    return points


def _terminal_cost(scene: Scene, end: int, x: np.ndarray) -> np.ndarray:
    """Return the cost of ending at each point. A soft target draws the agent to its component `end`."""
    probe, law = scene.probe, scene.waypoints.end
    if not probe.task.has_free_end():
        return np.zeros(len(x))
    kl_weight = 0 if probe.task.kl_weight is None else float(probe.task.kl_weight) / probe.curvature
    return probe.terminal_cost(x).costs + kl_weight * np.sum((x - law.means[end]) ** 2 / law.variances[end], axis=1) / 2


def _timed_route(scene: Scene, segments: Sequence[LatticePath], *, must_arrive: bool = False) -> TimedRoute:
    """Return the route along these segments. With a free end it may stop short, unless it `must_arrive`."""
    end = segments[-1].end - scene.waypoints.first_end
    polylines = [_polyline(scene, segment) for segment in segments]
    confinement = scene.confinement[np.concatenate([segment.nodes for segment in segments])]
    terminal_cost = functools.partial(_terminal_cost, scene, end)
    may_stop = scene.probe.task.has_free_end() and not must_arrive
    path = time_path(scene.probe, polylines, confinement, terminal_cost, may_stop=may_stop)
    return TimedRoute(segments[0].start, end, tuple(segments), path)


def _cheapest_first(routes: Sequence[TimedRoute]) -> list[TimedRoute]:
    return sorted(routes, key=lambda route: route.path.cost)


def _routes_between(scene: Scene, outward: Sequence[ShortestPathTree], start: int, end: int) -> list[TimedRoute]:
    """Return the direct route and one by each reward. Greedy insertion then adds rewards to the best."""

    def routes_visiting(orders: Sequence[tuple[int, ...]]) -> Iterator[TimedRoute]:
        for visits in orders:
            pairs = itertools.pairwise((start, *visits, scene.waypoints.first_end + end))
            segments = [shortest_path(scene, outward, *pair) for pair in pairs]
            if np.isfinite(sum(segment.cost for segment in segments)):
                yield _timed_route(scene, segments)

    reward_indices = range(scene.waypoints.first_reward, scene.waypoints.first_end)
    routes = _cheapest_first([*routes_visiting([(), *((reward,) for reward in reward_indices)])])
    visits: tuple[int, ...] = ()
    while routes and len(routes[0].visits) > len(visits):
        visits = routes[0].visits
        unvisited = [reward for reward in reward_indices if reward not in visits]
        orders = [(*visits[:i], reward, *visits[i:]) for reward in unvisited for i in range(len(visits) + 1)]
        routes = _cheapest_first([*routes, *routes_visiting(orders)])
    return routes


def _plan_between_ends(scene: Scene, outward: Sequence[ShortestPathTree]) -> np.ndarray:
    """Return a plan between the ends' components. Descent settles it, so it is warm and holds every likely pair."""
    probe, waypoints = scene.probe, scene.waypoints
    rows, columns = waypoints.start.weights, waypoints.end.weights
    path_costs = np.array([tree.costs[scene.nodes[waypoints.first_end :]] for tree in outward[: len(rows)]])
    costs = (path_costs / scene.lattice.slowness.min()) ** 2 / (2 * probe.horizon) + waypoints.extra_costs
    temperature = 2 * probe.gamma + 2 * scene.typical_std**2 / probe.horizon + 0.04 * costs.min(axis=0).mean()
    plan = sinkhorn(costs, rows, columns, temperature, rounds=100)
    plan = np.where(plan > 0.02 * np.minimum(rows[:, None], columns), plan, 1e-9 * plan)
    plan = sparsify_plan(plan, rows, columns, 2 * (len(rows) + len(columns)))
    if 2 * plan.size > COMPONENTS:
        return plan
    # There are streams to spare, so every pair gets a little.
    return (1 - NEGLIGIBLE_FRACTION) * plan + NEGLIGIBLE_FRACTION * np.outer(rows, columns)


def _routes_to_ends(
    scene: Scene, outward: Sequence[ShortestPathTree], start: int, ends: Sequence[int]
) -> list[TimedRoute]:
    """Return the routes from one start to any of these ends.

    Where most agents stop short of a hill, some may go on. So a free end's best route is also taken all the way.
    """
    by_end = [_routes_between(scene, outward, start, end) for end in ends]
    routes = list(itertools.chain(*by_end))
    if scene.probe.task.has_free_end():
        routes += [_timed_route(scene, options[0].segments, must_arrive=True) for options in by_end if options]
    return routes


def _groups(scene: Scene, outward: Sequence[ShortestPathTree]) -> Iterator[tuple[float, list[TimedRoute]]]:
    """Yield fractions of the population, each with the routes that it chooses among.

    Without a target, each chooses its end too.
    """
    if scene.probe.task.target is None:
        for start, fraction in enumerate(scene.waypoints.start.weights):
            yield fraction, _routes_to_ends(scene, outward, start, range(len(scene.waypoints.end.weights)))
    else:
        for (start, end), fraction in np.ndenumerate(_plan_between_ends(scene, outward)):
            if fraction:
                yield fraction, _routes_to_ends(scene, outward, start, [end])


def _largest_distance(route: TimedRoute, other: TimedRoute, phases: np.ndarray = COMPARISON_PHASES) -> float:
    return float(np.linalg.norm(route.path.at(phases) - other.path.at(phases), axis=1).max())


def _excess_nats(scene: Scene, routes: Sequence[TimedRoute]) -> np.ndarray:
    """Return each route's cost above the best one's, over its temperature."""
    best, probe = _cheapest_first(routes)[0], scene.probe
    # An agent that starts a std to one side has that much less far to go on the route to that side.
    start_std = np.sqrt(scene.waypoints.start.variances[best.start].mean())
    head_starts = start_std * np.array([_largest_distance(best, route) for route in routes])
    temperatures = 2 * probe.gamma + ROUTE_COST_ERROR * best.path.control_cost + head_starts / probe.horizon + 1e-300
    return np.nan_to_num([route.path.cost - best.path.cost for route in routes], posinf=1e30) / temperatures


def _worth_trying(scene: Scene, routes: list[TimedRoute]) -> list[TimedRoute]:
    """Keep the routes that differ, and are either likely or the best to visit their first reward and end as they do."""

    def have_same_goals(route: TimedRoute, other: TimedRoute) -> bool:
        ends_elsewhere = _largest_distance(route, other, COMPARISON_PHASES[-1:]) > 2 * scene.typical_std
        return route.visits[:1] == other.visits[:1] and not ends_elsewhere

    routes, kept = _cheapest_first(routes), list[TimedRoute]()
    for route, nats in zip(routes, _excess_nats(scene, routes), strict=True):
        is_wanted = nats < UNLIKELY_NATS or not any(have_same_goals(route, other) for other in kept)
        if is_wanted and all(_largest_distance(route, other) > scene.typical_std / 2 for other in kept):
            kept.append(route)
    return kept


def _with_variants(
    scene: Scene, routes: Sequence[TimedRoute], alternatives: dict[tuple[int, int], list[LatticePath]]
) -> Iterator[TimedRoute]:
    """Yield each route, and then the same with any one segment changed for an alternative."""
    for route in routes:
        yield route
        for index, segment in enumerate(route.segments):
            for alternative in alternatives[segment.endpoints]:
                yield _timed_route(scene, (*route.segments[:index], alternative, *route.segments[index + 1 :]))


def _candidate_groups(scene: Scene) -> tuple[np.ndarray, list[list[TimedRoute]]]:
    """Return each group's fraction of the population, and all the routes that it may take."""
    outward, fractions, groups = outward_trees(scene), [], []
    for fraction, routes in _groups(scene, outward):
        fractions.append(fraction)
        groups.append(_worth_trying(scene, routes))
    segments = [segment for routes in groups for route in routes for segment in route.segments]
    alternatives = alternative_paths(scene, outward, segments)
    return np.array(fractions), [list(_with_variants(scene, routes, alternatives)) for routes in groups]


def find_routes(scene: Scene, streams: int | None = None) -> tuple[list[TimedRoute], np.ndarray, np.ndarray]:
    """Return the routes that get some of the `streams`, how many each gets, and their weights.

    Each group's best route has priority. A heavier route gets more streams, and few unlikely ones get any.
    """
    group_fractions, groups = _candidate_groups(scene)
    routes = list(itertools.chain(*groups))
    nats = np.concatenate([_excess_nats(scene, group) for group in groups])
    labels = np.repeat(range(len(groups)), [len(group) for group in groups])
    fractions = group_fractions[labels]

    heavy_routes = int(np.sum(fractions * np.exp(-nats) > 0.01))
    size = streams or padded_stream_count(max(COMPONENTS, len(groups), heavy_routes))
    order = np.argsort(nats - np.log(fractions) * (nats > 0), kind="stable")
    is_unlikely = nats[order] > UNLIKELY_NATS
    kept = np.sort(order[~is_unlikely | (np.cumsum(is_unlikely) <= size // 4)][:size])

    likelihoods = np.exp(-np.minimum(nats[kept], UNLIKELY_NATS + 1))
    weights = fractions[kept] * likelihoods / np.bincount(labels[kept], likelihoods)[labels[kept]]
    copies = np.ones(len(kept), int)
    while copies.sum() < size:
        copies[np.argmax(np.sqrt(weights) / copies)] += 1
    return [routes[index] for index in kept], copies, weights
