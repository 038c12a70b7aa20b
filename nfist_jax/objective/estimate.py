"""The control objective of a task under a flow, estimated by particles. It is all that training ever sees."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, Times
from nfist_jax.flow.base import Flow, Sweep
from nfist_jax.measures import Cloud, Gaussian
from nfist_jax.measures.draws import balanced_draws, stratified_times, whitened_draws
from nfist_jax.objective.dynamics import Agents, agents_at, population_of, running_costs
from nfist_jax.problems.task import Costs, Population, Task

GAUSS_NODES = 32
# The end is one time among many, so it can afford this many times the draws.
END_DRAWS = 64


class Sampling(NamedTuple):
    """How to estimate. `exact` has no noise for quadratic costs and an affine flow; `differences` is the paper's."""

    particles: int
    nodes: int
    scheme: Literal["random", "exact", "differences"] = "random"


class Estimate(NamedTuple):
    parts: Costs
    terminal_kl: Scalar | None
    end: Sweep | None = None

    @property
    def total(self) -> Scalar:
        return sum(self.parts.values(), jnp.zeros(()))


def exact_sampling(task: Task, flow: Flow) -> Sampling | None:
    """The noiseless rule, if this task and flow have one."""
    gaussian = isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian | None)
    if flow.is_affine and gaussian and task._is_quadratic() and task.initial.dim <= 1024:
        return Sampling(2 * task.initial.dim, GAUSS_NODES, "exact")
    return None


def quadrature(key: PRNGKeyArray, sampling: Sampling, knots: Times | None) -> tuple[Times, Times]:
    """Times and their weights. With `knots`, each interval between two gets as many as any other."""
    if sampling.scheme == "exact":
        return gauss_nodes(jnp.array([0.0, 1.0]), sampling.nodes) if knots is None else gauss_nodes(knots, 3)
    # Random times: on fixed nodes a free network learns to pause there.
    if knots is None:
        return stratified_times(key, sampling.nodes), jnp.full(sampling.nodes, 1 / sampling.nodes)
    # One shift for all the times integrates a sharp peak far better than one each.
    places = (jnp.arange(sampling.nodes) + jax.random.uniform(key)) / sampling.nodes * (len(knots) - 1)
    intervals = jnp.minimum(places.astype(int), len(knots) - 2)
    widths = jnp.diff(knots)[intervals]
    return knots[intervals] + (places - intervals) * widths, widths * (len(knots) - 1) / sampling.nodes


def gauss_nodes(knots: Times, count: int) -> tuple[Times, Times]:
    nodes, weights = (jnp.asarray(each, float) for each in np.polynomial.legendre.leggauss(count))
    halves = jnp.diff(knots)[:, None] / 2
    return (knots[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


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
        times, weights = quadrature(time_key, sampling, flow.time_knots)
        sweep = flow.sweep(task.initial, x, jnp.append(times, 1.0))
        path, end = jax.tree.map(lambda leaf: leaf[:-1], sweep), jax.tree.map(lambda leaf: leaf[-1], sweep)
    log_start = task.initial._log_density(x)

    def running(t: Scalar, now: Sweep) -> Costs:
        drifts = now.velocities / horizon + gamma * now.scores
        return running_costs(task, Agents(now.positions, log_start - now.log_dets, drifts), t * horizon)

    parts = {name: horizon * weights @ costs for name, costs in jax.vmap(running)(times, path).items()}
    if sampling.scheme == "random" and "control" in parts:
        # Under a drift the control is a small difference, and these terms would add more noise than they take.
        is_undriven = jnp.all(task._own_drift(x, population_of(x, log_start), horizon / 3) == 0)
        parts["control"] += is_undriven * _noise_cancellers(task, x, weights, path, end)
    return with_end(task, parts, population_of(end.positions, log_start - end.log_dets))._replace(end=end)


def estimate_by_time(task: Task, flow: Flow, key: PRNGKeyArray, sampling: Sampling) -> Estimate:
    """For a flow whose law can be drawn from at any time, more cheaply than points can be carried there."""
    time_key, end_key = jax.random.split(key)
    times, weights = quadrature(time_key, sampling, flow.time_knots)

    def running(inputs: tuple[Scalar, PRNGKeyArray]) -> Costs:
        t, key = inputs
        y = flow.particles(task.initial, key, sampling.particles, t)[0]
        return running_costs(task, agents_at(task, flow, y, t), t * task.horizon)

    costs = jax.lax.map(running, (times, jax.random.split(key, len(times))))
    final = population_of(*flow.particles(task.initial, end_key, END_DRAWS * sampling.particles, jnp.ones(())))
    return with_end(task, {name: task.horizon * weights @ each for name, each in costs.items()}, final)


def with_end(task: Task, parts: Costs, final: Population) -> Estimate:
    """The running `parts`, with the costs at the horizon. A cloud is known only by the law that was fitted to it."""
    parts = parts | task._terminal_costs(final)
    if task.target is None or isinstance(task.target, Cloud):
        return Estimate(parts, None if task.target is None else jnp.zeros(()))
    terminal_kl = jnp.mean(final.log_density - task.target._log_density(final.points))
    return Estimate(parts if task.kl_weight is None else parts | {"target": task.kl_weight * terminal_kl}, terminal_kl)


def _noise_cancellers(task: Task, x: Points, weights: Times, path: Sweep, end: Sweep) -> Scalar:
    """Two terms of mean zero, which swap noisy time integrals in `|f + gamma score|^2 / 2` for their end values."""
    trip = end.positions - x
    steady = stop_gradient(trip) / task.horizon
    sampled = weights @ jnp.sum(path.velocities * (task.gamma * path.scores + steady), axis=-1)
    return jnp.mean(jnp.sum(steady * trip, axis=-1) - task.gamma * end.log_dets - sampled)
