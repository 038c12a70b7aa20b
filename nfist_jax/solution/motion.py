"""Moving particles through a flow: deterministic rollouts, and paths of the SDE."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, Times
from nfist_jax.base.timeline import at_shares, leg_steps
from nfist_jax.flow.base import Flow
from nfist_jax.measures import Cloud
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.measures.normality import chi_square_bound
from nfist_jax.objective.dynamics import own_drift
from nfist_jax.obstacles.keep_out import PathFilter
from nfist_jax.obstacles.solid_filter import Homing, solid_filter
from nfist_jax.obstacles.zone_filter import zone_filter
from nfist_jax.problems.task import Task

# A rollout works through blocks of about this many coordinates, which bounds its memory and keeps it in cache.
BLOCK = 2**17


class Rollout(NamedTuple):
    positions: Float[Array, "m n d"]
    scores: Float[Array, "m n d"]
    controls: Float[Array, "m n d"]
    log_density: Float[Array, "m n"]


class Paths(NamedTuple):
    times: Float[Array, " steps+1"]
    positions: Float[Array, "steps+1 n d"]
    controls: Float[Array, "steps n d"]


def centred(task: Task, flow: Flow) -> tuple[Task, Flow, Point]:
    """Both in the task's own frame, and that frame's origin. Far from zero, float32 would lose every small step."""
    origin = jax.lax.stop_gradient(task.initial.centre())
    near_task, near_flow = task.moved(-origin), flow.moved(-origin)
    return (task, flow, 0 * origin) if near_task is None or near_flow is None else (near_task, near_flow, origin)


def _rollout_block(task: Task, flow: Flow, x: Points, times: Times, origin: Point) -> Rollout:
    sweep = flow.sweep(task.initial, x, times / task.horizon)
    own = jax.vmap(lambda y, t: own_drift(task, flow, y, t))(sweep.positions, times)
    controls = sweep.velocities / task.horizon + task.gamma * sweep.scores - own
    return Rollout(origin + sweep.positions, sweep.scores, controls, flow.log_start(task.initial, x) - sweep.log_dets)


def _block_size(x: Points, times: Times) -> int:
    return max(BLOCK // (len(times) * x.shape[1]), 128 if x.shape[1] <= 64 else 2)


def _rollout_in_blocks(task: Task, flow: Flow, x: Points, times: Times, origin: Point) -> Rollout:
    size = min(len(x), _block_size(x, times))

    def fill(index: Array, whole: Rollout) -> Rollout:
        # The last block is moved back to fit, and so repeats some particles.
        block = _rollout_block(task, flow, jax.lax.dynamic_slice_in_dim(x, index * size, size), times, origin)
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, index * size, 1), whole, block
        )

    shape = len(times), *x.shape
    # `empty` saves a pass over the results, but does not follow a mesh.
    blank: Any = jax.lax.empty if jax.sharding.get_abstract_mesh().empty else jnp.zeros
    empty = Rollout(*(blank(each, x.dtype) for each in (shape, shape, shape, shape[:2])))
    return jax.lax.fori_loop(0, -(-len(x) // size), fill, empty)


def rollout(task: Task, flow: Flow, x: Points, times: Times, origin: Point) -> Rollout:
    whole = _rollout_block if not flow.pointwise or len(x) <= _block_size(x, times) else _rollout_in_blocks
    return whole(task, flow, x, times, origin)


def _path_filter(
    task: Task, flow: Flow, homing: Homing | None, x: Points, start: Scalar | None, dt: Scalar
) -> PathFilter | None:
    keep_out = task.barriers()
    if keep_out is None:
        return None
    if homing is not None:
        return solid_filter(keep_out, homing, len(x), task.horizon, dt)
    assert keep_out.zones is not None
    ends = flow.forward(x, jnp.ones(())) if start is None else flow.carry(x, start, jnp.ones(()))
    return zone_filter(keep_out.zones, ends[0], task.gamma, task.horizon, dt)


def sample_paths(
    task: Task, flow: Flow, homing: Homing | None, key: PRNGKeyArray, x: Points, start: Scalar | None, steps: int
) -> Paths:
    """By the flow's own steps, through the keep-out filter if the task has obstacles."""
    stops = task.stops()
    first, count = stops[0] if start is None else jnp.clip(start, stops[0], stops[-1]), max(steps, len(stops) - 1)
    legs, before, after = leg_steps(stops, count, first)
    times, durations = jnp.append(first, at_shares(stops, legs, after)), (after - before) * jnp.diff(stops)[legs]
    guard = _path_filter(task, flow, homing, x, None if start is None else before[0], durations[0])

    def step(carry: tuple[Points, Any], inputs: tuple[Array, ...]) -> tuple[Any, tuple[Points, Points]]:
        (y, state), (key, t, dt, leg, begin, end) = carry, inputs
        move, kick = flow.noisy_step(task.initial, y, leg, begin, end, task.noise(), key)
        drift = move / dt
        if guard is not None:
            state, drift = guard.steer(state, y, drift, t)
        moved = y + drift * dt + kick
        if guard is not None:
            state, confined = guard.confine(state, y, moved)
            moved, drift = confined, drift + (confined - moved) / dt
        return (moved, state), (moved, drift - own_drift(task, flow, y, t))

    inputs = jax.random.split(key, count), times[:-1] - stops[0], jnp.maximum(durations, 1e-30), legs, before, after
    positions, controls = jax.lax.scan(step, (x, None if guard is None else guard.state), inputs)[1]
    positions = jnp.concatenate([x[None], positions])
    if count == steps:
        return Paths(times, positions, controls)
    shown = np.arange(steps + 1) * count // steps
    return Paths(times[shown], positions[shown], controls[shown[:-1]])


def is_stranded(task: Task, ends: Points) -> Bool[Array, " n"]:
    """Whether each path ends some five standard deviations or more from a hard target."""
    if task.barriers() is None or task.kl_weight is not None:
        return jnp.zeros(len(ends), bool)
    target = as_mixture(task.target.moments() if isinstance(task.target, Cloud) else task.target)
    squares = jax.vmap(lambda part: jnp.sum(part.whiten(ends)[0] ** 2, axis=1))(target.components())
    return squares.min(axis=0) > chi_square_bound(target.dim, 4.5)
