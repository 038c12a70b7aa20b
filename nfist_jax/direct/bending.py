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
from nfist_jax.measures import Gaussian
from nfist_jax.objective.estimate import Sampling, quadrature
from nfist_jax.objective.streams import Guide, estimate_streams
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.task import Task

# The usual steps for 24 streams in the plane. More streams or axes get fewer, but never under the second number.
STEPS, FEWEST_STEPS = 3000, 800
CHUNK = 25
WEIGHT_RATE = 0.03
PARTICLES, NODES = 64, 32
# A free end needs little of `Pace.jitter`.
FREE_JITTER = 0.005
# Sines in time up to this order move at the full rate, and the rest at less.
REACH = 2.5
# A log-std moves this much for each std that a mean moves.
SHAPE_PACE = 0.4
# The weights wait for this share of the steps, so that each route is judged at its best.
WAITING = 0.2
# Each round's share of the steps, and of the rate. The last one takes out the noise that the others leave.
ROUNDS = ((0.2, 1.0), (0.45, 1.0), (0.35, 0.2))
# After the first round, streams lighter than this share of their ends' heaviest become copies of others.
FADED = 0.1
# A stream this much lighter than the heaviest of its ends is dropped: it is too rarely drawn to be kept in order.
NEGLIGIBLE = 2e-3
# The times at which the streams' centres are kept from the walls.
CENTRE_NODES = 256


class Pace(NamedTuple):
    """`bends` is the rate at which they move.

    Streams pay the share `jitter` of what jittering against each other would cost them alone. It biases the answer, so
    it falls with the rate.
    """

    bends: float
    jitter: float


# A soft bridge starts near its optimum, and at the usual pace its loose ends wander off.
USUAL_PACE, SOFT_PACE = Pace(0.1, 0.05), Pace(0.03, 0.09)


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
    curves = (
        jnp.asarray(smoothing(terms, REACH), float) * jnp.where(jnp.arange(terms) == terms - 1, guess.slack, 1)[:, None]
    )
    bends = tuple(
        Bends(
            old.shifts + scale * (new.shifts @ curves),
            old.shapes + new.shapes @ curves * SHAPE_PACE,
            old.turns + new.turns @ curves,
        )
        for old, new, scale in zip(guess.streams.weights, unknowns.bends, guess.scales, strict=True)
    )
    return guess.streams._replace(weights=bends, log_weights=_feasible(guess, unknowns.logits)[None])


def _feasible(guess: Guess, logits: Array) -> Array:
    """The logits are already balanced. One more step of Newton's gives the gradient that keeps them so."""
    if len(guess.shares) == 1:
        return jax.nn.log_softmax(logits)
    return balanced(logits, guess.members, guess.shares, 1)


def _loss(
    task: Task, guess: Guess, sampling: Sampling, jitter: Scalar, unknowns: Unknowns, key: PRNGKeyArray
) -> Scalar:
    flow, walls = _streams(guess, unknowns), guess.walls
    total = estimate_streams(task, flow, key, sampling, Guide(jitter, None if walls is None else walls.on_agents)).total
    if walls is None:
        return total
    times, weights = quadrature(key, Sampling(0, CENTRE_NODES), flow.knots)
    centres = jax.vmap(lambda t: flow.origin + flow.at(t).by_stream("means"))(times)
    barrier = walls.on_centres(centres.reshape(-1, 2)).reshape(len(times), -1)
    return total + task.horizon * weights @ barrier @ jax.lax.stop_gradient(jnp.exp(flow.log_weights[0]))


def _pace(task: Task) -> Pace:
    return SOFT_PACE if isinstance(task, Bridge) and task.kl_weight is not None else USUAL_PACE


def _optimiser(steps: Array, rate: Array, pace: Pace) -> optax.GradientTransformation:
    def scaled(updates: Any, count: Any, params: Any = None) -> tuple[Unknowns, Array]:
        done = count / steps
        fading = jnp.minimum((count + 1) / 20, 1) * jnp.clip((1 - done) / 0.8, 0, 1) ** 1.5
        bends = jax.tree.map(lambda leaf: -rate * fading * leaf, updates.bends)
        logits = -WEIGHT_RATE * rate / pace.bends * fading * (done > WAITING) * updates.logits
        return Unknowns(bends, logits), count + 1

    return optax.chain(
        optax.scale_by_adam(b2=0.99, eps=1e-20), optax.GradientTransformation(lambda _: jnp.zeros(()), scaled)
    )


@functools.partial(compiled, static_argnums=(2,), use="long")
def _advance(
    task: Task, guess: Guess, sampling: Sampling, state: step.State, key: PRNGKeyArray, plan: Array
) -> step.State:
    (stop, steps, rate), pace = plan, _pace(task)
    optimiser = _optimiser(steps, rate, pace)

    def body(state: step.State) -> step.State:
        jitter = pace.jitter * jnp.sqrt(rate / pace.bends) if task.target else jnp.array(FREE_JITTER)
        state = step.step(state, functools.partial(_loss, task, guess, sampling, jitter), optimiser, key)
        return state._replace(params=state.params._replace(logits=_feasible(guess, state.params.logits)))

    return jax.lax.while_loop(lambda state: state.step < stop, body, state)


@functools.partial(compiled, use="brief")
def _start(streams: Streams) -> step.State:
    unknowns = Unknowns(jax.tree.map(jnp.zeros_like, streams.weights), streams.log_weights[0])
    return step.init(unknowns, _optimiser(jnp.ones(()), jnp.ones(()), USUAL_PACE))


_finished = compiled(_streams, use="brief")


def _lighter(guess: Guess, logits: np.ndarray, share: float) -> np.ndarray:
    """Which streams weigh less than this share of the heaviest that leaves from, or ends on, the same component."""
    members, weights = floats(guess.members), np.exp(logits)
    return weights < share * np.where(members > 0, (members * weights).max(axis=1, keepdims=True), np.inf).min(axis=0)


def _rebalanced(guess: Guess, logits: np.ndarray) -> Guess | None:
    """With weights near these that give every component exactly its share, if there are any."""
    members, shares = floats(guess.members), floats(guess.shares)
    found = balanced(logits, members, shares, 80)
    if not np.allclose(members @ np.exp(found), shares, rtol=2e-5, atol=1e-9):
        return None
    return guess._replace(streams=guess.streams._replace(log_weights=as_array(found[None], "the weights")))


def _respawned(guess: Guess) -> Guess:
    """Streams on poor routes have faded by now. Each takes half the weight of the heaviest, and its route."""
    logits = floats(guess.streams.log_weights)[0].copy()
    parents = np.arange(len(logits))
    for index in np.flatnonzero(_lighter(guess, logits, FADED)):
        heaviest = logits.argmax()
        parents[index], logits[[index, heaviest]] = parents[heaviest], logits[heaviest] - np.log(2)

    def copied(tree: Any, axis: int) -> Any:
        return jax.tree.map(lambda leaf: as_array(np.asarray(leaf).take(parents, axis), "the streams"), tree)

    assert guess.streams.weights is not None
    (bends, *other_bends), (block, *other_blocks) = guess.streams.weights, guess.streams.blocks
    streams = guess.streams._replace(weights=(copied(bends, 0), *other_bends), blocks=(copied(block, 1), *other_blocks))
    return _rebalanced(guess._replace(streams=streams, members=copied(guess.members, 1)), logits) or guess


def usual_steps(guess: Guess) -> int:
    count, rank = guess.streams.blocks[0].start.means.shape[1::2]
    return int(np.clip(STEPS * 24 / count * min(3 / rank, 1), FEWEST_STEPS, STEPS))


def descend(task: Task, guess: Guess, key: PRNGKeyArray, steps: int, progress: bool | None) -> Guess:
    """Exactly `steps` steps. What it gives can be descended from again."""
    sampling = Sampling(int(np.clip(2 * guess.streams.log_weights.size, PARTICLES, 3 * PARTICLES)), NODES)
    stops, done = np.round(steps * np.cumsum([share for share, _ in ROUNDS])).astype(int), 0
    # A soft target ties no stream to its modes, so a light stream may be all that serves a light mode.
    may_respawn = task.kl_weight is None or isinstance(task.target, Gaussian)
    with progress_bar("Optimising", steps, progress) as report:
        for index, (end, (_, share)) in enumerate(zip(stops.tolist(), ROUNDS, strict=True)):
            if (count := end - done) == 0:
                continue
            guess = _respawned(guess) if index == 1 and may_respawn else guess
            state, seed, rate = _start(guess.streams), jax.random.fold_in(key, done), share * _pace(task).bends
            for stop in [*range(CHUNK, count, CHUNK), count]:
                state = _advance(task, guess, sampling, state, seed, as_array([stop, count, rate], "steps"))
                report(done + stop, f"loss {float(state.loss):.5g}")
                require_finite(state)
            guess, done = guess._replace(streams=_finished(guess, state.params)), done + count
    logits = floats(guess.streams.log_weights)[0]
    found = _rebalanced(guess, logits - 25 * _lighter(guess, logits, NEGLIGIBLE)) or _rebalanced(guess, logits)
    if found is None:
        raise FloatingPointError("the streams' weights no longer fit both ends; try another key")
    return found
