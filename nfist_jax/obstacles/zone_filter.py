"""The safety filter for Gaussian zones: a control barrier function for each, with a guard against noise.

With m(x) the Mahalanobis distance from a zone's centre, its barrier is h = m^2 - radius^2. Each step takes the drift v
nearest to the wanted one w that keeps every h from falling faster than exponentially:

    minimise |v - w|^2    subject to    grad h . v >= -rate h    for each zone.

A path that this holds back, as in a pocket between zones, is rerouted to its own end along a visibility graph.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, Scalar, safe_norm, unit_vectors
from nfist_jax.base.compiling import compiled
from nfist_jax.obstacles.zones import Zones

# The barrier's rate, times the horizon. A much lower one slows paths that are far from any zone, and a much higher one
# leaves them to turn abruptly at its edge.
BARRIER_RATE = 40.0
# Sweeps over the zones in the quadratic programme. One is exact if one zone is active, and more settle a corner.
QP_SWEEPS = 8
# The visibility graph has this many nodes around each zone in the plane. With far fewer, the edges between them would
# cut the zone. Finding the routes is cubic in their number.
RING_NODES = 16
# The nodes lie at this multiple of the radius: outside the barrier's guard of up to a tenth, and yet close enough to
# pass between zones.
RING_SCALE = 1.15
# A route pays this many times over for its length inside a zone. That is enough to prefer a long detour, and it is
# finite so that a route exists even from within.
INSIDE_PENALTY = 200.0
# A path is rerouted once the barrier has held it back by this fraction of the smallest zone's radius. Much less would
# reroute paths that only graze a zone, and much more would leave a stuck one too little time.
MOST_LAG_IN_RADII = 0.5


def project_onto_half_spaces(wanted: Points, normals: Float[Array, "k n d"], floors: Float[Array, "k n"]) -> Points:
    """Return the `v` nearest to `wanted` with `normal . v >= floor` for each zone, by Hildreth's dual ascent."""

    def relax(v: Points, constraint: tuple[Points, Array, Array]) -> tuple[Points, Array]:
        normal, floor, old_multiplier = constraint
        multiplier = jnp.maximum(old_multiplier + floor - jnp.sum(normal * v, axis=-1), 0)
        return v + (multiplier - old_multiplier)[:, None] * normal, multiplier

    def sweep(_: int, state: tuple[Points, Array]) -> tuple[Points, Array]:
        return jax.lax.scan(relax, state[0], (normals, floors, state[1]))

    return jax.lax.fori_loop(0, QP_SWEEPS, sweep, (wanted, jnp.zeros_like(floors)))[0]


def _segment_costs(zones: Zones, starts: Points, ends: Points) -> Float[Array, "starts ends"]:
    """Return the length of the segment from each start to each end, with the penalty for its parts inside zones."""
    a, b = zones.whitened(starts), zones.whitened(ends)
    aa, ab, bb = jnp.sum(a**2, -1)[:, :, None], a @ b.mT, jnp.sum(b**2, -1)[:, None]
    squared_length = jnp.maximum(aa - 2 * ab + bb, 1e-6)
    closest = (aa - ab) / squared_length
    half_chord = jnp.sqrt(jnp.maximum(closest**2 + (zones.radius**2 - aa) / squared_length, 1e-20))
    fraction_inside = jnp.clip(closest + half_chord, 0, 1) - jnp.clip(closest - half_chord, 0, 1)
    return safe_norm(starts[:, None] - ends) * (1 + INSIDE_PENALTY * fraction_inside.sum(0))


def _ring(dim: int) -> Points:
    """Return points just outside the unit ball: a circle in the plane, and otherwise fixed random directions."""
    if dim == 2:
        angles = 2 * np.pi * np.arange(RING_NODES) / RING_NODES
        return RING_SCALE * jnp.asarray(np.stack([np.cos(angles), np.sin(angles)], axis=1), float)
    return RING_SCALE**2 * unit_vectors(jnp.asarray(np.random.default_rng(0).normal(size=(2 * RING_NODES, dim)), float))


def _road_map(zones: Zones, ends: Points) -> tuple[Points, Float[Array, "n nodes"], Float[Array, "n nodes"]]:
    """Return nodes around the zones, and the cost and the length of the best route from each node to each end.

    The routes between nodes come from the Floyd–Warshall algorithm.
    """
    nodes = (zones.centres[:, None] + zones.radius * _ring(ends.shape[1]) @ zones.factors.mT).reshape(-1, ends.shape[1])

    def relax_through(via: Array, routes: tuple[Array, Array]) -> tuple[Array, Array]:
        cost, length = (table[:, via, None] + table[via] for table in routes)
        return jnp.minimum(cost, routes[0]), jnp.where(cost < routes[0], length, routes[1])

    direct = _segment_costs(zones, nodes, nodes), safe_norm(nodes[:, None] - nodes)
    costs, lengths = jax.lax.fori_loop(0, len(nodes), relax_through, direct)

    def to_end(end: Array) -> tuple[Array, Array]:
        totals = costs + _segment_costs(zones, end[None], nodes)
        last = jnp.argmin(totals, axis=1)
        return totals.min(1), lengths[jnp.arange(len(nodes)), last] + safe_norm(nodes[last] - end)

    end_costs, end_lengths = jax.lax.map(to_end, ends, batch_size=256)
    return nodes, end_costs, end_lengths


class ZoneFilter(NamedTuple):
    """A `PathFilter` for paths that would end at `ends`. Its lag is a distance, and `noise_std` is that of one step."""

    zones: Zones
    ends: Points
    road_map: tuple[Points, Array, Array]
    horizon: Scalar
    dt: Scalar
    rate: Scalar
    smallest_radius: Scalar
    noise_std: Scalar

    def _rerouted_drift(self, x: Points, t: Scalar, is_inside: Array) -> Points:
        """Return the drift along each path's best route, at the speed that reaches its end in time."""
        zones, ends, radius = self.zones, self.ends, self.smallest_radius
        nodes, costs, lengths = self.road_map
        # A node that the path has reached would keep it there, and the rest of the route is then visible anyway.
        to_nodes = safe_norm(x[:, None] - nodes)
        totals = jnp.where(to_nodes < 0.1 * radius, jnp.inf, _segment_costs(zones, x, nodes) + costs + 0.01 * radius)
        best, rows = jnp.argmin(totals, axis=1), jnp.arange(len(x))
        direct_costs = jax.vmap(lambda x, end: _segment_costs(zones, x[None], end[None])[0, 0])(x, ends)
        is_direct = direct_costs <= totals.min(1)
        distance = jnp.where(is_direct, safe_norm(ends - x), 1.1 * (to_nodes + lengths)[rows, best])
        speed = distance / jnp.maximum(self.horizon - t, self.dt)
        speed = jnp.where(is_inside & ~is_direct, jnp.maximum(speed, self.rate * radius / 4), speed)
        return speed[:, None] * unit_vectors(jnp.where(is_direct[:, None], ends, nodes[best]) - x)

    def steer(self, lag: Array, x: Points, drift: Points, t: Scalar) -> tuple[Array, Points]:
        radius = self.zones.radius
        distances, normals, gradient_norms = self.zones.mahalanobis(x)
        is_enabled = radius > 0
        is_inside = jnp.any(distances < radius, axis=0)
        lag = jnp.where(is_inside, jnp.inf, lag)
        is_rerouted = is_enabled & (lag > MOST_LAG_IN_RADII * self.smallest_radius)
        wanted = jnp.where(is_rerouted[:, None], self._rerouted_drift(x, t, is_inside), drift)
        # The barrier stands one step's noise outside the zone, so that `confine` seldom has to act.
        barrier = distances**2 - (radius + jnp.minimum(self.noise_std * gradient_norms, 0.1 * radius)) ** 2
        floors = -self.rate * barrier / (2 * jnp.maximum(distances, 1e-3) * gradient_norms)
        safe = project_onto_half_spaces(wanted, normals, floors)
        safe = jnp.where((is_enabled & ~is_inside)[:, None], safe, wanted)
        return lag + safe_norm(safe - wanted) * self.dt, safe

    def confine(self, lag: Array, x: Points, proposal: Points) -> tuple[Array, Points]:
        zones = self.zones
        distances, normals, gradient_norms = zones.mahalanobis(x)
        moved = x + project_onto_half_spaces(proposal - x, normals, (1.002 * zones.radius - distances) / gradient_norms)
        # The margin is for rounding, so that a point is outside however that is measured.
        wider = zones._replace(radius=1.0005 * zones.radius)
        moved = jnp.where((wider.contains(moved) | zones.meets_segments(x, moved))[:, None], x, moved)
        return lag, jnp.where((wider.meets_segments(x, proposal) & ~zones.contains(x))[:, None], moved, proposal)


@compiled
def zone_filter(zones: Zones, ends: Points, gamma: Scalar, horizon: Scalar, dt: Scalar) -> ZoneFilter:
    road_map = jax.lax.stop_gradient(_road_map(zones, ends))
    rate = jnp.minimum(BARRIER_RATE / horizon, 0.5 / dt)
    smallest_radius = zones.radius * jnp.min(jnp.diagonal(zones.factors, axis1=1, axis2=2))
    return ZoneFilter(zones, ends, road_map, horizon, dt, rate, smallest_radius, jnp.sqrt(2 * gamma * dt))
