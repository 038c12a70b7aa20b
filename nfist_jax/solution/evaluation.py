"""The compiled work behind a solution's members. It runs in the task's own frame, where float32 keeps its digits."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding
from jaxtyping import Array

from nfist_jax.base.arrays import Points, Scalar, on_device, on_host, padded_rows, padded_size
from nfist_jax.base.compiling import compiled, is_storable
from nfist_jax.base.control_flow import host_driven, numpy_if_eager
from nfist_jax.base.devices import is_uncommitted, map_over_shards, row_sharding, shard_rows
from nfist_jax.base.tracing import is_tracing
from nfist_jax.dynamics import Dynamics
from nfist_jax.flow.base import Flow
from nfist_jax.objective.process import Process, controls, process_of
from nfist_jax.objective.task_side import Agents
from nfist_jax.problems.task import Task
from nfist_jax.solution import motion

# Padding points on the host is worth its copies up to this many numbers.
MOST_PADDED = 2**22
# Sharing work among devices is worth its overhead above this many points and times.
SPREAD_ABOVE = 2**16


class Question(NamedTuple):
    """The `times` that are asked for, the time that points `start` from if given, and the task's `first`."""

    process: Process
    times: Array
    start: Scalar | None
    first: Scalar

    def elapsed(self, times: Array) -> Array:
        """It may lie outside the horizon by rounding, and clipping would halve the derivative at the ends."""
        t, horizon = times - self.first, self.process.dynamics.horizon
        return jnp.where(t < 0, 0, jnp.where(t > horizon, t - jax.lax.stop_gradient(t - horizon), t))

    def phase(self, times: Array) -> Array:
        return self.elapsed(times) / self.process.dynamics.horizon


def question_of(task: Task, flow: Flow, times: Array, start: Scalar | None = None) -> Question:
    return Question(process_of(task, flow), times, start, task._first_stop())


def _in_own_frame(name: str, question: Question, x: Points) -> Any:
    """A flow that holds its own law has its own frame too."""
    process, origin = question.process, jnp.zeros(())
    if process.initial is not None:
        centre = jax.lax.stop_gradient(process.initial.reference_point())
        if (near := process.flow.moved(-centre)) is not None:
            process, origin = process._replace(flow=near, initial=process.initial.moved(-centre)), centre
    flow, initial, horizon, x = process.flow, process.initial, process.dynamics.horizon, x - origin
    phase, start = question.phase(question.times), None if question.start is None else question.phase(question.start)
    members = {
        "transport": lambda: origin + (flow.forward(x, phase) if start is None else flow.transport(x, start, phase))[0],
        "descendants": lambda: jnp.exp(flow.transport(x, 0 * phase if start is None else start, phase)[1]),
        "inverse": lambda: origin + flow.inverse(x, phase)[0],
        "log_det": lambda: flow.forward(x, phase)[1],
        "log_density": lambda: flow.log_density(initial, x, phase),
        "score": lambda: flow.score(initial, x, phase),
        "growth": lambda: flow.growth(x, phase) / horizon,
        "velocity": lambda: flow.fields(initial, x, phase).velocities / horizon,
        "drift": lambda: process.agents_at(x, phase).drifts,
        "agents": lambda: process.agents_at(x, phase)._replace(points=origin + x),
        "positions": lambda: motion.rollout(process, x, question.elapsed(question.times), origin).positions,
        "rollout": lambda: motion.rollout(process, x, question.elapsed(question.times), origin),
    }
    return members[name]()


@compiled
def _member(name: str, rows: NamedSharding | None, question: Question, x: Points) -> Any:
    return map_over_shards(functools.partial(_in_own_frame, name), rows, question.times.ndim, question, x)


def _with_controls(name: str, both: tuple[Task, Question], x: Points) -> Any:
    task, question = both
    times = numpy_if_eager(question.times).reshape(-1) - question.first
    if name == "control":
        agents = Agents(*(leaf[None] for leaf in numpy_if_eager(_member("agents", None, question, x))))
        return on_device(numpy_if_eager(controls(task, question.process, times, agents))[0])
    found = _member(name, None, question, x)
    agents = Agents(found.positions, found.log_density, found.controls)
    return found._replace(controls=controls(task, question.process, times, agents))


def _steered(name: str, rows: NamedSharding | None, task: Task, question: Question, x: Points) -> Any:
    return map_over_shards(functools.partial(_with_controls, name), rows, question.times.ndim, (task, question), x)


_steered_whole, _steered_apart = compiled(_steered), host_driven(_steered)


def _evaluated(name: str, rows: NamedSharding | None, task: Task, question: Question, x: Points) -> Any:
    """Only a control needs the task, and only if that has a drift. One of the library's own needs no seam."""
    if name not in ("control", "rollout") or (type(question.process.dynamics) is Dynamics and not task._has_drift()):
        return _member("drift" if name == "control" else name, rows, question, x)
    task = task.frozen()._only("drift")
    return (_steered_whole if is_storable(task) else _steered_apart)(name, rows, task, question, x)


def on_points(name: str, task: Task, question: Question, x: Points) -> Any:
    """The points stay where their caller put them. Otherwise they are padded to a usual size, or spread out."""
    count, flow, times = len(x), question.process.flow, question.times
    is_many = jax.local_device_count() > 1 and count * times.size > SPREAD_ABOVE
    is_small = padded_size(count) > count and x.size * times.size < MOST_PADDED and jax.default_backend() == "cpu"
    if (is_many or is_small) and flow.pointwise and is_uncommitted((question, x)) and not is_tracing(task):
        if not is_many:
            found = on_host(_evaluated(name, None, task, question, padded_rows(x, padded_size(count))))
            return on_device(jax.tree.map(lambda leaf: leaf[:, :count] if times.ndim else leaf[:count], found))
        x = shard_rows(x)
    return _evaluated(name, row_sharding(x) if flow.pointwise else None, task, question, x)
