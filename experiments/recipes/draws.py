"""Random numbers for families of tasks."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray

NUDGE = 0.04


class Draws:
    """Draws cut from one pool of `size` uniform numbers, which compiles far sooner than a generator for each.

    Given two keys, the second nudges the first one's numbers. That gives a neighbour of the first one's task.
    """

    def __init__(self, key: PRNGKeyArray, size: int = 16) -> None:
        self._pool, self._used = jax.random.uniform(key[0] if key.shape else key, (size,), minval=1e-7), 0
        if key.shape:
            nudged = self._pool + NUDGE * jax.random.normal(key[1], (size,))
            self._pool = jnp.clip(1 - jnp.abs(1 - jnp.abs(nudged)), 1e-7, 1 - 1e-7)

    def uniform(self, low: Array | float, high: Array | float, *shape: int) -> Array:
        first, self._used = self._used, self._used + math.prod(shape)
        return low + (high - low) * self._pool[first : self._used].reshape(shape)

    def log_uniform(self, low: float, high: float, *shape: int, offset: float = 0.0) -> Array:
        """With an `offset`, the range may start at zero."""
        values = jnp.exp(self.uniform(math.log(low + offset), math.log(high + offset), *shape)) - offset
        return jnp.maximum(values, low)

    def normal(self, *shape: int) -> Array:
        return ndtri(self.uniform(0, 1, *shape))

    def integer(self, low: Array | int, high: Array | int) -> Array:
        """Both ends are included."""
        return jnp.minimum(jnp.floor(self.uniform(low, high + 1)), high)

    def either(self, chance: float, first: Array | float, second: Array | float) -> Array:
        return jnp.where(self.uniform(0, 1) < chance, first, second)
