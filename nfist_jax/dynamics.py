"""How control and noise enter an agent's motion. It knows nothing of costs.

dX = (f + u) dt + sqrt(2 gamma) dW,    0 <= t <= horizon
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base.arrays import Scalar


class Dynamics(NamedTuple):
    """First order: the control is a velocity, and the noise is the same on every axis."""

    gamma: Scalar
    horizon: Scalar

    @property
    def noise(self) -> Scalar:
        """Gamma over a horizon of 1, which is the time that flows run in."""
        return self.gamma * self.horizon

    def control(self, drift: Array, own: Array) -> Array:
        """What an agent must choose to move with this drift, if its `own` is `f`."""
        return drift - own

    def kick(self, dt: Scalar, draws: Array) -> Array:
        """A step's noise, from draws of mean 0 and variance 1."""
        return jnp.sqrt(2 * self.gamma * dt) * draws
