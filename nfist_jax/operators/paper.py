"""The paper's architecture: prompt tokens, and a transformer over the particles in each coupling."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base.arrays import Points, Scalar, safe_log
from nfist_jax.flow.couplings import AffineCouplingFlow
from nfist_jax.measures import Cloud, Gaussian, Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.operators.layers import HEADS, dense, silent
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import reading_of

WIDTH = 256
HIDDEN = 64
LAYERS = 8


class Attention(nn.Module):
    @nn.compact
    def __call__(self, queries: Array, context: Array, bias: Array | float = 0.0) -> Array:
        def heads(name: str, tokens: Array) -> Array:
            return dense(WIDTH, name)(tokens).reshape(len(tokens), HEADS, -1).swapaxes(0, 1)

        logits = heads("query", queries) @ heads("key", context).mT / (WIDTH // HEADS) ** 0.5
        read = (nn.softmax(logits + bias) @ heads("value", context)).swapaxes(0, 1).reshape(queries.shape)
        return nn.LayerNorm(name="norm")(queries + dense(WIDTH, "output")(read))


class Conditioner(nn.Module):
    """TimeMLP, self-attention across the particles, cross-attention to the prompt, and an output MLP."""

    @nn.compact
    def __call__(self, x: Points, t: Scalar, tokens: Array) -> Array:
        hidden = jnp.concatenate([x, jnp.full((len(x), 1), t)], axis=1)
        for index in range(2):
            hidden = nn.gelu(dense(HIDDEN, f"time_{index}")(hidden))
        hidden = dense(WIDTH, "time_2")(hidden)
        hidden = Attention(name="particles")(hidden, hidden)
        hidden = Attention(name="prompt")(hidden, tokens)
        return silent(2 * x.shape[1], "output")(nn.gelu(dense(HIDDEN, "head")(hidden)))


def condition(weights: Any, x: Points, t: Scalar, tokens: Array) -> Array:
    return jnp.asarray(Conditioner().apply({"params": weights}, x, t, tokens))


class Embedder(nn.Module):
    """One token for each row. With `shares`, the rows are a cloud, and pass two set-attention blocks."""

    @nn.compact
    def __call__(self, rows: Array, shares: Array | None = None) -> Array:
        tokens = dense(WIDTH, "output")(nn.gelu(dense(HIDDEN, "hidden")(rows)))
        for index in range(0 if shares is None else 2):
            assert shares is not None
            tokens = Attention(name=f"set_{index}")(tokens, tokens, safe_log(shares))
        return tokens


def _rows(measure: Measure) -> Array:
    """A row for each component: its mean, its spread and, among several, its weight."""
    mixture = as_mixture(measure)
    parts = mixture.components()
    spreads = (mixture.cov if parts.std is None else parts.std).reshape(len(mixture.means), -1)
    weights = [] if isinstance(measure, Gaussian) else [mixture.weights[:, None]]
    return jnp.concatenate([mixture.means, spreads, *weights], axis=1)


class PaperModel(nn.Module):
    reads_clouds: bool

    @nn.compact
    def __call__(self, task: Task) -> AffineCouplingFlow:
        tokens = []
        for name, slot in reading_of(task).slots().items():
            if isinstance(slot, Cloud):
                if not self.reads_clouds:
                    raise ValueError(f"{name} is a Cloud, but this paper operator was trained without cloud_points")
                tokens.append(Embedder(name=f"{name}_cloud")(slot.points, slot.weights))
            elif len(rows := _rows(slot) if isinstance(slot, Measure) else slot):
                tokens.append(Embedder(name=name)(rows))
        prompt = jnp.concatenate(tokens)

        def stacked(key: Array) -> Any:
            example = jnp.zeros((1, task.initial.dim)), jnp.zeros(()), prompt
            return jax.vmap(lambda key: Conditioner(parent=None).init(key, *example)["params"])(
                jax.random.split(key, LAYERS)
            )

        return AffineCouplingFlow(self.param("couplings", stacked), prompt, condition)
