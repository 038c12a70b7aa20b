"""The safety filter for solids. A step that would meet a wall slides along it.

A step is taken only as far as it is proved clear. A piece of it from a to b is clear if

    room(a) + room(b) > |b - a|,

since the free balls around its ends then cover it. A path that is held back for long is guided to its target by a
navigation field.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Points, Scalar, computed_once, safe_norm, unit_vectors
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.navigation import NavigationField

# A step is checked in this many pieces, so a path comes no nearer to a wall than about one piece. Fewer would close
# narrow doors, and each costs an evaluation of the room.
STEP_PIECES = 16
# A path is guided once the walls have held it back by this many steps. Grazing a wall loses less than that, and a path
# that is stuck loses one at every step.
MOST_LOST_STEPS = 3.0
# The lag decays by this factor at each step, so it remembers about ten. A stuck path's lag tends to that number, which
# must be well above `MOST_LOST_STEPS`. A much longer memory would add up harmless grazes.
LAG_DECAY = 0.9


def _room_and_normal(keep_out: KeepOut, x: Points) -> tuple[Float[Array, " n"], Points]:
    """Return the room at each point, and the direction in which it grows.

    The gradient is taken in forward mode, along all axes at once. XLA's CPU code for reverse mode is ten times slower.
    """
    count, dim = x.shape
    axes = jnp.repeat(jnp.eye(dim, dtype=x.dtype), count, axis=0)
    room, gradients = map(computed_once, jax.jvp(keep_out.room, (jnp.tile(x, (dim, 1)),), (axes,)))
    return room[:count], unit_vectors(gradients.reshape(dim, -1).T)


def furthest_clear_point(keep_out: KeepOut, x: Points, y: Points, margin: Scalar) -> tuple[Points, Bool[Array, " n"]]:
    """Return the last point that is proved reachable on the segment from `x` to `y`, and whether that is `y`."""
    points = x + jnp.linspace(0, 1, STEP_PIECES + 1)[:, None, None] * (y - x)
    room = keep_out.room(points.reshape(-1, x.shape[1])).reshape(STEP_PIECES + 1, -1) - margin
    # The room at the end of each piece, and at both its ends. As a product, XLA finds each point's room only once.
    piece_ends, piece_starts = (np.eye(STEP_PIECES, STEP_PIECES + 1, shift, x.dtype) for shift in (1, 0))
    at_end, at_both = jnp.split(np.vstack([piece_ends, piece_ends + piece_starts]) @ room, 2)
    is_covered = (at_end > 0) & (at_both > keep_out.step_length(y - x) / STEP_PIECES)
    clear_pieces = jnp.min(jnp.where(is_covered, STEP_PIECES, jnp.arange(STEP_PIECES)[:, None]), axis=0)
    return x + (clear_pieces / STEP_PIECES)[:, None] * (y - x), clear_pieces == STEP_PIECES


def slide_along_walls(keep_out: KeepOut, x: Points, proposal: Points, margin: Scalar) -> Points:
    """Return the `proposal` if the segment to it is clear, and otherwise the end of a slide along the wall."""
    contact, is_clear = furthest_clear_point(keep_out, x, proposal, margin)
    step_length = keep_out.step_length(proposal - x)

    def sliding() -> Points:
        room, normal = jax.lax.stop_gradient(_room_and_normal(keep_out, contact))
        correction = step_length / STEP_PIECES + 2 * margin - room - jnp.sum(normal * (proposal - contact), axis=-1)
        moved = furthest_clear_point(keep_out, x, proposal + jnp.maximum(correction, 0)[:, None] * normal, margin)[0]
        moved = moved if keep_out.zones else jnp.hstack([moved[:, :2], proposal[:, 2:]])
        return jnp.where((is_clear | keep_out.contains(x))[:, None], proposal, moved)

    return jax.lax.cond(is_clear.all(), lambda: proposal, sliding)


class SolidFilter(NamedTuple):
    """A `PathFilter` whose lag is how many steps a path has lost recently. It is infinite for a guided path."""

    keep_out: KeepOut
    navigation: NavigationField
    horizon: Scalar
    dt: Scalar

    def steer(self, lag: Array, x: Points, drift: Points, t: Scalar) -> tuple[Array, Points]:
        keep_out, navigation, horizon, dt = self
        room, normal = jax.lax.stop_gradient(_room_and_normal(keep_out, x))
        lag = jnp.where((lag > MOST_LOST_STEPS) | (room <= 0), jnp.inf, lag)
        # The field is read a little off the wall, so that the node is on this side of it.
        nudge = jnp.where(room > 0, jnp.maximum(0.75 * navigation.spacing - room, 0), 0)
        waypoint, length = navigation.next_waypoints((x + nudge[:, None] * normal)[:, :2])
        to_waypoint = waypoint - x[:, :2]
        speed = (length + safe_norm(to_waypoint)) / jnp.maximum(horizon - t, dt)
        guided_drift = speed[:, None] * unit_vectors(to_waypoint)
        return lag, jnp.where(jnp.isinf(lag)[:, None], jnp.hstack([guided_drift, drift[:, 2:]]), drift)

    def confine(self, lag: Array, x: Points, proposal: Points) -> tuple[Array, Points]:
        # The margin is for rounding, so that a path is outside however that is measured.
        moved = slide_along_walls(self.keep_out, x, proposal, 1e-3 * self.navigation.spacing)
        return LAG_DECAY * lag + safe_norm(moved - proposal) / self.keep_out.step_length(proposal - x), moved
