"""A task's prompt: the geometry that its flow is built on, and the tokens that the conditioner reads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.flow.stack import CouplingStack, initial_stack

Tokens = Float[Array, "*tokens features"]


class Prompt(NamedTuple):
    """The geometry of a flow, and tokens for its axes, the whole scene, its sites, their pairs and their keys.

    Without `key_tokens`, key `i` of each site stands for site `i`. The couplings pass through the sites `rounds` times,
    and expand their functions of time in `time_terms` curves. Each round ends by repeating the first `repeated_sites`
    sites, which gives depth where there are few. `axis_weights` are those of the `CouplingStack`.
    """

    interpolant: Interpolant
    axis_tokens: Tokens | None = None
    scene_token: Tokens | None = None
    sites: Sites | None = None
    site_tokens: Tokens | None = None
    pair_tokens: Tokens | None = None
    key_tokens: Tokens | None = None
    rounds: int = 2
    time_terms: int = 5
    repeated_sites: int = 0
    axis_weights: Float[Array, " d"] | None = None

    def initial_flow(self) -> CouplingStack:
        """Return the flow with zero weights, which is the interpolant itself."""
        flow = initial_stack(self.interpolant, self._sites_of_one_round(), self.rounds, self.time_terms)
        return flow._replace(axis_weights=self.axis_weights)

    def _sites_of_one_round(self) -> Sites | None:
        if self.sites is None:
            return None
        with_repeats = jax.tree.map(
            lambda leaf: jnp.concatenate([leaf, leaf[: self.repeated_sites]]), self.sites._replace(basis=None)
        )
        return with_repeats._replace(basis=self.sites.basis)


def stack_features(*features: Array | float) -> Tokens:
    """Return tokens with these features on their last axis. The features are broadcast against each other."""
    return jnp.stack(jnp.broadcast_arrays(*features), axis=-1).astype(float)
