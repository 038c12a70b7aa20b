"""How control and noise enter an agent's motion. It knows nothing of costs.

    first order:     dX = (f + u) dt + sqrt(2 gamma) dW
    second order:    dX = V dt,    dV = (f + u) dt + sqrt(2 gamma) dW

A *state* is `X`, or `[X, V]`, along the last axis of an array. A *drift* is the rate of a whole state.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.linalg import namespace
from nfist_jax.base.record import Record


class Dynamics(Record):
    """First order: the control is a velocity, and the noise is the same on every axis."""

    gamma: Scalar
    horizon: Scalar

    @property
    def is_standard(self) -> bool:
        """Whether it is one of the two that closed forms, streams, operators, `gap` and weighted paths assume."""
        return type(self) in (Dynamics, Momentum)

    @property
    def diffusion(self) -> Array:
        """Half the variance that the noise adds in a unit of time: one number, or one for each steered axis."""
        return self.gamma

    @property
    def noise(self) -> Array:
        """The diffusion over a horizon of 1, which is the time that flows run in."""
        return self.diffusion * self.horizon

    def places(self, states: Any) -> Any:
        return states

    def steered(self, states: Any) -> Any:
        """The axes on which the control and the noise act."""
        return states

    def lifted(self, controls: Any) -> Any:
        """As a change in the drift."""
        return controls

    def at_rest(self, states: Any) -> Any:
        """Only such a state may be the origin of a frame."""
        return states

    def control(self, drift: Array, own: Array | int) -> Array:
        """What an agent must choose to move with this drift, if its `own` is `f`."""
        return self.steered(drift) - own

    def drift(self, states: Array, pushes: Array) -> Array:
        """Of agents whose `f + u` are these `pushes`."""
        return pushes

    def over_step(self, dt: Scalar, drifts: Array) -> Array:
        """The mean drift in a step that starts with these, and holds its push."""
        return drifts

    def kick(self, dt: Scalar, draws: Array) -> Array:
        """A step's noise, from a state's worth of draws of mean 0 and variance 1."""
        return jnp.sqrt(2 * self.diffusion * dt) * draws

    def spreading(self, dim: int) -> Any:
        """The variance that the noise alone adds to each axis by the horizon."""
        return 2 * self.noise

    def end_maps(self, dim: int) -> tuple[Any, Any]:
        """Matrices `A` and `B`, for which going from the state `a` to `b` costs at least `|B b - A a|^2 / 2 T`."""
        return np.eye(dim), np.eye(dim)


class Momentum(Dynamics):
    """Second order: the control is an acceleration, and the noise acts on the velocity."""

    def places(self, states: Any) -> Any:
        return states[..., : states.shape[-1] // 2]

    def steered(self, states: Any) -> Any:
        return states[..., states.shape[-1] // 2 :]

    def lifted(self, controls: Any) -> Any:
        return _joined(0 * controls, controls)

    def at_rest(self, states: Any) -> Any:
        return _joined(self.places(states), 0 * self.steered(states))

    def drift(self, states: Array, pushes: Array) -> Array:
        return _joined(self.steered(states), pushes)

    def over_step(self, dt: Scalar, drifts: Array) -> Array:
        return drifts + _joined(dt / 2 * self.steered(drifts), 0 * self.steered(drifts))

    def kick(self, dt: Scalar, draws: Array) -> Array:
        return self.over_step(dt, self.lifted(super().kick(dt, self.steered(draws))))

    def spreading(self, dim: int) -> Any:
        ones = np.ones(dim // 2, self.horizon.dtype)
        return 2 * self.noise * _joined(self.horizon**2 / 3 * ones, 0 * self.horizon + ones)

    def end_maps(self, dim: int) -> tuple[Any, Any]:
        """They whiten the controllability Gramian."""
        xp, root = namespace(self.horizon), 12**0.5
        early, late = (xp.array([[root / self.horizon, sign * root / 2], [0, 1]]) for sign in (1, -1))
        return xp.kron(early, xp.eye(dim // 2)), xp.kron(late, xp.eye(dim // 2))


def _joined(places: Any, velocities: Any) -> Any:
    return namespace(places).concatenate([places, velocities], axis=-1)


def require_standard(dynamics: Dynamics, user: str) -> None:
    if not dynamics.is_standard:
        raise ValueError(f"{user} cannot be used with {type(dynamics).__name__} dynamics; solve the task directly")


def dynamics_of(order: int, gamma: Scalar, horizon: Scalar) -> Dynamics:
    return (Dynamics, Momentum)[order - 1](gamma, horizon)
