"""Gaussian obstacles as they are seen from the straight route between two laws, and how much they block it.

A detour of a route of length L has one corner, at the height h and the phase c. It passes obstacle k at the distance
m_k, and so adds about

    extra(h, c) = h^2 / (2 c (1 - c)) + (obstacle weight / L) sum_k N(m_k; 0, v_k)

to the straight route's cost of L^2 / 2, at horizon 1. Here v_k is the variance of the obstacle plus that of the swarm,
across the route. The blockage is the least extra cost on a grid of detours, as a fraction of the straight route's.
"""

from typing import Final, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar, canonical_order, safe_norm, unit_vectors
from nfist_jax.measures import Gaussian

PerObstacle = Float[Array, " k"]

# An obstacle is ignored when this much room lies between the route and the edge of its field.
ROUTE_MARGIN: Final = 2.5
# The usual std of an obstacle, on which the tokens and the blockage are centred.
USUAL_OBSTACLE_STD: Final = 0.35


class StraightRoute(NamedTuple):
    """The line between two laws' means, and the obstacles in the order in which it passes them.

    `near` is 1 for an obstacle that is close enough to matter, and 0 for the others, which come last. `offsets` are the
    obstacles' positions from the start, and `ahead` is the component of those along `heading`.
    """

    heading: Point
    length: Scalar
    near: PerObstacle
    ahead: PerObstacle
    offsets: Points
    covs: Float[Array, "k d d"]


def straight_route(start: Gaussian, end: Gaussian, obstacles: Gaussian) -> StraightRoute:
    """Return the route from `start` to `end`. The `obstacles` are stacked on the first axis."""
    assert obstacles.cov is not None
    heading, length = unit_vectors(end.mean - start.mean), safe_norm(end.mean - start.mean)
    offsets = obstacles.mean - start.mean
    ahead = offsets @ heading
    distances = safe_norm(offsets - jnp.clip(ahead, 0, length)[:, None] * heading)
    margin = jnp.maximum(ROUTE_MARGIN, 3 * jnp.maximum(start.axis_std().max(), end.axis_std().max()))
    is_near = distances < margin + 3 * jnp.sqrt(jnp.trace(obstacles.cov, axis1=1, axis2=2))
    order = canonical_order(offsets)
    order = order[jnp.argsort(jnp.where(is_near, ahead, jnp.inf)[order], stable=True)]
    near = is_near[order].astype(float)
    return StraightRoute(heading, length, near, ahead[order], offsets[order], obstacles.cov[order])


def blockage(route: StraightRoute, end_stds: Float[Array, " 2"], obstacle_weight: Scalar) -> Scalar:
    """Return the fraction that the best detour with one corner adds to the trip's cost. It is meant for the plane.

    It is high for a wall or a cup, which a swarm must pass in ways that an operator does not learn well. Small, costly
    obstacles count for more, by powers that are a fit to measured errors.
    """
    planar_normal = jnp.flip(route.heading[:2]) * jnp.array([-1, 1])[: len(route.heading)]
    across = jnp.zeros_like(route.heading).at[:2].set(planar_normal)
    phases = jnp.clip(route.ahead / (route.length + 1e-6), 0.08, 0.92)
    # A swarm narrows to about 0.6 of its std where it must.
    swarm_stds = 0.6 * (end_stds[0] + phases * (end_stds[1] - end_stds[0]))
    variances = across @ route.covs @ across + swarm_stds**2

    detours = np.meshgrid(np.linspace(-3, 3, 13), [0.25, 0.5, 0.75])
    heights, corners = (jnp.asarray(grid.reshape(-1, 1), float) for grid in detours)
    misses = route.offsets @ across - heights * jnp.minimum(phases / corners, (1 - phases) / (1 - corners))
    overlaps = jnp.exp(-(misses**2) / (2 * variances)) / jnp.sqrt(2 * jnp.pi * variances) @ route.near
    control_costs = (heights**2 / (2 * corners * (1 - corners)))[:, 0]
    extra_costs = control_costs + obstacle_weight / (route.length + 1e-6) * overlaps

    closeness = route.near * jnp.exp(-((route.offsets @ across) ** 2) / 2) + 1e-20
    typical_variance = jnp.exp(closeness @ jnp.log(jnp.trace(route.covs, axis1=1, axis2=2) / 2) / closeness.sum())
    extra_fraction = 2 * extra_costs.min() / (route.length**2 + 1e-6)
    return extra_fraction * (USUAL_OBSTACLE_STD**2 / typical_variance) ** 0.75 * jnp.sqrt(obstacle_weight / 50)
