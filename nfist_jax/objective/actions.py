"""The action of each simulated path: its cost, with the noise that the control explains removed.

Let l(x, v) be the marginal running cost of an agent at x with drift v, and g its marginal terminal cost. Then

    action = integral of [ l dt + dl/dv . sqrt(2 gamma) dW ] + g(X_T).

The Itô integral has mean zero, and serves as a control variate. For a control that costs `c |u|^2 / 2`, the weight
`exp(-action / (2 gamma c))` includes Girsanov's density of the uncontrolled paths relative to the controlled ones.
Under the optimal control, the action is a function of the path's start plus, if there is a target, one of its end.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import fold_in, map_in_batches, map_rows, numpy_if_eager
from nfist_jax.base.linalg import namespace
from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import CROWD, LARGE_CROWD, QUICK_DRAWS
from nfist_jax.objective.control_costs import control_cost_and_curvature
from nfist_jax.objective.process import Process, means_at, particles_at
from nfist_jax.objective.simulator import CHUNK_STEPS, SIMULATED_TIMES, PathChunk, TimeSteps, simulate, steps_through
from nfist_jax.objective.task_side import Agents, first_variation
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task

PerPath = Float[Array, " n"]

# The steps shrink towards the ends, down to boundary layers of this fraction of the horizon. The first layer is left
# out, and so is a hard target's last: the drift of a narrow law is too stiff there, and a control that is optimal is
# optimal between any two times. A thicker layer would leave more of the control unchecked.
ACTION_LAYER = 2e-3
# The most of a noise increment that the drift may undo within one step. Euler's method is unstable beyond 2.
STIFFEST_STEP = 1.5


class PathActions(NamedTuple):
    """Batches of paths with their actions, which are known up to one constant for each batch.

    `log_ratios` are the logs of the final density over a soft target's. `survivals` are 1, or 0 if a step ended in a
    solid. `step_variance` is the variance that the time steps add to an action, and NaN if they are too long.
    `control_statistics` are three means over the paths and the times: of the control cost per unit time, of its
    curvature, and of the inverse of that curvature.
    """

    starts: Float[Array, "batches n d"]
    ends: Float[Array, "batches n d"]
    log_ratios: Float[Array, "batches n"]
    actions: Float[Array, "batches n"]
    step_variance: Float[Array, " batches"]
    survivals: Float[Array, "batches n"]
    control_statistics: Float[Array, "batches 3"]


def action_phases(task: Task) -> np.ndarray:
    """Return the phases at which the paths are simulated."""
    if task.has_free_end():
        end_layer, skipped_at_end = ACTION_LAYER, 0.0
    else:
        end_layer, skipped_at_end = 2 * ACTION_LAYER, ACTION_LAYER
    knots = graded_knots(SIMULATED_TIMES - 1, 2 * ACTION_LAYER, end_layer)
    return ACTION_LAYER + knots * (1 - ACTION_LAYER - skipped_at_end)


class RademacherMotion(NamedTuple):
    """The flow's SDE with noise increments of a fixed size and a random sign: the simplified weak Euler scheme.

    These leave less error in the action than Gaussian increments, and need only one random bit each.
    """

    process: Process

    def __call__(self, y: Points, step: TimeSteps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        count, dim = y.shape
        words = jax.random.bits(key, (-(-count // 32), 1, dim), jnp.uint32)
        bits = (words >> jnp.arange(32, dtype=jnp.uint32)[:, None]) & 1
        signs = 2 * bits.reshape(-1, dim)[:count].astype(float) - 1
        dynamics = self.process.dynamics
        agents = self.process.agents_at(y, step.before)
        agents = agents._replace(drifts=dynamics.mean_drift(step.dt, agents.drifts))
        return agents, dynamics.noise_increment(step.dt, signs)


def _crowd_among(agents: Agents, offset: Array | int, count: int, mean: Point) -> Agents:
    """Return `count` evenly spaced agents, from the row `offset` on, and moved to have this mean."""
    count = min(count, len(agents.points))
    crowd = jax.tree.map(lambda leaf: leaf[(offset + jnp.arange(count) * (len(leaf) // count)) % len(leaf)], agents)
    return crowd._replace(points=crowd.points + (mean - crowd.points.mean(axis=0)))


@compiled
def _marginal_running_costs(task: Task, chunk: PathChunk, means: Points | None) -> tuple[Array, Array, Array]:
    """Return `l` and `dl/dv` for each agent at each step, and each step's `PathActions.control_statistics`."""
    crowd_size = LARGE_CROWD if task.is_selfish else CROWD

    def at_step(row: tuple[PathChunk, Point | None]) -> tuple[PerPath, Points, Array]:
        (step, agents, increments), mean = row
        if mean is None:
            mean = agents.points.mean(axis=0)
        crowd = _crowd_among(agents, step.number, crowd_size, mean) if task.is_coupled() else None
        costs, gradients = jax.vmap(first_variation(task, step.t, crowd, mean))(agents)

        # The signs of the noise serve as Hutchinson's probes of the curvature.
        probes = jnp.where(increments < 0, -1.0, 1.0)
        few_agents, few_probes = jax.tree.map(lambda leaf: leaf[:: len(leaf) // QUICK_DRAWS], (agents, probes))
        measure = functools.partial(control_cost_and_curvature, task, step.t, crowd, mean)
        control_costs, curvatures = jax.vmap(measure)(few_agents, few_probes)
        return costs, gradients.drifts, jnp.stack([control_costs, curvatures, 1 / curvatures]).mean(axis=1)

    return jax.lax.map(at_step, (chunk, means))


class _ActionSums(NamedTuple):
    """The actions and their `step_variance` so far. The other fields describe the latest step."""

    actions: PerPath
    step_variance: Scalar
    dt: Scalar
    agents: Agents
    drift_gradients: Points
    increment: Points
    omitted_rate: PerPath


@compiled
def _accumulate(sums: _ActionSums, chunk: PathChunk, costs: Array, drift_gradients: Array) -> _ActionSums:
    """Add a chunk's steps to the actions: `l dt` by the trapezoidal rule, and the Itô integral by a left-hand sum."""

    def add_step(previous: _ActionSums, row: tuple[PathChunk, PerPath, Points]) -> tuple[_ActionSums, None]:
        (step, agents, increment), costs, gradients = row
        # This is the term that the left-hand sum leaves out of the previous step, per unit time. Its smooth part
        # cancels between two steps.
        gradient_change = gradients - previous.drift_gradients
        omitted_rate = jnp.sum(gradient_change * previous.increment, axis=1) / (2 * previous.dt + 1e-30)
        added_variance = (step.number > 1) * previous.dt**2 * jnp.var(omitted_rate - previous.omitted_rate) / 2
        variance = previous.step_variance + added_variance

        # On each axis, the change in the drift undoes a fraction of the noise increment within one step.
        undone = -previous.dt * jnp.sum((agents.drifts - previous.agents.drifts) * previous.increment, axis=0)
        is_too_stiff = jnp.any(undone > STIFFEST_STEP * jnp.sum(previous.increment**2, axis=0))
        variance = jnp.where(is_too_stiff, jnp.nan, variance)

        actions = previous.actions + (costs - costs.mean()) * (previous.dt + step.dt) / 2
        actions += jnp.sum(gradients * increment, axis=1)
        return _ActionSums(actions, variance, step.dt, agents, gradients, increment, omitted_rate), None

    return jax.lax.scan(add_step, sums, (chunk, costs, drift_gradients))[0]


@compiled
def _is_clear(solids: KeepOut, points: Float[Array, "m n d"]) -> Bool[Array, "m n"]:
    return solids.room(points.reshape(-1, points.shape[-1])).reshape(points.shape[:2]) > 0


@compiled
def _marginal_terminal_costs(task: Task, agents: Agents, population: Agents) -> tuple[PerPath, PerPath]:
    """Return each agent's `g`, including a soft target's cost, and the log of the density over that target's."""
    count, dim = agents.points.shape
    mean = population.points.mean(axis=0)
    variation = first_variation(task, None, _crowd_among(population, 0, LARGE_CROWD, mean), mean)
    costs, _ = jax.lax.map(variation, agents, batch_size=min(count, 64) if dim > 16 else count)
    if task.kl_weight is None:
        return costs, 0 * costs
    log_ratios = agents.log_density - task.target.log_density_at(agents.points)
    return costs + task.kl_weight * log_ratios, log_ratios


def simulate_actions(
    task: Task, process: Process, solids: KeepOut | None, key: PRNGKeyArray, batches: int, batch_size: int
) -> PathActions:
    """Simulate batches of paths through one leg, and return their actions."""
    steps = steps_through(action_phases(task), numpy_if_eager(process.dynamics.horizon))
    running_task = task._only("drift", "running")
    xp = namespace(steps.t)
    means = None
    if task._reads_population():
        means = map_in_batches(lambda phases: means_at(process, phases), steps.before, CHUNK_STEPS)

    def observe(sums: _ActionSums, chunk: PathChunk) -> tuple[_ActionSums, tuple[Array, Array | None]]:
        chunk_means = None if means is None else means[chunk.steps.number]
        costs, drift_gradients, statistics = _marginal_running_costs(running_task, chunk, chunk_means)
        sums = _accumulate(sums, chunk, costs, drift_gradients)
        is_clear = None if solids is None else _is_clear(solids, chunk.agents.points)
        return sums, (statistics, is_clear)

    def simulate_batch(index: Array) -> PathActions:
        start_key, end_key, path_key = (fold_in(key, 3 * index + offset) for offset in range(3))
        starts = particles_at(process, start_key, batch_size, steps.before[0]).points
        zero_points, zeros, zero = (xp.zeros(shape, starts.dtype) for shape in (starts.shape, len(starts), ()))
        sums = _ActionSums(zeros, zero, zero, Agents(zero_points, zeros, zero_points), zero_points, zero_points, zeros)
        ends, sums, (statistics, is_clear) = simulate(RademacherMotion(process), starts, steps, path_key, observe, sums)

        end_costs = log_ratios = zeros
        if task.has_free_end():
            population = particles_at(process, end_key, batch_size, steps.before[-1])
            # A terminal cost never reads the drifts, so any array of their shape will do.
            agents = sums.agents._replace(drifts=ends)
            end_costs, log_ratios = numpy_if_eager(_marginal_terminal_costs(task._only("terminal"), agents, population))
        survivals = zeros + (1 if is_clear is None else is_clear.all(axis=0))
        actions = numpy_if_eager(sums.actions) + end_costs
        mean_statistics = steps.dt @ statistics / steps.dt.sum()
        return PathActions(starts, ends, log_ratios, actions, sums.step_variance, survivals, mean_statistics)

    return map_rows(simulate_batch, np.arange(batches))
