"""The control objective of a task under a flow, estimated by particles. It is all that training ever sees."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, Times
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.derivatives import with_derivative_of
from nfist_jax.base.tuning import CROWD, TIME_NODES
from nfist_jax.flow.base import CostSample, Flow, ParticlePaths, SampleRequest, TerminalSample, cost_sample_along
from nfist_jax.measures import Cloud, Gaussian, Measure
from nfist_jax.measures.draws import stratified_times, whitened_draws
from nfist_jax.objective.process import Process, process_of
from nfist_jax.objective.task_side import Agents, curvatures, joining, outlook_of, running_costs, terminal_costs, total
from nfist_jax.problems.task import Costs, Task


class Sampling(NamedTuple):
    """How to estimate. `exact` has no noise for quadratic costs and an affine flow; `differences` is the paper's."""

    particles: int
    nodes: int
    scheme: Literal["random", "exact", "differences"] = "random"


class Turn(NamedTuple):
    """The `number` of an estimate, among so many from one key. Their times lie evenly between each other's."""

    number: Any = 0
    of: Any = 1


ONLY_TURN = Turn()


class Estimate(NamedTuple):
    parts: Costs
    terminal_kl: Scalar | None

    @property
    def total(self) -> Scalar:
        return total(self.parts)


def noiseless(task: Task) -> Sampling:
    """Exact for an affine flow of a Gaussian, under quadratic costs."""
    return Sampling(2 * task.initial.dim, TIME_NODES, "exact")


def exact_sampling(task: Task, flow: Flow) -> Sampling | None:
    """The noiseless rule, if this task and flow have one."""
    gaussian = isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian | None)
    if flow.is_affine and gaussian and task.is_quadratic() and task.initial.dim <= 1024:
        return noiseless(task)
    return None


def quadrature(key: PRNGKeyArray, sampling: Sampling, knots: Times | None, turn: Turn) -> tuple[Times, Times]:
    """Times and their weights. With `knots`, each interval between two gets as many as any other."""
    if sampling.scheme == "differences":
        count = sampling.nodes - 1
        return (jnp.arange(count) + 0.5) / count, jnp.full(count, 1 / count)
    if sampling.scheme == "exact":
        return gauss_nodes(jnp.array([0.0, 1.0]), sampling.nodes) if knots is None else gauss_nodes(knots, 3)
    # Random times: on fixed nodes a free network learns to pause there.
    if knots is None:
        return stratified_times(key, sampling.nodes), jnp.full(sampling.nodes, 1 / sampling.nodes)
    # One shift for all the times integrates a sharp peak far better than one each.
    shift = jnp.where(turn.of > 1, (turn.number + 0.5) / turn.of, jax.random.uniform(key))
    used = jnp.sum(knots < knots[-1])
    places = (jnp.arange(sampling.nodes) + shift) / sampling.nodes * used
    intervals = jnp.minimum(places.astype(int), used - 1)
    widths = jnp.diff(knots)[intervals]
    return knots[intervals] + (places - intervals) * widths, widths * used / sampling.nodes


def gauss_nodes(knots: Times, count: int) -> tuple[Times, Times]:
    nodes, weights = (jnp.asarray(each, float) for each in np.polynomial.legendre.leggauss(count))
    halves = jnp.diff(knots)[:, None] / 2
    return (knots[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def _differenced(initial: Measure, flow: Flow, x: Points, request: SampleRequest) -> CostSample:
    """The paper's Algorithm 1: velocities by finite differences, and the rest averaged over each interval."""
    times = jnp.linspace(0, 1, len(request.times) + 1)
    positions, log_dets = jax.vmap(lambda t: flow.forward(x, t))(times)
    scores = jax.vmap(lambda y, t: flow.score(initial, y, t))(positions, times)
    grid = ParticlePaths(positions, log_dets, jnp.zeros_like(positions), scores)
    path = jax.tree.map(lambda leaf: (leaf[1:] + leaf[:-1]) / 2, grid)
    path = path._replace(velocities=jnp.diff(positions, axis=0) * len(request.times))
    sweep = jax.tree.map(lambda middles, nodes: jnp.concatenate([middles, nodes[-1:]]), path, grid)
    return cost_sample_along(initial, x, sweep, request)._replace(energy_correction=None)


def _survey(initial: Measure, flow: Flow, request: SampleRequest, scheme: str) -> CostSample:
    if scheme == "random":
        return flow.cost_sample(initial, request)
    if scheme == "differences":
        return _differenced(initial, flow, initial.sample(request.key, request.draws), request)
    x = whitened_draws(initial, request.draws)
    sweep = flow.particle_paths(initial, x, jnp.append(request.times, 1.0))
    return cost_sample_along(initial, x, sweep, request)._replace(energy_correction=None)


def _reweighted(part: str, task: Task, t: Scalar | None, agents: Agents, shares: Array) -> Scalar:
    """Its derivative is that of one part of the population's cost in the shares of equally likely draws."""
    task, t, agents = stop_gradient((task, t, agents))
    crowd = jax.tree.map(lambda leaf: leaf[:: max(1, len(leaf) // CROWD) | 1], agents)
    return shares @ jax.vmap(joining(task, t, crowd, agents.points.mean(axis=0)))(agents)[part]


def _mean_costs(task: Task, t: Scalar | None, agents: Agents, shares: Array | None) -> Costs:
    """Over the population, at time `t` or else at the horizon."""
    if shares is not None and not task.is_coupled("terminal" if t is None else None):
        each = jax.vmap(joining(task, t, None, shares @ agents.points))(agents)
        return {name: shares @ costs for name, costs in each.items()}
    costs = terminal_costs(task, agents) if t is None else running_costs(task, t, agents)
    if shares is None:
        return costs
    return {
        name: cost + with_derivative_of(partial(_reweighted, name), jnp.zeros(()), task, t, agents, shares)
        for name, cost in costs.items()
    }


class Surveyed(NamedTuple):
    """A survey of a flow, its times, and the shares of the horizon that they stand for."""

    survey: CostSample
    times: Times
    durations: Times


@compiled
def surveyed(process: Process, key: PRNGKeyArray, sampling: Sampling, is_even: Any, turn: Turn) -> Surveyed:
    """The library's side of an estimate."""
    draw_key, time_key = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, turn.number), jnp.arange(2))
    times, durations = quadrature(time_key, sampling, process.flow.time_knots, turn)
    request = SampleRequest(draw_key, sampling.particles, times, durations, process.dynamics.noise, is_even)
    return Surveyed(_survey(process.initial, process.flow, request, sampling.scheme), times, durations)


@compiled
def costs_of(task: Task, found: Surveyed) -> Costs:
    """The task's side of an estimate: all the parts of the cost but that of a soft target."""
    (survey, times, durations), end = found, found.survey.terminal
    agents = Agents(survey.points, survey.log_density, survey.drifts / task.horizon)
    running = jax.vmap(partial(_mean_costs, task))(times * task.horizon, agents, survey.weights)
    if survey.growth is not None and survey.weights is not None:
        growing = task.growth_costs(survey.growth / task.horizon)
        running |= {name: jnp.sum(survey.weights * costs, axis=1) for name, costs in growing.items()}
    parts = {name: task.horizon * (durations * survey.masses) @ costs for name, costs in running.items()}
    last = Agents(end.points, end.log_density, end.points)
    if survey.energy_correction is not None:
        # Under a drift the control is a small difference, and the flow's help would add more noise than it takes.
        is_undriven = not task._has_drift() or jnp.all(
            task.own_drift(end.points, outlook_of(last), task.horizon / 3) == 0
        )
        known = is_undriven * survey.energy_correction / task.horizon
        parts |= {name: parts[name] + curvature * known for name, curvature in curvatures(task).items()}
    return parts | _mean_costs(task, None, last, end.weights)


def divergence_from(target: Measure, end: TerminalSample) -> Scalar:
    """A cloud is known only by the law that was fitted to it."""
    if isinstance(target, Cloud):
        return jnp.zeros(())
    return jnp.average(end.log_density - target.log_density_at(end.points), weights=end.weights)


@quickly_compiled
def _at_target(target: Measure, weight: Scalar | None, end: TerminalSample) -> Estimate:
    divergence = divergence_from(target, end)
    return Estimate({} if weight is None or isinstance(target, Cloud) else {"target": weight * divergence}, divergence)


def survey_for(task: Task, flow: Flow, key: PRNGKeyArray, sampling: Sampling, turn: Turn = ONLY_TURN) -> Surveyed:
    return surveyed(process_of(task, flow), key, sampling, np.bool_(task.is_coupled()), turn)


def estimate(task: Task, flow: Flow, key: PRNGKeyArray, sampling: Sampling, turn: Turn = ONLY_TURN) -> Estimate:
    """The cost's parts, from one survey of the flow."""
    found = survey_for(task, flow, key, sampling, turn)
    parts = costs_of(task._only("drift", "running", "terminal"), found)
    if task.target is None:
        return Estimate(parts, None)
    missed, divergence = _at_target(task.target, task.kl_weight, found.survey.terminal)
    return Estimate(parts | missed, divergence)
