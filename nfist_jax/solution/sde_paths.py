"""Simulating a solution's SDE, through the safety filter if the task has obstacles.

    dX = (velocity(X, t) + gamma score(X, t)) dt + sqrt(2 gamma) dW

The flow takes each step: by the Euler–Maruyama method in general, and exactly if it is made of closed-form streams.
"""

from typing import Any, Final, NamedTuple, cast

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
from nfist_jax.base.warning import warn
from nfist_jax.flow.base import Flow
from nfist_jax.measures import Cloud, Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.measures.normality import chi_square_bound
from nfist_jax.objective.process import Process, in_local_coordinates, process_controls, process_of
from nfist_jax.objective.simulator import PathChunk, TimeSteps, simulate
from nfist_jax.objective.task_side import Agents
from nfist_jax.obstacles.braking_filter import BrakingFilter
from nfist_jax.obstacles.keep_out import PathFilter
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.obstacles.solid_filter import SolidFilter
from nfist_jax.obstacles.zone_filter import zone_filter
from nfist_jax.problems.task import Task
from nfist_jax.streams.flow import Streams

# The documented default for the `steps` of `Solution.sample_paths`.
DEFAULT_PATH_STEPS: Final = 200


class Paths(NamedTuple):
    """`n` paths of the SDE, with the control that was applied in each step."""

    times: Float[Array, " steps+1"]
    positions: Float[Array, "steps+1 n d"]
    controls: Float[Array, "steps n d"]


class PathFailures(NamedTuple):
    """The fractions of the paths that miss a hard target, and that start too fast to brake before a wall."""

    stranded_fraction: Scalar
    too_fast_fraction: Scalar


class FlowMotion(NamedTuple):
    """The simulator's `Motion` for a solution, which lets the flow take each step."""

    process: Process

    def __call__(self, y: Points, step: TimeSteps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        flow, initial, noise = self.process.flow, self.process.initial, self.process.dynamics.noise
        displacement, noise_increment, log_density = flow.noisy_step(
            initial, y, step.leg, step.before, step.after, noise, key
        )
        return Agents(y, log_density, displacement / step.dt), noise_increment


@compiled
def _noiseless_ends(flow: Flow, x: Points, start_phase: Scalar | None) -> Points:
    """Return where the probability flow carries the points by the last time."""
    if start_phase is None:
        return flow.forward(x, jnp.ones(()))[0]
    return flow.transport(x, start_phase, jnp.ones(()))[0]


def _safety_filter(
    task: Task, flow: Flow, navigation: NavigationField | None, x: Points, start_phase: Scalar | None, dt: Scalar
) -> PathFilter | None:
    """Return the filter that keeps the paths from `x` out of the task's obstacles, if it has any to keep out of."""
    keep_out = task.barriers()
    if keep_out is None:
        return None
    if task.order == 2:
        return BrakingFilter(keep_out, navigation, task.horizon, dt)
    if navigation is not None:
        return SolidFilter(keep_out, navigation, task.horizon, dt)
    assert keep_out.zones is not None
    return zone_filter(keep_out.zones, _noiseless_ends(flow, x, start_phase), task.gamma, task.horizon, dt)


@compiled
def _is_far_from_target(target: Measure, ends: Points) -> Bool[Array, " n"]:
    """Return whether each end is as rare as 4.5 standard deviations, or rarer, under every component of the target."""
    target = as_mixture(target.moments() if isinstance(target, Cloud) else target)
    squared_distances = jax.vmap(lambda gaussian: jnp.sum(gaussian.whiten(ends)[0] ** 2, axis=1))(target.components())
    return squared_distances.min(axis=0) > chi_square_bound(target.dim, 4.5)


_is_too_fast = quickly_compiled(BrakingFilter.is_too_fast)


class SimulationSetup(NamedTuple):
    """What a simulation needs, in local coordinates about `origin`.

    `starts` may be padded with more points than were given. `times` has the start of each step, and the last one's end.
    """

    task: Task
    process: Process
    safety_filter: PathFilter | None
    starts: Points
    steps: TimeSteps
    times: Times
    origin: Point

    def misses_target(self, ends: Points) -> Bool[Any, " n"]:
        """Return whether each path has missed a hard target.

        Only a safety filter can cause that, or with momentum steps that are too long.
        """
        can_miss = self.safety_filter is not None or self.task.order == 2
        if can_miss and not self.task.has_free_end():
            return numpy_if_eager(_is_far_from_target(self.task.target, ends))
        return np.zeros(len(ends), bool)

    def starts_too_fast(self) -> Bool[Any, " n"]:
        """Return whether each path starts too fast to brake before a wall."""
        if isinstance(self.safety_filter, BrakingFilter):
            return numpy_if_eager(_is_too_fast(self.safety_filter, self.starts))
        return np.zeros(len(self.starts), bool)


def set_up_simulation(
    task: Task, flow: Flow, navigation: NavigationField | None, x: Points, start: Scalar | None, step_count: int
) -> SimulationSetup:
    """Prepare to simulate from the points `x` at the time `start`. Every leg gets at least one step."""
    task, flow, origin = in_local_coordinates(task, flow)
    navigation, x, start = numpy_if_eager((navigation, x, start))
    xp = namespace(origin)
    stops = task.stops()
    if flow.pointwise and not is_tracing():
        x = padded_rows(x, padded_size(len(x)))
    x = x - origin

    first_time = stops[0] if start is None else xp.clip(start, stops[0], stops[-1])
    step_count = max(step_count, len(stops) - 1)
    legs, phases_before, phases_after = leg_steps(stops, step_count, first_time)
    times = xp.append(first_time, times_in_legs(stops, legs, phases_after))
    durations = (phases_after - phases_before) * xp.diff(stops)[legs]
    elapsed = times[:-1] - stops[0]
    steps = TimeSteps(np.arange(step_count), elapsed, xp.maximum(durations, 1e-30), legs, phases_before, phases_after)

    if navigation is not None:
        navigation = navigation.moved(-origin)
    start_phase = None if start is None else phases_before[0]
    safety_filter = _safety_filter(task, flow, navigation, x, start_phase, durations[0])
    process, safety_filter = on_device((process_of(task, flow.padded()), safety_filter))
    return SimulationSetup(task, process, safety_filter, x, steps, times, origin)


@host_driven
def simulate_paths(
    task: Task,
    flow: Flow,
    navigation: NavigationField | None,
    key: PRNGKeyArray,
    x: Points,
    start: Scalar | None,
    shown_steps: int,
) -> tuple[Paths, PathFailures]:
    """Return the SDE's paths from the points `x` at the time `start`, and the fractions of them that fail.

    If the task has more legs than `shown_steps`, each leg takes one step, and only some of those are returned.
    """
    setup = set_up_simulation(task, flow, navigation, x, start, shown_steps)
    path_count, step_count, origin = len(x), len(setup.steps.t), setup.origin

    def observe(_: None, chunk: PathChunk) -> tuple[None, tuple[Array, Array]]:
        return None, (chunk.agents.points, process_controls(setup.task, setup.process, chunk.steps.t, chunk.agents))

    ends, _, (positions, applied_controls) = simulate(
        FlowMotion(setup.process), setup.starts, setup.steps, key, observe, path_filter=setup.safety_filter
    )
    # The simulator may have repeated the last step to fill a chunk.
    positions = namespace(origin).concatenate([positions, numpy_if_eager(ends)[None]])[: step_count + 1]
    stranded_fraction = setup.misses_target(positions[-1])[:path_count].mean(dtype=origin.dtype)
    paths = Paths(setup.times, origin + positions[:, :path_count], applied_controls[:step_count, :path_count])
    if step_count > shown_steps:
        shown = np.arange(shown_steps + 1) * step_count // shown_steps
        paths = Paths(paths.times[shown], paths.positions[shown], paths.controls[shown[:-1]])
    too_fast_fraction = setup.starts_too_fast()[:path_count].mean(dtype=origin.dtype)
    return on_device(paths), PathFailures(stranded_fraction, too_fast_fraction)


def warn_of_path_failures(failures: PathFailures, steps: int) -> None:
    """Warn if any path starts too fast to brake, or if many miss the target."""
    stranded_fraction, too_fast_fraction = map(float, failures)
    if too_fast_fraction:
        warn(
            f"{100 * too_fast_fraction:.2g}% of the paths start too fast to brake before a wall, and are stopped or "
            "turned back within one step; start them slower or farther off, or raise steps"
        )
    if stranded_fraction > LARGE_FRACTION:
        warn(
            f"{stranded_fraction:.0%} of the paths end far from the target: steps={steps} may be too few to get round "
            "any obstacles in time, or to land on so narrow a target; raise steps"
        )


@quickly_compiled
def _draw_from_streams(streams: Streams, key: PRNGKeyArray, count: int) -> Points:
    return streams.sample_initial(key, count)


def draw_path_starts(initial: Measure, flow: Flow, key: PRNGKeyArray, count: int) -> Points:
    """Return independent draws of the law that the flow starts from.

    Streams hold a mixture that was fitted to an initial cloud, and the draws are then of that mixture.
    """
    if isinstance(initial, Cloud) and flow.required_initial(initial) is None:
        return _draw_from_streams(cast(Streams, flow).padded(), key, count)
    return initial.sample(key, count)
