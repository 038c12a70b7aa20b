"""What the population adds to a path's cost: the first variation about the flow's law, and the second.

Both are learnt from an agent that joins a small crowd. What its own weight in that adds is extrapolated away.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Scalar, Times
from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import CROWD, FEW_DRAWS, FITTED_POINTS
from nfist_jax.objective.potentials import Features
from nfist_jax.objective.process import Process
from nfist_jax.objective.task_side import Agents, joining, running_costs, terminal_costs, total
from nfist_jax.problems.task import Task


class Law(NamedTuple):
    """Balanced `draws` of the population at one time, and a `crowd` of fewer that has their mean and spread."""

    draws: Agents
    crowd: Agents

    @property
    def mean(self) -> Point:
        return self.draws.points.mean(axis=0)


def _standing_for(draws: Agents, count: int, key: PRNGKeyArray) -> Agents:
    """At most so many of them, with the mean and the spread of all."""

    def like(values: Array) -> Array:
        some = values[rows] - values[rows].mean(axis=0)
        return values.mean(axis=0) + some * values.std(axis=0) / (some.std(axis=0) + 1e-30)

    if count >= len(draws.points):
        return draws
    rows = ((jnp.arange(count) + jax.random.uniform(key, (count,))) * (len(draws.points) / count)).astype(int)
    return jax.tree.map(like, draws)


def law_of(draws: Agents, crowd: int, key: PRNGKeyArray) -> Law:
    return Law(_standing_for(draws, 4 * FEW_DRAWS, key), _standing_for(draws, crowd, key))


@compiled
def laws_at(process: Process, key: PRNGKeyArray, phases: Times) -> Law:
    def at(phase: Scalar, key: PRNGKeyArray) -> Law:
        points, _ = process.flow.particles(process.initial, key, FEW_DRAWS, phase)
        return law_of(process.agents_at(points, phase), CROWD, key)

    return jax.lax.map(lambda row: at(*row), (phases, jax.random.split(key, len(phases))))


def _joined(crowd: Agents, mean: Point, agent: Agents) -> tuple[Agents, Point]:
    together = jax.tree.map(lambda all_, one: jnp.concatenate([all_, one[None]]), crowd, agent)
    return together, mean + (agent.points - mean) / len(together.points)


def _with_own_density(task: Task, cost: Callable[[Agents], Scalar], agent: Agents) -> Scalar:
    """A planner also counts the density that an agent adds."""
    if task.is_selfish:
        return cost(agent)
    logs = agent.log_density
    return jnp.add(*jax.jvp(lambda logs: cost(agent._replace(log_density=logs)), (logs,), (jnp.ones_like(logs),)))


def variation(task: Task, t: Scalar | None, crowd: Agents, mean: Point) -> Callable[[Agents], Scalar]:
    """The cost that one more agent heeds, up to a constant, at the time `t` or else at the horizon."""
    is_coupled, count = task.is_coupled("terminal" if t is None else None), len(crowd.points)

    def heeded(agent: Agents) -> Scalar:
        cost = total(joining(task, t, crowd if is_coupled else None, mean)(agent))
        if is_coupled and not task.is_selfish:
            twice = total(joining(task, t, *_joined(crowd, mean, agent))(agent))
            cost -= (count + 2) / count * (twice / 2 - cost)
        if t is None and task.kl_weight is not None:
            cost += task.kl_weight * (agent.log_density - task.target.log_density_at(agent.points[None])[0])
        return cost

    return lambda agent: _with_own_density(task, heeded, agent)


def constant_term(task: Task, t: Scalar | None, law: Law) -> Scalar:
    """What the population's cost has beyond the mean of its first variation."""
    whole = total(terminal_costs(task, law.draws) if t is None else running_costs(task, t, law.draws))
    if t is None and task.kl_weight is not None:
        whole += task.kl_weight * jnp.mean(law.draws.log_density - task.target.log_density_at(law.draws.points))
    return whole - jnp.mean(jax.vmap(variation(task, t, law.crowd, law.mean))(law.draws))


def _some(draws: Agents, features: Features, count: int) -> tuple[Agents, Features, Float[Array, " n"]]:
    """With their shares of the law. They are picked by leverage, or a regression on them would not know the tails."""
    odds = jnp.sum(features**2, axis=1) + 1
    rows = jnp.searchsorted(jnp.cumsum(odds), (jnp.arange(count) + 0.5) / count * odds.sum())
    some, features, odds = jax.tree.map(lambda leaf: leaf[rows], (draws, features, odds))
    return some, features, 1 / odds / jnp.sum(1 / odds)


def _regression(features: Features, shares: Float[Array, " n"]) -> Float[Array, "f n"]:
    weighed = (centred := features - shares @ features).T * shares[None]
    return linalg.inverse(weighed @ centred + 1e-4 * jnp.eye(features.shape[1])) @ weighed


@compiled
def response(task: Task, t: Scalar | None, draws: Agents, features: Features, key: PRNGKeyArray) -> Float[Array, "f f"]:
    """How the first variation, as a sum of the `features` of the `draws`, changes with the mean of each.

    One part is between pairs of agents, and the other is through the density at an agent's own place. On the way, the
    last features are of the drift, which that density does not read.
    """
    (few, *at_few), (many, at_many, shares) = (_some(draws, features, count) for count in (FEW_DRAWS, FITTED_POINTS))
    law, of_places = law_of(draws, CROWD, key), features.shape[1] - (t is not None) * draws.points.shape[1]
    by_few, by_many = _regression(*at_few), _regression(at_many * (jnp.arange(features.shape[1]) < of_places), shares)

    def felt(agents: Agents, crowd: Agents = law.crowd, mean: Point = law.mean) -> Array:
        return jax.vmap(variation(task, t, crowd, mean))(agents)

    def beside(other: Agents) -> Array:
        def for_each_share(other: Agents) -> Array:
            """As the other's share goes to zero, from its joining once and twice."""
            once = _joined(law.crowd, law.mean, other)
            twice = _joined(*once, other)
            return (2 * (CROWD + 1) ** 2 * felt(few, *once) - (CROWD + 2) ** 2 / 2 * felt(few, *twice)) / CROWD

        return _with_own_density(task, for_each_share, other)

    logs = many.log_density
    crowding = jax.jvp(lambda logs: felt(many._replace(log_density=logs)), (logs,), (jnp.ones_like(logs),))[1]
    between = by_few @ jax.lax.map(beside, few).T @ by_few.T
    return between + (by_many * (crowding / shares)[None]) @ by_many.T
