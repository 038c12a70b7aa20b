"""Moving particles through a flow: deterministic rollouts, and paths of the SDE."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, Times, on_device, padded_rows, padded_size
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.control_flow import host_driven, numpy_if_eager
from nfist_jax.base.linalg import namespace
from nfist_jax.base.timeline import leg_steps, times_in_legs
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import LARGE_FRACTION
from nfist_jax.flow.base import Flow
from nfist_jax.measures import Cloud, Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.measures.normality import chi_square_bound
from nfist_jax.objective.process import Process, centred, controls, process_of
from nfist_jax.objective.simulator import Steps, Stretch, simulate
from nfist_jax.objective.task_side import Agents
from nfist_jax.obstacles.braking_filter import BrakingFilter
from nfist_jax.obstacles.keep_out import PathFilter
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.obstacles.solid_filter import SolidFilter
from nfist_jax.obstacles.zone_filter import zone_filter
from nfist_jax.problems.task import Task

# A rollout works through blocks of about this many coordinates, which bounds its memory and keeps it in cache.
BLOCK = 2**17
USUAL_STEPS = 200


class Rollout(NamedTuple):
    positions: Float[Array, "m n d"]
    scores: Float[Array, "m n d"]
    controls: Float[Array, "m n d"]
    log_density: Float[Array, "m n"]


class Paths(NamedTuple):
    times: Float[Array, " steps+1"]
    positions: Float[Array, "steps+1 n d"]
    controls: Float[Array, "steps n d"]


def _rollout_block(process: Process, x: Points, times: Times, origin: Point) -> Rollout:
    flow, initial, dynamics, horizon = process.flow, process.initial, process.dynamics, process.dynamics.horizon
    sweep = flow.particle_paths(initial, x, times / horizon)
    drifts = sweep.velocities / horizon + dynamics.as_drift(dynamics.diffusion * dynamics.controlled_part(sweep.scores))
    return Rollout(
        origin + sweep.positions, sweep.scores, drifts, flow.initial_log_density(initial, x) - sweep.log_dets
    )


def _block_size(x: Points, times: Times) -> int:
    return max(BLOCK // (len(times) * x.shape[1]), 128 if x.shape[1] <= 64 else 2)


def _rollout_in_blocks(process: Process, x: Points, times: Times, origin: Point) -> Rollout:
    size = min(len(x), _block_size(x, times))

    def fill(index: Array, whole: Rollout) -> Rollout:
        # The last block is moved back to fit, and so repeats some particles.
        block = _rollout_block(process, jax.lax.dynamic_slice_in_dim(x, index * size, size), times, origin)
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, index * size, 1), whole, block
        )

    shape = len(times), *x.shape
    # `empty` saves a pass over the results, but does not follow a mesh.
    blank: Any = jax.lax.empty if jax.sharding.get_abstract_mesh().empty else jnp.zeros
    empty = Rollout(*(blank(each, x.dtype) for each in (shape, shape, shape, shape[:2])))
    return jax.lax.fori_loop(0, -(-len(x) // size), fill, empty)


def rollout(process: Process, x: Points, times: Times, origin: Point) -> Rollout:
    """Its `controls` are whole drifts, since it does not know the task's own."""
    whole = _rollout_block if not process.flow.pointwise or len(x) <= _block_size(x, times) else _rollout_in_blocks
    return whole(process, x, times, origin)


class Sampled(NamedTuple):
    """The flow's own steps, which are exact for closed-form streams."""

    process: Process

    def __call__(self, y: Points, step: Steps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        flow, initial, noise = self.process.flow, self.process.initial, self.process.dynamics.noise
        move, kick, log_density = flow.noisy_step(initial, y, step.leg, step.before, step.after, noise, key)
        return Agents(y, log_density, move / step.dt), kick


@compiled
def _ends(flow: Flow, x: Points, start: Scalar | None) -> Points:
    return (flow.forward(x, jnp.ones(())) if start is None else flow.transport(x, start, jnp.ones(())))[0]


def _path_filter(
    task: Task, flow: Flow, homing: NavigationField | None, x: Points, start: Any, dt: Scalar
) -> PathFilter | None:
    keep_out = task.barriers()
    if keep_out is None:
        return None
    if task.order == 2:
        return BrakingFilter(keep_out, homing, task.horizon, dt)
    if homing is not None:
        return SolidFilter(keep_out, homing, task.horizon, dt)
    assert keep_out.zones is not None
    return zone_filter(keep_out.zones, _ends(flow, x, start), task.gamma, task.horizon, dt)


@compiled
def _is_stranded(target: Measure, ends: Points) -> Bool[Array, " n"]:
    """Whether each path ends some five standard deviations or more from the target."""
    target = as_mixture(target.moments() if isinstance(target, Cloud) else target)
    squares = jax.vmap(lambda part: jnp.sum(part.whiten(ends)[0] ** 2, axis=1))(target.components())
    return squares.min(axis=0) > chi_square_bound(target.dim, 4.5)


class Course(NamedTuple):
    """What a simulation needs, in the task's own frame. `x` may have more points than were given."""

    task: Task
    process: Process
    guard: PathFilter | None
    x: Points
    steps: Steps
    times: Times
    origin: Point

    def stranded(self, ends: Points) -> Any:
        """Which paths have missed a hard target: by the filter, or with momentum by steps that are too long."""
        is_watched = (self.guard is not None or self.task.order == 2) and not self.task.has_free_end()
        return numpy_if_eager(_is_stranded(self.task.target, ends)) if is_watched else np.zeros(len(ends), bool)

    def too_fast(self) -> Any:
        """Which paths start too fast to brake before a wall."""
        guard = self.guard
        return (
            numpy_if_eager(_is_too_fast(guard, self.x))
            if isinstance(guard, BrakingFilter)
            else np.zeros(len(self.x), bool)
        )


_is_too_fast = quickly_compiled(BrakingFilter.is_too_fast)


def course_of(
    task: Task, flow: Flow, homing: NavigationField | None, x: Points, start: Scalar | None, steps: int
) -> Course:
    (task, flow, origin), (homing, x, start) = centred(task, flow), numpy_if_eager((homing, x, start))
    xp, stops = namespace(origin), task.stops()
    x = (padded_rows(x, padded_size(len(x))) if flow.pointwise and not is_tracing() else x) - origin
    first, total = stops[0] if start is None else xp.clip(start, stops[0], stops[-1]), max(steps, len(stops) - 1)
    legs, before, after = leg_steps(stops, total, first)
    times, durations = xp.append(first, times_in_legs(stops, legs, after)), (after - before) * xp.diff(stops)[legs]
    schedule = Steps(np.arange(total), times[:-1] - stops[0], xp.maximum(durations, 1e-30), legs, before, after)
    guard = _path_filter(
        task, flow, homing and homing.moved(-origin), x, None if start is None else before[0], durations[0]
    )
    return Course(task, *on_device((process_of(task, flow.padded()), guard)), x, schedule, times, origin)


@host_driven
def sample_paths(
    task: Task,
    flow: Flow,
    homing: NavigationField | None,
    key: PRNGKeyArray,
    x: Points,
    start: Scalar | None,
    steps: int,
) -> tuple[Paths, Any]:
    """Through the keep-out filter if the task has obstacles. It also gives the shares of the paths that miss a hard
    target there, and that start too fast."""
    course, count = course_of(task, flow, homing, x, start, steps), len(x)
    task, process, guard, x, schedule, times, origin = course
    total = len(schedule.t)

    def observe(_: None, stretch: Stretch) -> tuple[None, tuple[Array, Array]]:
        return None, (stretch.agents.points, controls(task, process, stretch.steps.t, stretch.agents))

    last, _, (positions, applied) = simulate(Sampled(process), x, schedule, key, observe, guard=guard)
    positions = namespace(origin).concatenate([positions, numpy_if_eager(last)[None]])[: total + 1]
    stranded = course.stranded(positions[-1])[:count].mean(dtype=origin.dtype)
    found = Paths(times, origin + positions[:, :count], applied[:total, :count])
    if total > steps:
        shown = np.arange(steps + 1) * total // steps
        found = Paths(times[shown], found.positions[shown], found.controls[shown[:-1]])
    return on_device(found), (stranded, course.too_fast()[:count].mean(dtype=origin.dtype))


def warn_of_mishaps(mishaps: tuple[Scalar, Scalar], steps: int) -> None:
    stranded, too_fast = map(float, mishaps)
    if too_fast:
        warnings.warn(
            f"{100 * too_fast:.2g}% of the paths start too fast to brake before a wall, and are stopped or turned back "
            "within one step; start them slower or farther off, or raise steps",
            stacklevel=3,
        )
    if stranded > LARGE_FRACTION:
        warnings.warn(
            f"{stranded:.0%} of the paths end far from the target: steps={steps} may be too few to get round any "
            "obstacles in time, or to land on so narrow a target; raise steps",
            stacklevel=3,
        )


@quickly_compiled
def _own_starts(flow: Any, key: PRNGKeyArray, count: int) -> Points:
    return flow.starts(key, count)


def starts(initial: Measure, flow: Flow, key: PRNGKeyArray, count: int) -> Points:
    """Independent draws of the law that the flow starts from."""
    is_read = isinstance(initial, Cloud) and flow.required_initial(initial) is None
    return _own_starts(flow.padded(), key, count) if is_read else initial.sample(key, count)
