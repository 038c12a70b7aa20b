"""One leg's residuals, and their Jacobian in the unknowns: a snapshot is carried to the next one's time, and compared.

The noise is the same at every call, so the residuals are smooth. The unknowns are the floating numbers of the drift's
`params` and then the log of gamma. Each point's derivative in them, `T`, follows `T' = (dX'/dX) T + dX'/d(unknowns)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.linalg import namespace, product
from nfist_jax.learning.windows import Moments, Windows, residuals
from nfist_jax.objective.idle import heun_drifts
from nfist_jax.problems.custom import Problem

# Points are carried in batches of this many, unless they feel each other.
BATCH = 256
Unknowns = Float[Array, " p"]


class Comparison(NamedTuple):
    """A leg as a task, with its `starts` in two independent halves, and the moments that were `seen` at its end.

    Each start is carried twice, by opposite noise. The `weights` of each half add up to 1.
    """

    task: Problem
    starts: Float[Array, "2 n d"]
    weights: Float[Array, "2 n"]
    windows: Windows
    seen: Moments
    prior: Scalar
    key: PRNGKeyArray
    steps: Any


def is_learnt(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, np.floating)


def with_unknowns(task: Problem, unknowns: Any) -> Problem:
    """It takes NumPy's arrays or JAX's."""
    leaves, structure = jax.tree.flatten(task.params)
    edges = np.cumsum([0, *(leaf.size * is_learnt(leaf) for leaf in leaves)])
    pieces = zip(leaves, edges, edges[1:], strict=False)
    leaves = [unknowns[first:last].reshape(leaf.shape) if is_learnt(leaf) else leaf for leaf, first, last in pieces]
    return task._replace(params=structure.unflatten(leaves), gamma=namespace(unknowns).exp(unknowns[-1]))


def _stepper(leg: Comparison, key: PRNGKeyArray, number: Array, x: Points) -> tuple[Callable[..., Any], Points]:
    dt = leg.task.horizon / leg.steps

    def step(x: Points, unknowns: Unknowns, draws: Points) -> tuple[Points, Array]:
        task = with_unknowns(leg.task, unknowns)
        kicks = task._dynamics().kick(dt, draws)
        first, last = heun_drifts(task, x, number * dt, dt, kicks)
        move = dt * (first + last) / 2 + kicks
        return move, jnp.stack([dt * (last - first), move]) ** 2

    draws = jax.random.normal(jax.random.fold_in(key, number), (len(x) // 2, x.shape[1]))
    return step, jnp.concatenate([draws, -draws])


def _batches(leg: Comparison) -> tuple[Array, Array, Array]:
    count, dim = leg.starts.shape[1:]
    size = count if leg.task.is_coupled() else min(BATCH // 2, count)
    starts, weights = leg.starts.reshape(-1, size, dim), leg.weights.reshape(-1, size) / 2
    return jnp.tile(starts, (1, 2, 1)), jnp.tile(weights, 2), jax.random.split(leg.key, len(starts))


def _by_half(values: Array) -> Array:
    return values.reshape(2, -1, *values.shape[1:]).sum(axis=1)


@compiled
def predicted(leg: Comparison, unknowns: Unknowns) -> tuple[Float[Array, " f"], Scalar]:
    """The residuals; and the share of a step's length by which its drift changes, on the axis where that is most."""

    def of_batch(batch: tuple[Points, Array, PRNGKeyArray]) -> tuple[Moments, Array]:
        starts, weights, key = batch

        def advance(number: Array, state: tuple[Points, Array]) -> tuple[Points, Array]:
            step, draws = _stepper(leg, key, number, starts)
            move, squares = step(starts + state[0], unknowns, draws)
            return state[0] + move, state[1] + squares

        moves, squares = jax.lax.fori_loop(0, leg.steps, advance, (0 * starts, jnp.zeros((2, *starts.shape))))
        return leg.windows.features(starts + moves) @ weights, weights @ squares

    moments, (changes, lengths) = (each.sum(axis=0) / 2 for each in jax.lax.map(of_batch, _batches(leg)))
    return residuals(moments, leg.seen, leg.prior).ravel(), jnp.sqrt(jnp.max(changes / (lengths + 1e-37)))


def _tangents_after(step: Callable[..., Any], x: Points, unknowns: Unknowns, draws: Points, tangents: Array, is_coupled: bool) -> tuple[Points, Array]:
    if is_coupled:
        move, linear = jax.linearize(lambda x, unknowns: step(x, unknowns, draws)[0], x, unknowns)
        return move, tangents + jax.vmap(linear, -1, -1)(tangents, jnp.eye(len(unknowns)))

    def alone(x: Array, unknowns: Unknowns, draw: Array) -> tuple[Array, Array]:
        return (step(x[None], unknowns, draw[None])[0][0],) * 2

    (in_x, in_unknowns), move = jax.vmap(jax.jacrev(alone, (0, 1), has_aux=True), (0, None, 0))(x, unknowns, draws)
    return move, tangents + product(in_x, tangents) + in_unknowns


@compiled
def jacobians(leg: Comparison, unknowns: Unknowns) -> Float[Array, "2 f p"]:
    """As each half of the starts gives it. Their mean is that of the residuals."""

    def of_batch(batch: tuple[Points, Array, PRNGKeyArray]) -> tuple[Moments, Array]:
        starts, weights, key = batch

        def advance(number: Array, state: tuple[Points, Array]) -> tuple[Points, Array]:
            step, draws = _stepper(leg, key, number, starts)
            move, tangents = _tangents_after(step, starts + state[0], unknowns, draws, state[1], leg.task.is_coupled())
            return state[0] + move, tangents

        moves, tangents = jax.lax.fori_loop(0, leg.steps, advance, (0 * starts, jnp.zeros((*starts.shape, len(unknowns)))))
        features, linear = jax.linearize(leg.windows.features, starts + moves)
        gradients = jax.vmap(lambda way: linear(way + 0 * starts) * weights, out_axes=2)(jnp.eye(starts.shape[1]))
        return features @ weights, gradients.reshape(*gradients.shape[:2], -1) @ tangents.swapaxes(0, 1).reshape(-1, len(unknowns))

    moments, changes = map(_by_half, jax.lax.map(of_batch, _batches(leg)))
    linear = jax.linearize(lambda moments: residuals(moments, leg.seen, leg.prior).ravel(), moments.mean(axis=0))[1]
    return jax.vmap(jax.vmap(linear, -1, -1))(changes)
