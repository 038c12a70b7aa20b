"""Solids as a smooth penalty that descent can follow. With r the room at a point, interpolated on a raster,

an agent pays             stiffness * max(depth - r, 0)^2,
a stream's centre pays    barrier * max(1 - r / max(depth, spacing), 0)^2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar, computed_once
from nfist_jax.obstacles.navigation import NavigationField


class WallPenalty(NamedTuple):
    """`room` is given at nodes `spacing` apart from `corner`. The penalty begins `depth` outside the walls."""

    corner: Point
    spacing: Scalar
    room: Float[Array, "columns rows"]
    depth: Scalar
    stiffness: Scalar
    barrier: Scalar

    def _interpolate(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the bilinear interpolation of the room, and its changes over one cell along each axis."""
        columns, rows = self.room.shape
        flat = self.room.ravel()
        u, v = (
            jnp.clip((coordinate - low) / self.spacing, 0, size - 1.001)
            for coordinate, low, size in zip((x, y), self.corner, (columns, rows), strict=True)
        )
        first = u.astype(int) * rows + v.astype(int)
        a, b, c, d = (flat.at[first + offset].get(mode="clip") for offset in (0, rows, 1, rows + 1))
        u = u - jnp.floor(u)
        v = v - jnp.floor(v)
        mixed = a - b - c + d
        return a + u * (b - a) + v * (c - a) + u * v * mixed, b - a + v * mixed, c - a + u * mixed

    def room_at(self, x: Points) -> Float[Array, " n"]:
        return self._interpolate(*x.T)[0]

    def agent_costs(self, points: Points, centres: Points) -> Float[Array, " n"]:
        """Return each agent's penalty. One across a thin wall from its stream's centre pays as if it were thick."""
        room, room_dx, room_dy = map(computed_once, self._interpolate(*map(computed_once, points.T)))
        x, y = stop_gradient(points).T
        dx, dy = stop_gradient(points - centres).T
        # The agent lies this far from its centre along the wall's normal, so the wall is at this fraction of the way
        # back.
        normal_offset = stop_gradient(
            (room_dx * dx + room_dy * dy) / (jnp.hypot(room_dx, room_dy) + 1e-9 * self.spacing)
        )
        fraction = jnp.clip(stop_gradient(room) / jnp.maximum(normal_offset, 1e-6 * self.spacing), 0, 1)
        is_across = (room > 0) & (normal_offset > room)
        is_across &= self._interpolate(x - fraction * dx, y - fraction * dy)[0] < self.spacing / 2
        return self.stiffness * jnp.maximum(self.depth - jnp.where(is_across, -room, room), 0) ** 2

    def centre_costs(self, centres: Points) -> Float[Array, " n"]:
        """Return each centre's penalty, which is so steep that a shorter route cannot drag a stream through a wall."""
        return self.barrier * jnp.maximum(1 - self.room_at(centres) / jnp.maximum(self.depth, self.spacing), 0) ** 2

    def with_margin(self) -> "WallPenalty":
        """Return the penalty for agents with momentum, whose late swerve costs far more than a step aside.

        They are kept twice as far off, and firmly. That keeps their centres off too, so the barrier can be lower.
        """
        return self._replace(depth=2 * self.depth, stiffness=16 * self.stiffness, barrier=self.barrier / 5)


def wall_penalty_along(
    tracks: Float[Array, "m k 2"], navigation: NavigationField, gamma: Scalar, horizon: Scalar, curvature: Scalar
) -> WallPenalty:
    """Return a penalty that suits a swarm on these `tracks`, for a control cost of this `curvature`.

    A fast swarm feels a wall within about `2 gamma / speed`. The depth is that, but well under the room on the tracks.
    """
    corner, spacing, room = navigation.corner, navigation.spacing, navigation.room
    assert room is not None
    speed = (jnp.linalg.norm(jnp.diff(tracks, axis=0), axis=-1).sum(axis=0).mean() + spacing) / horizon
    rooms = jax.vmap(WallPenalty(corner, spacing, room, *jnp.ones(3)).room_at)(tracks)
    tightest = jnp.mean(jnp.maximum(rooms, 0).min(axis=0))
    depth = jnp.maximum(jnp.minimum(2 * gamma / speed, 0.2 * tightest), spacing / 4)
    stiffness = jnp.maximum(2 * gamma**2 / depth**4, (speed / depth) ** 2 / 4)
    stiffness = curvature * stiffness
    barrier = 10 * curvature * (speed**2 + (gamma / depth) ** 2)
    return WallPenalty(corner, spacing, room, depth, stiffness, barrier)
