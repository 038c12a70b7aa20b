"""The conditioner of the ridge couplings: a transformer over the sites, which also keeps a token for each pair."""

from typing import Final

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.flow.ridge import RidgeWeights, zero_ridge_weights
from nfist_jax.operators.layers import ATTENTION_HEADS, dense, soft_rms_norm, zero_dense
from nfist_jax.prompts.prompt import Prompt

SITE_WIDTH: Final = 96
PAIR_WIDTH: Final = 48
SITE_BLOCKS: Final = 3


class SiteBlock(nn.Module):
    """Each site attends to the others through their pairs, so that the order in which they were listed is unseen."""

    @nn.compact
    def __call__(self, sites: Array, pairs: Array, active: Array) -> tuple[Array, Array]:
        count = len(sites)
        receivers, senders = jnp.split(dense(2 * PAIR_WIDTH, "ends")(soft_rms_norm(sites)), 2, axis=-1)
        messages = nn.silu(dense(PAIR_WIDTH, "message")(soft_rms_norm(pairs)) + receivers[:, None] + senders)
        pairs = pairs + messages
        logits = jnp.where(active[:, None] > 0, dense(ATTENTION_HEADS, "queries")(messages), -1e9)
        attention = nn.softmax(logits, axis=1)
        attended = jnp.sum(attention[..., None] * pairs.reshape(count, count, ATTENTION_HEADS, -1), axis=1)
        # Attention cannot count the sites, so a plain sum goes beside it.
        summed = jnp.sum(messages * active[:, None], axis=1) / 4
        features = jnp.concatenate([soft_rms_norm(sites), attended.reshape(count, -1), summed], axis=-1)
        return sites + dense(SITE_WIDTH, "down")(nn.silu(dense(SITE_WIDTH, "up")(features))), pairs


class SiteConditioner(nn.Module):
    """Maps a prompt's tokens to the weights of its ridge couplings."""

    @nn.compact
    def __call__(self, prompt: Prompt) -> RidgeWeights:
        assert prompt.sites is not None
        sites = dense(SITE_WIDTH, "site")(prompt.site_tokens) + dense(SITE_WIDTH, "scene")(prompt.scene_token)
        pairs = dense(PAIR_WIDTH, "pair")(prompt.pair_tokens)
        for index in range(SITE_BLOCKS):
            sites, pairs = SiteBlock(name=f"block_{index}")(sites, pairs, prompt.sites.active)

        sites = soft_rms_norm(sites)
        keys = dense(SITE_WIDTH, "key_site")(sites)[:, None]
        if prompt.key_tokens is None:
            keys = keys + dense(SITE_WIDTH, "key_pair")(soft_rms_norm(pairs)) + dense(SITE_WIDTH, "key_other")(sites)
        else:
            keys = keys + dense(SITE_WIDTH, "key")(prompt.key_tokens)
        keys = nn.silu(keys)

        def output_head(name: str, tokens: Array, template: Array) -> Array:
            """Return coefficients shaped like `template`, whose first axis is the round, with the repeated sites'."""
            rounds = len(template)
            width = template.size // tokens[..., 0].size
            outputs = zero_dense(width, name)(tokens)
            if prompt.repeated_sites:
                repeats = zero_dense(width, f"{name}_encore")(tokens[: prompt.repeated_sites])
                outputs = jnp.concatenate([outputs, repeats])
            coefficients = jnp.moveaxis(outputs.reshape(*outputs.shape[:-1], rounds, -1), -2, 0)
            return coefficients.reshape(rounds, len(outputs), *template.shape[2:]) / 4

        zeros = zero_ridge_weights(prompt.sites, prompt.rounds, prompt.time_terms)
        return RidgeWeights(
            output_head("tilt", keys, zeros.tilt),
            output_head("shared", sites, zeros.shared),
            output_head("keyed", keys, zeros.keyed),
        )
