"""The filter for agents with momentum. It changes only their acceleration, so no place ever jumps.

A step moves a place by the mean of the velocities before and after it. So an agent can always stop at the point that
lies half a step ahead. A velocity is allowed if the way on from that point is proved clear for some steps more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from nfist_jax.base.arrays import Points, Scalar, norm
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.solid_filter import MEMORY, Homing, SolidFilter, as_far_as_clear, slid

# It looks this many steps ahead, and so brakes over about as many.
AHEAD = 4
# The angles by which it may swerve in the plane, where that changes the velocity less than braking would.
SWERVES = np.array([0.03, -0.03, 0.1, -0.1, 0.3, -0.3])
# A path that is led home goes this many times its mean speed, so that it arrives at rest.
HASTE = 1.5
# A path that is inside a wall is led only after this share of the horizon.
GRACE = 0.2
# The shares of a way at which it is checked, if it starts all but on a wall.
WIDENING = np.r_[0, 1.4 ** np.arange(-31, 1)]


def _swerved(ways: Points) -> Array:
    cosines, sines = (jnp.asarray(each(SWERVES)[:, None, None], float) for each in (np.cos, np.sin))
    east, north, others = ways[None, :, :1], ways[None, :, 1:2], jnp.tile(ways[:, 2:], (len(SWERVES), 1, 1))
    return jnp.concatenate([cosines * east - sines * north, sines * east + cosines * north, others], axis=-1)


class Braking(NamedTuple):
    """Among solids it has a `homing`, and a path's lag is as in `SolidFilter`."""

    keep_out: KeepOut
    homing: Homing | None
    horizon: Scalar
    dt: Scalar

    def _margin(self) -> Scalar:
        """For rounding: a path must be outside by any way of measuring."""
        if self.homing is not None:
            return 1e-3 * self.homing.spacing
        assert self.keep_out.zones is not None
        return 1e-3 * jnp.diagonal(self.keep_out.zones.factors, axis1=1, axis2=2).min()

    def _is_clear(self, x: Points, y: Points) -> Bool[Array, "*n"]:
        starts, ends = (each.reshape(-1, x.shape[-1]) for each in jnp.broadcast_arrays(x, y))
        return as_far_as_clear(self.keep_out, starts, ends, self._margin())[1].reshape(y.shape[:-1])

    def _can_leave(self, x: Points, y: Points) -> Bool[Array, " n"]:
        """Even pieces are too long to prove a way clear from so near a wall, so these start short."""
        points = x + jnp.asarray(WIDENING, x.dtype)[:, None, None] * (y - x)
        room = self.keep_out.room(points.reshape(-1, x.shape[1])).reshape(points.shape[:2])
        lengths = jnp.asarray(np.diff(WIDENING), x.dtype)[:, None] * self.keep_out.length(y - x)
        return jnp.all((room[1:] + room[:-1] > lengths) & (room[1:] >= room[0]), axis=0)

    def is_too_fast(self, states: Points) -> Bool[Array, " n"]:
        """Whether each would meet a wall within one step."""
        x, v = jnp.split(states, 2, axis=1)
        return ~self._is_clear(x, x + self.dt * v) & ~self.keep_out.contain(x)

    def steer(self, lag: Array, states: Points, drifts: Points, t: Scalar) -> tuple[Array, Points]:
        if self.homing is None:
            return lag, drifts
        x, v = jnp.split(states, 2, axis=1)
        # To be led is dear, and the plan itself soon takes one that starts just inside a wall out of it.
        is_left = self.keep_out.contain(x) & (t < GRACE * self.horizon)
        # One that is late cannot make up for it in the last few steps.
        t = jnp.minimum(t, self.horizon - 2 * AHEAD * self.dt)
        lag, homeward = SolidFilter(self.keep_out, self.homing, self.horizon, self.dt).steer(lag, x, v, t)
        lag = jnp.where(is_left, 0, lag)
        is_led = jnp.isinf(lag)[:, None] & (np.arange(x.shape[1]) < 2)
        pushes = jnp.where(is_led, (HASTE * homeward - v) / (AHEAD * self.dt), drifts[:, x.shape[1] :])
        return lag, jnp.hstack([drifts[:, : x.shape[1]], pushes])

    def _allowed(self, x: Points, v: Points, wanted: Points) -> Points:
        """The nearest to the `wanted` velocity of a few that are allowed."""
        dt, stop, reach = self.dt, x + self.dt / 2 * v, AHEAD * self.dt
        sliding = (slid(self.keep_out, stop, stop + reach * wanted, self._margin()) - stop) / reach
        options = jnp.concatenate([wanted[None], sliding[None], *([_swerved(wanted)] if x.shape[1] > 1 else [])])
        is_open = self._is_clear(stop[None], stop + reach * options)
        changes = jnp.where(is_open, jnp.sum((options - wanted) ** 2, axis=-1), jnp.inf).at[1].min(1e30)
        best = jnp.take_along_axis(options, changes.argmin(axis=0)[None, :, None], axis=0)[0]
        # Failing that it stops; and one that started too fast to stop turns back on the spot.
        can_go, can_stop = self._is_clear(x[None], jnp.stack([stop + dt / 2 * best, stop]))
        can_stop |= self._can_leave(x, stop)
        return jnp.where(can_stop[:, None], jnp.where(can_go[:, None], best, 0), -v)

    def confine(self, lag: Array, states: Points, proposal: Points) -> tuple[Array, Points]:
        (x, v), wanted, dt = jnp.split(states, 2, axis=1), jnp.split(proposal, 2, axis=1)[1], self.dt
        stop, is_inside = x + dt / 2 * v, self.keep_out.contain(x)
        ways = jnp.stack([x, stop]), jnp.stack([stop + dt / 2 * wanted, stop + AHEAD * dt * wanted])
        is_free = self._is_clear(*ways).all(axis=0) | is_inside
        allowed = jax.lax.cond(is_free.all(), lambda: wanted, lambda: self._allowed(x, v, wanted))
        allowed = jnp.where(is_free[:, None], wanted, allowed)
        return MEMORY * lag + norm(allowed - wanted) / norm(wanted), jnp.hstack([stop + dt / 2 * allowed, allowed])
