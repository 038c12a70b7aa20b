"""The compiled work behind a solution's members. It runs in the task's own frame, where float32 keeps its digits."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_array, usual_size
from nfist_jax.base.compiling import compiled, is_tracing
from nfist_jax.base.devices import by_rows, is_unplaced, row_sharding, spread_out
from nfist_jax.flow.base import Flow
from nfist_jax.objective.cost import Cost, cost_of
from nfist_jax.objective.dynamics import agents_at, own_drift
from nfist_jax.objective.gap import excess_of, gap_from
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.problems.task import Task
from nfist_jax.solution import motion
from nfist_jax.solution.motion import Paths

# Padding points on the host is worth its copies up to this many numbers.
MOST_PADDED = 2**22
# Sharing work among devices is worth its overhead above this many points and times.
SPREAD_ABOVE = 2**16
# A task, its flow, the time or times that are asked for, and the time that points start from if that is not the first.
Question = tuple[Task, Flow, Array, Scalar | None]


def elapsed(task: Task, times: Array) -> Array:
    """The time since the start. It may lie outside by rounding, and clipping would halve the derivative at the ends."""
    t = times - task.stops()[0]
    return jnp.where(t < 0, 0, jnp.where(t > task.horizon, t - jax.lax.stop_gradient(t - task.horizon), t))


def _in_own_frame(name: str, question: Question, x: Points) -> Any:
    task, flow, origin = motion.centred(*question[:2])
    x, t = x - origin, elapsed(task, question[2])
    phase, start = t / task.horizon, None if question[3] is None else elapsed(task, question[3]) / task.horizon
    members = {
        "transport": lambda: origin + (flow.forward(x, phase) if start is None else flow.carry(x, start, phase))[0],
        "descendants": lambda: jnp.exp(flow.carry(x, 0 * phase if start is None else start, phase)[1]),
        "inverse": lambda: origin + flow.inverse(x, phase)[0],
        "log_det": lambda: flow.forward(x, phase)[1],
        "log_density": lambda: flow.log_density(task.initial, x, phase),
        "score": lambda: flow.score(task.initial, x, phase),
        "growth": lambda: flow.growth(x, phase) / task.horizon,
        "velocity": lambda: flow.fields(task.initial, x, phase).velocities / task.horizon,
        "drift": lambda: agents_at(task, flow, x, phase).drifts,
        "control": lambda: agents_at(task, flow, x, phase).drifts - own_drift(task, flow, x, t),
        "rollout": lambda: motion.rollout(task, flow, x, t, origin),
    }
    return members[name]()


@functools.partial(compiled, static_argnums=(0, 1))
def _member(name: str, rows: NamedSharding | None, question: Question, x: Points) -> Any:
    return by_rows(functools.partial(_in_own_frame, name), rows, question[2].ndim, question, x)


def on_points(name: str, question: Question, x: Points) -> Any:
    """The points stay where their caller put them. Otherwise they are padded to a usual size, or spread out."""
    count, (_, flow, times, _) = len(x), question
    is_free = flow.pointwise and count > 100 and is_unplaced((question, x)) and not is_tracing()
    is_small = usual_size(count) > count and x.size * times.size < MOST_PADDED and jax.default_backend() == "cpu"
    if is_free and jax.local_device_count() > 1 and count * times.size > SPREAD_ABOVE:
        x = spread_out(x)
    elif is_free and is_small:
        padded = as_array(np.pad(np.asarray(x), [(0, usual_size(count) - count), (0, 0)], mode="edge"), "x")
        found = jax.device_get(_member(name, None, question, padded))
        return jax.device_put(jax.tree.map(lambda leaf: leaf.take(range(count), times.ndim), found))
    return _member(name, row_sharding(x) if flow.pointwise else None, question, x)


@functools.partial(compiled, static_argnums=(6,))
def paths(
    task: Task, flow: Flow, homing: Homing | None, key: PRNGKeyArray, x: Points, start: Scalar | None, steps: int
) -> tuple[Paths, Scalar]:
    """With the share of them that end far from the target."""
    task, flow, origin = motion.centred(task, flow)
    homing = homing and homing.moved(-origin)
    found = motion.sample_paths(task, flow, homing, key, x - origin, start, steps)
    return found._replace(positions=origin + found.positions), motion.is_stranded(task, found.positions[-1]).mean()


@functools.partial(compiled, static_argnums=(3,))
def cost(task: Task, flow: Flow, key: PRNGKeyArray, samples: int) -> Cost:
    return cost_of(*motion.centred(task, flow)[:2], key, samples)


@functools.partial(compiled, static_argnums=(3,))
def excess(task: Task, flow: Flow, key: PRNGKeyArray, paths: int) -> tuple[Scalar, Scalar, Array]:
    task, flow, _ = motion.centred(task, flow)
    keep_out = task.barriers()
    return excess_of(task, flow, keep_out if keep_out and keep_out.solids else None, key, paths)


@functools.partial(compiled, static_argnums=(3,), use="brief")
def starts(task: Task, flow: Flow, key: PRNGKeyArray, count: int) -> Points:
    return flow.starts(task.initial, key, count)


relative = compiled(gap_from, use="brief")
