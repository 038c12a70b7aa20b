"""The filter for solids: a step that would meet a wall slides along it, and a path that is held back is led home.

A step is taken only as far as it is proved clear: the room around points along it must cover the whole segment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Point, Points, Scalar, materialised, norm, unit
from nfist_jax.obstacles.keep_out import KeepOut

# A step is checked in this many pieces, so a path may come as near a wall as about this share of a step.
PIECES = 16
# A path is led home once the walls have held it back by this many steps, over a memory of about ten.
PATIENCE, MEMORY = 3.0, 0.9


class Homing(NamedTuple):
    """Nodes `spacing` apart from `corner`. Each knows a point on its way to the target, and that way's length.

    `room` is that around each node, which solutions of format 1 lack.
    """

    corner: Point
    spacing: Scalar
    waypoints: Float[Array, "columns rows 2"]
    lengths: Float[Array, "columns rows"]
    room: Float[Array, "columns rows"] | None

    def moved(self, offset: Point) -> "Homing":
        return self._replace(corner=self.corner + offset[:2])

    def with_room_of(self, keep_out: KeepOut) -> "Homing":
        nodes = self.corner + self.spacing * jnp.indices(self.lengths.shape).reshape(2, -1).T
        return self._replace(room=keep_out.in_plane().room(nodes).reshape(self.lengths.shape))

    def lead(self, x: Points) -> tuple[Points, Float[Array, " n"]]:
        nodes = jnp.clip(jnp.round((x - self.corner) / self.spacing), 0, jnp.array(self.lengths.shape) - 1).astype(int)
        return self.corner + self.waypoints[nodes[:, 0], nodes[:, 1]], self.lengths[nodes[:, 0], nodes[:, 1]]


def _room_and_normal(keep_out: KeepOut, x: Points) -> tuple[Float[Array, " n"], Points]:
    """In forward mode, along all axes at once. XLA's CPU code for the reverse is ten times slower."""
    count, dim = x.shape
    axes = jnp.repeat(jnp.eye(dim, dtype=x.dtype), count, axis=0)
    room, gradients = map(materialised, jax.jvp(keep_out.room, (jnp.tile(x, (dim, 1)),), (axes,)))
    return room[:count], unit(gradients.reshape(dim, -1).T)


def as_far_as_clear(keep_out: KeepOut, x: Points, y: Points, margin: Scalar) -> tuple[Points, Bool[Array, " n"]]:
    """The last point that is proved reachable on the way from `x` to `y`, and whether that is `y`."""
    points = x + jnp.linspace(0, 1, PIECES + 1)[:, None, None] * (y - x)
    room = keep_out.room(points.reshape(-1, x.shape[1])).reshape(PIECES + 1, -1) - margin
    # The room at the end of each piece, and at both its ends. As a product, XLA finds each point's room only once.
    ahead, behind = (np.eye(PIECES, PIECES + 1, shift, x.dtype) for shift in (1, 0))
    at_end, at_both = jnp.split(np.vstack([ahead, ahead + behind]) @ room, 2)
    is_covered = (at_end > 0) & (at_both > keep_out.length(y - x) / PIECES)
    pieces = jnp.min(jnp.where(is_covered, PIECES, jnp.arange(PIECES)[:, None]), axis=0)
    return x + (pieces / PIECES)[:, None] * (y - x), pieces == PIECES


def slid(keep_out: KeepOut, x: Points, proposal: Points, margin: Scalar) -> Points:
    """The `proposal` if the way there is clear, and otherwise as far as one gets along the wall."""
    (contact, is_clear), stride = as_far_as_clear(keep_out, x, proposal, margin), keep_out.length(proposal - x)

    def sliding() -> Points:
        room, normal = jax.lax.stop_gradient(_room_and_normal(keep_out, contact))
        depth = stride / PIECES + 2 * margin - room - jnp.sum(normal * (proposal - contact), axis=-1)
        moved = as_far_as_clear(keep_out, x, proposal + jnp.maximum(depth, 0)[:, None] * normal, margin)[0]
        moved = moved if keep_out.zones else jnp.hstack([moved[:, :2], proposal[:, 2:]])
        return jnp.where((is_clear | keep_out.contain(x))[:, None], proposal, moved)

    return jax.lax.cond(is_clear.all(), lambda: proposal, sliding)


class SolidFilter(NamedTuple):
    """A path's lag is how many steps it has lost of late. It is infinite for a path that is being led."""

    keep_out: KeepOut
    homing: Homing
    horizon: Scalar
    dt: Scalar

    def steer(self, lag: Array, x: Points, drift: Points, t: Scalar) -> tuple[Array, Points]:
        keep_out, homing, horizon, dt = self
        room, normal = jax.lax.stop_gradient(_room_and_normal(keep_out, x))
        lag = jnp.where((lag > PATIENCE) | (room <= 0), jnp.inf, lag)
        # Looked up a little way off the wall, so that the node is on this side of it.
        nudge = jnp.where(room > 0, jnp.maximum(0.75 * homing.spacing - room, 0), 0)
        waypoint, length = homing.lead((x + nudge[:, None] * normal)[:, :2])
        way = waypoint - x[:, :2]
        homeward = ((length + norm(way)) / jnp.maximum(horizon - t, dt))[:, None] * unit(way)
        return lag, jnp.where(jnp.isinf(lag)[:, None], jnp.hstack([homeward, drift[:, 2:]]), drift)

    def confine(self, lag: Array, x: Points, proposal: Points) -> tuple[Array, Points]:
        # For rounding: a path must be outside by any way of measuring.
        moved = slid(self.keep_out, x, proposal, 1e-3 * self.homing.spacing)
        return MEMORY * lag + norm(moved - proposal) / self.keep_out.length(proposal - x), moved
