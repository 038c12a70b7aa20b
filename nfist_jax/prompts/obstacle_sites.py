"""Sites that split a swarm around Gaussian obstacles and, in the plane, the obstacles' tokens."""

from typing import Final, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, canonical_order, safe_norm, unit_vectors
from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.prompts.prompt import Prompt, Tokens, stack_features
from nfist_jax.prompts.route import USUAL_OBSTACLE_STD, PerObstacle, StraightRoute

# The fractions of the horizon in which a swarm passes an obstacle, and in which it changes its speed.
OBSTACLE_FOCUS_WIDTH: Final = 0.08
SPEED_FOCUS_WIDTH: Final = 0.25
# A site's keys tell the front of the swarm from its middle and its back.
OBSTACLE_KEY_SCALES: Final = (-0.7, 0.0, 0.7)
# The usual std of the swarm and length of its trip, on which the tokens are centred.
USUAL_SWARM_STD: Final = 0.45
USUAL_TRIP_LENGTH: Final = 8


def _ridge_sites(
    directions: Points, key_directions: Points, offsets: Array, focus_phases: Array, focus_widths: Array, active: Array
) -> Sites:
    """Return sites that split at fixed `offsets`, and whose keys tell points apart along `key_directions`."""
    keys = jnp.array(OBSTACLE_KEY_SCALES)[:, None] * key_directions[:, None]
    key_offsets = jnp.zeros(keys.shape[:2])
    return Sites(
        active=active,
        directions=unit_vectors(directions),
        offsets=offsets,
        logsumexp_weights=0 * offsets,
        focus_phases=focus_phases,
        focus_widths=focus_widths,
        keys=keys,
        key_offsets=key_offsets,
        key_active=key_offsets + 1,
    )


class Encounters(NamedTuple):
    """Each obstacle as the swarm meets it in the plane.

    Its position is measured from the middle of the route, `along` and `across` it, and so are its stds and their
    `correlation`. The swarm passes it at `phases`, and then has the std `swarm_std` across the route.
    """

    along: PerObstacle
    across: PerObstacle
    phases: PerObstacle
    std_across: PerObstacle
    std_along: PerObstacle
    correlation: PerObstacle
    swarm_std: PerObstacle


def _append_row(rows: Array, last: Array | float) -> Array:
    return jnp.concatenate([rows, jnp.broadcast_to(last, (1, *rows.shape[1:]))])


def _route_normal(route: StraightRoute) -> Point:
    """Return the normal on the side of the route where the obstacles' weight lies, so that mirror images look alike."""
    left = jnp.stack([-route.heading[1], route.heading[0]])
    lateral = route.offsets @ left
    return left * jnp.where(route.near @ (lateral * jnp.exp(-(lateral**2) / 2)) < 0, -1, 1)


def _encounters(route: StraightRoute, normal: Point, start_std: Scalar, end_std: Scalar) -> Encounters:
    heading, near = route.heading, route.near
    along = near * (route.ahead - route.length / 2)
    across = near * (route.offsets @ normal)
    phases = jnp.clip(0.5 + along / route.length, 0.02, 0.98)
    std_across = jnp.where(near > 0, jnp.sqrt(normal @ route.covs @ normal), 1)
    std_along = jnp.where(near > 0, jnp.sqrt(heading @ route.covs @ heading), 1)
    correlation = near * (normal @ route.covs @ heading) / (std_across * std_along)
    swarm_std = (1 - phases) * start_std + phases * end_std
    return Encounters(along, across, phases, std_across, std_along, correlation, swarm_std)


def _site_tokens(encounters: Encounters) -> Tokens:
    """Return a token for each obstacle, and a last one that marks the site which changes the swarm's speed."""
    miss = encounters.across / jnp.sqrt(encounters.std_across**2 + encounters.swarm_std**2)
    obstacle_tokens = stack_features(
        encounters.along / 1.5,
        5 * encounters.phases - 2.5,
        encounters.across / 1.5,
        2 * jnp.tanh(miss),
        3 * jnp.exp(-(miss**2) / 2) - 1,
        3 * jnp.exp(-(miss**2) / 8) - 1.5,
        4 * jnp.log(encounters.std_across / USUAL_OBSTACLE_STD),
        4 * jnp.log(encounters.std_along / USUAL_OBSTACLE_STD),
        4 * encounters.correlation,
        4 * jnp.log(encounters.swarm_std / USUAL_SWARM_STD),
    )
    is_last = jnp.arange(len(obstacle_tokens) + 1) == len(obstacle_tokens)
    return jnp.concatenate([_append_row(obstacle_tokens, 0.0), 2.0 * is_last[:, None]], axis=1)


def _pair_tokens(encounters: Encounters, site_tokens: Tokens) -> Tokens:
    """Return a token for each pair. Entry `[j, i]` says where obstacle `i` lies from `j`, and ends in `i`'s token."""
    positions = _append_row(jnp.stack([encounters.along, encounters.across], axis=1), 0.0)
    forward, lateral = jnp.unstack(positions[None] - positions[:, None], axis=-1)
    stds = _append_row(encounters.std_across, 1.0)
    rank = jnp.arange(len(site_tokens))
    separations = lateral / (stds[None] + stds[:, None])
    closeness = jnp.exp(-(forward**2) / 4)
    relations = stack_features(
        forward / 2,
        lateral / 2,
        2 * closeness - 1,
        2 * jnp.tanh(separations / 2),
        3 * jnp.exp(-(separations**2) / 8) * closeness,
        jnp.sign(rank[:, None] - rank[None]),
        rank[:, None] == rank[None],
    )
    return jnp.concatenate([relations, jnp.broadcast_to(site_tokens, (len(site_tokens), *site_tokens.shape))], axis=-1)


def with_planar_obstacles(prompt: Prompt, route: StraightRoute, scene_features: tuple[Scalar, ...]) -> Prompt:
    """Add a site across the route for each obstacle, a last one along it that changes the speed, and their tokens."""
    start_scale, end_scale = prompt.interpolant.start_scale, prompt.interpolant.end_scale
    count = len(route.near)
    heading, normal = route.heading, _route_normal(route)
    swarm_stds = [safe_norm(scale * axis) for scale in (start_scale, end_scale) for axis in (normal, heading)]
    encounters = _encounters(route, normal, start_std=swarm_stds[0], end_std=swarm_stds[2])
    sites = _ridge_sites(
        directions=_append_row(jnp.tile(normal, (count, 1)), heading) / start_scale,
        key_directions=_append_row(jnp.tile(heading, (count, 1)), normal),
        offsets=_append_row(encounters.across / encounters.swarm_std, 0.0),
        focus_phases=_append_row(encounters.phases, 0.5),
        focus_widths=_append_row(jnp.full(count, OBSTACLE_FOCUS_WIDTH), SPEED_FOCUS_WIDTH),
        active=_append_row(route.near, route.near.max()),
    )
    site_tokens = _site_tokens(encounters)
    scene_token = stack_features(
        *(4 * jnp.log(std / USUAL_SWARM_STD) for std in swarm_stds),
        route.length - USUAL_TRIP_LENGTH,
        route.near.sum() / 2 - 1.5,
        *scene_features,
    )
    return prompt._replace(
        sites=sites,
        scene_token=scene_token,
        site_tokens=site_tokens,
        pair_tokens=_pair_tokens(encounters, site_tokens),
        key_tokens=jnp.tile(2 * jnp.eye(len(OBSTACLE_KEY_SCALES)), (count + 1, 1, 1)),
        time_terms=8,
    )


def _directions_across(headings: Points, positions: Points) -> list[Points]:
    """Return unit vectors across each heading, by Gram–Schmidt: towards the position, and from 3D on, to its side."""
    dim = headings.shape[1]
    excluded = [unit_vectors(headings)] if dim > 1 else []
    directions: list[Points] = []
    for index in range(1 if dim <= 2 else 2):
        # The nudge settles the direction for an obstacle that lies exactly on the route.
        nudge = 1e-2 * jnp.cos(1.0 + index + 2.4 * jnp.arange(dim) ** 2)
        is_towards = index == 0
        direction = is_towards * positions + nudge
        for other in excluded + directions:
            direction = direction - jnp.sum(direction * other, axis=1, keepdims=True) * other
        directions.append(unit_vectors(direction))
    return directions


def general_obstacle_sites(interpolant: Interpolant, centres: Points) -> Sites:
    """Return sites across the route for obstacles at these centres, in any dimension, in the order of passing."""
    origin, displacement = interpolant.origin, interpolant.displacement
    heading = unit_vectors(displacement)
    centres = centres[canonical_order(centres)]
    phases = jnp.clip((centres - origin) @ heading / jnp.maximum(safe_norm(displacement), 1e-6), 0.02, 0.98)
    order = jnp.argsort(phases, stable=True)
    phases, offsets = phases[order], (centres - origin - phases[:, None] * displacement)[order]

    # Each obstacle is seen in the coordinates that whiten the swarm as it passes.
    scales = (1 - phases[:, None, None]) * interpolant.start_scale + phases[:, None, None] * interpolant.end_scale
    positions, headings = (
        (linalg.inverse(scales) @ vectors[..., None])[..., 0] for vectors in (offsets, heading + 0 * offsets)
    )
    across = _directions_across(headings, positions)
    directions = jnp.stack(across, axis=1)
    key_directions = jnp.stack([unit_vectors(headings), across[0]], axis=1)[:, : len(across)]
    phases = jnp.repeat(phases, len(across))
    return _ridge_sites(
        offsets=jnp.sum(directions * positions[:, None], axis=-1).ravel(),
        directions=directions.reshape(-1, len(origin)),
        key_directions=key_directions.reshape(-1, len(origin)),
        focus_phases=phases,
        focus_widths=0 * phases + OBSTACLE_FOCUS_WIDTH,
        active=0 * phases + 1,
    )
