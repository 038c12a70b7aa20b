"""One pure step of descent on streams: a preconditioned heavy-ball step on the curves, and mirror descent on weights.

For a stream of weight `w`, whose own cost has the gradient `g` in its frames at the nodes, a step of size `s` is

    move  <-  HEAVY_BALL_MOMENTUM move - (1 - HEAVY_BALL_MOMENTUM) s (L + K)^-1 g        (then cut to a trust region)
    nodes <-  nodes + move
    log w <-  log w - MIRROR_DESCENT_RATE (s / s_0) excess / temperature       (then projected onto the constraints)

The cost is stiff in time and at walls, and the block-tridiagonal preconditioner `L + K` undoes both. `L` is the
Laplacian in time, which is weighted by the cost's curvature in the control where that varies. `K` is a moving average
of the stiffness in `stiffness.py`. `excess` is the stream's cost above that of others with the same ends, and the
`temperature` is what mixing routes saves for each nat. `step_size.py` gives `s`, which starts at `s_0`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, computed_once
from nfist_jax.base.compiling import compiled
from nfist_jax.base.linalg import matmul
from nfist_jax.base.tuning import NEGLIGIBLE_FRACTION
from nfist_jax.direct.step_size import (
    FINAL_STEP_SIZE,
    WINDOW_STEPS,
    ProgressWindow,
    StepSizeSchedule,
    StreamParameters,
    update_window,
)
from nfist_jax.direct.stiffness import estimate_stiffness, update_control_curvatures
from nfist_jax.dynamics import Dynamics
from nfist_jax.objective.queries import CostQueries, CostReplies, StreamSamples, answer_queries, sample_streams
from nfist_jax.objective.variation import StreamObjective, StreamVariation, mixing_temperature, variation_of
from nfist_jax.obstacles.wall_penalty import WallPenalty
from nfist_jax.problems.task import Task
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.frames import Frames, NodeMatrices
from nfist_jax.streams.inertial_curves import InertialCurves, whiten_moves
from nfist_jax.streams.marginals import MarginalConstraints, project_onto_marginals
from nfist_jax.streams.metric import LaplacianMetric

# The fraction of the last move that is repeated. It averages the gradient's noise over about two steps. The rest is
# a new Newton step, so that under a steady gradient they add up to a whole one.
HEAVY_BALL_MOMENTUM = 0.5
# No node of a stream moves by more than this many stds in a plane, since a wall may lie just beyond its draws.
TRUST_RADIUS = 0.3
# With momentum, a change of velocity counts towards that radius by this fraction. Any change of position brings one
# along, so counting it in full would allow only tiny moves.
VELOCITY_TRUST_WEIGHT = 0.1
# A node this many times thinner than its neighbours shrinks no further, or the trust radius would freeze its stream.
MOST_NODE_THINNING = 5.0
# The weight of one step's stiffness in the moving average, at the full step size. One step's draws often miss a wall,
# while a long memory would lag behind the moving streams.
STIFFNESS_UPDATE_RATE = 0.2
# What overlapping streams pay for jittering against each other, as a fraction of what that would cost them alone. It
# biases the answer, so it is small, annealed, and kept in proportion to the control cost.
JITTER_PENALTY = 0.04
# The fraction of the way to the Gibbs weights that a full step takes. The whole way would pass on all the costs' noise.
MIRROR_DESCENT_RATE = 0.4
# In a game, the control cost that gains are compared with counts for at most this many nats. A population that runs
# away would inflate it, and so seem to have stalled.
MOST_GAME_NATS = 10.0


class StreamsContext(NamedTuple):
    """What stays the same throughout a descent on streams.

    Attributes:
        constraints: The marginal constraints on the streams' weights.
        wall_penalty: The penalty that stands in for the task's solids, if it has any.
        curvature: The running cost's curvature in the control, for a slow agent at the start.
        has_one_curvature: Whether that curvature is the same everywhere. If not, each step probes it.
        is_warm_start: Whether the streams start from an answer, and not from a guess.
    """

    constraints: MarginalConstraints
    wall_penalty: WallPenalty | None
    curvature: Scalar
    has_one_curvature: bool
    is_warm_start: bool = False


class StreamsState(NamedTuple):
    """The state of a descent on streams.

    Attributes:
        streams: The streams so far. Their curves hold the moving average of the stiffness.
        moves: Each block's last move.
        window: The state of the test of progress.
        decay: The product of the halvings of the step size so far.
        step: The number of steps taken or skipped.
        loss: The streams' mean cost on the last step's draws.
        control_fraction: The recent control cost over the streams' energy, at most 1. It is small where a drift does
            the work.
        streak: The number of steps in a row that were not finite, and were skipped.
        control_curvatures: Each block's curvatures in the control, relative to the context's, or `None` if that is the
            only one.
    """

    streams: Streams
    moves: tuple[Frames, ...]
    window: ProgressWindow
    decay: Scalar
    step: Int[Array, ""]
    loss: Scalar
    control_fraction: Scalar
    streak: Int[Array, ""]
    control_curvatures: tuple[NodeMatrices | None, ...]

    @property
    def has_annealed(self) -> bool:
        """Whether the step size has been halved so often that descent may stop."""
        return bool(np.all(np.asarray(self.decay) < FINAL_STEP_SIZE))


def _parameters(streams: Streams) -> StreamParameters:
    return StreamParameters(tuple(block.nodes[0] for block in streams.blocks), streams.log_weights[0])


def init(streams: Streams, context: StreamsContext) -> StreamsState:
    """Return the state before the first step. It takes NumPy's arrays or JAX's."""
    xp, parameters = linalg.namespace(streams.noise), _parameters(streams)
    no_change = jax.tree.map(xp.zeros_like, parameters)
    zero, zero_count = xp.zeros_like(streams.noise), xp.zeros((), "int32")
    return StreamsState(
        streams=streams,
        moves=no_change.nodes,
        window=ProgressWindow(parameters, no_change, gain=zero, last_relative_gain=zero + 1),
        decay=zero + 1,
        step=zero_count,
        loss=zero,
        control_fraction=zero + 1,
        streak=zero_count,
        control_curvatures=tuple(None if context.has_one_curvature else zeros[..., 1:] for zeros in no_change.nodes),
    )


def _squared_norms(matrices: Array) -> Array:
    """Return each matrix's squared Frobenius norm, by a product, since XLA's sums over short axes are slow."""
    return ((matrices**2).reshape(*matrices.shape[:-2], -1) @ jnp.ones(matrices[0, 0, 0].size))[..., None, None]


def _without_collapse(move: Frames, factors: NodeMatrices, inverse_factors: NodeMatrices) -> Frames:
    """Return the move without the shrinking of any node that is already much thinner than its neighbours."""
    neighbours = (jnp.concatenate([factors[:1], factors[:-1]]) + jnp.concatenate([factors[1:], factors[-1:]])) / 2
    is_thin = _squared_norms(matmul(inverse_factors, neighbours)) > MOST_NODE_THINNING**2 * factors.shape[-1]
    is_shrinking = jnp.sum(inverse_factors.mT * move[..., 1:], axis=(-2, -1), keepdims=True) < 0
    is_factor_column = jnp.arange(move.shape[-1]) > 0
    return computed_once(jnp.where(is_thin & is_shrinking & is_factor_column, 0, move))


def _heavy_ball_move(
    curves: Curves, last_move: Frames, gradient: Frames, step_size: Scalar, metric: LaplacianMetric
) -> Frames:
    """Return the preconditioned heavy-ball move, with each stream's scaled down to fit the trust region."""
    move = HEAVY_BALL_MOMENTUM * last_move - (1 - HEAVY_BALL_MOMENTUM) * step_size * metric.solve(gradient)
    if isinstance(curves, InertialCurves):
        move_in_stds = whiten_moves(curves.nodes, move, VELOCITY_TRUST_WEIGHT)
    else:
        inverse_factors = computed_once(linalg.factor_inverse(curves.nodes[..., 1:]))
        move = _without_collapse(move, curves.nodes[..., 1:], inverse_factors)
        move_in_stds = matmul(inverse_factors, move)
    squared_length = _squared_norms(move_in_stds).max(axis=0) * min(2 / curves.shape[-1], 1)  # It is that in a plane.
    return move * jnp.minimum(1, TRUST_RADIUS * jax.lax.rsqrt(squared_length + 1e-30))


def _step_block(
    terms: StreamObjective,
    variation: StreamVariation,
    state: StreamsState,
    block: int,
    weights: Array,
    step_size: Scalar,
) -> tuple[Curves, Frames, NodeMatrices | None]:
    """Return one block's new curves, its move, and its new curvatures in the control.

    In the first block each stream descends on its own cost, however light it is. The other blocks are shared by all
    streams, and descend on their total.
    """
    curves, curvatures = terms.streams.leg_blocks(0)[block], state.control_curvatures[block]
    weights = (weights if block == 0 else jnp.ones(1))[:, None, None, None]
    scales = weights * terms.curvature / terms.dynamics.horizon

    # A moving average that is still zero takes its first estimate whole.
    rate = jnp.where(jnp.any(curves.stiffness > 0), STIFFNESS_UPDATE_RATE * jnp.sqrt(step_size), 1)
    if curvatures is not None:
        curvature_rate = jnp.where(curvatures.any(), rate, 1)
        curvatures = update_control_curvatures(curvatures, variation, block, weights, curvature_rate)
    stiffness = estimate_stiffness(terms, variation, block, scales, curvatures)
    curves = curves._replace(stiffness=curves.stiffness + rate * (stiffness - curves.stiffness))

    metric = curves.metric(has_free_end=variation.terminal is not None, curvatures=curvatures)
    move = _heavy_ball_move(curves, state.moves[block], variation.node_gradients[block] / scales, step_size, metric)
    # A stream that is all but singular at one draw overflows its metric. It waits a step, and forgets its stiffness.
    is_finite = jnp.isfinite(move.sum(axis=(0, 2, 3, 4), keepdims=True))
    move, stiffness = jnp.where(is_finite, move, 0), jnp.where(is_finite, curves.stiffness, 0)
    curves = curves._replace(nodes=curves.nodes + move, stiffness=stiffness)
    return jax.tree.map(lambda leaf: leaf[None], curves), move, curvatures


def _step_weights(
    terms: StreamObjective, variation: StreamVariation, constraints: MarginalConstraints, rate: Scalar
) -> tuple[Array, Array]:
    """Return the log-weights after a step of mirror descent within the constraints, and each stream's excess cost."""
    log_weights = terms.streams.log_weights[0]
    weights, temperature = jnp.exp(log_weights), mixing_temperature(terms, variation)
    excess = constraints.reduced_costs(variation.costs, weights)
    # The floor lets a stream recover. It is lower for a very costly one, which would otherwise add to the total.
    relative_excess = jnp.maximum(excess / (temperature + variation.energy), 1)
    floor = jnp.log(NEGLIGIBLE_FRACTION * constraints.even_weights() / relative_excess + 1e-30)
    unconstrained = jnp.maximum(log_weights - rate * jnp.clip(excess / temperature, -3, 3), floor)
    return project_onto_marginals(unconstrained, constraints.memberships, constraints.marginals, 2), excess


@compiled
def _draw_agents(
    streams: Streams, dynamics: Dynamics, key: PRNGKeyArray, step: Array, has_free_end: bool, probes_curvature: bool
) -> tuple[StreamSamples, CostQueries]:
    """Draw this step's agents. The steps of two windows share one evenly spread set, so their errors mostly cancel."""
    cycle, replicate = jnp.divmod(step, 2 * WINDOW_STEPS)
    key = jax.random.fold_in(key, cycle)
    return sample_streams(streams, dynamics, key, replicate, has_free_end=has_free_end, is_probed=probes_curvature)


@compiled
def _update(
    state: StreamsState,
    dynamics: Dynamics,
    curvature: Scalar,
    constraints: MarginalConstraints,
    schedule: StepSizeSchedule,
    samples: StreamSamples,
    replies: CostReplies,
    most_nats: float,
) -> StreamsState:
    """Return the next state, from the drawn agents and the task's costs and gradients at them."""
    step_size = schedule.step_size(state.step, state.decay)
    weights = jnp.exp(state.streams.log_weights[0]) + 1e-9
    terms = StreamObjective(
        state.streams, dynamics, curvature, JITTER_PENALTY * state.control_fraction * jnp.sqrt(step_size)
    )
    variation = variation_of(terms, samples, replies, weights)

    stepped = [_step_block(terms, variation, state, block, weights, step_size) for block in range(len(state.moves))]
    blocks, moves, curvatures = zip(*stepped, strict=True)
    # From a first guess the weights wait for two windows, so that each route is judged at its best.
    is_waiting = (state.step < 2 * WINDOW_STEPS) & (schedule.initial_step_size == 1) & (4 * state.step < schedule.steps)
    weight_rate = MIRROR_DESCENT_RATE * step_size / schedule.initial_step_size * ~is_waiting
    log_weights, excess = _step_weights(terms, variation, constraints, weight_rate)
    streams = state.streams._replace(blocks=blocks, log_weights=log_weights[None])

    last_step_size = schedule.step_size(state.step - 1.5 * WINDOW_STEPS, state.decay)
    most_control_cost = jnp.where(dynamics.gamma > 0, 2 * dynamics.gamma * curvature * most_nats, np.inf)
    window, has_stalled = update_window(
        state.window,
        state.step,
        _parameters(streams),
        StreamParameters(variation.node_gradients, weights * excess),
        energy=variation.energy,
        control_cost=jnp.minimum(state.control_fraction * variation.energy, most_control_cost),
        last_step_size=last_step_size,
    )
    decay = jnp.where(has_stalled, state.decay / 2, state.decay)

    loss = weights @ variation.costs
    control_cost = dynamics.horizon * samples.times.durations @ variation.running.control_cost
    latest_fraction = jnp.fmin(control_cost / variation.energy, 1)
    fraction = state.control_fraction + (latest_fraction - state.control_fraction) / WINDOW_STEPS
    updated = StreamsState(streams, moves, window, decay, state.step + 1, loss, fraction, 0 * state.streak, curvatures)
    skipped = state._replace(step=state.step + 1, streak=state.streak + 1)
    is_finite = jnp.isfinite(sum(jnp.sum(each) for each in (*variation.node_gradients, log_weights)))
    return jax.lax.cond(is_finite, lambda: updated, lambda: skipped)


def step(
    task: Task, context: StreamsContext, state: StreamsState, key: PRNGKeyArray, schedule: StepSizeSchedule
) -> StreamsState:
    """Take one step, or skip it if it is not finite. The draws depend on the key and the step's number alone."""
    dynamics, probes_curvature = task._dynamics(), state.control_curvatures[0] is not None
    samples, queries = _draw_agents(state.streams, dynamics, key, state.step, task.has_free_end(), probes_curvature)
    replies = answer_queries(task, context.wall_penalty, state.streams, samples, queries)
    most_nats = MOST_GAME_NATS if task.is_selfish else np.inf
    return _update(state, dynamics, context.curvature, context.constraints, schedule, samples, replies, most_nats)
