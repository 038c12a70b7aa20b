"""The filter for Gaussian zones: a control barrier for each zone, with a guard against noise and a way out of pockets.

The barrier is `h = Mahalanobis^2 - radius^2`. Each step takes the least change of drift that keeps every `h` from
falling faster than exponentially. A path that this holds back is rerouted to its own end along a visibility graph.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, Scalar, norm, unit
from nfist_jax.base.compiling import compiled
from nfist_jax.obstacles.zones import Zones

BARRIER_RATE = 40.0
QP_SWEEPS = 8
RING_NODES = 16
RING_SCALE = 1.15
# A route pays this many times over for its length inside a zone, so that one exists even from within.
TRESPASS = 200.0
# A path is rerouted once the barrier has held it back by this share of the smallest zone's radius.
PATIENCE = 0.5


def least_change(wanted: Points, normals: Float[Array, "k n d"], floors: Float[Array, "k n"]) -> Points:
    """The nearest `v` to `wanted` with `normal . v >= floor` for each zone: Hildreth's dual ascent on the QP."""

    def relax(v: Points, wall: tuple[Points, Array, Array]) -> tuple[Points, Array]:
        normal, floor, old = wall
        multiplier = jnp.maximum(old + floor - jnp.sum(normal * v, axis=-1), 0)
        return v + (multiplier - old)[:, None] * normal, multiplier

    def sweep(_: int, state: tuple[Points, Array]) -> tuple[Points, Array]:
        return jax.lax.scan(relax, state[0], (normals, floors, state[1]))

    return jax.lax.fori_loop(0, QP_SWEEPS, sweep, (wanted, jnp.zeros_like(floors)))[0]


def _leg_costs(zones: Zones, starts: Points, ends: Points) -> Float[Array, "starts ends"]:
    """The length of each straight leg, with its trespass."""
    a, b = zones.whitened(starts), zones.whitened(ends)
    aa, ab, bb = jnp.sum(a**2, -1)[:, :, None], a @ b.mT, jnp.sum(b**2, -1)[:, None]
    span = jnp.maximum(aa - 2 * ab + bb, 1e-6)
    middle = (aa - ab) / span
    half = jnp.sqrt(jnp.maximum(middle**2 + (zones.radius**2 - aa) / span, 1e-20))
    inside = jnp.clip(middle + half, 0, 1) - jnp.clip(middle - half, 0, 1)
    return norm(starts[:, None] - ends) * (1 + TRESPASS * inside.sum(0))


def _ring(dim: int) -> Points:
    if dim == 2:
        angles = 2 * np.pi * np.arange(RING_NODES) / RING_NODES
        return RING_SCALE * jnp.asarray(np.stack([np.cos(angles), np.sin(angles)], axis=1), float)
    return RING_SCALE**2 * unit(jnp.asarray(np.random.default_rng(0).normal(size=(2 * RING_NODES, dim)), float))


def _road_map(zones: Zones, ends: Points) -> tuple[Points, Float[Array, "n nodes"], Float[Array, "n nodes"]]:
    """Nodes around the zones, and the cost and the length of the best route from each node to each end."""
    nodes = (zones.centres[:, None] + zones.radius * _ring(ends.shape[1]) @ zones.factors.mT).reshape(-1, ends.shape[1])

    def through(via: Array, routes: tuple[Array, Array]) -> tuple[Array, Array]:
        cost, length = (table[:, via, None] + table[via] for table in routes)
        return jnp.minimum(cost, routes[0]), jnp.where(cost < routes[0], length, routes[1])

    costs, lengths = jax.lax.fori_loop(
        0, len(nodes), through, (_leg_costs(zones, nodes, nodes), norm(nodes[:, None] - nodes))
    )

    def to_end(end: Array) -> tuple[Array, Array]:
        totals = costs + _leg_costs(zones, end[None], nodes)
        last = jnp.argmin(totals, axis=1)
        return totals.min(1), lengths[jnp.arange(len(nodes)), last] + norm(nodes[last] - end)

    end_costs, end_lengths = jax.lax.map(to_end, ends, batch_size=256)
    return nodes, end_costs, end_lengths


class ZoneFilter(NamedTuple):
    """For paths that would end at `ends`. `size` is the smallest zone's radius, and `jitter` one step's noise."""

    zones: Zones
    ends: Points
    roads: tuple[Points, Array, Array]
    horizon: Scalar
    dt: Scalar
    rate: Scalar
    size: Scalar
    jitter: Scalar

    def _rerouted(self, x: Points, t: Scalar, inside: Array) -> Points:
        zones, ends, (nodes, costs, lengths), horizon, dt, rate, size, _ = self
        # A node that the path has reached would hold it there, and the rest of the route is then in sight anyway.
        apart = norm(x[:, None] - nodes)
        totals = jnp.where(apart < 0.1 * size, jnp.inf, _leg_costs(zones, x, nodes) + costs + 0.01 * size)
        best, rows = jnp.argmin(totals, axis=1), jnp.arange(len(x))
        straight = jax.vmap(lambda x, end: _leg_costs(zones, x[None], end[None])[0, 0])(x, ends) <= totals.min(1)
        speed = jnp.where(straight, norm(ends - x), 1.1 * (apart + lengths)[rows, best]) / jnp.maximum(horizon - t, dt)
        speed = jnp.where(inside & ~straight, jnp.maximum(speed, rate * size / 4), speed)
        return speed[:, None] * unit(jnp.where(straight[:, None], ends, nodes[best]) - x)

    def steer(self, lag: Array, x: Points, drift: Points, t: Scalar) -> tuple[Array, Points]:
        zones, *_, dt, rate, size, jitter = self
        (distances, normals, gradients), is_on = zones.walls(x), zones.radius > 0
        inside = jnp.any(distances < zones.radius, axis=0)
        lag = jnp.where(inside, jnp.inf, lag)
        wanted = jnp.where((is_on & (lag > PATIENCE * size))[:, None], self._rerouted(x, t, inside), drift)
        # The barrier stands one step's noise outside the zone, so that `confine` seldom has to act.
        barrier = distances**2 - (zones.radius + jnp.minimum(jitter * gradients, 0.1 * zones.radius)) ** 2
        safe = least_change(wanted, normals, -rate * barrier / (2 * jnp.maximum(distances, 1e-3) * gradients))
        safe = jnp.where((is_on & ~inside)[:, None], safe, wanted)
        return lag + norm(safe - wanted) * dt, safe

    def confine(self, lag: Array, x: Points, proposal: Points) -> tuple[Array, Points]:
        zones, (distances, normals, gradients) = self.zones, self.zones.walls(x)
        moved = x + least_change(proposal - x, normals, (1.002 * zones.radius - distances) / gradients)
        # The margin is for rounding: a point must be outside by any way of measuring.
        wider = zones._replace(radius=1.0005 * zones.radius)
        moved = jnp.where((wider.contain(moved) | zones.cut(x, moved))[:, None], x, moved)
        return lag, jnp.where((wider.cut(x, proposal) & ~zones.contain(x))[:, None], moved, proposal)


@compiled
def zone_filter(zones: Zones, ends: Points, gamma: Scalar, horizon: Scalar, dt: Scalar) -> ZoneFilter:
    roads, rate = jax.lax.stop_gradient(_road_map(zones, ends)), jnp.minimum(BARRIER_RATE / horizon, 0.5 / dt)
    size = zones.radius * jnp.min(jnp.diagonal(zones.factors, axis1=1, axis2=2))
    return ZoneFilter(zones, ends, roads, horizon, dt, rate, size, jnp.sqrt(2 * gamma * dt))
