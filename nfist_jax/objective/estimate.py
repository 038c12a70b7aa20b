"""One Monte Carlo estimate of a task's objective under a flow, which is what training and descent on a flow minimise.

    J = T integral over s in [0, 1] of E[ running cost at time s T ] + E[ terminal cost ] + kl_weight KL(p_T || target)

Here T is the horizon, and p_T the final law. The expectations are over particles of the flow, and the integral is a
quadrature. The last term is there only for a soft target.
"""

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
from nfist_jax.objective.task_side import (
    Agents,
    curvature_by_part,
    marginal_cost_of,
    outlook_of,
    running_costs,
    sum_costs,
    terminal_costs,
)
from nfist_jax.problems.task import Costs, Task


class SamplingRule(NamedTuple):
    """How many particles and time nodes an estimate takes, and how it chooses them.

    The scheme "exact" has no noise for quadratic costs and an affine flow. The scheme "differences" is the paper's.
    """

    particles: int
    nodes: int
    scheme: Literal["random", "exact", "differences"] = "random"


class ShiftIndex(NamedTuple):
    """The `number` of one estimate among `total_count` from the same key, whose times interleave evenly."""

    number: Any = 0
    total_count: Any = 1


SINGLE_SHIFT = ShiftIndex()


class CostEstimate(NamedTuple):
    """The named parts of the cost, and `KL(p_T || target)` if there is a target."""

    parts: Costs
    terminal_kl: Scalar | None

    @property
    def total(self) -> Scalar:
        return sum_costs(self.parts)


class TimedSample(NamedTuple):
    """A flow's cost sample, with its phases and the fractions of the horizon that they stand for."""

    sample: CostSample
    phases: Times
    durations: Times


def noiseless_sampling(task: Task) -> SamplingRule:
    """Return the rule that has no noise for an affine flow of a Gaussian, under quadratic costs."""
    return SamplingRule(2 * task.initial.dim, TIME_NODES, "exact")


def exact_sampling(task: Task, flow: Flow) -> SamplingRule | None:
    """Return the noiseless rule if it applies to this task and flow, and otherwise `None`."""
    has_gaussian_ends = isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian | None)
    if flow.is_affine and has_gaussian_ends and task.is_quadratic() and task.initial.dim <= 1024:
        return noiseless_sampling(task)
    return None


def time_quadrature(
    key: PRNGKeyArray, sampling: SamplingRule, knots: Times | None, shift: ShiftIndex
) -> tuple[Times, Times]:
    """Return phases and their quadrature weights. Each interval between two `knots` gets as many as any other."""
    if sampling.scheme == "differences":
        count = sampling.nodes - 1
        return (jnp.arange(count) + 0.5) / count, jnp.full(count, 1 / count)
    if sampling.scheme == "exact":
        return _gauss_legendre(jnp.array([0.0, 1.0]), sampling.nodes) if knots is None else _gauss_legendre(knots, 3)
    # The times are random, since on fixed nodes a free network learns to pause there.
    if knots is None:
        return stratified_times(key, sampling.nodes), jnp.full(sampling.nodes, 1 / sampling.nodes)
    # One offset for all the times integrates a sharp peak far better than one for each.
    offset = jnp.where(shift.total_count > 1, (shift.number + 0.5) / shift.total_count, jax.random.uniform(key))
    # A padded flow repeats its last knot.
    interval_count = jnp.sum(knots < knots[-1])
    positions = (jnp.arange(sampling.nodes) + offset) / sampling.nodes * interval_count
    intervals = jnp.minimum(positions.astype(int), interval_count - 1)
    widths = jnp.diff(knots)[intervals]
    return knots[intervals] + (positions - intervals) * widths, widths * interval_count / sampling.nodes


def _gauss_legendre(knots: Times, count: int) -> tuple[Times, Times]:
    """Return the nodes and weights of the composite Gauss–Legendre rule with `count` nodes between each two knots."""
    nodes, weights = (jnp.asarray(array, float) for array in np.polynomial.legendre.leggauss(count))
    half_widths = jnp.diff(knots)[:, None] / 2
    return (knots[:-1, None] + half_widths * (nodes + 1)).ravel(), (half_widths * weights).ravel()


def _finite_difference_sample(initial: Measure, flow: Flow, x: Points, request: SampleRequest) -> CostSample:
    """Follow the paper's Algorithm 1: velocities are finite differences, and the rest is averaged over each step."""
    phases = jnp.linspace(0, 1, len(request.times) + 1)
    positions, log_dets = jax.vmap(lambda t: flow.forward(x, t))(phases)
    scores = jax.vmap(lambda y, t: flow.score(initial, y, t))(positions, phases)
    at_nodes = ParticlePaths(positions, log_dets, jnp.zeros_like(positions), scores)
    at_midpoints = jax.tree.map(lambda leaf: (leaf[1:] + leaf[:-1]) / 2, at_nodes)
    at_midpoints = at_midpoints._replace(velocities=jnp.diff(positions, axis=0) * len(request.times))
    paths = jax.tree.map(lambda midpoints, nodes: jnp.concatenate([midpoints, nodes[-1:]]), at_midpoints, at_nodes)
    return cost_sample_along(initial, x, paths, request)._replace(energy_correction=None)


def _sample_by_scheme(initial: Measure, flow: Flow, request: SampleRequest, scheme: str) -> CostSample:
    if scheme == "random":
        return flow.cost_sample(initial, request)
    if scheme == "differences":
        return _finite_difference_sample(initial, flow, initial.sample(request.key, request.draws), request)
    x = whitened_draws(initial, request.draws)
    paths = flow.particle_paths(initial, x, jnp.append(request.times, 1.0))
    return cost_sample_along(initial, x, paths, request)._replace(energy_correction=None)


@compiled
def _sample_process(
    process: Process, key: PRNGKeyArray, sampling: SamplingRule, needs_equal_weights: np.bool_, shift: ShiftIndex
) -> TimedSample:
    key = jax.random.fold_in(key, shift.number)
    draw_key, time_key = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(2))
    phases, durations = time_quadrature(time_key, sampling, process.flow.time_knots, shift)
    noise = process.dynamics.noise
    request = SampleRequest(draw_key, sampling.particles, phases, durations, noise, needs_equal_weights)
    return TimedSample(_sample_by_scheme(process.initial, process.flow, request, sampling.scheme), phases, durations)


def sample_flow(
    task: Task, flow: Flow, key: PRNGKeyArray, sampling: SamplingRule, shift: ShiftIndex = SINGLE_SHIFT
) -> TimedSample:
    """Draw the times and the particles of one estimate. This is the library's side, which calls no task function."""
    return _sample_process(process_of(task, flow), key, sampling, np.bool_(task.is_coupled()), shift)


def _linearised_in_weights(part: str, task: Task, t: Scalar | None, agents: Agents, weights: Array) -> Scalar:
    """Return a function of the `weights` of equally likely draws that has the derivative of one `part` of the cost."""
    task, t, agents = stop_gradient((task, t, agents))
    odd_stride = max(1, len(agents.points) // CROWD) | 1
    crowd = jax.tree.map(lambda leaf: leaf[::odd_stride], agents)
    return weights @ jax.vmap(marginal_cost_of(task, t, crowd, agents.points.mean(axis=0)))(agents)[part]


def _mean_costs(task: Task, t: Scalar | None, agents: Agents, weights: Array | None) -> Costs:
    """Return the population's running costs at time `t`, or its terminal costs if `t` is `None`."""
    if weights is not None and not task.is_coupled("terminal" if t is None else None):
        agent_costs = jax.vmap(marginal_cost_of(task, t, None, weights @ agents.points))(agents)
        return {name: weights @ costs for name, costs in agent_costs.items()}
    costs = terminal_costs(task, agents) if t is None else running_costs(task, t, agents)
    if weights is None:
        return costs
    # A cost of the whole law takes equally weighted draws, so the weights enter only through their derivative.
    return {
        name: cost + with_derivative_of(partial(_linearised_in_weights, name), jnp.zeros(()), task, t, agents, weights)
        for name, cost in costs.items()
    }


@compiled
def costs_on_sample(task: Task, timed_sample: TimedSample) -> Costs:
    """Return all the parts of the cost but that of a soft target. This is the task's side of an estimate."""
    sample, phases, durations = timed_sample
    agents = Agents(sample.points, sample.log_density, sample.drifts / task.horizon)
    running = jax.vmap(partial(_mean_costs, task))(phases * task.horizon, agents, sample.weights)
    if sample.growth is not None and sample.weights is not None:
        growth_costs = task.growth_costs(sample.growth / task.horizon)
        running |= {name: jnp.sum(sample.weights * costs, axis=1) for name, costs in growth_costs.items()}
    parts = {name: task.horizon * (durations * sample.masses) @ costs for name, costs in running.items()}

    end = sample.terminal
    final_agents = Agents(end.points, end.log_density, end.points)
    if sample.energy_correction is not None:
        # Under a drift the control is a small difference, and the flow's control variate would add more noise than it
        # removes.
        is_drift_free: Array | bool = True
        if task._has_drift():
            is_drift_free = jnp.all(task.own_drift(end.points, outlook_of(final_agents), task.horizon / 3) == 0)
        correction = is_drift_free * sample.energy_correction / task.horizon
        parts |= {name: parts[name] + curvature * correction for name, curvature in curvature_by_part(task).items()}
    return parts | _mean_costs(task, None, final_agents, end.weights)


def kl_to_target(target: Measure, end: TerminalSample) -> Scalar:
    """Estimate `KL(p_T || target)`. It is zero for a cloud, which is known only by the law that was fitted to it."""
    if isinstance(target, Cloud):
        return jnp.zeros(())
    return jnp.average(end.log_density - target.log_density_at(end.points), weights=end.weights)


@quickly_compiled
def _target_estimate(target: Measure, kl_weight: Scalar | None, end: TerminalSample) -> CostEstimate:
    """Return the divergence from the target, and its cost if the target is soft."""
    divergence = kl_to_target(target, end)
    if kl_weight is None or isinstance(target, Cloud):
        return CostEstimate({}, divergence)
    return CostEstimate({"target": kl_weight * divergence}, divergence)


def estimate_once(
    task: Task, flow: Flow, key: PRNGKeyArray, sampling: SamplingRule, shift: ShiftIndex = SINGLE_SHIFT
) -> CostEstimate:
    """Estimate the parts of the cost from one cost sample of the flow."""
    timed_sample = sample_flow(task, flow, key, sampling, shift)
    parts = costs_on_sample(task._only("drift", "running", "terminal"), timed_sample)
    if task.target is None:
        return CostEstimate(parts, None)
    target_parts, divergence = _target_estimate(task.target, task.kl_weight, timed_sample.sample.terminal)
    return CostEstimate(parts | target_parts, divergence)
