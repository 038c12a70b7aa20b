"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

For a matrix with gradient G, and with U and V the eigenvectors of L and R, a step is

    L <- b2 L + (1 - b2) G G^T,    R <- b2 R + (1 - b2) G^T G
    M <- b1 M + (1 - b1) G,        S <- b2 S + (1 - b2) (U^T G V)^2
    direction = U ((U^T M V) / sqrt(S)) V^T

where the square, the root and the quotient are elementwise, and M and S have Adam's correction for bias. Vectors get
plain Adam. Checkpoints store the states below by their fields' names.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from nfist_jax.base import linalg

# The decay of the gradient's mean. It averages about 20 steps: fewer leave more noise, and more lag behind the descent.
BETA_1 = 0.95
# The decay of the second moments. They average about 100 steps, since a covariance needs more draws than a mean.
BETA_2 = 0.99
# The steps between eigendecompositions. These are costly, and the covariances change little in a quarter of their
# memory.
REFRESH_EVERY = 25
# A side of a matrix that is longer than this is not rotated: its eigenvectors would cost more than they save.
LONGEST_SIDE = 128
# A gradient is clipped only at this multiple of its mean norm: tight clipping hides rare, costly events.
CLIP_FACTOR = 6.0


class MatrixMoments(NamedTuple):
    """Adam's moments for a stack of matrices. `first` is in their own axes and `second` in the rotated ones.

    `covariances` and `bases` have an entry for each side, which is `None` if that side is not rotated.
    """

    first: Array
    second: Array
    covariances: tuple[Array | None, ...]
    bases: tuple[Array | None, ...]


class SoapState(NamedTuple):
    """`usual` is the running mean of the clipped gradient's norm. `moments` has an entry for each stack."""

    count: Any
    usual: Array
    moments: dict[str, MatrixMoments]


def _stack_name(leaf: Array) -> str:
    return f"{math.prod(leaf.shape[:-1])}x{leaf.shape[-1]}" if leaf.ndim > 1 else "vectors"


def _stack_by_shape(tree: Any) -> dict[str, Array]:
    """Stack the matrices of each shape and join all the vectors, which leaves few operations to compile and launch."""
    stacks = {}
    for name in sorted(set(map(_stack_name, jax.tree.leaves(tree)))):
        leaves = [leaf for leaf in jax.tree.leaves(tree) if _stack_name(leaf) == name]
        if name == "vectors":
            stacks[name] = jnp.concatenate(leaves)
        else:
            stacks[name] = jnp.stack([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves])
    return stacks


def _unstack(stacks: dict[str, Array], like: Any) -> Any:
    """Undo `_stack_by_shape`, for a tree shaped as `like`."""
    used = dict.fromkeys(stacks, 0)

    def take(leaf: Array) -> Array:
        name = _stack_name(leaf)
        used[name] += leaf.size
        return stacks[name].ravel()[used[name] - leaf.size : used[name]].reshape(leaf.shape)

    return jax.tree.map(take, like)


def _rotate(matrices: Array, left: Array | None = None, right: Array | None = None) -> Array:
    matrices = matrices if left is None else left.mT @ matrices
    return matrices if right is None else matrices @ right


def _refresh_bases(moments: MatrixMoments) -> MatrixMoments:
    """Compute the eigenvectors again, and carry the second moments over by the squared overlaps of the two bases."""

    def basis(covariances: Array) -> Array:
        return linalg.eigh(1e8 * covariances + 1e-16 * jnp.eye(covariances.shape[-1]))[1]

    bases = jax.tree.map(basis, moments.covariances)
    overlaps = jax.tree.map(lambda old, new: (old.mT @ new) ** 2, moments.bases, bases)
    return moments._replace(second=_rotate(moments.second, *overlaps), bases=bases)


def _update_moments(moments: MatrixMoments, gradient: Array) -> MatrixMoments:
    sides = (gradient, gradient.mT) if moments.bases else ()
    covariances = tuple(
        None if old is None else BETA_2 * old + (1 - BETA_2) * (matrix @ matrix.mT)
        for old, matrix in zip(moments.covariances, sides, strict=True)
    )
    first = BETA_1 * moments.first + (1 - BETA_1) * gradient
    second = BETA_2 * moments.second + (1 - BETA_2) * _rotate(gradient, *moments.bases) ** 2
    return MatrixMoments(first, second, covariances, moments.bases)


def _adam_direction(moments: MatrixMoments, count: Array) -> Array:
    first = _rotate(moments.first, *moments.bases) / (1 - BETA_1**count)
    step = first / (jnp.sqrt(moments.second / (1 - BETA_2**count)) + 1e-12)
    return _rotate(step, *jax.tree.map(jnp.matrix_transpose, moments.bases))


def _initial_moments(stack: Array) -> MatrixMoments:
    bases = tuple(jnp.tile(jnp.eye(n), (len(stack), 1, 1)) if 1 < n <= LONGEST_SIDE else None for n in stack.shape[1:])
    return MatrixMoments(jnp.zeros_like(stack), jnp.zeros_like(stack), jax.tree.map(jnp.zeros_like, bases), bases)


def scale_by_soap() -> optax.GradientTransformation:
    """Return the transformation that clips a gradient and turns it into SOAP's direction."""

    def init(params: Any) -> SoapState:
        return SoapState(
            jnp.zeros((), jnp.int32), jnp.zeros(()), jax.tree.map(_initial_moments, _stack_by_shape(params))
        )

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        gradients = _stack_by_shape(updates)
        count = state.count + 1
        norm = jnp.sqrt(sum(jnp.vdot(gradient, gradient) for gradient in gradients.values()))
        is_clipped = (count > 20) & (norm > CLIP_FACTOR * state.usual + 1e-12)
        scale = jnp.where(is_clipped, (CLIP_FACTOR * state.usual + 1e-12) / norm, 1)
        mean_norm = state.usual + (scale * norm - state.usual) / jnp.minimum(count, 50)

        moments = {name: _update_moments(old, scale * gradients[name]) for name, old in state.moments.items()}
        directions = {name: _adam_direction(new, count) for name, new in moments.items()}
        refreshed = jax.lax.cond(
            count % REFRESH_EVERY == 1,
            lambda: {name: _refresh_bases(new) for name, new in moments.items()},
            lambda: moments,
        )
        return _unstack(directions, updates), SoapState(count, mean_norm, refreshed)

    return optax.GradientTransformation(init, update)


def soap(learning_rate: Array | float, steps: Array | int) -> optax.GradientTransformation:
    """Return SOAP with a short warm-up, and then a learning rate that decays to zero at `steps`."""

    def schedule(count: Any) -> Array:
        fraction_left = 1 - count / jnp.maximum(steps, 1)
        warm_up = jnp.minimum((count + 1) / (jnp.minimum(100, steps // 10) + 1), 1)
        return learning_rate * warm_up * jnp.clip(fraction_left / 0.8, 0, 1) ** 1.5

    return optax.chain(scale_by_soap(), optax.scale_by_learning_rate(schedule))
