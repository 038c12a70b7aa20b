"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from nfist_jax.base import linalg

MOMENTUM = 0.95
MEMORY = 0.99
REFRESH_EVERY = 25
# A longer side keeps its own axes: its eigenvectors would cost more than they save.
LONGEST_SIDE = 128
# A gradient is clipped only at this multiple of its usual size: tight clipping hides rare, costly events.
CLIP = 6.0


class Moments(NamedTuple):
    """The state for a stack of matrices. `first` is in their own axes and `second` in the rotated ones."""

    first: Array
    second: Array
    covariances: tuple[Array | None, ...]
    bases: tuple[Array | None, ...]


class SoapState(NamedTuple):
    count: Any
    usual: Array
    moments: dict[str, Moments]


def _kind(leaf: Array) -> str:
    return f"{math.prod(leaf.shape[:-1])}x{leaf.shape[-1]}" if leaf.ndim > 1 else "vectors"


def _stacks(tree: Any) -> dict[str, Array]:
    """Matrices of one shape are stacked, and all vectors joined, which leaves few kernels to compile and launch."""
    stacks = {}
    for kind in sorted(set(map(_kind, jax.tree.leaves(tree)))):
        leaves = [leaf for leaf in jax.tree.leaves(tree) if _kind(leaf) == kind]
        is_vector = kind == "vectors"
        stacks[kind] = (
            jnp.concatenate(leaves) if is_vector else jnp.stack([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves])
        )
    return stacks


def _unstacked(stacks: dict[str, Array], like: Any) -> Any:
    used = dict.fromkeys(stacks, 0)

    def cut(leaf: Array) -> Array:
        kind = _kind(leaf)
        used[kind] += leaf.size
        return stacks[kind].ravel()[used[kind] - leaf.size : used[kind]].reshape(leaf.shape)

    return jax.tree.map(cut, like)


def _rotate(matrices: Array, left: Array | None = None, right: Array | None = None) -> Array:
    matrices = matrices if left is None else left.mT @ matrices
    return matrices if right is None else matrices @ right


def _refreshed(moments: Moments) -> Moments:
    def basis(covariances: Array) -> Array:
        return linalg.eigh(1e8 * covariances + 1e-16 * jnp.eye(covariances.shape[-1]))[1]

    bases = jax.tree.map(basis, moments.covariances)
    overlaps = jax.tree.map(lambda old, new: (old.mT @ new) ** 2, moments.bases, bases)
    return moments._replace(second=_rotate(moments.second, *overlaps), bases=bases)


def _observe(moments: Moments, gradient: Array) -> Moments:
    sides = (gradient, gradient.mT) if moments.bases else ()
    covariances = tuple(
        None if old is None else MEMORY * old + (1 - MEMORY) * (side @ side.mT)
        for old, side in zip(moments.covariances, sides, strict=True)
    )
    first = MOMENTUM * moments.first + (1 - MOMENTUM) * gradient
    second = MEMORY * moments.second + (1 - MEMORY) * _rotate(gradient, *moments.bases) ** 2
    return Moments(first, second, covariances, moments.bases)


def _direction(moments: Moments, count: Array) -> Array:
    first = _rotate(moments.first, *moments.bases) / (1 - MOMENTUM**count)
    step = first / (jnp.sqrt(moments.second / (1 - MEMORY**count)) + 1e-12)
    return _rotate(step, *jax.tree.map(jnp.matrix_transpose, moments.bases))


def scale_by_soap() -> optax.GradientTransformation:
    def init(params: Any) -> SoapState:
        def blank(stack: Array) -> Moments:
            eyes = (
                jnp.tile(jnp.eye(n), (len(stack), 1, 1)) if 1 < n <= LONGEST_SIDE else None for n in stack.shape[1:]
            )
            bases = tuple(eyes)
            return Moments(jnp.zeros_like(stack), jnp.zeros_like(stack), jax.tree.map(jnp.zeros_like, bases), bases)

        return SoapState(jnp.zeros((), jnp.int32), jnp.zeros(()), jax.tree.map(blank, _stacks(params)))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        gradients, count = _stacks(updates), state.count + 1
        length = jnp.sqrt(sum(jnp.vdot(gradient, gradient) for gradient in gradients.values()))
        scale = jnp.where(
            (count > 20) & (length > CLIP * state.usual + 1e-12), (CLIP * state.usual + 1e-12) / length, 1
        )
        usual = state.usual + (scale * length - state.usual) / jnp.minimum(count, 50)

        moments = {kind: _observe(each, scale * gradients[kind]) for kind, each in state.moments.items()}
        steps = {kind: _direction(each, count) for kind, each in moments.items()}
        refreshed = jax.lax.cond(
            count % REFRESH_EVERY == 1,
            lambda: {kind: _refreshed(each) for kind, each in moments.items()},
            lambda: moments,
        )
        return _unstacked(steps, updates), SoapState(count, usual, refreshed)

    return optax.GradientTransformation(init, update)


def soap(rate: Array | float, steps: Array | int) -> optax.GradientTransformation:
    """SOAP with a short warm-up, then a rate that falls to nothing at `steps`."""

    def schedule(count: Any) -> Array:
        left = 1 - count / jnp.maximum(steps, 1)
        return (
            rate * jnp.minimum((count + 1) / (jnp.minimum(100, steps // 10) + 1), 1) * jnp.clip(left / 0.8, 0, 1) ** 1.5
        )

    return optax.chain(scale_by_soap(), optax.scale_by_learning_rate(schedule))
