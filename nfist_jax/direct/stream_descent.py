"""The `Descent` on streams, which most methods share, and the functions that prepare streams for it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar, as_float64, on_device, on_host
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.control_flow import numpy_if_eager, repeat
from nfist_jax.base.tracing import is_tracing
from nfist_jax.direct import preconditioned
from nfist_jax.direct.evidence import DEFAULT_GAP_TOLERANCE
from nfist_jax.direct.method import Attempt, Descent
from nfist_jax.direct.preconditioned import StreamsContext, StreamsState
from nfist_jax.direct.step_size import StepSizeSchedule
from nfist_jax.direct.surrogate import surrogate_gamma, velocity_weight
from nfist_jax.objective.control_costs import has_one_curvature
from nfist_jax.objective.task_side import control_curvature
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.obstacles.wall_penalty import WallPenalty, wall_penalty_along
from nfist_jax.pairing.legs import padded_stream_count
from nfist_jax.pairing.neglected_routes import reweight_neglected_routes
from nfist_jax.pairing.refinement import can_be_cut, cut_into_finer_streams, with_finer_knots
from nfist_jax.problems.task import Task
from nfist_jax.solution.doubts import Doubt, Kind
from nfist_jax.streams.curves import curves_along
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_curves import inertial_curves_along
from nfist_jax.streams.marginals import MarginalConstraints, marginal_constraints_of, project_onto_marginals

# A descent that has not settled by then is given up. That is a hundred tests of progress, of which five must stall.
MOST_STREAM_STEPS = 1200
# A descent that goes on from an answer starts at this step size, since full steps would add back the noise that
# annealing has removed.
WARM_STEP_SIZE = 0.5
# Subdividing cuts the streams into this many. The work of a step grows as their square.
SUBDIVIDED_STREAMS = 64


def _schedules(attempt: Attempt, steps: int | None) -> list[StepSizeSchedule]:
    context: StreamsContext = attempt.context
    step_size = WARM_STEP_SIZE if attempt.steps or context.is_warm_start else 1.0
    return [StepSizeSchedule(steps or MOST_STREAM_STEPS, steps is not None, step_size)]


def _init(attempt: Attempt) -> StreamsState:
    return on_device(preconditioned.init(numpy_if_eager(attempt.flow), attempt.context))


def _advance(
    task: Task, context: StreamsContext, state: StreamsState, key: PRNGKeyArray, schedule: StepSizeSchedule, count: int
) -> StreamsState:
    return repeat(count, lambda state: preconditioned.step(task, context, state, key, schedule), state)


def has_settled(state: StreamsState, schedule: StepSizeSchedule) -> Any:
    """Return whether a descent that ended in this state had stopped gaining."""
    return numpy_if_eager(state.window).has_stopped_gaining() if schedule.has_fixed_length else state.has_annealed


def _finish(attempt: Attempt, state: StreamsState, schedule: StepSizeSchedule) -> Attempt:
    context: StreamsContext = attempt.context
    streams = enforce_marginals(state.streams, context.constraints)
    is_unsettled_game = attempt.task.is_selfish and not schedule.has_fixed_length and not state.has_annealed
    doubt = Doubt(Kind.DRIFTING) if is_unsettled_game else attempt.doubt
    return attempt._replace(flow=streams, is_settled=has_settled(state, schedule), doubt=doubt)


def _subdivide(attempt: Attempt, is_gap_large: bool) -> Attempt | None:
    """Cut the streams and their knots finer if the gap is large, or if streams with momentum lack a minority's."""
    context: StreamsContext = attempt.context
    streams, has_free_end = jax.tree.map(as_float64, attempt.flow), attempt.task.has_free_end()
    extended = reweight_neglected_routes(streams, has_free_end=has_free_end) if streams.order == 2 else None
    if extended:
        streams = jax.tree.map(as_float64, enforce_marginals(extended, context.constraints))
    if not (is_gap_large or extended) or not can_be_cut(streams, SUBDIVIDED_STREAMS, has_free_end=has_free_end):
        return None
    streams = with_finer_knots(cut_into_finer_streams(streams, SUBDIVIDED_STREAMS, has_free_end=has_free_end))
    subdivided = streams_attempt(attempt.task, streams, attempt.navigation)
    return attempt._replace(flow=subdivided.flow, context=subdivided.context)


# Streams aim for the default tolerance itself: an answer that passes gets no long descent more.
STREAMS_DESCENT = Descent(_schedules, _init, _advance, _finish, _subdivide, accepted_gap=DEFAULT_GAP_TOLERANCE)


def streams_attempt(
    task: Task,
    streams: Streams,
    navigation: NavigationField | None = None,
    constraints: MarginalConstraints | None = None,
    *,
    is_warm_start: bool = False,
) -> Attempt:
    """Return an attempt that descends from these streams, which must be curves. A trace must give the `constraints`."""
    constraints = on_device(constraints or compact_constraints(task, streams))
    streams, navigation = on_device((streams, navigation))
    curvature = control_curvature(task._only("drift", "running"))
    wall_penalty = wall_penalty_for(task, streams, navigation)
    context = StreamsContext(constraints, wall_penalty, curvature, has_one_curvature(task), is_warm_start)
    return Attempt(task, streams, STREAMS_DESCENT, context, navigation=navigation)


def compact_constraints(task: Task, streams: Streams) -> MarginalConstraints:
    """Return the streams' marginal constraints, on the host, with only as many empty groups as make a usual count."""
    masks, marginals = marginal_constraints_of(on_host(streams), has_free_end=task.has_free_end())
    count = masks.shape[1]
    is_used = masks.any(axis=1).reshape(-1, count)
    groups_per_end = padded_stream_count(max(2, int(is_used.sum(axis=1).max())))
    groups = np.argsort(~is_used, kind="stable")[:, :groups_per_end]
    rows = np.ravel(groups + count * np.arange(len(groups))[:, None])
    return MarginalConstraints(masks[rows], marginals[rows])


def enforce_marginals(streams: Streams, constraints: MarginalConstraints) -> Streams:
    """Return the streams with weights that meet the marginal constraints, to float64's precision on the host."""
    arrays = streams.log_weights, *constraints
    log_weights, masks, marginals = arrays if is_tracing() else map(as_float64, arrays)
    newton_steps = 2 if is_tracing() else 20
    return streams._replace(
        log_weights=on_device(project_onto_marginals(log_weights[0], masks, marginals, newton_steps)[None])
    )


def as_curves(streams: Streams, knots: Any) -> Streams:
    """Return closed-form streams of one leg as splines through these knots, which descent can work on."""
    to_curves: Callable[..., Any] = curves_along if streams.order == 1 else inertial_curves_along
    curves = tuple(to_curves(block, knots, streams.noise) for block in streams.leg_blocks(0))
    return streams._replace(blocks=jax.tree.map(lambda leaf: leaf[None], curves), costs=None)


def with_nodes(streams: Streams, nodes: Any) -> Streams:
    """Return the streams with these frames at the nodes of their dense block."""
    return streams._replace(blocks=(streams.blocks[0]._replace(nodes=nodes[None]), *streams.blocks[1:]))


def node_means(streams: Streams) -> Any:
    """Return each stream's mean at each node, `(nodes, k, d)`. The dense block must have the task's own axes."""
    return streams.origin + streams.blocks[0].nodes[0, :, :, 0, :, 0]


def break_symmetry(streams: Streams) -> Streams:
    """Bow each stream in a random direction by about a quarter of its std, so that descent can part equal copies."""
    curves = streams.leg_blocks(0)[0]
    halfway_factors = curves.nodes[np.searchsorted(curves.times, 0.5), ..., 1:]
    offsets = halfway_factors @ np.random.default_rng(0).normal(size=(*halfway_factors.shape[:-1], 1)) / 4
    return with_nodes(streams, curves.with_midpoint_offsets(offsets[..., 0]).nodes)


@quickly_compiled
def _penalty_along(
    streams: Streams, navigation: NavigationField, gamma: Scalar, horizon: Scalar, curvature: Scalar
) -> WallPenalty:
    return wall_penalty_along(node_means(streams)[..., :2], navigation, gamma, horizon, curvature)


_with_margin = quickly_compiled(WallPenalty.with_margin)


def wall_penalty_for(task: Task, streams: Streams, navigation: NavigationField | None) -> WallPenalty | None:
    """Return the task's solids as a penalty on the navigation field's raster, or `None` if it has none.

    With momentum it is the penalty of the first-order surrogate, with a margin.
    """
    if navigation is None:
        return None
    curvature = control_curvature(task._only("drift", "running"))
    if task.order == 1:
        return _penalty_along(streams, navigation, task.gamma, task.horizon, curvature)
    task, curvature = numpy_if_eager((task, curvature))
    gamma, curvature = surrogate_gamma(task), velocity_weight(task) * curvature
    return _with_margin(_penalty_along(streams, navigation, gamma, task.horizon, curvature))
