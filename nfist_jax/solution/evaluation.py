"""Evaluating a solution at points and times: the kernels behind `transport`, `score`, `control` and the like.

They compute in local coordinates, centred on the initial law, where float32 keeps its digits.
"""

import functools
from typing import Any, Final, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding
from jaxtyping import Array

from nfist_jax.base.arrays import Point, Points, Scalar, on_device, on_host, padded_rows, padded_size
from nfist_jax.base.compiling import compiled, is_storable
from nfist_jax.base.control_flow import host_driven, numpy_if_eager
from nfist_jax.base.devices import is_uncommitted, map_over_shards, row_sharding, shard_rows
from nfist_jax.base.tracing import is_tracing
from nfist_jax.dynamics import Dynamics
from nfist_jax.flow.base import Flow
from nfist_jax.objective.process import Process, process_controls, process_of
from nfist_jax.objective.task_side import Agents
from nfist_jax.problems.task import Task
from nfist_jax.solution.rollout import rollout_with_drifts

# Padding the points on the host, so that similar sizes share a kernel, is worth its copies up to this many numbers.
MOST_PADDED_NUMBERS: Final = 2**22
# Sharding the points over devices is worth its overhead above this many pairs of a point and a time.
MOST_UNSHARDED_EVALUATIONS: Final = 2**16


class EvaluationRequest(NamedTuple):
    """A process, and the `times` at which to evaluate it.

    `start` is the time at which the points are given, if the user gave one. `first_time` is the task's first time.
    """

    process: Process
    times: Array
    start: Scalar | None
    first_time: Scalar

    def elapsed(self, times: Array) -> Array:
        """Return the time since the task's first, brought back within the horizon if rounding took it outside.

        `jnp.clip` would halve the derivative at the ends.
        """
        t = times - self.first_time
        horizon = self.process.dynamics.horizon
        return jnp.where(t < 0, 0, jnp.where(t > horizon, t - jax.lax.stop_gradient(t - horizon), t))

    def phase(self, times: Array) -> Array:
        """Return the times as fractions of the horizon."""
        return self.elapsed(times) / self.process.dynamics.horizon


def evaluation_request(task: Task, flow: Flow, times: Array, start: Scalar | None = None) -> EvaluationRequest:
    """Return the request to evaluate a task's flow at one time, or at a list of them."""
    return EvaluationRequest(process_of(task, flow), times, start, task._first_stop())


def _in_local_coordinates(process: Process) -> tuple[Process, Point]:
    """Return the process centred on its initial law, and the origin of those coordinates.

    A flow that holds its own law has local coordinates already, and stays as it is. So does one that cannot be moved.
    """
    if process.initial is not None:
        centre = jax.lax.stop_gradient(process.initial.reference_point())
        centred_flow = process.flow.moved(-centre)
        if centred_flow is not None:
            return process._replace(flow=centred_flow, initial=process.initial.moved(-centre)), centre
    return process, jnp.zeros(())


def _flow_quantity(quantity: str, request: EvaluationRequest, x: Points) -> Any:
    """Return a quantity that needs only the process. Most are named after the methods of `Solution`."""
    process, origin = _in_local_coordinates(request.process)
    flow, initial, horizon = process.flow, process.initial, process.dynamics.horizon
    x = x - origin
    phase = request.phase(request.times)
    start = None if request.start is None else request.phase(request.start)
    match quantity:
        case "transport":
            positions, _ = flow.forward(x, phase) if start is None else flow.transport(x, start, phase)
            return origin + positions
        case "descendants":
            _, log_growth = flow.transport(x, 0 * phase if start is None else start, phase)
            return jnp.exp(log_growth)
        case "inverse":
            return origin + flow.inverse(x, phase)[0]
        case "log_det":
            return flow.forward(x, phase)[1]
        case "log_density":
            return flow.log_density(initial, x, phase)
        case "score":
            return flow.score(initial, x, phase)
        case "growth":
            return flow.growth(x, phase) / horizon
        case "velocity":
            return flow.fields(initial, x, phase).velocities / horizon
        case "drift":
            return process.agents_at(x, phase).drifts
        case "agents":
            return process.agents_at(x, phase)._replace(points=origin + x)
        case "positions":
            return rollout_with_drifts(process, x, request.elapsed(request.times), origin).positions
        case "rollout":
            return rollout_with_drifts(process, x, request.elapsed(request.times), origin)
    raise KeyError(quantity)


@compiled
def _evaluate_flow(quantity: str, sharding: NamedSharding | None, request: EvaluationRequest, x: Points) -> Any:
    return map_over_shards(functools.partial(_flow_quantity, quantity), sharding, request.times.ndim, request, x)


def _control_quantity(quantity: str, task_and_request: tuple[Task, EvaluationRequest], x: Points) -> Any:
    """Return the "control" or the "rollout". Both need the task, whose own drift is taken from the flow's."""
    task, request = task_and_request
    times = numpy_if_eager(request.times).reshape(-1) - request.first_time
    if quantity == "control":
        at_one_time = numpy_if_eager(_evaluate_flow("agents", None, request, x))
        agents = Agents(*(leaf[None] for leaf in at_one_time))
        return on_device(numpy_if_eager(process_controls(task, request.process, times, agents))[0])
    rollout = _evaluate_flow("rollout", None, request, x)
    agents = Agents(rollout.positions, rollout.log_density, rollout.controls)
    return rollout._replace(controls=process_controls(task, request.process, times, agents))


def _evaluate_controls(
    quantity: str, sharding: NamedSharding | None, task: Task, request: EvaluationRequest, x: Points
) -> Any:
    on_shard = functools.partial(_control_quantity, quantity)
    return map_over_shards(on_shard, sharding, request.times.ndim, (task, request), x)


_controls_in_one_kernel = compiled(_evaluate_controls)
_controls_in_separate_kernels = host_driven(_evaluate_controls)


def _evaluate_quantity(
    quantity: str, sharding: NamedSharding | None, task: Task, request: EvaluationRequest, x: Points
) -> Any:
    """Evaluate a quantity, and keep the task out of the kernel unless a control differs from the drift."""
    if quantity not in ("control", "rollout"):
        return _evaluate_flow(quantity, sharding, request, x)
    control_is_drift = type(request.process.dynamics) is Dynamics and not task._has_drift()
    if control_is_drift:
        return _evaluate_flow("drift" if quantity == "control" else quantity, sharding, request, x)
    task = task.frozen()._only("drift")
    # A user's drift gets a small kernel of its own, so that an edit does not compile the flow again.
    evaluate = _controls_in_one_kernel if is_storable(task) else _controls_in_separate_kernels
    return evaluate(quantity, sharding, task, request, x)


def evaluate_at_points(quantity: str, task: Task, request: EvaluationRequest, x: Points) -> Any:
    """Evaluate the named quantity at the points `x`.

    Points that the caller has committed to devices stay there. Of the others, a large batch is sharded over the
    devices, and a small one is padded to a size that shares a kernel.
    """
    flow, times = request.process.flow, request.times
    count = len(x)
    is_worth_sharding = jax.local_device_count() > 1 and count * times.size > MOST_UNSHARDED_EVALUATIONS
    is_worth_padding = (
        padded_size(count) > count and x.size * times.size < MOST_PADDED_NUMBERS and jax.default_backend() == "cpu"
    )

    def may_rearrange() -> bool:
        return flow.pointwise and is_uncommitted((request, x)) and not is_tracing(task)

    if is_worth_sharding and may_rearrange():
        x = shard_rows(x)
    elif is_worth_padding and may_rearrange():
        padded = on_host(_evaluate_quantity(quantity, None, task, request, padded_rows(x, padded_size(count))))
        return on_device(jax.tree.map(lambda leaf: leaf[:, :count] if times.ndim else leaf[:count], padded))
    return _evaluate_quantity(quantity, row_sharding(x) if flow.pointwise else None, task, request, x)
