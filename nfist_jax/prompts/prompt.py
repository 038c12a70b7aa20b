"""How a task presents itself: the geometry that its flow is built on, and the features that the encoder reads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.flow.stack import CouplingStack, initial_stack

Features = Float[Array, "*tokens features"]


class Prompt(NamedTuple):
    """Geometry and tokens. Without `key_features`, key `i` of each site stands for site `i`.

    The couplings pass through the sites `rounds` times, and expand their functions of time in `terms` curves. Each
    round ends by repeating the first `encores` sites, which gives depth where there are few. `emphasis` is the flow's.
    """

    frame: Interpolant
    axis_features: Features | None = None
    scene_features: Features | None = None
    sites: Sites | None = None
    site_features: Features | None = None
    pair_features: Features | None = None
    key_features: Features | None = None
    rounds: int = 2
    terms: int = 5
    encores: int = 0
    emphasis: Float[Array, " d"] | None = None

    def blank_flow(self) -> CouplingStack:
        return initial_stack(self.frame, self.visits(), self.rounds, self.terms)._replace(axis_weights=self.emphasis)

    def visits(self) -> Sites | None:
        """The sites of one round."""
        if self.sites is None:
            return None
        visits = jax.tree.map(
            lambda leaf: jnp.concatenate([leaf, leaf[: self.encores]]), self.sites._replace(basis=None)
        )
        return visits._replace(basis=self.sites.basis)


def stack(*features: Array | float) -> Features:
    """Features side by side, broadcast over the tokens."""
    return jnp.stack(jnp.broadcast_arrays(*features), axis=-1).astype(float)
