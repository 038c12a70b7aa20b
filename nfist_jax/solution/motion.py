"""Moving particles through a flow: deterministic rollouts, and paths of the SDE."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, Times
from nfist_jax.base.devices import over_devices
from nfist_jax.flow.base import Flow
from nfist_jax.measures.draws import balanced_draws, whitened_draws
from nfist_jax.objective.estimate import exact_sampling, population_of
from nfist_jax.obstacles.keep_out import path_filter
from nfist_jax.problems.task import Task

POPULATION = 1024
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


def own_drift(task: Task, flow: Flow, y: Points, t: Scalar) -> Points:
    """The mean field comes from fixed particles of the law, never from `y`. It is compiled away if unused."""
    exact = exact_sampling(task, flow)
    x = (
        whitened_draws(task.initial, exact.particles)
        if exact
        else balanced_draws(task.initial, jax.random.key(0), POPULATION)
    )
    points, log_det = flow.forward(x, t / task.horizon)
    return task._own_drift(y, population_of(points, task.initial._log_density(x) - log_det), t)


def velocity_and_drift(task: Task, flow: Flow, y: Points, t: Scalar) -> tuple[Points, Points]:
    phase = t / task.horizon
    now = flow.sweep(task.initial, flow.inverse(y, phase)[0], phase[None])
    velocity = now.velocities[0] / task.horizon
    return velocity, velocity + task.gamma * now.scores[0]


def _rollout_block(task: Task, flow: Flow, x: Points, times: Times) -> Rollout:
    sweep = flow.sweep(task.initial, x, times / task.horizon)
    own = jax.vmap(lambda y, t: own_drift(task, flow, y, t))(sweep.positions, times)
    controls = sweep.velocities / task.horizon + task.gamma * sweep.scores - own
    return Rollout(sweep.positions, sweep.scores, controls, task.initial._log_density(x) - sweep.log_dets)


def _block_size(x: Points, times: Times) -> int:
    return max(BLOCK // (len(times) * x.shape[1]), 128 if x.shape[1] <= 64 else 2)


def _rollout_in_blocks(task: Task, flow: Flow, x: Points, times: Times) -> Rollout:
    size = min(len(x), _block_size(x, times))

    def fill(index: Array, whole: Rollout) -> Rollout:
        # The last block is moved back to fit, and so repeats some particles.
        block = _rollout_block(task, flow, jax.lax.dynamic_slice_in_dim(x, index * size, size), times)
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, index * size, 1), whole, block
        )

    shape = len(times), *x.shape
    empty = Rollout(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros(shape), jnp.zeros(shape[:2]))
    return jax.lax.fori_loop(0, -(-len(x) // size), fill, empty)


def rollout(task: Task, flow: Flow, x: Points, times: Times) -> Rollout:
    if not flow.pointwise or len(x) <= _block_size(x, times):
        return _rollout_block(task, flow, x, times)
    return over_devices(_rollout_in_blocks, task, flow, x, times)


def sample_paths(task: Task, flow: Flow, key: PRNGKeyArray, x: Points, steps: int) -> Paths:
    """Euler–Maruyama, through the task's path filter if it has one."""
    dt, times = task.horizon / steps, jnp.linspace(0, 1, steps + 1) * task.horizon
    zones = task._zones()
    guard = (
        None if zones is None else path_filter(zones, flow.forward(x, jnp.ones(()))[0], task.gamma, task.horizon, dt)
    )

    def step(carry: tuple[Points, Any], inputs: tuple[Scalar, PRNGKeyArray]) -> tuple[Any, tuple[Points, Points]]:
        (y, state), (t, key) = carry, inputs
        drift = velocity_and_drift(task, flow, y, t)[1]
        if guard is not None:
            state, drift = guard.steer(state, y, drift, t)
        moved = y + drift * dt + jnp.sqrt(2 * task.gamma * dt) * jax.random.normal(key, y.shape)
        if guard is not None:
            confined = guard.confine(y, moved)
            moved, drift = confined, drift + (confined - moved) / dt
        return (moved, state), (moved, drift - own_drift(task, flow, y, t))

    start = x, None if guard is None else guard.state
    positions, controls = jax.lax.scan(step, start, (times[:-1], jax.random.split(key, steps)))[1]
    return Paths(times, jnp.concatenate([x[None], positions]), controls)
