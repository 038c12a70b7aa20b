"""How control and noise enter an agent's motion. It knows nothing of costs.

    first order:     dX = (f + u) dt + sqrt(2 gamma) dW
    second order:    dX = V dt,    dV = (f + u) dt + sqrt(2 gamma) dW

Here f is the task's own drift, u the control, and W a Brownian motion. A *state* is `X`, or `[X, V]`, along the last
axis of an array. A *drift* is the time derivative of a whole state, without the noise.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Scalar, with_numpy_semantics
from nfist_jax.base.linalg import namespace
from nfist_jax.base.record import Record


class Dynamics(Record):
    """First-order dynamics: the control is a velocity, and the noise is the same on every axis."""

    gamma: Scalar
    horizon: Scalar

    @property
    def is_standard(self) -> bool:
        """Whether it is one of the two that closed forms, streams, operators, `gap` and weighted paths assume."""
        return type(self) in (Dynamics, Momentum)

    @property
    def diffusion(self) -> Array:
        """Half the variance that the noise adds in a unit of time: one number, or one for each controlled axis."""
        return self.gamma

    @property
    def noise(self) -> Array:
        """The diffusion over a horizon of 1, which is the time that flows run in."""
        return self.diffusion * self.horizon

    def positions(self, states: Any) -> Any:
        return states

    def controlled_part(self, states: Any) -> Any:
        """Return the coordinates on which the control and the noise act."""
        return states

    def as_drift(self, controls: Any) -> Any:
        """Return the change in a state's drift that these controls make."""
        return controls

    def at_rest(self, states: Any) -> Any:
        """Return the states with zero velocity. Only such a state may be the origin of local coordinates."""
        return states

    def control(self, drift: Array, own_drift: Array | int) -> Array:
        """Return the control `u` that gives this drift to an agent whose own drift is `f`."""
        return self.controlled_part(drift) - own_drift

    def drift(self, states: Array, forcing: Array) -> Array:
        """Return the drift of agents whose `f + u` is `forcing`."""
        return forcing

    def mean_drift(self, dt: Scalar, drifts: Array) -> Array:
        """Return the mean drift over a step that starts with `drifts`, and keeps `f + u` constant."""
        return drifts

    def noise_increment(self, dt: Scalar, draws: Array) -> Array:
        """Return the noise of one step, from `draws` of mean 0 and variance 1 that are shaped like the states."""
        return jnp.sqrt(2 * self.diffusion * dt) * draws

    def diffused_variance(self, dim: int) -> Any:
        """Return the variance that the noise alone adds to each axis by the horizon."""
        return 2 * self.noise

    def endpoint_matrices(self, dim: int) -> tuple[Any, Any]:
        """Return `A` and `B`: going from the state `a` to `b` in time `T` costs at least `|B b - A a|^2 / 2 T`."""
        return np.eye(dim), np.eye(dim)


class Momentum(Dynamics):
    """Second-order dynamics: the control is an acceleration, and the noise acts on the velocity."""

    def positions(self, states: Any) -> Any:
        return states[..., : states.shape[-1] // 2]

    def controlled_part(self, states: Any) -> Any:
        return states[..., states.shape[-1] // 2 :]

    def as_drift(self, controls: Any) -> Any:
        return _state_of(0 * controls, controls)

    def at_rest(self, states: Any) -> Any:
        return _state_of(self.positions(states), 0 * self.controlled_part(states))

    def drift(self, states: Array, forcing: Array) -> Array:
        return _state_of(self.controlled_part(states), forcing)

    def mean_drift(self, dt: Scalar, drifts: Array) -> Array:
        return drifts + _state_of(dt / 2 * self.controlled_part(drifts), 0 * self.controlled_part(drifts))

    def noise_increment(self, dt: Scalar, draws: Array) -> Array:
        return self.mean_drift(dt, self.as_drift(super().noise_increment(dt, self.controlled_part(draws))))

    def diffused_variance(self, dim: int) -> Any:
        ones = np.ones(dim // 2, self.horizon.dtype)
        return 2 * self.noise * _state_of(self.horizon**2 / 3 * ones, 0 * self.horizon + ones)

    def endpoint_matrices(self, dim: int) -> tuple[Any, Any]:
        """Return the matrices that whiten the controllability Gramian of the double integrator."""
        xp, root = namespace(self.horizon), 12**0.5
        at_start, at_end = (xp.array([[root / self.horizon, sign * root / 2], [0, 1]]) for sign in (1, -1))
        return xp.kron(at_start, xp.eye(dim // 2)), xp.kron(at_end, xp.eye(dim // 2))


def _state_of(positions: Any, velocities: Any) -> Any:
    return namespace(positions).concatenate([positions, velocities], axis=-1)


def require_standard(dynamics: Dynamics, feature: str) -> None:
    if not dynamics.is_standard:
        raise ValueError(f"{feature} cannot be used with {type(dynamics).__name__} dynamics; solve the task directly")


@with_numpy_semantics
def check_other_dynamics(dynamics: Dynamics, dim: int) -> None:
    """Raise if what a task returns in place of the standard dynamics would be solved wrongly."""
    if dynamics.is_standard:
        raise TypeError("_dynamics() must return a subclass of Dynamics, since closed forms read the task's own gamma")
    controls = np.asarray(dynamics.control(jnp.eye(dim), 0))
    if not np.isfinite(controls).all() or np.linalg.matrix_rank(controls) < controls.shape[-1]:
        raise ValueError(
            f"{type(dynamics).__name__}.control must be invertible, or else agents could move on some axis for free"
        )


def dynamics_of(order: int, gamma: Scalar, horizon: Scalar) -> Dynamics:
    return Momentum(gamma, horizon) if order == 2 else Dynamics(gamma, horizon)
