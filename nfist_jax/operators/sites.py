"""The conditioner of the ridge couplings: a transformer over the sites, which also keeps a token for each pair."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.flow.ridge import RidgeWeights, zero_ridge_weights
from nfist_jax.operators.layers import HEADS, dense, normalised, silent
from nfist_jax.prompts.prompt import Prompt

SITE_WIDTH = 96
PAIR_WIDTH = 48
BLOCKS = 3


class Block(nn.Module):
    """Each site attends to the others through their pairs, so that the order in which they were listed is unseen."""

    @nn.compact
    def __call__(self, sites: Array, pairs: Array, active: Array) -> tuple[Array, Array]:
        count = len(sites)
        own, other = jnp.split(dense(2 * PAIR_WIDTH, "ends")(normalised(sites)), 2, axis=-1)
        messages = nn.silu(dense(PAIR_WIDTH, "message")(normalised(pairs)) + own[:, None] + other)
        pairs = pairs + messages
        logits = jnp.where(active[:, None] > 0, dense(HEADS, "queries")(messages), -1e9)
        read = jnp.sum(nn.softmax(logits, axis=1)[..., None] * pairs.reshape(count, count, HEADS, -1), axis=1)
        # A sum beside the attention, which cannot count.
        total = jnp.sum(messages * active[:, None], axis=1) / 4
        seen = jnp.concatenate([normalised(sites), read.reshape(count, -1), total], axis=-1)
        return sites + dense(SITE_WIDTH, "down")(nn.silu(dense(SITE_WIDTH, "up")(seen))), pairs


class SiteReader(nn.Module):
    @nn.compact
    def __call__(self, prompt: Prompt) -> RidgeWeights:
        assert prompt.sites is not None
        sites = dense(SITE_WIDTH, "site")(prompt.site_features) + dense(SITE_WIDTH, "scene")(prompt.scene_features)
        pairs = dense(PAIR_WIDTH, "pair")(prompt.pair_features)
        for index in range(BLOCKS):
            sites, pairs = Block(name=f"block_{index}")(sites, pairs, prompt.sites.active)

        sites = normalised(sites)
        keys = dense(SITE_WIDTH, "key_site")(sites)[:, None]
        if prompt.key_features is None:
            keys = keys + dense(SITE_WIDTH, "key_pair")(normalised(pairs)) + dense(SITE_WIDTH, "key_other")(sites)
        else:
            keys = keys + dense(SITE_WIDTH, "key")(prompt.key_features)
        keys = nn.silu(keys)

        def emit(name: str, tokens: Array, blank: Array) -> Array:
            """Coefficients shaped like `blank`, whose first axis is the round."""
            width = blank.size // tokens[..., 0].size
            flat = silent(width, name)(tokens)
            if prompt.encores:
                flat = jnp.concatenate([flat, silent(width, f"{name}_encore")(tokens[: prompt.encores])])
            coefficients = jnp.moveaxis(flat.reshape(*flat.shape[:-1], len(blank), -1), -2, 0)
            return coefficients.reshape(len(blank), len(flat), *blank.shape[2:]) / 4

        blank = zero_ridge_weights(prompt.sites, prompt.rounds, prompt.terms)
        return RidgeWeights(
            emit("tilt", keys, blank.tilt), emit("shared", sites, blank.shared), emit("keyed", keys, blank.keyed)
        )
