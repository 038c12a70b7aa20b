"""The safety filter for agents with momentum. It changes only their acceleration, so no position ever jumps.

A step moves a position by the mean of the velocities before and after it:

    x' = x + dt (v + v') / 2.

So an agent can always stop at x + dt v / 2. A new velocity v' is allowed if the segment from that stopping point along
v' is proved clear for some steps more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from nfist_jax.base.arrays import Points, Scalar, safe_norm
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.obstacles.solid_filter import LAG_DECAY, SolidFilter, furthest_clear_point, slide_along_walls

# The filter looks this many steps ahead, and so brakes over about as many. With fewer it brakes harder, which costs
# more, and with many more it reacts to walls that the path would have turned away from.
LOOKAHEAD_STEPS = 4
# The angles by which an agent may swerve in the plane, where that changes its velocity less than braking would. They
# span a factor of ten in few steps, since each is one more segment to check.
SWERVE_ANGLES = np.array([0.03, -0.03, 0.1, -0.1, 0.3, -0.3])
# A guided path goes this many times the mean speed that it needs. Above 1 it slows to rest as it arrives, and much more
# would waste control at the start.
GUIDED_SPEED_FACTOR = 1.5
# A path that is inside a wall is guided only after this phase. Guidance is costly, and the solution itself soon takes a
# path out of a wall that it starts just inside. A much later phase would leave little time to guide it.
GRACE_PHASE = 0.2
# The fractions of a segment at which it is checked, if it starts all but on a wall. The room grows in proportion to the
# distance from the wall, so the pieces may too. A larger ratio would fail on a path that leaves at a shallow angle.
GEOMETRIC_FRACTIONS = np.r_[0, 1.4 ** np.arange(-31, 1)]


def _swerved(velocities: Points) -> Array:
    """Return the velocities rotated in the plane by each of `SWERVE_ANGLES`, along a new first axis."""
    cosines, sines = (jnp.asarray(function(SWERVE_ANGLES)[:, None, None], float) for function in (np.cos, np.sin))
    vx, vy, others = (
        velocities[None, :, :1],
        velocities[None, :, 1:2],
        jnp.tile(velocities[:, 2:], (len(SWERVE_ANGLES), 1, 1)),
    )
    return jnp.concatenate([cosines * vx - sines * vy, sines * vx + cosines * vy, others], axis=-1)


class BrakingFilter(NamedTuple):
    """A `PathFilter` on states `[x, v]`. Among solids it has a `navigation` field, and lags as in `SolidFilter`."""

    keep_out: KeepOut
    navigation: NavigationField | None
    horizon: Scalar
    dt: Scalar

    def _margin(self) -> Scalar:
        """Return a margin for rounding, so that a path is outside however that is measured."""
        if self.navigation is not None:
            return 1e-3 * self.navigation.spacing
        assert self.keep_out.zones is not None
        return 1e-3 * jnp.diagonal(self.keep_out.zones.factors, axis1=1, axis2=2).min()

    def _is_clear(self, x: Points, y: Points) -> Bool[Array, "*n"]:
        """Return whether each segment from `x` to `y` is proved clear."""
        starts, ends = (points.reshape(-1, x.shape[-1]) for points in jnp.broadcast_arrays(x, y))
        return furthest_clear_point(self.keep_out, starts, ends, self._margin())[1].reshape(y.shape[:-1])

    def _can_leave(self, x: Points, y: Points) -> Bool[Array, " n"]:
        """Return whether each segment that starts very near a wall is clear. Equal pieces are too long to tell."""
        points = x + jnp.asarray(GEOMETRIC_FRACTIONS, x.dtype)[:, None, None] * (y - x)
        room = self.keep_out.room(points.reshape(-1, x.shape[1])).reshape(points.shape[:2])
        lengths = jnp.asarray(np.diff(GEOMETRIC_FRACTIONS), x.dtype)[:, None] * self.keep_out.step_length(y - x)
        return jnp.all((room[1:] + room[:-1] > lengths) & (room[1:] >= room[0]), axis=0)

    def is_too_fast(self, states: Points) -> Bool[Array, " n"]:
        """Return whether each agent would meet a wall within one step."""
        x, v = jnp.split(states, 2, axis=1)
        return ~self._is_clear(x, x + self.dt * v) & ~self.keep_out.contains(x)

    def steer(self, lag: Array, states: Points, drifts: Points, t: Scalar) -> tuple[Array, Points]:
        if self.navigation is None:
            return lag, drifts
        x, v = jnp.split(states, 2, axis=1)
        is_in_grace = self.keep_out.contains(x) & (t < GRACE_PHASE * self.horizon)
        # A path that is late cannot make up for it in the last few steps.
        t = jnp.minimum(t, self.horizon - 2 * LOOKAHEAD_STEPS * self.dt)
        lag, guided_velocity = SolidFilter(self.keep_out, self.navigation, self.horizon, self.dt).steer(lag, x, v, t)
        lag = jnp.where(is_in_grace, 0, lag)
        is_guided = jnp.isinf(lag)[:, None] & (np.arange(x.shape[1]) < 2)
        accelerations = jnp.where(
            is_guided,
            (GUIDED_SPEED_FACTOR * guided_velocity - v) / (LOOKAHEAD_STEPS * self.dt),
            drifts[:, x.shape[1] :],
        )
        return lag, jnp.hstack([drifts[:, : x.shape[1]], accelerations])

    def _allowed_velocity(self, x: Points, v: Points, wanted: Points) -> Points:
        """Return the allowed velocity nearest to `wanted`, out of itself, a slide along the wall, and some swerves."""
        dt = self.dt
        stop = x + dt / 2 * v
        lookahead = LOOKAHEAD_STEPS * dt
        sliding = (slide_along_walls(self.keep_out, stop, stop + lookahead * wanted, self._margin()) - stop) / lookahead
        candidates = [wanted[None], sliding[None]]
        if x.shape[1] > 1:
            candidates.append(_swerved(wanted))
        options = jnp.concatenate(candidates)
        is_open = self._is_clear(stop[None], stop + lookahead * options)
        changes = jnp.where(is_open, jnp.sum((options - wanted) ** 2, axis=-1), jnp.inf).at[1].min(1e30)
        best = jnp.take_along_axis(options, changes.argmin(axis=0)[None, :, None], axis=0)[0]
        # An agent that cannot go on stops, and one that started too fast to stop turns back on the spot.
        can_go, can_stop = self._is_clear(x[None], jnp.stack([stop + dt / 2 * best, stop]))
        can_stop |= self._can_leave(x, stop)
        return jnp.where(can_stop[:, None], jnp.where(can_go[:, None], best, 0), -v)

    def confine(self, lag: Array, states: Points, proposal: Points) -> tuple[Array, Points]:
        dt = self.dt
        x, v = jnp.split(states, 2, axis=1)
        wanted = jnp.split(proposal, 2, axis=1)[1]
        stop = x + dt / 2 * v
        is_inside = self.keep_out.contains(x)
        starts = jnp.stack([x, stop])
        ends = jnp.stack([stop + dt / 2 * wanted, stop + LOOKAHEAD_STEPS * dt * wanted])
        is_free = self._is_clear(starts, ends).all(axis=0) | is_inside
        allowed = jax.lax.cond(is_free.all(), lambda: wanted, lambda: self._allowed_velocity(x, v, wanted))
        allowed = jnp.where(is_free[:, None], wanted, allowed)
        lag = LAG_DECAY * lag + safe_norm(allowed - wanted) / safe_norm(wanted)
        return lag, jnp.hstack([stop + dt / 2 * allowed, allowed])
