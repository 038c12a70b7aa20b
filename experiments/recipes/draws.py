"""Random numbers for families of tasks."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray


class Draws:
    """Draws cut from one pool of `size` uniform numbers, which compiles far sooner than a generator for each."""

    def __init__(self, key: PRNGKeyArray, size: int = 16) -> None:
        self._pool, self._used = jax.random.uniform(key, (size,), minval=1e-7), 0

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
