"""The paper's flow: affine couplings that alternate between the two halves of the coordinates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.record import static
from nfist_jax.flow.base import Flow, Mapped

Conditioner = Callable[[Any, Points, Scalar, Array], Float[Array, "n 2d"]]


class Couplings(Flow):
    """`weights` stacks one set for each layer. `conditioner(weights, kept, t, tokens)` gives raw scales and shifts."""

    weights: Any
    tokens: Float[Array, "tokens width"]
    conditioner: Conditioner = static()

    pointwise = False

    def _through(self, x: Points, t: Scalar, *, backward: bool) -> Mapped:
        dim, count = x.shape[1], len(jax.tree.leaves(self.weights)[0])
        masks = ((jnp.arange(dim) < dim // 2) ^ (jnp.arange(count)[:, None] % 2 == 1)).astype(float)

        def couple(state: Mapped, layer: tuple[Any, Array]) -> tuple[Mapped, None]:
            (x, log_det), (weights, kept) = state, layer
            raw_scale, raw_shift = jnp.split(self.conditioner(weights, x * kept, t, self.tokens), 2, axis=-1)
            scale, shift = (1 - kept) * t * jnp.tanh(raw_scale), (1 - kept) * t * raw_shift
            if backward:
                return ((x - shift) * jnp.exp(-scale), log_det - scale.sum(-1)), None
            return (x * jnp.exp(scale) + shift, log_det + scale.sum(-1)), None

        return jax.lax.scan(couple, (x, jnp.zeros(len(x))), (self.weights, masks), reverse=backward)[0]

    def forward(self, x: Points, t: Scalar) -> Mapped:
        return self._through(x, t, backward=False)

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        return self._through(y, t, backward=True)
