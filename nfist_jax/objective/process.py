"""A flow with the dynamics that it runs under. That is all that the library's kernels know of a task."""

from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, Times, fixed_key
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.control_flow import numpy_if_eager, without_gradient
from nfist_jax.base.record import Record, static
from nfist_jax.base.tuning import DRAWS
from nfist_jax.dynamics import Dynamics
from nfist_jax.flow.base import Flow
from nfist_jax.measures import Gaussian
from nfist_jax.measures.draws import whitened_draws
from nfist_jax.objective.task_side import Agents, controls_of
from nfist_jax.problems.task import Population, Task


class Process(Record):
    """`initial` is `None` for a flow that holds its own law. `is_gaussian` says that two moments are all that count."""

    flow: Flow
    initial: Any
    dynamics: Dynamics
    is_gaussian: bool = static()

    def agents_at(self, y: Points, phase: Scalar) -> Agents:
        drifts, log_density = self.flow.drift(self.initial, y, phase, self.dynamics.noise)
        return Agents(y, log_density, drifts / self.dynamics.horizon)

    def population_at(self, phase: Scalar) -> Population:
        """Fixed particles of the law. Those of a Gaussian have exactly its mean and covariance."""
        if self.is_gaussian:
            x = whitened_draws(self.initial, 2 * self.initial.dim)
            points, log_det = self.flow.forward(x, phase)
            log_density = self.initial.log_density_at(x) - log_det
        else:
            points, log_density = self.flow.particles(self.initial, fixed_key(), DRAWS, phase)
        return Population(points, log_density, points.mean(axis=0))


def process_of(task: Task, flow: Flow) -> Process:
    is_gaussian = flow.is_affine and isinstance(task.initial, Gaussian) and task.initial.dim <= DRAWS
    return Process(flow, flow.required_initial(task.initial), task._dynamics(), is_gaussian and task.is_quadratic())


def centred(task: Task, flow: Flow) -> tuple[Task, Flow, Point]:
    """Both in the task's own frame, and that frame's origin. Far from zero, float32 would lose every small step."""
    task, flow = numpy_if_eager((task, flow))
    origin = without_gradient(task._centre())
    near_task, near_flow = task.moved(-origin), flow.moved(-origin)
    return (task, flow, 0 * origin) if near_task is None or near_flow is None else (near_task, near_flow, origin)


agents_at = compiled(Process.agents_at)


@compiled
def populations_at(process: Process, phases: Times) -> Population:
    return jax.vmap(process.population_at)(phases)


@compiled
def means_at(process: Process, phases: Times) -> Points:
    return jax.lax.map(lambda phase: process.population_at(phase).mean, phases)


@quickly_compiled
def particles_at(process: Process, key: PRNGKeyArray, count: int, phase: Scalar) -> Agents:
    """Balanced draws of the law, whose drifts are not asked for."""
    points, log_density = process.flow.particles(process.initial, key, count, phase)
    return Agents(points, log_density, points)


def controls(task: Task, process: Process, times: Times, agents: Agents) -> Float[Array, "m n d"]:
    """Of agents at several times. The mean field comes from the law, never from them."""
    if not task._has_drift():
        return numpy_if_eager(process.dynamics).control(numpy_if_eager(agents.drifts), 0)
    task, (times, horizon) = task._only("drift"), numpy_if_eager((times, process.dynamics.horizon))
    return controls_of(
        task, times, agents, populations_at(process, times / horizon) if task._reads_population() else None
    )
