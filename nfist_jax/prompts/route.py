"""Obstacles as seen from the straight route between two laws: sites that part the swarm around them, and tokens."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, generic_order, norm, unit
from nfist_jax.measures import Gaussian
from nfist_jax.prompts.prompt import Frame, Prompt, Sites, stack

Each = Float[Array, " k"]

# An obstacle is ignored when this much room lies between the route and the edge of its field.
ROOM = 2.5
WINDOW = 0.08
KEY_SLOPES = (-0.7, 0.0, 0.7)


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
    heading, length = unit(end.mean - start.mean), norm(end.mean - start.mean)
    offsets = field.mean - start.mean
    ahead = offsets @ heading
    distances = norm(offsets - jnp.clip(ahead, 0, length)[:, None] * heading)
    room = jnp.maximum(ROOM, 3 * jnp.maximum(start._axis_std().max(), end._axis_std().max()))
    near = distances < room + 3 * jnp.sqrt(jnp.trace(field.cov, axis1=1, axis2=2))
    order = generic_order(offsets)
    order = order[jnp.argsort(jnp.where(near, ahead, jnp.inf)[order], stable=True)]
    return Route(heading, length, near[order].astype(float), ahead[order], offsets[order], field.cov[order])


def _sites(directions: Points, sideways: Points, offsets: Each, moments: Each, windows: Each, active: Each) -> Sites:
    keys = jnp.array(KEY_SLOPES)[:, None] * sideways[:, None]
    blank = jnp.zeros(keys.shape[:2])
    return Sites(active, unit(directions), offsets, 0 * offsets, moments, windows, keys, blank, blank + 1)


def with_sites(prompt: Prompt, route: Route, numbers: tuple[Scalar, ...]) -> Prompt:
    """In the plane: a site across the route for each obstacle, and a last one along it, which changes the pace."""
    along, near, frame = route.heading, route.near, prompt.frame
    across = jnp.stack([-along[1], along[0]])
    # Mirror the scene so that the obstacles' weight lies on one known side.
    side = route.offsets @ across
    across = across * jnp.where(near @ (side * jnp.exp(-(side**2) / 2)) < 0, -1, 1)
    aside, ahead = near * (route.offsets @ across), near * (route.ahead - route.length / 2)
    moments = jnp.clip(0.5 + ahead / route.length, 0.02, 0.98)
    stds = [[norm(spread * way) for way in (across, along)] for spread in (frame.start_spread, frame.end_spread)]
    spread = (1 - moments) * stds[0][0] + moments * stds[1][0]
    breadth, depth = (jnp.where(near > 0, jnp.sqrt(way @ route.covs @ way), 1) for way in (across, along))
    shear = near * (across @ route.covs @ along) / (breadth * depth)
    reach = jnp.sqrt(breadth**2 + spread**2)

    def with_last(values: Array, last: Array | float) -> Array:
        return jnp.concatenate([values, jnp.broadcast_to(last, (1, *values.shape[1:]))])

    count = len(near)
    sites = _sites(
        with_last(jnp.tile(across, (count, 1)), along) / frame.start_spread,
        with_last(jnp.tile(along, (count, 1)), across),
        with_last(aside / spread, 0.0),
        with_last(moments, 0.5),
        with_last(jnp.full(count, WINDOW), 0.25),
        with_last(near, near.max()),
    )
    own = stack(
        ahead / 1.5,
        5 * moments - 2.5,
        aside / 1.5,
        2 * jnp.tanh(aside / reach),
        3 * jnp.exp(-((aside / reach) ** 2) / 2) - 1,
        3 * jnp.exp(-((aside / reach) ** 2) / 8) - 1.5,
        4 * jnp.log(breadth / 0.35),
        4 * jnp.log(depth / 0.35),
        4 * shear,
        4 * jnp.log(spread / 0.45),
    )
    is_last, rank = jnp.arange(count + 1) == count, jnp.arange(count + 1)
    own = jnp.concatenate([with_last(own, 0.0), 2.0 * is_last[:, None]], axis=1)

    forward, lateral = (with_last(values, 0.0) - with_last(values, 0.0)[:, None] for values in (ahead, aside))
    breadths = with_last(breadth, 1.0)
    gaps = lateral / (breadths + breadths[:, None])
    closeness = jnp.exp(-(forward**2) / 4)
    pairs = stack(
        forward / 2,
        lateral / 2,
        2 * closeness - 1,
        2 * jnp.tanh(gaps / 2),
        3 * jnp.exp(-(gaps**2) / 8) * closeness,
        jnp.sign(rank[:, None] - rank),
        rank[:, None] == rank,
    )
    scene = stack(
        *(4 * jnp.log(std / 0.45) for end in stds for std in end), route.length - 8, near.sum() / 2 - 1.5, *numbers
    )
    keys = jnp.broadcast_to(2 * jnp.eye(len(KEY_SLOPES)), (count + 1, len(KEY_SLOPES), len(KEY_SLOPES)))
    pairs = jnp.concatenate([pairs, jnp.broadcast_to(own, (count + 1, *own.shape))], axis=-1)
    return prompt._replace(
        sites=sites, scene_features=scene, site_features=own, pair_features=pairs, key_features=keys, terms=8
    )


def general_sites(frame: Frame, centres: Points) -> Sites:
    """In any dimension: for each obstacle, sites across the route, towards the obstacle and to its side."""
    dim, heading = len(frame.origin), unit(frame.travel)
    centres = centres[generic_order(centres)]
    moments = jnp.clip((centres - frame.origin) @ heading / jnp.maximum(norm(frame.travel), 1e-6), 0.02, 0.98)
    order = jnp.argsort(moments, stable=True)
    moments, offsets = moments[order], (centres - frame.origin - moments[:, None] * frame.travel)[order]
    spreads = (1 - moments[:, None, None]) * frame.start_spread + moments[:, None, None] * frame.end_spread
    places, headings = ((linalg.inverse(spreads) @ way[..., None])[..., 0] for way in (offsets, heading + 0 * offsets))

    taken, directions = [unit(headings)] if dim > 1 else [], list[Array]()
    for index in range(min(max(dim - 1, 1), 2)):
        # The nudge settles the direction for an obstacle that lies exactly on the route.
        way = (index == 0) * places + 1e-2 * jnp.cos(1.0 + index + 2.4 * jnp.arange(dim) ** 2)
        for other in taken + directions:
            way = way - jnp.sum(way * other, axis=1, keepdims=True) * other
        directions.append(unit(way))
    ways = jnp.stack(directions, axis=1)
    sideways = jnp.stack([unit(headings), directions[0]], axis=1)[:, : len(directions)]
    moments = jnp.repeat(moments, len(directions))
    depths = jnp.sum(ways * places[:, None], axis=-1).ravel()
    return _sites(
        ways.reshape(-1, dim), sideways.reshape(-1, dim), depths, moments, 0 * moments + WINDOW, 0 * moments + 1
    )
