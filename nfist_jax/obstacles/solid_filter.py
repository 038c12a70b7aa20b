"""The filter for solids: a step that would meet a wall slides along it, and a path that is held back is led home.

A step is taken only as far as it is proved clear: the room around points along it must cover the whole segment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Point, Points, Scalar, norm, unit
from nfist_jax.obstacles.keep_out import KeepOut, PathFilter

# A step is checked in this many pieces, so a path may come as near a wall as about this share of a step.
PIECES = 16
# A path is led home once the walls have held it back by this many steps, over a memory of about ten.
PATIENCE, MEMORY = 3.0, 0.9


class Homing(NamedTuple):
    """Nodes `spacing` apart from `corner`. Each knows a point on its way to the target, and that way's length."""

    corner: Point
    spacing: Scalar
    waypoints: Float[Array, "columns rows 2"]
    lengths: Float[Array, "columns rows"]

    def lead(self, x: Points) -> tuple[Points, Float[Array, " n"]]:
        nodes = jnp.clip(jnp.round((x - self.corner) / self.spacing), 0, jnp.array(self.lengths.shape) - 1).astype(int)
        return self.corner + self.waypoints[nodes[:, 0], nodes[:, 1]], self.lengths[nodes[:, 0], nodes[:, 1]]


def _room_and_normal(keep_out: KeepOut, x: Points) -> tuple[Float[Array, " n"], Points]:
    room, pull_back = jax.vjp(keep_out.room, x)
    return room, unit(pull_back(jnp.ones_like(room))[0])


def _as_far_as_clear(keep_out: KeepOut, x: Points, y: Points, margin: Scalar) -> tuple[Points, Bool[Array, " n"]]:
    """The last point that is proved reachable on the way from `x` to `y`, and whether that is `y`."""
    points = x + jnp.linspace(0, 1, PIECES + 1)[:, None, None] * (y - x)
    room = keep_out.room(points.reshape(-1, 2)).reshape(PIECES + 1, -1) - margin
    is_covered = (room[1:] > 0) & (room[1:] + room[:-1] > norm(y - x) / PIECES)
    pieces = jnp.min(jnp.where(is_covered, PIECES, jnp.arange(PIECES)[:, None]), axis=0)
    return x + (pieces / PIECES)[:, None] * (y - x), pieces == PIECES


def solid_filter(keep_out: KeepOut, homing: Homing, count: int, horizon: Scalar, dt: Scalar) -> PathFilter:
    """Its state is how many steps each path has lost of late. It is infinite for a path that is being led."""
    # For rounding: a path must be outside by any way of measuring.
    margin = 1e-3 * homing.spacing

    def steer(lag: Array, x: Points, drift: Points, t: Scalar) -> tuple[Array, Points]:
        room, normal = jax.lax.stop_gradient(_room_and_normal(keep_out, x))
        lag = jnp.where((lag > PATIENCE) | (room <= 0), jnp.inf, lag)
        # Looked up a little way off the wall, so that the node is on this side of it.
        nudge = jnp.where(room > 0, jnp.maximum(0.75 * homing.spacing - room, 0), 0)
        waypoint, length = homing.lead(x + nudge[:, None] * normal)
        speed = (length + norm(waypoint - x)) / jnp.maximum(horizon - t, dt)
        return lag, jnp.where(jnp.isinf(lag)[:, None], speed[:, None] * unit(waypoint - x), drift)

    def confine(lag: Array, x: Points, proposal: Points) -> tuple[Array, Points]:
        contact, is_clear = _as_far_as_clear(keep_out, x, proposal, margin)
        room, normal = jax.lax.stop_gradient(_room_and_normal(keep_out, contact))
        stride = norm(proposal - x)
        depth = stride / PIECES + 2 * margin - room - jnp.sum(normal * (proposal - contact), axis=-1)
        slid = _as_far_as_clear(keep_out, x, proposal + jnp.maximum(depth, 0)[:, None] * normal, margin)[0]
        moved = jnp.where((is_clear | keep_out.contain(x))[:, None], proposal, slid)
        return MEMORY * lag + norm(moved - proposal) / stride, moved

    return PathFilter(jnp.zeros(count), steer, confine)
