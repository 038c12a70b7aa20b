"""The paper's architecture: the prompt's tokens, and a transformer over the particles in each coupling."""

from typing import Any, Final

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base.arrays import Points, Scalar, safe_log
from nfist_jax.flow.couplings import AffineCouplingFlow
from nfist_jax.measures import Cloud, Gaussian, Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.operators.layers import ATTENTION_HEADS, dense, zero_dense
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import encoder_for

PAPER_TOKEN_WIDTH: Final = 256
PAPER_HIDDEN_WIDTH: Final = 64
PAPER_COUPLINGS: Final = 8


class Attention(nn.Module):
    """Multi-head attention from the queries to a context, with a residual connection and layer normalisation."""

    @nn.compact
    def __call__(self, queries: Array, context: Array, bias: Array | float = 0.0) -> Array:
        def heads(name: str, tokens: Array) -> Array:
            return dense(PAPER_TOKEN_WIDTH, name)(tokens).reshape(len(tokens), ATTENTION_HEADS, -1).swapaxes(0, 1)

        head_width = PAPER_TOKEN_WIDTH // ATTENTION_HEADS
        logits = heads("query", queries) @ heads("key", context).mT / head_width**0.5
        attended = (nn.softmax(logits + bias) @ heads("value", context)).swapaxes(0, 1).reshape(queries.shape)
        return nn.LayerNorm(name="norm")(queries + dense(PAPER_TOKEN_WIDTH, "output")(attended))


class PaperConditioner(nn.Module):
    """The paper's TimeMLP, self-attention across the particles, cross-attention to the prompt, and an output MLP."""

    @nn.compact
    def __call__(self, x: Points, t: Scalar, tokens: Array) -> Array:
        hidden = jnp.concatenate([x, jnp.full((len(x), 1), t)], axis=1)
        for index in range(2):
            hidden = nn.gelu(dense(PAPER_HIDDEN_WIDTH, f"time_{index}")(hidden))
        hidden = dense(PAPER_TOKEN_WIDTH, "time_2")(hidden)
        hidden = Attention(name="particles")(hidden, hidden)
        hidden = Attention(name="prompt")(hidden, tokens)
        return zero_dense(2 * x.shape[1], "output")(nn.gelu(dense(PAPER_HIDDEN_WIDTH, "head")(hidden)))


def apply_paper_conditioner(weights: Any, x: Points, t: Scalar, tokens: Array) -> Array:
    """Return one coupling's unconstrained scales and shifts for the particles `x`."""
    return jnp.asarray(PaperConditioner().apply({"params": weights}, x, t, tokens))


class SlotEmbedder(nn.Module):
    """Embeds each row of a slot as a token. With `weights`, the rows are a cloud, and pass two set-attention blocks."""

    @nn.compact
    def __call__(self, rows: Array, weights: Array | None = None) -> Array:
        tokens = dense(PAPER_TOKEN_WIDTH, "output")(nn.gelu(dense(PAPER_HIDDEN_WIDTH, "hidden")(rows)))
        if weights is not None:
            for index in range(2):
                tokens = Attention(name=f"set_{index}")(tokens, tokens, safe_log(weights))
        return tokens


def _component_rows(measure: Measure) -> Array:
    """Return a row for each component: its mean, its std or covariance and, in a mixture, its weight."""
    mixture = as_mixture(measure)
    stds = mixture.components().std
    columns = [mixture.means, (mixture.cov if stds is None else stds).reshape(len(mixture.means), -1)]
    if not isinstance(measure, Gaussian):
        columns.append(mixture.weights[:, None])
    return jnp.concatenate(columns, axis=1)


class PaperModel(nn.Module):
    """Embeds the prompt's slots as a context, on which each affine coupling is conditioned."""

    reads_clouds: bool

    @nn.compact
    def __call__(self, task: Task) -> AffineCouplingFlow:
        tokens = []
        for name, slot in encoder_for(task).paper_slots().items():
            if isinstance(slot, Cloud):
                if not self.reads_clouds:
                    raise ValueError(f"{name} is a Cloud, but this paper operator was trained without cloud_points")
                tokens.append(SlotEmbedder(name=f"{name}_cloud")(slot.points, slot.weights))
                continue
            rows = _component_rows(slot) if isinstance(slot, Measure) else slot
            if len(rows):
                tokens.append(SlotEmbedder(name=name)(rows))
        context = jnp.concatenate(tokens)

        def init_couplings(key: Array) -> Any:
            """Return the weights of all the couplings' conditioners, stacked on the first axis."""
            example = jnp.zeros((1, task.initial.dim)), jnp.zeros(()), context
            keys = jax.random.split(key, PAPER_COUPLINGS)
            return jax.vmap(lambda key: PaperConditioner(parent=None).init(key, *example)["params"])(keys)

        return AffineCouplingFlow(self.param("couplings", init_couplings), context, apply_paper_conditioner)
