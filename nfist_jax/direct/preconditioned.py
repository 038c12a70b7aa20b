"""One pure step of preconditioned descent on streams: on their curves, and on their weights.

The cost is stiff in time and at walls. Both are undone by a block-tridiagonal metric for each stream: the Laplacian in
time, plus the cost's expected Hessian, which Stein's identity gives from the gradient in the stream's factor. Where
the cost's curvature in the control varies, the Laplacian is weighed by each stream's expected curvature at each time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, computed_once
from nfist_jax.base.compiling import compiled
from nfist_jax.base.linalg import matmul
from nfist_jax.base.tuning import NEGLIGIBLE_FRACTION
from nfist_jax.dynamics import Dynamics
from nfist_jax.objective.inertial import narrowness
from nfist_jax.objective.queries import Queries, Replies, Samples, answered, sampled
from nfist_jax.objective.variation import Forces, Terms, Variation, temperature_of, variation_of
from nfist_jax.obstacles.wall_penalty import WallPenalty
from nfist_jax.problems.task import Task
from nfist_jax.streams.curves import Curves, Frames, Matrices, Metric, scattered
from nfist_jax.streams.ends import Ties, balanced
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_curves import InertialCurves, standard_moves

# The share of a Newton step that is taken, cooled; and the share of the last move that is taken again.
RATE = 0.5
MOMENTUM = 0.5
# No node of a stream moves by more than this many stds in a plane, since a wall may lie just beyond its draws.
TRUST = 0.3
# With momentum, a change of velocity counts towards that by this share.
SLACK = 0.1
# A node this many times thinner than its neighbours shrinks no further, or that limit would freeze its stream.
THINNEST = 5.0
# The weight of one step's Hessian among those before it, cooled. One step's draws often miss a wall.
FRESHNESS = 0.2
# The least curvature in the control that the metric assumes, over that of a slow agent at the start.
FLATTEST = 0.01
# See `Terms`. It biases the answer, so it is cooled, and kept in proportion to the cost.
JITTER = 0.04
# The share of the way to Gibbs' weights that a step takes, cooled.
WEIGHT_RATE = 0.4
# The steps between two tests of progress. The weights wait for the first two, so each route is judged at its best.
WINDOW = 12
# A window that gains less than this share of the energy halves the pace, and below `coldest` descent has settled.
LEAST_GAIN = 2e-4
COLDEST = 0.04
# In a game that energy counts for at most this many nats. A population that runs away would inflate it.
GAME_NATS = 10.0
# A descent of a given length is steady if a window at full pace would gain less than this share.
MOST_LEFT = 0.02


class Setting(NamedTuple):
    """What stays the same throughout a descent."""

    ties: Ties
    walls: WallPenalty | None
    curvature: Scalar
    has_one_curvature: bool
    # Whether the streams start from an answer, and not from a guess.
    is_warm: Any = False


class Schedule(NamedTuple):
    """The pace falls from `first_pace`: over exactly `steps` steps if `is_counted`, and otherwise as progress ends."""

    steps: Any
    is_counted: Any
    first_pace: Any = 1.0


class Unknowns(NamedTuple):
    nodes: tuple[Frames, ...]
    logits: Float[Array, " k"]


class Progress(NamedTuple):
    """The unknowns when this window began, their change over the last one, and this one's gain along that change.

    `left` is the last whole window's gain, as a share of the energy and as it would have been at full pace.
    """

    mark: Unknowns
    change: Unknowns
    gain: Scalar
    left: Scalar


class State(NamedTuple):
    """`streak` counts the steps in a row that were not finite, and were skipped.

    `paid` is the control's recent cost over the streams' energy, at most 1. It is small where a drift does the work.
    `curvatures` are each block's in the control, over the setting's, unless that is the only one.
    """

    streams: Streams
    moves: tuple[Frames, ...]
    progress: Progress
    pace: Scalar
    step: Int[Array, ""]
    loss: Scalar
    paid: Scalar
    streak: Int[Array, ""]
    curvatures: tuple[Matrices | None, ...]

    @property
    def has_annealed(self) -> bool:
        return bool(np.all(np.asarray(self.pace) < COLDEST))


def _unknowns(streams: Streams) -> Unknowns:
    return Unknowns(tuple(block.nodes[0] for block in streams.blocks), streams.log_weights[0])


def start(streams: Streams, setting: Setting) -> State:
    """It takes NumPy's arrays or JAX's."""
    now, xp = _unknowns(streams), linalg.namespace(streams.noise)
    still, zero, count = jax.tree.map(xp.zeros_like, now), xp.zeros_like(streams.noise), xp.zeros((), "int32")
    progress = Progress(now, still, zero, zero + 1)
    curvatures = tuple(None if setting.has_one_curvature else each[..., 1:] for each in still.nodes)
    return State(streams, still.nodes, progress, zero + 1, count, zero, zero + 1, count, curvatures)


def _absolute(matrices: Array) -> Array:
    """The symmetric part, with its eigenvalues made positive, by Newton and Schulz's iteration for their signs."""
    symmetric, eye = (matrices + matrices.mT) / 2, jnp.eye(matrices.shape[-1])
    if len(eye) <= 2:  # The square root of a 2 x 2 matrix has a formula.
        square, diagonal = matmul(symmetric, symmetric), symmetric[..., :1, :1] * symmetric[..., -1:, -1:]
        volume = jnp.abs(diagonal - (len(eye) - 1) * symmetric[..., :1, -1:] ** 2)
        trace = square[..., :1, :1] + square[..., -1:, -1:]
        return (square + volume * eye) * jax.lax.rsqrt(trace + 2 * volume + 1e-30)
    size = jnp.max(jnp.abs(symmetric), axis=(-2, -1), keepdims=True) * len(eye) + 1e-30
    signs = jax.lax.fori_loop(0, 10, lambda _, x: matmul(x, 1.5 * eye - matmul(x, x) / 2), 1.5 * symmetric / size)
    return matmul(signs, symmetric)


def _block_stiffness(forces: Forces, index: int, shares: Array, noise: Scalar | float, curvature: Any = 1) -> Matrices:
    """One block's stiffness, from `forces` that are `shares` of those on one stream with a unit of curvature.

    The terms are the cost's Hessian; that of working against a drift; and those of holding a narrow stream together.
    """
    *gradients, back = forces.of_block(index)
    hessian, drag = (computed_once(matmul(each[..., 1:], back) / shares) for each in gradients)
    crowding = jnp.abs(forces.crowding if index == 0 else forces.crowding.sum(axis=-1, keepdims=True))
    precision = computed_once(matmul(back.mT, back))
    spreading = curvature * noise + 2 * crowding[..., None, None, None] / shares
    narrowness = spreading * precision + 2 * curvature * noise**2 * matmul(precision, precision)
    return computed_once(_absolute(hessian) + matmul(drag.mT, drag) / curvature + narrowness)


def _at_nodes(spans: Array, values: Matrices) -> Matrices:
    return scattered(spans, values) / computed_once(scattered(spans, jnp.ones((len(values), 1, 1, 1, 1))))


def _curvatures(variation: Variation, index: int, weights: Array, last: Matrices, freshness: Scalar) -> Matrices:
    """One block's, at its nodes. They are remembered for some steps, since one step's draws often miss a limit."""
    assert variation.running.curvatures is not None
    eye, added = jnp.eye(last.shape[-1]), _at_nodes(variation.spans, variation.running.curvatures[index] / weights)
    return last + freshness * (_absolute(eye + added) + FLATTEST * eye - last)


def _stiffness(terms: Terms, variation: Variation, index: int, shares: Array, curvatures: Matrices | None) -> Matrices:
    """One block's, at its nodes."""
    horizon, noise, curves = terms.dynamics.horizon, terms.dynamics.noise, terms.streams.leg_blocks(0)[index]
    means = curvature = jnp.ones(())
    has_momentum = isinstance(curves, InertialCurves)
    if curvatures is not None:
        means = terms.dynamics.controlled_part(jnp.diagonal(curvatures, axis1=-2, axis2=-1)).mean(axis=-1)[
            ..., None, None
        ]
        at_knots = means if has_momentum else means[1:-1]
        curvature = jnp.repeat((at_knots[1:] + at_knots[:-1]) / 2, variation.spans.shape[1], axis=0)
    found = _block_stiffness(variation.running, index, shares / horizon, noise * (not has_momentum), curvature)
    found = _at_nodes(variation.spans, found)
    if has_momentum:
        found += means * narrowness(curves, noise)
    if variation.last is None:
        return found
    last_span = jnp.diff(curves.times)[-1] / 2
    return found.at[-1].add(_block_stiffness(variation.last, index, shares, 0.0) / last_span)


def _squared_sizes(matrices: Array) -> Array:
    return ((matrices**2).reshape(*matrices.shape[:-2], -1) @ jnp.ones(matrices[0, 0, 0].size))[..., None, None]


def _kept_open(factors: Matrices, back: Matrices, move: Frames) -> Frames:
    """The move, without the shrinking of any node that is already too thin. `back` is the inverse of `factors`."""
    around = (jnp.concatenate([factors[:1], factors[:-1]]) + jnp.concatenate([factors[1:], factors[-1:]])) / 2
    is_thin = _squared_sizes(matmul(back, around)) > THINNEST**2 * back.shape[-1]
    is_shrinking = jnp.sum(back.mT * move[..., 1:], axis=(-2, -1), keepdims=True) < 0
    return computed_once(jnp.where(is_thin & is_shrinking & (jnp.arange(move.shape[-1]) > 0), 0, move))


def _move(curves: Curves, move: Frames, force: Frames, rate: Scalar, metric: Metric) -> Frames:
    move = MOMENTUM * move - rate * metric.response(force)
    if isinstance(curves, InertialCurves):
        reach = _squared_sizes(standard_moves(curves.nodes, move, SLACK))
    else:
        back = computed_once(linalg.factor_inverse(curves.nodes[..., 1:]))
        move = _kept_open(curves.nodes[..., 1:], back, move)
        reach = _squared_sizes(matmul(back, move))
    reach = reach.max(axis=0) * min(2 / curves.shape[-1], 1)
    return move * jnp.minimum(1, TRUST * jax.lax.rsqrt(reach + 1e-30))


def _reweighed(terms: Terms, variation: Variation, ties: Ties, rate: Scalar) -> tuple[Array, Array]:
    """Mirror descent on the weights, within the ends' shares; and the costs above those of each stream's ends."""
    logits = terms.streams.log_weights[0]
    weights, temperature = jnp.exp(logits), temperature_of(terms, variation)
    excess = ties.excess(variation.costs, weights)
    dearness = jnp.maximum(excess / (temperature + variation.energy), 1)
    floor = jnp.log(NEGLIGIBLE_FRACTION * ties.even_weights() / dearness + 1e-30)
    wanted = jnp.maximum(logits - rate * jnp.clip(excess / temperature, -3, 3), floor)
    return balanced(wanted, ties.members, ties.shares, 2), excess


def _tested(
    state: State, now: Unknowns, variation: Unknowns, energy: Scalar, scale: Scalar, pace: Scalar
) -> tuple[Progress, Scalar]:
    """A window gains if its gradients still point along the last one's change, which was made at `pace`.

    Noise alone points against it.
    """
    mark, change, gain, left = state.progress
    gain -= sum(map(jnp.vdot, jax.tree.leaves(variation), jax.tree.leaves(change))) / WINDOW
    is_over = (state.step + 1) % WINDOW == 0
    has_stalled = is_over & (state.step >= 3 * WINDOW) & (gain < LEAST_GAIN * scale)
    still_left = jnp.where(state.step < WINDOW, 1, gain / (energy * pace))
    fresh = Progress(now, jax.tree.map(jnp.subtract, now, mark), 0 * gain, still_left)
    progress = jax.tree.map(lambda new, old: jnp.where(is_over, new, old), fresh, Progress(mark, change, gain, left))
    return progress, jnp.where(has_stalled, state.pace / 2, state.pace)


def is_steady(progress: Progress) -> Any:
    """Whether a descent of a given length had stopped gaining."""
    return (progress.left < MOST_LEFT).all()


def _pace(state: State, schedule: Schedule) -> Scalar:
    """A descent of a given length keeps its first pace for three tenths of it, and then cools geometrically."""
    cooled = (COLDEST / schedule.first_pace) ** (jnp.clip(state.step / schedule.steps - 0.3, 0) / 0.7)
    return schedule.first_pace * jnp.where(schedule.is_counted, cooled, state.pace)


def _block_step(
    terms: Terms, variation: Variation, state: State, index: int, weights: Array, pace: Scalar
) -> tuple[Curves, Frames, Matrices | None]:
    """Each stream descends on its own cost, however light it is. The blocks that they share feel them all."""
    curves, curvatures = terms.streams.leg_blocks(0)[index], state.curvatures[index]
    weights = (weights if index == 0 else jnp.ones(1))[:, None, None, None]
    shares = weights * terms.curvature / terms.dynamics.horizon
    freshness = jnp.where(jnp.any(curves.stiffness > 0), FRESHNESS * jnp.sqrt(pace), 1)
    if curvatures is not None:
        curvatures = _curvatures(variation, index, weights, curvatures, jnp.where(curvatures.any(), freshness, 1))
    stiffness = _stiffness(terms, variation, index, shares, curvatures)
    curves = curves._replace(stiffness=curves.stiffness + freshness * (stiffness - curves.stiffness))
    metric = curves.metric(has_free_end=variation.last is not None, curvatures=curvatures)
    move = _move(curves, state.moves[index], variation.nodes[index] / shares, RATE * pace, metric)
    # A stream that is all but singular at one draw overflows its metric. It waits a step, and forgets its stiffness.
    is_sound = jnp.isfinite(move.sum(axis=(0, 2, 3, 4), keepdims=True))
    move, stiffness = (jnp.where(is_sound, each, 0) for each in (move, curves.stiffness))
    curves = curves._replace(nodes=curves.nodes + move, stiffness=stiffness)
    return jax.tree.map(lambda leaf: leaf[None], curves), move, curvatures


@compiled
def _asked(
    streams: Streams, dynamics: Dynamics, key: PRNGKeyArray, step: Array, has_free_end: bool, is_probed: bool
) -> tuple[Samples, Queries]:
    cycle, turn = jnp.divmod(step, 2 * WINDOW)
    key = jax.random.fold_in(key, cycle)
    return sampled(streams, dynamics, key, turn, has_free_end=has_free_end, is_probed=is_probed)


@compiled
def _told(
    state: State,
    dynamics: Dynamics,
    curvature: Scalar,
    ties: Ties,
    schedule: Schedule,
    samples: Samples,
    replies: Replies,
    most_nats: float,
) -> State:
    pace, weights = _pace(state, schedule), jnp.exp(state.streams.log_weights[0]) + 1e-9
    terms = Terms(state.streams, dynamics, curvature, JITTER * state.paid * jnp.sqrt(pace))
    variation = variation_of(terms, samples, replies, weights)

    stepped = [_block_step(terms, variation, state, index, weights, pace) for index in range(len(state.moves))]
    blocks, moves, curvatures = zip(*stepped, strict=True)
    is_waiting = (state.step < 2 * WINDOW) & (schedule.first_pace == 1) & (4 * state.step < schedule.steps)
    logits, excess = _reweighed(terms, variation, ties, WEIGHT_RATE * pace / schedule.first_pace * ~is_waiting)
    streams = state.streams._replace(blocks=blocks, log_weights=logits[None])

    before = _pace(state._replace(step=state.step - 1.5 * WINDOW), schedule)
    most = jnp.where(dynamics.gamma > 0, 2 * dynamics.gamma * curvature * most_nats, np.inf)
    gradients, scale = Unknowns(variation.nodes, weights * excess), jnp.minimum(state.paid * variation.energy, most)
    progress, pace = _tested(state, _unknowns(streams), gradients, variation.energy, scale, before)
    loss, effort = weights @ variation.costs, dynamics.horizon * samples.times.durations @ variation.running.effort
    paid = state.paid + (jnp.fmin(effort / variation.energy, 1) - state.paid) / WINDOW
    moved = State(streams, moves, progress, pace, state.step + 1, loss, paid, 0 * state.streak, curvatures)
    skipped = state._replace(step=state.step + 1, streak=state.streak + 1)
    is_finite = jnp.isfinite(sum(jnp.sum(each) for each in (*variation.nodes, logits)))
    return jax.lax.cond(is_finite, lambda: moved, lambda: skipped)


def step(task: Task, setting: Setting, state: State, key: PRNGKeyArray, schedule: Schedule) -> State:
    """The draws depend on the step's number alone. A step that is not finite is skipped."""
    is_probed = state.curvatures[0] is not None
    samples, queries = _asked(state.streams, task._dynamics(), key, state.step, task.has_free_end(), is_probed)
    replies = answered(task, setting.walls, state.streams, samples, queries)
    most_nats = GAME_NATS if task.is_selfish else np.inf
    return _told(state, task._dynamics(), setting.curvature, setting.ties, schedule, samples, replies, most_nats)
