"""One leg's residuals, and their Jacobian in the unknowns: a snapshot is carried to the next one's time, and compared.

The noise is the same at every call, so the residuals are smooth. Each point's derivative in the unknowns, `T`,
follows it through each step from `X` to `X'`, as `T' = (dX'/dX) T + dX'/d(unknowns)`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.linalg import matmul
from nfist_jax.learning.unknowns import Unknowns, with_unknowns
from nfist_jax.learning.windows import Moments, Sight, residuals
from nfist_jax.objective.idle import heun_drifts
from nfist_jax.problems.custom import Problem

# Points are carried in batches of this many, unless they feel each other.
BATCH = 256


class Comparison(NamedTuple):
    """A leg as a task, with its `starts` in two independent halves, and the `sight` of its end.

    Each start is carried twice, by opposite noise. The `weights` of each half add up to 1.
    """

    task: Problem
    starts: Float[Array, "2 n d"]
    weights: Float[Array, "2 n"]
    sight: Sight
    size: Scalar
    key: PRNGKeyArray
    steps: Any


def _moves(leg: Comparison, number: Array, x: Points, unknowns: Unknowns, draws: Points) -> tuple[Points, Points]:
    """In one of Heun's steps; and how much the drift's part of those changes within it."""
    task, dt = with_unknowns(leg.task, unknowns), leg.task.horizon / leg.steps
    kicks = task._dynamics().noise_increment(dt, draws)
    first, last = heun_drifts(task, x, number * dt, dt, kicks)
    return dt * (first + last) / 2 + kicks, dt * (last - first)


def _carried(
    leg: Comparison, advance: Callable[..., Any], blank: Callable[[Points], Array], observe: Callable[..., Any]
) -> Any:
    """What `observe(ends, weights, tallies)` finds, summed over each half's batches.

    `advance(number, x, draws, tallies)` gives a step's moves and the new tallies, which have a row for each point.
    A point that blows up, or leaves the region where the drift is defined, takes its mass with it.
    """
    count, dim = leg.starts.shape[1:]
    size = count if leg.task.is_coupled() else min(BATCH // 2, count)
    starts, weights = leg.starts.reshape(-1, size, dim), leg.weights.reshape(-1, size) / 2

    def of_batch(batch: tuple[Points, Array, PRNGKeyArray]) -> Any:
        starts, weights, key = batch

        def step(number: Array, state: tuple[Points, Array]) -> tuple[Points, Array]:
            draws = jax.random.normal(jax.random.fold_in(key, number), (size, dim))
            moves, tallies = advance(number, starts + state[0], jnp.concatenate([draws, -draws]), state[1])
            return state[0] + moves, tallies

        found = jax.lax.fori_loop(0, leg.steps, step, (0 * starts, blank(starts)))
        is_sound: Any = sum(jnp.sum(jnp.abs(part).reshape(len(part), -1), axis=1) for part in found) < 1e30
        moves, tallies = (jnp.where(is_sound.reshape(-1, *[1] * (part.ndim - 1)), part, 0) for part in found)
        return observe(starts + moves, is_sound * weights, tallies)

    batches = jnp.tile(starts, (1, 2, 1)), jnp.tile(weights, 2), jax.random.split(leg.key, len(starts))
    return jax.tree.map(lambda leaf: leaf.reshape(2, -1, *leaf.shape[1:]).sum(axis=1), jax.lax.map(of_batch, batches))


def _loss(leg: Comparison, moments: Moments, seen: Moments) -> Scalar:
    return jnp.sum(residuals(moments, seen, leg.size) ** 2) / 2


class Prediction(NamedTuple):
    """`change` is the share of a step's length by which its drift changes, on the axis where that is most.

    `misfit` is the relative entropy in nats, less the sampling noise that the jackknife finds. `lost` is the share of
    the points that blew up.
    """

    residuals: Any
    change: Any
    misfit: Any
    lost: Any


@compiled
def predicted(leg: Comparison, unknowns: Unknowns) -> Prediction:
    def advance(number: Array, x: Points, draws: Points, squares: Array) -> tuple[Points, Array]:
        moves, changes = _moves(leg, number, x, unknowns, draws)
        return moves, squares + jnp.stack([changes, moves], axis=1) ** 2

    def observe(ends: Points, weights: Array, squares: Array) -> tuple[Moments, Array, Scalar]:
        return leg.sight.windows.features(ends) @ weights, jnp.tensordot(weights, squares, 1), weights.sum()

    moments, squares, kept = _carried(leg, advance, lambda x: jnp.zeros((len(x), 2, x.shape[1])), observe)
    found, (changes, lengths) = residuals(moments.mean(axis=0), leg.sight.seen.mean(axis=0), leg.size), squares.sum(0)
    halved = jax.vmap(functools.partial(_loss, leg))(moments, leg.sight.seen).mean()
    change = jnp.sqrt(jnp.max(changes / (lengths + 1e-37)))
    return Prediction(found, change, (found @ found - halved) / leg.size, 1 - kept.mean())


@compiled
def jacobians(leg: Comparison, unknowns: Unknowns) -> tuple[Float[Array, "2 f p+d"], Unknowns]:
    """The residuals', as each half of the starts gives it; and the mean gradient of the loss of each half by itself.

    After the unknowns come the logs of a factor on each axis's gamma, which tell whether one gamma suits them all.
    """
    dim, seen = leg.starts.shape[-1], leg.sight.seen.mean(axis=0)
    unknowns = jnp.append(unknowns, jnp.zeros(dim))

    def moves_of(number: Array, x: Points, unknowns: Unknowns, draws: Points) -> Points:
        return _moves(leg, number, x, unknowns[:-dim], draws * jnp.exp(unknowns[None, -dim:] / 2))[0]

    def together(number: Array, x: Points, draws: Points, tangents: Array) -> tuple[Points, Array]:
        moves, linear = jax.linearize(lambda x, unknowns: moves_of(number, x, unknowns, draws), x, unknowns)
        return moves, tangents + jax.vmap(linear, -1, -1)(tangents, jnp.eye(len(unknowns)))

    def singly(number: Array, x: Points, draws: Points, tangents: Array) -> tuple[Points, Array]:
        """Backwards through each point's step, which for a network is far cheaper."""

        def move(x: Array, unknowns: Unknowns, draw: Array) -> tuple[Array, ...]:
            return (moves_of(number, x[None], unknowns, draw[None])[0],) * 2

        (in_x, direct), moves = jax.vmap(jax.jacrev(move, (0, 1), has_aux=True), (0, None, 0))(x, unknowns, draws)
        return moves, tangents + matmul(in_x, tangents) + direct

    def observe(ends: Points, weights: Array, tangents: Array) -> tuple[Moments, Array]:
        features, linear = jax.linearize(leg.sight.windows.features, ends)
        gradients = jax.vmap(lambda way: linear(way + 0 * ends) * weights, out_axes=2)(jnp.eye(dim))
        return features @ weights, jnp.tensordot(gradients, tangents.swapaxes(0, 1), 2)

    advance = together if leg.task.is_coupled() else singly
    moments, changes = _carried(leg, advance, lambda x: jnp.zeros((*x.shape, len(unknowns))), observe)
    linear = jax.linearize(lambda moments: residuals(moments, seen, leg.size), moments.mean(axis=0))[1]
    gradients = jax.vmap(jax.grad(lambda moments: _loss(leg, moments, seen)))(moments)
    return jax.vmap(jax.vmap(linear, -1, -1))(changes), jnp.tensordot(gradients, changes, 3) / 2


@compiled
def speeds(leg: Comparison, unknowns: Unknowns) -> tuple[Scalar, Unknowns, Float[Array, "d d"]]:
    """At the starts: the mean square of the drift, that of its derivative in each unknown, and its mean Jacobian."""
    x, t = leg.starts[0, :BATCH], leg.task.horizon / 2

    def drifts(unknowns: Unknowns, x: Points = x) -> Points:
        return heun_drifts(with_unknowns(leg.task, unknowns), x, t, 0 * t, 0 * x)[0]

    found, linear = jax.linearize(drifts, unknowns)
    changes = jax.lax.map(lambda way: jnp.nanmean(linear(way) ** 2), jnp.eye(len(unknowns)), batch_size=16)
    jacobian = jax.jacfwd(lambda shift: jnp.nanmean(drifts(unknowns, x + shift), axis=0))(0 * x[0])
    return jnp.nanmean(found**2), changes, jacobian
