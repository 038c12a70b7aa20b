"""A task with a free end that is a sum over its axes, solved one axis at a time by streams.

If the start has independent axes, and the costs are `sum_i l_i(x_i, u_i)` with a drift `f_i(x_i)` on each axis, the
optimal law is a product: `p_t(x) = prod_i p_t^i(x_i)`. Each factor solves a task in one dimension.
"""

import operator
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_float64, on_device
from nfist_jax.base.control_flow import map_rows, numpy_if_eager
from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import COMPONENTS, SMALL_GAP, THIN_LAYER, TIME_NODES
from nfist_jax.direct.method import Attempt, Descent, Hints
from nfist_jax.direct.preconditioned import StreamsContext, StreamsState
from nfist_jax.direct.probing import looks_separable
from nfist_jax.direct.scenes import find_waypoints
from nfist_jax.direct.step_size import StepSizeSchedule
from nfist_jax.direct.stream_descent import STREAMS_DESCENT, SUBDIVIDED_STREAMS, compact_constraints, has_settled
from nfist_jax.direct.uncontrolled import has_nonzero_drift, variance_doubling_phase
from nfist_jax.measures.gaussian import unchecked_gaussian
from nfist_jax.measures.host import host_mixture
from nfist_jax.objective.control_costs import has_one_curvature
from nfist_jax.objective.gap import NEGLIGIBLE_GAP
from nfist_jax.objective.task_side import control_curvature
from nfist_jax.objective.uncontrolled import UNCONTROLLED_PHASES, simulate_uncontrolled
from nfist_jax.pairing.refinement import can_be_cut, cut_into_finer_streams
from nfist_jax.problems.task import Costs, Outlook, Task
from nfist_jax.routes.cost_probe import cost_probe_of
from nfist_jax.routes.route_choice import find_routes
from nfist_jax.routes.scene import scene_of
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.marginals import MarginalConstraints
from nfist_jax.streams.product import ProductStreams
from nfist_jax.streams.splines import node_times

# Each axis has a descent of its own, so more axes than this would take too long.
MOST_SEPARATE_AXES = 32


class AxisTask(Task):
    """One axis of the `original` task, with every other coordinate at rest at its initial mean."""

    gamma: Scalar
    original: Task
    index: Int[Array, ""]

    def _embed(self, x: Array, others: Array | float) -> Array:
        """Return vectors of the original task, with `x` on this axis and `others` on the rest."""
        return jnp.where(jnp.arange(self.original.initial.dim) == self.index, x, others)

    def _embed_population(self, population: Outlook) -> Outlook:
        centre = self.original.initial.reference_point()
        points, mean, agents = (self._embed(x, centre) for x in (population.points, population.mean, population.agents))
        return Outlook(points, population.log_density, mean, agents, population.log_density_here)

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        points = self._embed(x, self.original.initial.reference_point())
        drift = self.original.own_drift(points, self._embed_population(population), t)
        return jnp.sum(self._embed(drift, 0.0), axis=1, keepdims=True)

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        return self.original.running_costs(self._embed_population(population), self._embed(control, 0.0), t)

    def terminal_costs(self, population: Outlook) -> Costs:
        return self.original.terminal_costs(self._embed_population(population))

    def is_coupled(self, part: str | None = None) -> bool:
        return self.original.is_coupled(part)

    def _has_drift(self) -> bool:
        return self.original._has_drift()

    def _only(self, *names: Any) -> Self:
        return self._replace(original=self.original._only(*names))


def axis_task(task: Any, index: Any) -> AxisTask:
    """Return the task on one axis. The start must be a Gaussian with independent axes."""
    initial = numpy_if_eager(task.initial)
    stds = initial.std + 0 * initial.mean  # One std may stand for all axes.
    fields: Any = unchecked_gaussian(initial.mean[index][None], std=stds[index]), task.horizon, task.gamma, task, index
    return AxisTask(*fields)


def _detours(axis: AxisTask, means: np.ndarray, stds: np.ndarray, phases: np.ndarray, *, has_drift: bool) -> np.ndarray:
    """Return offsets to the streams' means that divide them, in their order, among the routes that the search finds.

    Under a drift only every other stream is moved, and only onto a route that no uncontrolled agent would take.
    """
    probe = cost_probe_of(axis)
    scene = scene_of(probe, find_waypoints(probe, [host_mixture(axis.initial)]), np.eye(1), np.zeros(1))
    movable = np.arange(0, COMPONENTS, 2 if has_drift else 1)
    routes, copies, _ = find_routes(scene, len(movable))
    tracks = np.array([route.path.at(phases)[:, 0] for route in routes])
    lowest, highest = (means - stds).min(axis=0), (means + stds).max(axis=0)
    leaves_population = np.any(np.clip(tracks, lowest, highest) != tracks, axis=1)
    order, offsets = np.argsort(tracks.mean(axis=1)), np.zeros_like(means)
    for route, rows in zip(order, np.split(movable, np.cumsum(copies[order])[:-1]), strict=True):
        if leaves_population[route] or not has_drift:
            offsets[rows] = tracks[route] - means[rows].mean(axis=0)
    return offsets


def _initial_streams(axis: AxisTask, key: PRNGKeyArray, knots: np.ndarray, *, has_drift: bool) -> Streams:
    """Return streams that each follow one slice of the uncontrolled population, so each basin of a drift has some."""
    law = host_mixture(axis.initial)
    (initial_mean,), (initial_variance,) = law.means, law.variances
    path_phases, paths = UNCONTROLLED_PHASES[1:], as_float64(simulate_uncontrolled(axis, key))
    if np.isfinite(paths).all():
        positions = paths[..., 0]
    else:
        positions = initial_mean + np.sqrt(initial_variance) * np.random.default_rng(0).normal(size=paths.shape[:2])
    slices = np.array_split(np.sort(positions, axis=1), COMPONENTS, axis=1)
    mean, variance = positions.mean(axis=1), positions.var(axis=1)

    # The streams start as one, and part as the law spreads: at a separation of 1, each would be its own slice.
    separation = np.clip(np.maximum(1 - initial_variance / variance, path_phases / 2), 0, 0.99)
    means = np.array([np.r_[initial_mean, mean + np.sqrt(separation) * (each.mean(axis=1) - mean)] for each in slices])
    stds = np.sqrt(
        [np.r_[initial_variance, (1 - separation) * variance + separation * each.var(axis=1)] for each in slices]
    )
    phases = np.r_[0, path_phases]
    means += _detours(axis, means, stds, phases, has_drift=has_drift)

    frames = [[np.interp(node_times(knots), phases, row) for row in rows] for rows in (means, stds)]
    nodes = np.transpose(frames)[None, :, :, None, None]
    curves = Curves._make([nodes, knots[None], 0 * nodes[..., 1:]])
    log_weights, noise = np.full((1, COMPONENTS), -np.log(COMPONENTS)), float(axis.gamma) * float(axis.horizon)
    return Streams(log_weights, (curves,), None, np.array([0.0, 1.0]), np.array(noise), np.zeros(1))


def _init(attempt: Attempt) -> StreamsState:
    return map_rows(lambda streams: STREAMS_DESCENT.init(attempt._replace(flow=streams)), attempt.flow.weights)


def _advance(
    task: Task, context: StreamsContext, state: StreamsState, key: PRNGKeyArray, schedule: StepSizeSchedule, count: int
) -> StreamsState:
    def advance_axis(row: tuple[Array, Scalar, MarginalConstraints, StreamsState]) -> StreamsState:
        index, curvature, constraints, axis_state = row
        axis_context = context._replace(curvature=curvature, constraints=constraints)
        axis, axis_context = on_device((axis_task(task, index), axis_context))
        return STREAMS_DESCENT.advance(axis, axis_context, axis_state, key, schedule, count)

    indices = np.arange(task.initial.dim, dtype=np.int32)
    return map_rows(advance_axis, (indices, context.curvature, context.constraints, state))


def _finish(attempt: Attempt, state: StreamsState, schedule: StepSizeSchedule) -> Attempt:
    return attempt._replace(flow=on_device(ProductStreams(state.streams)), is_settled=has_settled(state, schedule))


def _subdivide(attempt: Attempt, is_gap_large: bool) -> Attempt | None:
    if not is_gap_large:
        return None
    stacked = jax.tree.map(as_float64, attempt.flow.weights)
    factors = [jax.tree.map(operator.itemgetter(index), stacked) for index in range(attempt.task.initial.dim)]
    if not any(can_be_cut(streams, SUBDIVIDED_STREAMS, has_free_end=True) for streams in factors):
        return None
    factors = [cut_into_finer_streams(streams, SUBDIVIDED_STREAMS, has_free_end=True) for streams in factors]
    subdivided = _stacked_attempt(attempt.task, factors)
    return attempt._replace(flow=subdivided.flow, context=subdivided.context)


# Its state, and its context's constraints and curvature, are those of a descent on streams, stacked over the axes.
# A further descent on one axis is cheap, so it is tried for a gap far below the tolerance.
AXES_DESCENT = Descent(STREAMS_DESCENT.schedules, _init, _advance, _finish, _subdivide, SMALL_GAP)


def product_attempt(
    task: Task, flow: ProductStreams, constraints: MarginalConstraints, *, is_warm_start: bool = False
) -> Attempt:
    """Return an attempt that descends on each axis of this flow, within that axis's row of the `constraints`."""
    running, indices = task._only("drift", "running"), np.arange(task.initial.dim, dtype=np.int32)
    curvatures = map_rows(lambda index: control_curvature(axis_task(running, index)), indices)
    context = StreamsContext(on_device(constraints), None, curvatures, has_one_curvature(task), is_warm_start)
    descent = AXES_DESCENT
    if task._has_drift():  # Under a stiff drift, noise ends the first descent early, so any measurable gap counts.
        descent = descent._replace(accepted_gap=NEGLIGIBLE_GAP)
    return Attempt(task, on_device(flow), descent, context)


def _stacked_attempt(task: Task, factors: Sequence[Streams]) -> Attempt:
    """Return the attempt for these streams on each axis. Empty groups pad their constraints to one size."""
    constraints = [compact_constraints(task, streams) for streams in factors]
    groups = max(len(each.marginals) for each in constraints)

    def pad(leaf: np.ndarray) -> np.ndarray:
        return np.concatenate([leaf, np.zeros((groups - len(leaf), *leaf.shape[1:]))])

    rows = zip(factors, jax.tree.map(pad, constraints), strict=True)
    streams, stacked_constraints = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    return product_attempt(task, ProductStreams(streams), stacked_constraints)


def streams_by_axis(task: Task, hints: Hints) -> Attempt | None:
    """Guess streams on each axis, for a free end whose costs test as a sum over the axes. Those of wells never are."""
    if task.target or task._wells_law() or task.is_selfish or task.barriers() or task.initial.dim > MOST_SEPARATE_AXES:
        return None
    task = task._smoothed()
    if not looks_separable(task):
        return None
    knots = graded_knots(TIME_NODES, min(variance_doubling_phase(task), THIN_LAYER), THIN_LAYER)
    has_drift = has_nonzero_drift(task)
    axes = (axis_task(task, np.int32(index)) for index in range(task.initial.dim))
    return _stacked_attempt(task, [_initial_streams(axis, hints.key, knots, has_drift=has_drift) for axis in axes])
