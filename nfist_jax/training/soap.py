"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

MOMENTUM = 0.95
MEMORY = 0.99
REFRESH_EVERY = 20
# A longer side keeps its own axes: its eigenvectors would cost more than they save.
LONGEST_SIDE = 400
# A gradient is clipped only at this multiple of its usual size: tight clipping hides rare, costly events.
CLIP = 6.0


class Moments(NamedTuple):
    """The state for one matrix. `first` is in the matrix's own axes and `second` in the rotated ones."""

    first: Array
    second: Array
    covariances: tuple[Array | None, ...]
    bases: tuple[Array | None, ...]


class SoapState(NamedTuple):
    count: Array
    moments: list[Moments]


def _as_matrix(leaf: Array) -> Array:
    return leaf.reshape(-1, leaf.shape[-1])


def _rotate(matrix: Array, left: Array | None, right: Array | None) -> Array:
    matrix = matrix if left is None else left.T @ matrix
    return matrix if right is None else matrix @ right


def _refreshed(moments: Moments) -> Moments:
    def basis(covariance: Array) -> Array:
        scaled = covariance / (jnp.trace(covariance) + 1e-30)
        return jnp.linalg.eigh(scaled + 1e-9 * jnp.eye(len(scaled)))[1]

    bases = jax.tree.map(basis, moments.covariances)
    overlaps = jax.tree.map(lambda old, new: (old.T @ new) ** 2, moments.bases, bases)
    return moments._replace(second=_rotate(moments.second, *overlaps), bases=bases)


def _observe(moments: Moments, gradient: Array, count: Array) -> Moments:
    usual = jnp.sqrt(jnp.sum(moments.second) / (1 - MEMORY ** jnp.maximum(count - 1, 1)))
    length = jnp.sqrt(jnp.sum(gradient**2))
    gradient = gradient * jnp.where((count > 20) & (length > CLIP * usual) & (usual > 0), CLIP * usual / length, 1)
    covariances = tuple(
        None if old is None else MEMORY * old + (1 - MEMORY) * side @ side.T
        for old, side in zip(moments.covariances, (gradient, gradient.T), strict=True)
    )
    first = MOMENTUM * moments.first + (1 - MOMENTUM) * gradient
    second = MEMORY * moments.second + (1 - MEMORY) * _rotate(gradient, *moments.bases) ** 2
    return Moments(first, second, covariances, moments.bases)


def _direction(moments: Moments, count: Array) -> Array:
    first = _rotate(moments.first, *moments.bases) / (1 - MOMENTUM**count)
    step = first / (jnp.sqrt(moments.second / (1 - MEMORY**count)) + 1e-12)
    return _rotate(step, *jax.tree.map(jnp.transpose, moments.bases))


def scale_by_soap() -> optax.GradientTransformation:
    def init(params: Any) -> SoapState:
        def blank(matrix: Array) -> Moments:
            bases = tuple(jnp.eye(side, dtype=matrix.dtype) if 1 < side <= LONGEST_SIDE else None for side in matrix.shape)
            return Moments(jnp.zeros_like(matrix), jnp.zeros_like(matrix), jax.tree.map(jnp.zeros_like, bases), bases)

        return SoapState(jnp.zeros((), jnp.int32), [blank(_as_matrix(leaf)) for leaf in jax.tree.leaves(params)])

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        leaves, structure = jax.tree.flatten(updates)
        count = state.count + 1
        moments = [_observe(each, _as_matrix(leaf), count) for each, leaf in zip(state.moments, leaves, strict=True)]
        steps = [_direction(each, count).reshape(leaf.shape) for each, leaf in zip(moments, leaves, strict=True)]
        moments = jax.lax.cond(count % REFRESH_EVERY == 1, lambda: list(map(_refreshed, moments)), lambda: moments)
        return structure.unflatten(steps), SoapState(count, moments)

    return optax.GradientTransformation(init, update)


def soap(rate: float, steps: int) -> optax.GradientTransformation:
    """SOAP with a short warm-up, then a rate that falls to nothing at `steps`."""

    def schedule(count: Any) -> Array:
        left = 1 - count / max(steps, 1)
        return rate * jnp.minimum((count + 1) / (min(100, steps // 10) + 1), 1) * jnp.clip(left / 0.8, 0, 1) ** 1.5

    return optax.chain(scale_by_soap(), optax.scale_by_learning_rate(schedule))
