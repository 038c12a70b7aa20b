"""The control objective of a task under a flow, estimated by particles. It is all that training ever sees."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, Times
from nfist_jax.flow.base import Flow, Sweep
from nfist_jax.measures import Gaussian
from nfist_jax.measures.draws import balanced_draws, stratified_times, whitened_draws
from nfist_jax.problems.task import Costs, Population, Task

GAUSS_NODES = 32


class Sampling(NamedTuple):
    """How to estimate. `exact` has no noise for quadratic costs and an affine flow; `differences` is the paper's."""

    particles: int
    nodes: int
    scheme: Literal["random", "exact", "differences"] = "random"


class Estimate(NamedTuple):
    parts: Costs
    terminal_kl: Scalar | None
    end: Sweep

    @property
    def total(self) -> Scalar:
        return sum(self.parts.values(), jnp.zeros(()))


def exact_sampling(task: Task, flow: Flow) -> Sampling | None:
    """The noiseless rule, if this task and flow have one."""
    gaussian = isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian | None)
    if flow.is_affine and gaussian and task._is_quadratic() and task.initial.dim <= 1024:
        return Sampling(2 * task.initial.dim, GAUSS_NODES, "exact")
    return None


def population_of(points: Points, log_density: Array) -> Population:
    return Population(points, log_density, jnp.mean(points, axis=0))


def _quadrature(key: PRNGKeyArray, sampling: Sampling) -> tuple[Times, Times]:
    if sampling.scheme == "exact":
        nodes, weights = np.polynomial.legendre.leggauss(sampling.nodes)
        return jnp.asarray((nodes + 1) / 2, float), jnp.asarray(weights / 2, float)
    # Random times: on fixed nodes a free network learns to pause there.
    return stratified_times(key, sampling.nodes), jnp.full(sampling.nodes, 1 / sampling.nodes)


def _differenced(task: Task, flow: Flow, x: Points, nodes: int) -> tuple[Times, Sweep, Sweep]:
    """The paper's Algorithm 1: velocities by finite differences, and the rest averaged over each interval."""
    times = jnp.linspace(0, 1, nodes)
    positions, log_dets = jax.vmap(lambda t: flow.forward(x, t))(times)
    scores = jax.vmap(lambda y, t: flow.score(task.initial, y, t))(positions, times)
    grid = Sweep(positions, log_dets, jnp.zeros_like(positions), scores)
    middles, path = jax.tree.map(lambda leaf: (leaf[1:] + leaf[:-1]) / 2, (times, grid))
    return (
        middles,
        path._replace(velocities=jnp.diff(positions, axis=0) * (nodes - 1)),
        jax.tree.map(lambda leaf: leaf[-1], grid),
    )


def estimate(task: Task, flow: Flow, key: PRNGKeyArray, sampling: Sampling) -> Estimate:
    draw_key, time_key = jax.random.split(key)
    horizon, gamma = task.horizon, task.gamma
    if sampling.scheme == "differences":
        x = task.initial.sample(draw_key, sampling.particles)
        times, path, end = _differenced(task, flow, x, sampling.nodes)
        weights = jnp.full(len(times), 1 / len(times))
    else:
        x = (
            whitened_draws(task.initial, sampling.particles)
            if sampling.scheme == "exact"
            else balanced_draws(task.initial, draw_key, sampling.particles)
        )
        times, weights = _quadrature(time_key, sampling)
        sweep = flow.sweep(task.initial, x, jnp.append(times, 1.0))
        path, end = jax.tree.map(lambda leaf: leaf[:-1], sweep), jax.tree.map(lambda leaf: leaf[-1], sweep)
    log_start = task.initial._log_density(x)

    def running(t: Scalar, now: Sweep) -> Costs:
        population = population_of(now.positions, log_start - now.log_dets)
        control = (
            now.velocities / horizon + gamma * now.scores - task._own_drift(now.positions, population, t * horizon)
        )
        return task._running_costs(population, control, t * horizon)

    parts = {name: horizon * weights @ costs for name, costs in jax.vmap(running)(times, path).items()}
    if sampling.scheme == "random" and "control" in parts:
        parts["control"] += _noise_cancellers(task, x, weights, path, end)
    final = population_of(end.positions, log_start - end.log_dets)
    parts |= task._terminal_costs(final)
    terminal_kl = None
    if task.target is not None:
        terminal_kl = jnp.mean(final.log_density - task.target._log_density(final.points))
        if task.kl_weight is not None:
            parts["target"] = task.kl_weight * terminal_kl
    return Estimate(parts, terminal_kl, end)


def _noise_cancellers(task: Task, x: Points, weights: Times, path: Sweep, end: Sweep) -> Scalar:
    """Two terms of mean zero, which swap noisy time integrals in `|f + gamma score|^2 / 2` for their end values."""
    trip = end.positions - x
    steady = stop_gradient(trip) / task.horizon
    sampled = weights @ jnp.sum(path.velocities * (task.gamma * path.scores + steady), axis=-1)
    return jnp.mean(jnp.sum(steady * trip, axis=-1) - task.gamma * end.log_dets - sampled)
