"""The control objective of a task under a flow, estimated by particles. It is all that training ever sees."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, Times
from nfist_jax.flow.base import Flow, Sweep
from nfist_jax.measures import Gaussian, Mixture
from nfist_jax.measures.draws import balanced_draws, stratified_times, whitened_draws
from nfist_jax.problems.task import Costs, Population, Task

GAUSS_NODES = 32
PAPER_KL_WEIGHT = 100.0
# The price of a nat of divergence from a hard target, in units of `energy_unit`.
PENALTY = 3.0
# The draws for `divergences`, for each particle. They visit one time only, so they are cheap.
DIVERGENCE_DRAWS = 8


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


def needs_penalty(task: Task, flow: Flow) -> bool:
    """Whether a hard target can only be approached."""
    gaussian = isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian)
    return task.target is not None and task.kl_weight is None and not (flow.pins_gaussians and gaussian)


def draws_divergences(task: Task, flow: Flow) -> bool:
    """Whether the loss compares the final law with the target by draws of both."""
    return needs_penalty(task, flow) or isinstance(task.target, Mixture)


def energy_unit(task: Task) -> Scalar:
    """The cost of moving the population by about its own spread, along one axis."""
    ends = [task.initial] if task.target is None else [task.initial, task.target]
    return sum(jnp.mean(end._moments()._axis_std() ** 2) for end in ends) / len(ends) / task.horizon + task.gamma


def _steered(value: Scalar, points: Points, mismatch: Points) -> Scalar:
    """A KL divergence whose gradient acts only through the points, and so has no noise once the laws agree."""
    return stop_gradient(value) + jnp.mean(jnp.sum(stop_gradient(mismatch) * (points - stop_gradient(points)), axis=-1))


def divergences(task: Task, flow: Flow, key: PRNGKeyArray, count: int) -> tuple[Scalar, Scalar]:
    """`KL(p_T || target)` and `KL(target || p_T)`, from `count` draws of each law.

    Their gradients act through the density at fixed points, weighted for draws from the even mix of both laws. So
    each draw tells of its mode's weight, where a path gradient hears only from the few that land between modes. They
    have no noise once the laws agree.
    """
    start_key, target_key = jax.random.split(key)
    one = jnp.ones(())
    reached, _ = stop_gradient(flow).forward(balanced_draws(task.initial, start_key, count), one)
    y = jnp.concatenate([reached, balanced_draws(task.target, target_key, count)])
    x, log_det = flow.inverse(y, one)
    log_density = task.initial._log_density(x) + log_det
    log_ratio = stop_gradient(log_density - task.target._log_density(y))
    ours, theirs = log_ratio.reshape(2, -1).mean(1)
    change = log_density - stop_gradient(log_density)
    return (
        ours + jnp.mean(2 * jax.nn.sigmoid(log_ratio) * log_ratio * change),
        -theirs + jnp.mean(2 * jnp.tanh(log_ratio / 2) * change),
    )


def loss(
    task: Task, flow: Flow, key: PRNGKeyArray, sampling: Sampling, penalty: Scalar | float
) -> tuple[Scalar, Estimate]:
    """The cost, plus `penalty` times the divergence from a hard target that the flow cannot reach by construction."""
    cost_key, target_key = jax.random.split(key)
    cost = estimate(task, flow, cost_key, sampling)
    if cost.terminal_kl is None or sampling.scheme == "exact":
        return cost.total, cost
    if sampling.scheme == "differences":
        return cost.total + PAPER_KL_WEIGHT * needs_penalty(task, flow) * cost.terminal_kl, cost
    draws = DIVERGENCE_DRAWS * sampling.particles
    if needs_penalty(task, flow):
        seeking, covering = divergences(task, flow, target_key, draws)
        return cost.total + penalty * energy_unit(task) * (seeking + covering), cost
    if task.kl_weight is None:
        return cost.total, cost
    if draws_divergences(task, flow):
        seeking, _ = divergences(task, flow, target_key, draws)
    else:
        ends = cost.end.positions
        seeking = _steered(cost.terminal_kl, ends, cost.end.scores - task.target._score(ends))
    return cost.total - cost.parts["target"] + task.kl_weight * seeking, cost
