"""Solids as a penalty that descent can follow, on a raster of the room around each node."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar, materialised
from nfist_jax.obstacles.solid_filter import Homing


class Walls(NamedTuple):
    """`room` is negative inside the solids, and agents sink about `depth` into the penalty."""

    corner: Point
    spacing: Scalar
    room: Float[Array, "columns rows"]
    depth: Scalar
    stiffness: Scalar
    barrier: Scalar

    def _around(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """The room, interpolated, and its gradient."""
        (columns, rows), flat = self.room.shape, self.room.ravel()
        u, v = (
            jnp.clip((each - low) / self.spacing, 0, size - 1.001)
            for each, low, size in zip((x, y), self.corner, (columns, rows), strict=True)
        )
        first = u.astype(int) * rows + v.astype(int)
        (a, b, c, d) = (flat.at[first + each].get(mode="clip") for each in (0, rows, 1, rows + 1))
        u = u - jnp.floor(u)
        v = v - jnp.floor(v)
        twist = a - b - c + d
        return a + u * (b - a) + v * (c - a) + u * v * twist, b - a + v * twist, c - a + u * twist

    def room_at(self, x: Points) -> Float[Array, " n"]:
        return self._around(*x.T)[0]

    def on_agents(self, points: Points, centres: Points) -> Float[Array, " n"]:
        """An agent on the far side of a thin wall from its stream's centre pays as if the wall were thick."""
        room, east, north = map(materialised, self._around(*map(materialised, points.T)))
        (x, y), (dx, dy) = stop_gradient(points).T, stop_gradient(points - centres).T
        beyond = stop_gradient((east * dx + north * dy) / (jnp.hypot(east, north) + 1e-9 * self.spacing))
        back = jnp.clip(stop_gradient(room) / jnp.maximum(beyond, 1e-6 * self.spacing), 0, 1)
        is_across = (room > 0) & (beyond > room) & (self._around(x - back * dx, y - back * dy)[0] < self.spacing / 2)
        return self.stiffness * jnp.maximum(self.depth - jnp.where(is_across, -room, room), 0) ** 2

    def on_centres(self, centres: Points) -> Float[Array, " n"]:
        """So steep that the pull of a shorter way cannot drag a stream through a wall."""
        return self.barrier * jnp.maximum(1 - self.room_at(centres) / jnp.maximum(self.depth, self.spacing), 0) ** 2

    def with_margin(self) -> "Walls":
        """For agents with momentum, whose late swerve costs far more than a step aside.

        They are kept twice as far off, and firmly. That holds their centres too, so the barrier can be lower.
        """
        return self._replace(depth=2 * self.depth, stiffness=16 * self.stiffness, barrier=self.barrier / 5)


def walls_along(
    tracks: Float[Array, "m k 2"], homing: Homing, gamma: Scalar, horizon: Scalar, curvature: Scalar
) -> Walls:
    """A fast swarm feels a wall within about `2 gamma / speed`. That must be well under the room on its `tracks`."""
    corner, spacing, room = homing.corner, homing.spacing, homing.room
    assert room is not None
    speed = (jnp.linalg.norm(jnp.diff(tracks, axis=0), axis=-1).sum(axis=0).mean() + spacing) / horizon
    rooms = jax.vmap(Walls(corner, spacing, room, *jnp.ones(3)).room_at)(tracks)
    tightest = jnp.mean(jnp.maximum(rooms, 0).min(axis=0))
    depth = jnp.maximum(jnp.minimum(2 * gamma / speed, 0.2 * tightest), spacing / 4)
    stiffness = jnp.maximum(2 * gamma**2 / depth**4, (speed / depth) ** 2 / 4)
    return Walls(
        corner, spacing, room, depth, curvature * stiffness, 10 * curvature * (speed**2 + (gamma / depth) ** 2)
    )
