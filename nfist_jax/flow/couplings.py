"""The paper's flow: affine coupling layers, as in RealNVP, that alternate between two halves of the coordinates.

A layer keeps one half. A conditioner reads that half, the time t and the task's tokens, and gives s and b for the
other:

    x -> x exp(t tanh(s)) + t b.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.record import static
from nfist_jax.flow.base import Flow, Mapped

Conditioner = Callable[[Any, Points, Scalar, Array], Float[Array, "n 2d"]]


class AffineCouplingFlow(Flow):
    """`weights` stacks one set for each layer. `conditioner(weights, kept, t, tokens)` gives raw scales and shifts."""

    weights: Any
    tokens: Float[Array, "tokens width"]
    conditioner: Conditioner = static()

    pointwise = False

    def _apply_layers(self, x: Points, t: Scalar, *, backward: bool) -> Mapped:
        dim, count = x.shape[1], len(jax.tree.leaves(self.weights)[0])
        masks = ((jnp.arange(dim) < dim // 2) ^ (jnp.arange(count)[:, None] % 2 == 1)).astype(float)

        def couple(state: Mapped, layer: tuple[Any, Array]) -> tuple[Mapped, None]:
            (x, log_det), (weights, mask) = state, layer
            raw_scale, raw_shift = jnp.split(self.conditioner(weights, x * mask, t, self.tokens), 2, axis=-1)
            log_scale, shift = (1 - mask) * t * jnp.tanh(raw_scale), (1 - mask) * t * raw_shift
            if backward:
                return ((x - shift) * jnp.exp(-log_scale), log_det - log_scale.sum(-1)), None
            return (x * jnp.exp(log_scale) + shift, log_det + log_scale.sum(-1)), None

        return jax.lax.scan(couple, (x, jnp.zeros(len(x))), (self.weights, masks), reverse=backward)[0]

    def forward(self, x: Points, t: Scalar) -> Mapped:
        return self._apply_layers(x, t, backward=False)

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        return self._apply_layers(y, t, backward=True)
