"""Simulated paths and their actions: what each one's cost comes to, with the noise that the control explains removed.

With the running cost `l(x, v)` of one more agent, the action is the integral of `l dt + dl/dv . sqrt(2 gamma) dW`.
Under the optimal control it is a function of the path's start plus, where there is a target, one of its end.
"""

import functools
from typing import Any, NamedTuple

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
from nfist_jax.objective.control_costs import effort_and_curvature
from nfist_jax.objective.process import Process, means_at, particles_at
from nfist_jax.objective.simulator import CHUNK, Steps, Stretch, simulate, steps_through
from nfist_jax.objective.task_side import Agents, first_variation
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task

Each = Float[Array, " n"]

TIMES = 13 * CHUNK
# The steps shrink towards the ends, down to layers this thin. The first layer is left out, and so is a hard target's
# last: the pull of a narrow law is too stiff there, and a control that is optimal is optimal between any two times.
LAYER = 2e-3
STIFFEST = 1.5


class Actions(NamedTuple):
    """For each batch of paths, up to a constant of its own. `survivals` are 1, or 0 if a step ended in a solid.

    `error` is the variance that the steps add to an action, and NaN if they are too long. `means` are over the paths
    and the times: of the control's cost per unit time, of its curvature, and of the inverse of that.
    """

    starts: Float[Array, "batches n d"]
    ends: Float[Array, "batches n d"]
    log_ratios: Float[Array, "batches n"]
    actions: Float[Array, "batches n"]
    error: Float[Array, " batches"]
    survivals: Float[Array, "batches n"]
    means: Float[Array, "batches 3"]


def phases_for(task: Task) -> np.ndarray:
    is_pinned = not task.has_free_end()
    return LAYER + graded_knots(TIMES - 1, 2 * LAYER, 2 * LAYER if is_pinned else LAYER) * (
        1 - LAYER - LAYER * is_pinned
    )


class Signed(NamedTuple):
    """Kicks of a fixed size. They leave less error in the action than Gaussian ones, and need one random bit each."""

    process: Process

    def __call__(self, y: Points, step: Steps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        words = jax.random.bits(key, (-(-len(y) // 32), 1, y.shape[1]), jnp.uint32)
        bits = (words >> jnp.arange(32, dtype=jnp.uint32)[:, None]) & 1
        signs = 2 * bits.reshape(-1, y.shape[1])[: len(y)].astype(float) - 1
        agents, dynamics = self.process.agents_at(y, step.before), self.process.dynamics
        return agents._replace(drifts=dynamics.mean_drift(step.dt, agents.drifts)), dynamics.noise_increment(
            step.dt, signs
        )


def _crowd(agents: Agents, first: Any, count: int, mean: Point) -> Agents:
    """Some of the agents, moved to have this mean."""
    count = min(count, len(agents.points))
    crowd = jax.tree.map(lambda leaf: leaf[(first + jnp.arange(count) * (len(leaf) // count)) % len(leaf)], agents)
    return crowd._replace(points=crowd.points + (mean - crowd.points.mean(axis=0)))


@compiled
def _variations(task: Task, stretch: Stretch, means: Points | None) -> tuple[Array, Array, Array]:
    """The running cost of one more agent at each point, its gradient in that agent's drift, and `Actions.means`."""

    def at_step(row: tuple[Stretch, Any]) -> tuple[Each, Points, Array]:
        (step, agents, kicks), mean = row
        mean, size = agents.points.mean(axis=0) if mean is None else mean, LARGE_CROWD if task.is_selfish else CROWD
        crowd = _crowd(agents, step.number, size, mean) if task.is_coupled() else None
        costs, gradients = jax.vmap(first_variation(task, step.t, crowd, mean))(agents)
        some = jax.tree.map(lambda leaf: leaf[:: len(leaf) // QUICK_DRAWS], (agents, jnp.where(kicks < 0, -1.0, 1.0)))
        efforts, curvatures = jax.vmap(functools.partial(effort_and_curvature, task, step.t, crowd, mean))(*some)
        return costs, gradients.drifts, jnp.stack([efforts, curvatures, 1 / curvatures]).mean(axis=1)

    return jax.lax.map(at_step, (stretch, means))


class _Tally(NamedTuple):
    """The actions and their error so far, and what the last step found."""

    actions: Each
    error: Scalar
    dt: Scalar
    agents: Agents
    momenta: Points
    kick: Points
    bend: Each


@compiled
def _tallied(tally: _Tally, stretch: Stretch, costs: Array, momenta: Array) -> _Tally:
    def add(last: _Tally, row: tuple[Stretch, Each, Points]) -> tuple[_Tally, None]:
        (step, agents, kick), costs, momenta = row
        # The term that a left-hand sum leaves out of the last step. Its smooth part cancels between two steps.
        bend = jnp.sum((momenta - last.momenta) * last.kick, axis=1) / (2 * last.dt + 1e-30)
        error = last.error + (step.number > 1) * last.dt**2 * jnp.var(bend - last.bend) / 2
        # The share of a kick that the change in the drift undoes within one step, on each axis.
        undone = -last.dt * jnp.sum((agents.drifts - last.agents.drifts) * last.kick, axis=0)
        error = jnp.where(jnp.any(undone > STIFFEST * jnp.sum(last.kick**2, axis=0)), jnp.nan, error)
        actions = last.actions + (costs - costs.mean()) * (last.dt + step.dt) / 2 + jnp.sum(momenta * kick, axis=1)
        return _Tally(actions, error, step.dt, agents, momenta, kick, bend), None

    return jax.lax.scan(add, tally, (stretch, costs, momenta))[0]


@compiled
def _is_clear(solids: KeepOut, points: Float[Array, "m n d"]) -> Bool[Array, "m n"]:
    return solids.room(points.reshape(-1, points.shape[-1])).reshape(points.shape[:2]) > 0


@compiled
def _terminal_costs(task: Task, agents: Agents, others: Agents) -> tuple[Each, Each]:
    """With the log of the density over that of a soft target, which they include."""
    mean, (count, dim) = others.points.mean(axis=0), agents.points.shape
    variation = first_variation(task, None, _crowd(others, 0, LARGE_CROWD, mean), mean)
    costs = jax.lax.map(variation, agents, batch_size=min(count, 64) if dim > 16 else count)[0]
    if task.kl_weight is None:
        return costs, 0 * costs
    log_ratios = agents.log_density - task.target.log_density_at(agents.points)
    return costs + task.kl_weight * log_ratios, log_ratios


def actions_of(
    task: Task, process: Process, solids: KeepOut | None, key: PRNGKeyArray, batches: int, size: int
) -> Actions:
    """Of so many batches of paths through one leg."""
    steps, running = (
        steps_through(phases_for(task), numpy_if_eager(process.dynamics.horizon)),
        task._only("drift", "running"),
    )
    means = (
        map_in_batches(lambda phases: means_at(process, phases), steps.before, CHUNK)
        if task._reads_population()
        else None
    )

    xp = namespace(steps.t)

    def observe(tally: _Tally, stretch: Stretch) -> tuple[_Tally, Any]:
        some = None if means is None else means[stretch.steps.number]
        costs, momenta, figures = _variations(running, stretch, some)
        return _tallied(tally, stretch, costs, momenta), (figures, solids and _is_clear(solids, stretch.agents.points))

    def of_batch(index: Array) -> Actions:
        start_key, end_key, path_key = (fold_in(key, 3 * index + each) for each in range(3))
        x = particles_at(process, start_key, size, steps.before[0]).points
        still, zeros, zero = (xp.zeros(shape, x.dtype) for shape in (x.shape, len(x), ()))
        blank = _Tally(zeros, zero, zero, Agents(still, zeros, still), still, still, zeros)
        y, tally, (figures, is_clear) = simulate(Signed(process), x, steps, path_key, observe, blank)
        ending = zeros, zeros
        if task.has_free_end():
            others = particles_at(process, end_key, size, steps.before[-1])
            ending = numpy_if_eager(_terminal_costs(task._only("terminal"), tally.agents._replace(drifts=y), others))
        survivals = zeros + (is_clear is None or is_clear.all(axis=0))
        actions = numpy_if_eager(tally.actions) + ending[0]
        return Actions(x, y, ending[1], actions, tally.error, survivals, steps.dt @ figures / steps.dt.sum())

    return map_rows(of_batch, np.arange(batches))
