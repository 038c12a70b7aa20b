"""Small Flax pieces that the default networks share."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

HEADS = 4
SILENT = "silent_"


def dense(width: int, name: str) -> nn.Dense:
    return nn.Dense(width, name=name)


def silent(width: int, name: str) -> nn.Dense:
    """An output layer that starts at zero, so that an untrained flow is its frame."""
    return nn.Dense(width, kernel_init=nn.initializers.zeros, name=SILENT + name)


def normalised(x: Array) -> Array:
    return x * jax.lax.rsqrt(jnp.mean(x**2, axis=-1, keepdims=True) + 1)


class NumberReader(nn.Module):
    """Makes a token of each number, lets learnt queries attend to the tokens, and maps the result to `outputs`."""

    outputs: int
    width: int = 64

    @nn.compact
    def __call__(self, numbers: Float[Array, "... count"]) -> Float[Array, "... outputs"]:
        shape, normal = (numbers.shape[-1], self.width // 2), nn.initializers.normal
        tokens = nn.silu(
            numbers[..., None] * self.param("gain", normal(1.0), shape) + self.param("place", normal(1.0), shape)
        )
        attention = nn.softmax(nn.Dense(HEADS, use_bias=False, name="queries")(tokens), axis=-2)
        read = (attention.mT @ tokens).reshape(*numbers.shape[:-1], -1)
        hidden = dense(self.width, "merge")(jnp.concatenate([read, numbers], axis=-1))
        for index in range(3):
            hidden = hidden + dense(self.width, f"down_{index}")(nn.silu(dense(self.width, f"up_{index}")(hidden))) / 2
        return silent(self.outputs, "output")(hidden) / 4
