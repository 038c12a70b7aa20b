"""Descent on streams: their bends and their weights. Both ends stay exact throughout."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Scalar, as_array, floats
from nfist_jax.base.compiling import compiled
from nfist_jax.descent import step
from nfist_jax.descent.loop import require_finite
from nfist_jax.descent.progress import progress_bar
from nfist_jax.direct.floor import Walls
from nfist_jax.direct.plans import balanced
from nfist_jax.flow.bridges import Bends
from nfist_jax.flow.curves import smoothing
from nfist_jax.flow.streams import Streams
from nfist_jax.objective.estimate import Sampling, quadrature
from nfist_jax.objective.streams import estimate_streams
from nfist_jax.problems.task import Task
import os
E=lambda n,d: float(os.environ.get(n,d))

STEPS = int(E("STEPS",800))
CHUNK = 25
RATE = E("RATE",0.04)
# Sines in time up to this order move at the full rate, and the rest at less.
REACH = E("REACH",2)
# The weights wait for this share of the steps, so that each route is judged at its best.
WAITING = 0.2
# A stream this much lighter than the heaviest of its ends is dropped: it is too rarely drawn to be kept in order.
NEGLIGIBLE = 2e-3
# The times at which the streams' centres are kept from the walls.
CENTRE_NODES = 256


class Guess(NamedTuple):
    """Streams to start from. Each row of `members` marks those that must add up to its entry of `shares`.

    A step moves each block's means by about its `scales`, and its end only if `slack` is 1.
    """

    streams: Streams
    members: Float[Array, "groups k"]
    shares: Float[Array, " groups"]
    scales: tuple[Float[Array, "1 b r 1"], ...]
    slack: Scalar
    walls: Walls | None


class Unknowns(NamedTuple):
    bends: Any
    logits: Float[Array, " k"]


def _streams(guess: Guess, unknowns: Unknowns) -> Streams:
    assert guess.streams.weights is not None
    terms = guess.streams.weights[0].shifts.shape[-1]
    curves = jnp.asarray(smoothing(terms, REACH), float) * jnp.where(jnp.arange(terms) == terms - 1, guess.slack, 1)[:, None]
    bends = tuple(
        Bends(old.shifts + scale * (new.shifts @ curves), old.shapes + new.shapes @ curves / 2, old.turns + new.turns @ curves)
        for old, new, scale in zip(guess.streams.weights, unknowns.bends, guess.scales, strict=True)
    )
    return guess.streams._replace(weights=bends, log_weights=_feasible(guess, unknowns.logits)[None])


def _feasible(guess: Guess, logits: Array) -> Array:
    """The logits are already balanced. One more step of Newton's gives the gradient that keeps them so."""
    if len(guess.shares) == 1:
        return jax.nn.log_softmax(logits)
    return balanced(logits, guess.members, guess.shares, 1)


def _loss(task: Task, guess: Guess, sampling: Sampling, unknowns: Unknowns, key: PRNGKeyArray) -> Scalar:
    flow, walls = _streams(guess, unknowns), guess.walls
    total = estimate_streams(task, flow, key, sampling, None if walls is None else walls.on_agents).total
    if walls is None:
        return total
    times, weights = quadrature(key, Sampling(0, CENTRE_NODES), flow.knots)
    centres = jax.vmap(lambda t: flow.origin + flow.at(t).by_stream("means"))(times)
    barrier = walls.on_centres(centres.reshape(-1, 2)).reshape(len(times), -1)
    return total + task.horizon * weights @ barrier @ jax.lax.stop_gradient(jnp.exp(flow.log_weights[0]))


def _optimiser(steps: Array, rate: Array) -> optax.GradientTransformation:
    def scaled(updates: Any, count: Any, params: Any = None) -> tuple[Unknowns, Array]:
        done = count / steps
        size = -rate * jnp.minimum((count + 1) / 20, 1) * jnp.clip((1 - done) / 0.8, 0, 1) ** 1.5
        return Unknowns(jax.tree.map(lambda leaf: size * leaf, updates.bends), E("WR",2) * size * (done > WAITING) * updates.logits), count + 1

    return optax.chain(optax.scale_by_adam(b2=0.99, eps=1e-20), optax.GradientTransformation(lambda _: jnp.zeros(()), scaled))


@functools.partial(compiled, static_argnums=(2,), use=os.environ.get("USE","long"))
def _advance(task: Task, guess: Guess, sampling: Sampling, state: step.State, key: PRNGKeyArray, plan: Array) -> step.State:
    stop, steps, rate = plan
    objective, optimiser = functools.partial(_loss, task, guess, sampling), _optimiser(steps, rate)

    def body(state: step.State) -> step.State:
        state = step.step(state, objective, optimiser, key)
        return state._replace(params=state.params._replace(logits=_feasible(guess, state.params.logits)))

    return jax.lax.while_loop(lambda state: state.step < stop, body, state)


@functools.partial(compiled, use="brief")
def _start(streams: Streams) -> step.State:
    unknowns = Unknowns(jax.tree.map(jnp.zeros_like, streams.weights), streams.log_weights[0])
    return step.init(unknowns, _optimiser(jnp.ones(()), jnp.ones(())))


_finished = compiled(_streams, use="brief")


def _exactly_balanced(guess: Guess, logits: np.ndarray) -> Array:
    members, shares = floats(guess.members), floats(guess.shares)
    heaviest = np.where(members > 0, (members * np.exp(logits)).max(axis=1, keepdims=True), np.inf).min(axis=0)
    for lowering in (30 * (np.exp(logits) < NEGLIGIBLE * heaviest), 0):
        found = balanced(logits - lowering, members, shares, 60)
        if np.allclose(members @ np.exp(found), shares, rtol=1e-5, atol=1e-9):
            break
    return as_array(found[None], "the weights")


def descend(task: Task, guess: Guess, key: PRNGKeyArray, steps: int, progress: bool | None, rate: float = RATE) -> Streams:
    assert guess.streams.knots is not None
    count = guess.streams.log_weights.shape[1]
    sampling = Sampling(int(np.clip(E("PP",4) * count, 64, 192)), int(E("NODES",32)))
    state = _start(guess.streams)
    with progress_bar("Optimising", steps, progress) as report:
        for stop in [*range(CHUNK, steps, CHUNK), steps]:
            state = _advance(task, guess, sampling, state, key, as_array([stop, steps, rate], "steps"))
            report(stop, f"cost {float(state.loss):.5g}")
            require_finite(state)
    streams = _finished(guess, state.params)
    return streams._replace(log_weights=_exactly_balanced(guess, floats(streams.log_weights)[0]))
