"""Small Flax layers that the networks share."""

from typing import Final

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

ATTENTION_HEADS: Final = 4
# The name of a layer that starts at zero begins with this.
ZERO_LAYER_PREFIX: Final = "silent_"


def dense(width: int, name: str) -> nn.Dense:
    return nn.Dense(width, name=name)


def zero_dense(width: int, name: str) -> nn.Dense:
    """Return an output layer that starts at zero, so that an untrained flow is its interpolant."""
    return nn.Dense(width, kernel_init=nn.initializers.zeros, name=ZERO_LAYER_PREFIX + name)


def soft_rms_norm(x: Array) -> Array:
    """Return `x / sqrt(mean(x^2) + 1)`, with the mean over the last axis."""
    return x * jax.lax.rsqrt(jnp.mean(x**2, axis=-1, keepdims=True) + 1)


class NumberConditioner(nn.Module):
    """Makes a token of each number, pools the tokens by attention, and maps the result through a residual MLP."""

    outputs: int
    width: int = 64

    @nn.compact
    def __call__(self, numbers: Float[Array, "... count"]) -> Float[Array, "... outputs"]:
        shape = (numbers.shape[-1], self.width // 2)
        gains = self.param("gain", nn.initializers.normal(1.0), shape)
        position_embeddings = self.param("place", nn.initializers.normal(1.0), shape)
        tokens = nn.silu(numbers[..., None] * gains + position_embeddings)
        attention = nn.softmax(nn.Dense(ATTENTION_HEADS, use_bias=False, name="queries")(tokens), axis=-2)
        pooled = (attention.mT @ tokens).reshape(*numbers.shape[:-1], -1)
        hidden = dense(self.width, "merge")(jnp.concatenate([pooled, numbers], axis=-1))
        for index in range(3):
            activations = nn.silu(dense(self.width, f"up_{index}")(hidden))
            hidden = hidden + dense(self.width, f"down_{index}")(activations) / 2
        return zero_dense(self.outputs, "output")(hidden) / 4
