"""The routes through a scene that are worth trying: from each start, by way of any rewards, to an end."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nfist_jax.base.tuning import COMPONENTS, NEGLIGIBLE_FRACTION
from nfist_jax.pairing.layout import stream_count
from nfist_jax.pairing.plans import sinkhorn, sparse
from nfist_jax.routes.scene import Scene
from nfist_jax.routes.search import Tree, Way, cheapest_way, other_ways, outward_trees
from nfist_jax.routes.timing import Timed, timed

# A route's cost may be off by about this share of its effort.
DOUBT = 0.06
# A route is unlikely beyond this many nats from the best. Some get a stream all the same, since the search is blind to
# the noise and the crowd.
UNLIKELY = 6.0
PHASES = np.linspace(0, 1, 33)


class Route(NamedTuple):
    """From a component of the start to one of the end, along some `ways`."""

    start: int
    end: int
    ways: tuple[Way, ...]
    path: Timed

    @property
    def visits(self) -> tuple[int, ...]:
        return tuple(way.end for way in self.ways[:-1])


def _polyline(scene: Scene, way: Way) -> np.ndarray:
    """Off the plane of the search it is straight."""
    points = np.linspace(scene.places.stops[way.start], scene.places.stops[way.end], len(way.nodes))
    points[1:-1] += (scene.lattice.points(way.nodes[1:-1]) - points[1:-1] @ scene.plane.T) @ scene.plane
    return points


def _ending(scene: Scene, end: int, x: np.ndarray) -> np.ndarray:
    """A soft target draws the agent to this one of its components."""
    task, law = scene.survey.task, scene.places.end
    if not task.has_free_end():
        return np.zeros(len(x))
    pull = 0 if task.kl_weight is None else float(task.kl_weight) / scene.survey.unit
    return scene.survey.ending(x).costs + pull * np.sum((x - law.means[end]) ** 2 / law.variances[end], axis=1) / 2


def _route(scene: Scene, ways: Sequence[Way], *, goes_all_the_way: bool = False) -> Route:
    end, tolls = ways[-1].end - scene.places.first_end, scene.tolls[np.concatenate([way.nodes for way in ways])]
    ending, may_stop = functools.partial(_ending, scene, end), scene.survey.task.has_free_end() and not goes_all_the_way
    path = timed(scene.survey, [_polyline(scene, way) for way in ways], tolls, ending, may_stop=may_stop)
    return Route(ways[0].start, end, tuple(ways), path)


def _cheapest_first(routes: Sequence[Route]) -> list[Route]:
    return sorted(routes, key=lambda route: route.path.cost)


def _itineraries(scene: Scene, outward: Sequence[Tree], start: int, end: int) -> list[Route]:
    """Straight there, and by each reward. The best then takes in one more, for as long as that pays."""

    def through(*options: tuple[int, ...]) -> list[Route]:
        stops = [itertools.pairwise((start, *visits, scene.places.first_end + end)) for visits in options]
        ways = [[cheapest_way(scene, outward, *pair) for pair in pairs] for pairs in stops]
        return [_route(scene, each) for each in ways if np.isfinite(sum(way.cost for way in each))]

    rewards = range(len(scene.places.start.weights), scene.places.first_end)
    routes, visits = _cheapest_first(through((), *((reward,) for reward in rewards))), tuple[int, ...]()
    while routes and len(routes[0].visits) > len(visits):
        visits = routes[0].visits
        turns = itertools.product([reward for reward in rewards if reward not in visits], range(len(visits) + 1))
        routes = _cheapest_first(routes + through(*((*visits[:i], reward, *visits[i:]) for reward, i in turns)))
    return routes


def _likely_pairs(scene: Scene, outward: Sequence[Tree]) -> np.ndarray:
    """A plan between the ends' components. Descent settles it, so it is warm enough to hold every pair that may do."""
    rows, columns, survey = scene.places.start.weights, scene.places.end.weights, scene.survey
    lengths = np.array([tree.costs[scene.nodes[scene.places.first_end :]] for tree in outward[: len(rows)]])
    costs = (lengths / scene.lattice.slowness.min()) ** 2 / (2 * survey.horizon) + scene.places.surcharges
    temperature = 2 * survey.gamma + 2 * scene.width**2 / survey.horizon + 0.04 * costs.min(axis=0).mean()
    plan = sinkhorn(costs, rows, columns, temperature, rounds=100)
    plan = np.where(plan > 0.02 * np.minimum(rows[:, None], columns), plan, 1e-9 * plan)
    plan = sparse(plan, rows, columns, 2 * (len(rows) + len(columns)))
    spare = NEGLIGIBLE_FRACTION * (2 * plan.size <= COMPONENTS)
    return (1 - spare) * plan + spare * np.outer(rows, columns)


def _with_spares(scene: Scene, found: Sequence[list[Route]]) -> list[Route]:
    """The routes to each end, and its best all the way. Where most stop short of a hill, some may go on."""
    bests = [each[0] for each in found if each] if scene.survey.task.has_free_end() else []
    return [*itertools.chain(*found), *(_route(scene, best.ways, goes_all_the_way=True) for best in bests)]


def _choices(scene: Scene, outward: Sequence[Tree]) -> Iterator[tuple[float, list[Route]]]:
    """Shares of the population, each with the routes that it chooses among. Without a target it chooses its end too."""
    start, end = scene.places.start, scene.places.end
    if scene.survey.task.target is None:
        for row, share in enumerate(start.weights):
            yield share, _with_spares(scene, [_itineraries(scene, outward, row, j) for j in range(len(end.weights))])
    else:
        for (row, column), share in np.ndenumerate(_likely_pairs(scene, outward)):
            if share:
                yield share, _with_spares(scene, [_itineraries(scene, outward, row, column)])


def _apart(route: Route, other: Route, phases: np.ndarray = PHASES) -> float:
    return float(np.linalg.norm(route.path.at(phases) - other.path.at(phases), axis=1).max())


def _nats(scene: Scene, rivals: Sequence[Route]) -> np.ndarray:
    """How unlikely each is beside the best. An agent that starts a std to one side has that much less far to go."""
    best, survey = _cheapest_first(rivals)[0], scene.survey
    head_starts = np.sqrt(scene.places.start.variances[best.start].mean()) * np.array([_apart(best, r) for r in rivals])
    temperatures = 2 * survey.gamma + DOUBT * best.path.effort + head_starts / survey.horizon + 1e-300
    return np.nan_to_num([route.path.cost - best.path.cost for route in rivals], posinf=1e30) / temperatures


def _worth_trying(scene: Scene, rivals: list[Route]) -> list[Route]:
    """Those that differ, and are either likely or the best to visit their first reward and end where they do."""
    rivals, kept = _cheapest_first(rivals), list[Route]()
    for route, nats in zip(rivals, _nats(scene, rivals), strict=True):
        is_wanted = nats < UNLIKELY or all(
            route.visits[:1] != other.visits[:1] or _apart(route, other, PHASES[-1:]) > 2 * scene.width
            for other in kept
        )
        kept += [route] * (is_wanted and all(_apart(route, other) > scene.width / 2 for other in kept))
    return kept


def _variants(scene: Scene, route: Route, others: dict[tuple[int, int], list[Way]]) -> Iterator[Route]:
    """The route, and the same with one of its ways changed for another."""
    yield route
    for index, way in enumerate(route.ways):
        for other in others[way[:2]]:
            yield _route(scene, (*route.ways[:index], other, *route.ways[index + 1 :]))


def find_routes(scene: Scene, streams: int | None = None) -> tuple[list[Route], np.ndarray, np.ndarray]:
    """The routes that get some of the `streams`, how many each gets, and their weights. A likely route gets more."""
    outward = outward_trees(scene)
    choices = [(share, _worth_trying(scene, rivals)) for share, rivals in _choices(scene, outward)]
    others = other_ways(scene, outward, [way for _, rivals in choices for route in rivals for way in route.ways])
    groups = [[each for route in rivals for each in _variants(scene, route, others)] for _, rivals in choices]
    routes, nats = [route for group in groups for route in group], np.concatenate([_nats(scene, g) for g in groups])
    members = np.repeat(range(len(groups)), [len(group) for group in groups])
    shares = np.array([share for share, _ in choices])[members]

    size = streams or stream_count(max(COMPONENTS, len(groups), int(np.sum(shares * np.exp(-nats) > 0.01))))
    order = np.argsort(nats - np.log(shares) * (nats > 0), kind="stable")
    is_unlikely = nats[order] > UNLIKELY
    kept = np.sort(order[~is_unlikely | (np.cumsum(is_unlikely) <= size // 4)][:size])
    odds = np.exp(-np.minimum(nats[kept], UNLIKELY + 1))
    weights, copies = shares[kept] * odds / np.bincount(members[kept], odds)[members[kept]], np.ones(len(kept), int)
    while copies.sum() < size:
        copies[np.argmax(np.sqrt(weights) / copies)] += 1
    return [routes[index] for index in kept], copies, weights
