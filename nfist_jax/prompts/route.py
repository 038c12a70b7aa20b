"""Obstacles as seen from the straight route between two laws: sites that part the swarm around them, and tokens."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, canonical_order, safe_norm, unit_vectors
from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.measures import Gaussian
from nfist_jax.prompts.prompt import Features, Prompt, stack

Each = Float[Array, " k"]

# An obstacle is ignored when this much room lies between the route and the edge of its field.
ROOM = 2.5
# The share of the horizon in which a swarm passes an obstacle, and in which it changes its pace.
WINDOW, PACE_WINDOW = 0.08, 0.25
# A site's keys tell the front of the swarm from its middle and its back.
KEY_SLOPES = (-0.7, 0.0, 0.7)
# The usual std of an obstacle and of the swarm, and the usual trip. The tokens are centred on them.
USUAL_OBSTACLE, USUAL_SWARM, USUAL_TRIP = 0.35, 0.45, 8


class Route(NamedTuple):
    """The obstacles, in the order of passing. `ahead` is their distance from the start along `heading`."""

    heading: Point
    length: Scalar
    near: Each
    ahead: Each
    offsets: Points
    covs: Float[Array, "k d d"]


def survey(start: Gaussian, end: Gaussian, field: Gaussian) -> Route:
    assert field.cov is not None
    heading, length = unit_vectors(end.mean - start.mean), safe_norm(end.mean - start.mean)
    offsets = field.mean - start.mean
    ahead = offsets @ heading
    distances = safe_norm(offsets - jnp.clip(ahead, 0, length)[:, None] * heading)
    room = jnp.maximum(ROOM, 3 * jnp.maximum(start.axis_std().max(), end.axis_std().max()))
    near = distances < room + 3 * jnp.sqrt(jnp.trace(field.cov, axis1=1, axis2=2))
    order = canonical_order(offsets)
    order = order[jnp.argsort(jnp.where(near, ahead, jnp.inf)[order], stable=True)]
    return Route(heading, length, near[order].astype(float), ahead[order], offsets[order], field.cov[order])


def blockage(route: Route, ends: Float[Array, " 2"], weight: Scalar) -> Scalar:
    """What the best of some detours with one bend adds to the trip's cost, as a share of it. It is meant for the plane.

    It is high for a wall or a cup, which a swarm must pass in ways that an operator does not learn well. Small, dear
    obstacles count for more, by powers that are a fit to measured errors.
    """
    across = (
        jnp.zeros_like(route.heading).at[:2].set(jnp.flip(route.heading[:2]) * jnp.array([-1, 1])[: len(route.heading)])
    )
    moments = jnp.clip(route.ahead / (route.length + 1e-6), 0.08, 0.92)
    # A swarm narrows to about this share of its std where it must.
    variances = across @ route.covs @ across + (0.6 * (ends[0] + moments * (ends[1] - ends[0]))) ** 2
    heights, bends = (
        jnp.asarray(each.reshape(-1, 1), float) for each in np.meshgrid(np.linspace(-3, 3, 13), [0.25, 0.5, 0.75])
    )
    misses = route.offsets @ across - heights * jnp.minimum(moments / bends, (1 - moments) / (1 - bends))
    crossings = jnp.exp(-(misses**2) / (2 * variances)) / jnp.sqrt(2 * jnp.pi * variances) @ route.near
    added = (heights**2 / (2 * bends * (1 - bends)))[:, 0] + weight / (route.length + 1e-6) * crossings
    in_the_way = route.near * jnp.exp(-((route.offsets @ across) ** 2) / 2) + 1e-20
    variance = jnp.exp(in_the_way @ jnp.log(jnp.trace(route.covs, axis1=1, axis2=2) / 2) / in_the_way.sum())
    return 2 * added.min() / (route.length**2 + 1e-6) * (USUAL_OBSTACLE**2 / variance) ** 0.75 * jnp.sqrt(weight / 50)


def _sites(directions: Points, sideways: Points, offsets: Each, moments: Each, windows: Each, active: Each) -> Sites:
    keys = jnp.array(KEY_SLOPES)[:, None] * sideways[:, None]
    blank = jnp.zeros(keys.shape[:2])
    return Sites(active, unit_vectors(directions), offsets, 0 * offsets, moments, windows, keys, blank, blank + 1)


class Passing(NamedTuple):
    """Each obstacle as the swarm meets it: its place from the route's middle, its size, and the swarm's width there."""

    ahead: Each
    aside: Each
    moments: Each
    breadth: Each
    depth: Each
    shear: Each
    spread: Each


def _with_last(values: Array, last: Array | float) -> Array:
    return jnp.concatenate([values, jnp.broadcast_to(last, (1, *values.shape[1:]))])


def _across(route: Route) -> Point:
    """The normal to the route on the side where the obstacles' weight lies, so that mirror images look alike."""
    left = jnp.stack([-route.heading[1], route.heading[0]])
    side = route.offsets @ left
    return left * jnp.where(route.near @ (side * jnp.exp(-(side**2) / 2)) < 0, -1, 1)


def _passing(route: Route, across: Point, first_width: Scalar, last_width: Scalar) -> Passing:
    along, near = route.heading, route.near
    ahead, aside = near * (route.ahead - route.length / 2), near * (route.offsets @ across)
    moments = jnp.clip(0.5 + ahead / route.length, 0.02, 0.98)
    breadth, depth = (jnp.where(near > 0, jnp.sqrt(way @ route.covs @ way), 1) for way in (across, along))
    shear = near * (across @ route.covs @ along) / (breadth * depth)
    return Passing(ahead, aside, moments, breadth, depth, shear, (1 - moments) * first_width + moments * last_width)


def _obstacle_tokens(passing: Passing) -> Features:
    miss = passing.aside / jnp.sqrt(passing.breadth**2 + passing.spread**2)
    own = stack(
        passing.ahead / 1.5,
        5 * passing.moments - 2.5,
        passing.aside / 1.5,
        2 * jnp.tanh(miss),
        3 * jnp.exp(-(miss**2) / 2) - 1,
        3 * jnp.exp(-(miss**2) / 8) - 1.5,
        4 * jnp.log(passing.breadth / USUAL_OBSTACLE),
        4 * jnp.log(passing.depth / USUAL_OBSTACLE),
        4 * passing.shear,
        4 * jnp.log(passing.spread / USUAL_SWARM),
    )
    is_last = jnp.arange(len(own) + 1) == len(own)
    return jnp.concatenate([_with_last(own, 0.0), 2.0 * is_last[:, None]], axis=1)


def _pair_tokens(passing: Passing, own: Features) -> Features:
    """Entry `[j, i]` is where obstacle `i` lies from obstacle `j`, and then `i`'s own token."""
    places = _with_last(jnp.stack([passing.ahead, passing.aside], axis=1), 0.0)
    forward, lateral = jnp.unstack(places[None] - places[:, None], axis=-1)
    breadths, rank = _with_last(passing.breadth, 1.0), jnp.arange(len(own))
    gaps, closeness = lateral / (breadths[None] + breadths[:, None]), jnp.exp(-(forward**2) / 4)
    pairs = stack(
        forward / 2,
        lateral / 2,
        2 * closeness - 1,
        2 * jnp.tanh(gaps / 2),
        3 * jnp.exp(-(gaps**2) / 8) * closeness,
        jnp.sign(rank[:, None] - rank[None]),
        rank[:, None] == rank[None],
    )
    return jnp.concatenate([pairs, jnp.broadcast_to(own, (len(own), *own.shape))], axis=-1)


def with_sites(prompt: Prompt, route: Route, numbers: tuple[Scalar, ...]) -> Prompt:
    """In the plane: a site across the route for each obstacle, and a last one along it, which changes the pace."""
    frame, count, along, across = prompt.frame, len(route.near), route.heading, _across(route)
    stds = [safe_norm(spread * way) for spread in (frame.start_scale, frame.end_scale) for way in (across, along)]
    passing = _passing(route, across, first_width=stds[0], last_width=stds[2])
    sites = _sites(
        directions=_with_last(jnp.tile(across, (count, 1)), along) / frame.start_scale,
        sideways=_with_last(jnp.tile(along, (count, 1)), across),
        offsets=_with_last(passing.aside / passing.spread, 0.0),
        moments=_with_last(passing.moments, 0.5),
        windows=_with_last(jnp.full(count, WINDOW), PACE_WINDOW),
        active=_with_last(route.near, route.near.max()),
    )
    widths = (4 * jnp.log(std / USUAL_SWARM) for std in stds)
    own = _obstacle_tokens(passing)
    return prompt._replace(
        sites=sites,
        scene_features=stack(*widths, route.length - USUAL_TRIP, route.near.sum() / 2 - 1.5, *numbers),
        site_features=own,
        pair_features=_pair_tokens(passing, own),
        key_features=jnp.tile(2 * jnp.eye(len(KEY_SLOPES)), (count + 1, 1, 1)),
        terms=8,
    )


def general_sites(frame: Interpolant, centres: Points) -> Sites:
    """In any dimension: for each obstacle, sites across the route, towards the obstacle and to its side."""
    dim, heading = len(frame.origin), unit_vectors(frame.displacement)
    centres = centres[canonical_order(centres)]
    moments = jnp.clip(
        (centres - frame.origin) @ heading / jnp.maximum(safe_norm(frame.displacement), 1e-6), 0.02, 0.98
    )
    order = jnp.argsort(moments, stable=True)
    moments, offsets = moments[order], (centres - frame.origin - moments[:, None] * frame.displacement)[order]
    spreads = (1 - moments[:, None, None]) * frame.start_scale + moments[:, None, None] * frame.end_scale
    places, headings = ((linalg.inverse(spreads) @ way[..., None])[..., 0] for way in (offsets, heading + 0 * offsets))

    taken, directions = [unit_vectors(headings)] if dim > 1 else [], list[Array]()
    for index in range(min(max(dim - 1, 1), 2)):
        # The nudge settles the direction for an obstacle that lies exactly on the route.
        way = (index == 0) * places + 1e-2 * jnp.cos(1.0 + index + 2.4 * jnp.arange(dim) ** 2)
        for other in taken + directions:
            way = way - jnp.sum(way * other, axis=1, keepdims=True) * other
        directions.append(unit_vectors(way))
    ways = jnp.stack(directions, axis=1)
    sideways = jnp.stack([unit_vectors(headings), directions[0]], axis=1)[:, : len(directions)]
    moments = jnp.repeat(moments, len(directions))
    depths = jnp.sum(ways * places[:, None], axis=-1).ravel()
    return _sites(
        ways.reshape(-1, dim), sideways.reshape(-1, dim), depths, moments, 0 * moments + WINDOW, 0 * moments + 1
    )
