"""A flow together with the dynamics that it runs under, which is all that the library's kernels know of a task."""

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
from nfist_jax.objective.task_side import Agents, controls_from_drifts
from nfist_jax.problems.task import Population, Task


class Process(Record):
    """The diffusion process whose marginals are the flow's laws.

    `initial` is `None` for a flow that holds its own law. `is_gaussian` says that the law stays Gaussian, and that the
    task reads no more of it than its mean and covariance.
    """

    flow: Flow
    initial: Any
    dynamics: Dynamics
    is_gaussian: bool = static()

    def agents_at(self, y: Points, phase: Scalar) -> Agents:
        """Return the agents at the points `y`, with the log-density and the SDE's drift there."""
        drifts, log_density = self.flow.drift(self.initial, y, phase, self.dynamics.noise)
        return Agents(y, log_density, drifts / self.dynamics.horizon)

    def population_at(self, phase: Scalar) -> Population:
        """Return fixed particles of the law. Those of a Gaussian have exactly its mean and covariance."""
        if self.is_gaussian:
            x = whitened_draws(self.initial, 2 * self.initial.dim)
            points, log_det = self.flow.forward(x, phase)
            log_density = self.initial.log_density_at(x) - log_det
        else:
            points, log_density = self.flow.particles(self.initial, fixed_key(), DRAWS, phase)
        return Population(points, log_density, points.mean(axis=0))


def process_of(task: Task, flow: Flow) -> Process:
    stays_gaussian = flow.is_affine and isinstance(task.initial, Gaussian)
    is_gaussian = stays_gaussian and task.initial.dim <= DRAWS and task.is_quadratic()
    return Process(flow, flow.required_initial(task.initial), task._dynamics(), is_gaussian)


def in_local_coordinates(task: Task, flow: Flow) -> tuple[Task, Flow, Point]:
    """Return the task and the flow in local coordinates, if both can be moved, and the origin of those coordinates.

    Far from zero, float32 would lose every small step.
    """
    task, flow = numpy_if_eager((task, flow))
    origin = without_gradient(task._centre())
    local_task, local_flow = task.moved(-origin), flow.moved(-origin)
    if local_task is None or local_flow is None:
        return task, flow, 0 * origin
    return local_task, local_flow, origin


agents_at = compiled(Process.agents_at)


@compiled
def _populations_at(process: Process, phases: Times) -> Population:
    return jax.vmap(process.population_at)(phases)


@compiled
def means_at(process: Process, phases: Times) -> Points:
    """Return the population's mean at each of the phases."""
    return jax.lax.map(lambda phase: process.population_at(phase).mean, phases)


@quickly_compiled
def particles_at(process: Process, key: PRNGKeyArray, count: int, phase: Scalar) -> Agents:
    """Return balanced draws of the law. Their `drifts` are only a placeholder."""
    points, log_density = process.flow.particles(process.initial, key, count, phase)
    return Agents(points, log_density, points)


def process_controls(task: Task, process: Process, times: Times, agents: Agents) -> Float[Array, "m n d"]:
    """Return the controls of agents at several times. The mean field is the process's law, never these agents'."""
    if not task._has_drift():
        return numpy_if_eager(process.dynamics).control(numpy_if_eager(agents.drifts), 0)
    task = task._only("drift")
    times, horizon = numpy_if_eager((times, process.dynamics.horizon))
    populations = _populations_at(process, times / horizon) if task._reads_population() else None
    return controls_from_drifts(task, times, agents, populations)
