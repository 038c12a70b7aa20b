"""Simulated paths and their actions: what each one's cost comes to, with the noise that the control explains removed.

With the running cost `l(x, v)` of one more agent, the action is the integral of `l dt + dl/dv . sqrt(2 gamma) dW`.
Under the optimal control it is a function of the path's start plus, where there is a target, one of its end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.timeline import knots_for
from nfist_jax.flow.base import Flow
from nfist_jax.objective.dynamics import Agents, agents_at, marginal, population_at
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task

Each = Float[Array, " n"]

STEPS = 256
# The steps shrink towards the ends, down to layers this thin. The first layer is left out, and so is a hard target's
# last: the pull of a narrow law is too stiff there, and a control that is optimal is optimal between any two times.
LAYER = 2e-3
STIFFEST = 1.5
# The agents that each path joins, to learn what it adds to a mean-field cost.
# A selfish one only looks at them, which is cheaper.
CROWD, SELFISH_CROWD, LAST_CROWD = 16, 128, 128


class Actions(NamedTuple):
    """`error` is the variance that the steps add to an action, and NaN if they are too long.

    `is_alive` is false for a path that met a solid.
    """

    starts: Points
    ends: Points
    phases: Float[Array, " 2"]
    actions: Each
    error: Scalar
    is_alive: Bool[Array, " n"]


def _crowd(agents: Agents, first: Array, count: int) -> Agents:
    """Some of the paths themselves, moved to have the mean of them all."""
    crowd = jax.tree.map(lambda leaf: leaf[(first + jnp.arange(count) * (len(leaf) // count)) % len(leaf)], agents)
    return crowd._replace(points=crowd.points + (agents.points.mean(axis=0) - crowd.points.mean(axis=0)))


def marginal_costs(task: Task, flow: Flow, agents: Agents, phase: Scalar, turn: Array) -> tuple[Each, Points]:
    """The running cost of one more agent at each point, and its gradient in that agent's drift."""
    t, count = phase * task.horizon, SELFISH_CROWD if task.is_selfish else CROWD
    crowd = _crowd(agents, turn, min(count, len(agents.points))) if task.is_coupled() else None
    costs, slopes = jax.vmap(marginal(task, t, crowd, population_at(task, flow, t).mean))(agents)
    return costs, slopes.drifts


def _terminal_costs(task: Task, flow: Flow, y: Points, key: PRNGKeyArray) -> Each:
    one = jnp.ones(())
    points, log_density = flow.particles(task.initial, key, LAST_CROWD, one)
    crowd, agents = Agents(points, log_density, points), Agents(y, flow.log_density(task.initial, y, one), y)
    priced = marginal(task, None, crowd, points.mean(axis=0))
    costs = jax.lax.map(priced, agents, batch_size=min(len(y), 64 if y.shape[1] > 16 else 2048))[0]
    if task.kl_weight is not None:
        costs += task.kl_weight * (agents.log_density - task.target.log_density_at(y))
    return costs


def _signs(words: UInt32[Array, "words 1 d"], count: int) -> Points:
    """One random bit for each of `count` points and each axis, which is far quicker than a random number."""
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[:, None]) & 1
    return 2 * bits.reshape(-1, words.shape[-1])[:count].astype(float) - 1


def _stiffest_pull(change: Points, kick: Points, dt: Scalar) -> Scalar:
    """The share of a kick that the `change` in the drift undoes within one step, on the worst axis."""
    return jnp.max(-dt * jnp.sum(change * kick, axis=0) / (jnp.sum(kick**2, axis=0) + 1e-30))


class _Walk(NamedTuple):
    y: Points
    actions: Each
    is_alive: Array
    error: Scalar
    momenta: Points
    kick: Points
    bend: Each
    drifts: Points


def simulate(task: Task, flow: Flow, key: PRNGKeyArray, count: int, keep_out: KeepOut | None) -> Actions:
    """Paths of the SDE through one leg. Kicks of a fixed size leave less error in the action than Gaussian ones."""
    is_pinned = not task.has_free_end()
    knots = knots_for(STEPS, 2 * LAYER, 2 * LAYER if is_pinned else LAYER)
    phases = jnp.asarray(LAYER + knots * (1 - LAYER - LAYER * is_pinned), float)
    durations = task.horizon * jnp.pad(jnp.diff(phases), 1)
    start_key, end_key, path_key = jax.random.split(key, 3)
    x = flow.particles(task.initial, start_key, count, phases[0])[0]
    words = jax.random.bits(path_key, (STEPS + 1, -(-len(x) // 32), 1, x.shape[1]), jnp.uint32)

    def step(walk: _Walk, index: Array) -> tuple[_Walk, None]:
        before, dt = durations[index], durations[index + 1]
        agents = agents_at(task, flow, walk.y, phases[index])
        costs, momenta = marginal_costs(task, flow, agents, phases[index], index)
        kick = jnp.sqrt(2 * task.gamma * dt) * _signs(words[index], len(x))
        # The term that a left-hand sum leaves out of the last step. Its smooth part cancels between two steps.
        bend = jnp.sum((momenta - walk.momenta) * walk.kick, axis=1) / (2 * before + 1e-30)
        error = walk.error + (index > 1) * before**2 * jnp.var(bend - walk.bend) / 2
        is_too_stiff = _stiffest_pull(agents.drifts - walk.drifts, walk.kick, before) > STIFFEST
        error = jnp.where(is_too_stiff, jnp.nan, error)
        actions = walk.actions + (costs - costs.mean()) * (before + dt) / 2 + jnp.sum(momenta * kick, axis=1)
        is_alive = walk.is_alive & (keep_out.room(walk.y) > 0) if keep_out else walk.is_alive
        y = walk.y + agents.drifts * dt + kick
        return _Walk(y, actions, is_alive, error, momenta, kick, bend, agents.drifts), None

    zeros = jnp.zeros(len(x))
    first = _Walk(x, zeros, zeros == 0, jnp.zeros(()), 0 * x, 0 * x, zeros, 0 * x)
    walk = jax.lax.scan(step, first, jnp.arange(STEPS + 1))[0]
    actions = walk.actions if is_pinned else walk.actions + _terminal_costs(task, flow, walk.y, end_key)
    return Actions(x, walk.y, phases[::STEPS], actions, walk.error, walk.is_alive)
