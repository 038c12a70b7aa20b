"""The mean-field cost F(p), expanded to second order about the flow's law q:

    F(p) = constant + int F'(x) p(dx) + (1 / 2) int int F''(x, y) (p - q)(dx) (p - q)(dy).

The first variation F' is a path's cost, and the second, F'', says how that cost responds to the population. Both are
found by letting an agent join a small crowd. The agent's own weight in the crowd biases them, so it joins once and
twice, and Richardson extrapolation takes that weight to zero.

Throughout, a time `t` of `None` stands for the terminal cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Scalar, Times
from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import CROWD, DRAWS, FEW_DRAWS, FITTED_POINTS
from nfist_jax.objective.features import FeatureMatrix
from nfist_jax.objective.process import Process
from nfist_jax.objective.task_side import Agents, marginal_cost_of, running_costs, sum_costs, terminal_costs
from nfist_jax.problems.task import Task


class MeanFieldSample(NamedTuple):
    """Balanced `draws` of the population at one time, and a smaller `crowd` that has their mean and std."""

    draws: Agents
    crowd: Agents

    @property
    def mean(self) -> Point:
        return self.draws.points.mean(axis=0)

    def with_drifts_times(self, factor: Scalar) -> "MeanFieldSample":
        return MeanFieldSample(*(agents._replace(drifts=factor * agents.drifts) for agents in self))


def _moment_matched_subsample(draws: Agents, count: int, key: PRNGKeyArray) -> Agents:
    """Return a stratified subsample of at most `count` draws, shifted and scaled to the mean and std of all."""
    if count >= len(draws.points):
        return draws
    rows = ((jnp.arange(count) + jax.random.uniform(key, (count,))) * (len(draws.points) / count)).astype(int)

    def match_moments(values: Array) -> Array:
        deviations = values[rows] - values[rows].mean(axis=0)
        return values.mean(axis=0) + deviations * values.std(axis=0) / (deviations.std(axis=0) + 1e-30)

    return jax.tree.map(match_moments, draws)


def mean_field_sample(draws: Agents, crowd_size: int, key: PRNGKeyArray) -> MeanFieldSample:
    return MeanFieldSample(
        _moment_matched_subsample(draws, DRAWS, key), _moment_matched_subsample(draws, crowd_size, key)
    )


@compiled
def mean_field_samples(process: Process, key: PRNGKeyArray, phases: Times) -> MeanFieldSample:
    """Return a sample of the flow's law at each of the phases."""

    def sample_at(phase: Scalar, key: PRNGKeyArray) -> MeanFieldSample:
        points, _ = process.flow.particles(process.initial, key, FEW_DRAWS, phase)
        return mean_field_sample(process.agents_at(points, phase), CROWD, key)

    return jax.lax.map(lambda row: sample_at(*row), (phases, jax.random.split(key, len(phases))))


def _add_to_crowd(crowd: Agents, mean: Point, agent: Agents) -> tuple[Agents, Point]:
    """Return the crowd and the population's mean, after the agent has joined."""
    together = jax.tree.map(lambda others, one: jnp.concatenate([others, one[None]]), crowd, agent)
    return together, mean + (agent.points - mean) / len(together.points)


def _with_density_term(task: Task, cost: Callable[[Agents], Scalar], agent: Agents) -> Scalar:
    """Return `cost(agent)`. A planner adds its derivative in the log-density, for the density that the agent adds."""
    if task.is_selfish:
        return cost(agent)
    logs = agent.log_density
    value, derivative = jax.jvp(lambda logs: cost(agent._replace(log_density=logs)), (logs,), (jnp.ones_like(logs),))
    return jnp.add(value, derivative)


def debiased_variation(task: Task, t: Scalar | None, crowd: Agents, mean: Point) -> Callable[[Agents], Scalar]:
    """Return `F'` as a function of one agent, up to a constant. In a game it is that agent's own cost."""
    is_coupled = task.is_coupled("terminal" if t is None else None)
    count = len(crowd.points)

    def agent_cost(agent: Agents) -> Scalar:
        cost = sum_costs(marginal_cost_of(task, t, crowd if is_coupled else None, mean)(agent))
        if is_coupled and not task.is_selfish:
            cost_of_two = sum_costs(marginal_cost_of(task, t, *_add_to_crowd(crowd, mean, agent))(agent))
            cost -= (count + 2) / count * (cost_of_two / 2 - cost)
        if t is None and task.kl_weight is not None:
            cost += task.kl_weight * (agent.log_density - task.target.log_density_at(agent.points[None])[0])
        return cost

    return lambda agent: _with_density_term(task, agent_cost, agent)


def constant_term(task: Task, t: Scalar | None, mean_field: MeanFieldSample) -> Scalar:
    """Return the expansion's constant: the population's cost, less the mean of its first variation."""
    draws = mean_field.draws
    cost = sum_costs(terminal_costs(task, draws) if t is None else running_costs(task, t, draws))
    if t is None and task.kl_weight is not None:
        cost += task.kl_weight * jnp.mean(draws.log_density - task.target.log_density_at(draws.points))
    return cost - jnp.mean(jax.vmap(debiased_variation(task, t, mean_field.crowd, mean_field.mean))(draws))


def _leverage_sample(
    draws: Agents, features: FeatureMatrix, count: int
) -> tuple[Agents, FeatureMatrix, Float[Array, " n"]]:
    """Return `count` of the draws, with their features and importance weights.

    They are picked by leverage, since otherwise a regression on them would not know the tails.
    """
    leverages = jnp.sum(features**2, axis=1) + 1
    rows = jnp.searchsorted(jnp.cumsum(leverages), (jnp.arange(count) + 0.5) / count * leverages.sum())
    draws, features, leverages = jax.tree.map(lambda leaf: leaf[rows], (draws, features, leverages))
    return draws, features, 1 / leverages / jnp.sum(1 / leverages)


def _regression_matrix(features: FeatureMatrix, weights: Float[Array, " n"]) -> Float[Array, "f n"]:
    """Return the matrix that takes values at the rows to their coefficients in a weighted ridge regression."""
    deviations = features - weights @ features
    weighted = deviations.T * weights[None]
    return linalg.inverse(weighted @ deviations + 1e-4 * jnp.eye(features.shape[1])) @ weighted


@compiled
def second_variation(
    task: Task, t: Scalar | None, draws: Agents, features: FeatureMatrix, key: PRNGKeyArray
) -> Float[Array, "f f"]:
    """Return `F''` in the `features` of the `draws`: how the coefficients of `F'` change with each feature's mean.

    One part is between pairs of agents, and takes few draws since its work is quadratic. The other is local, through
    the density at an agent's own position. For a running cost the last features are the drift, on which that density
    does not depend.
    """
    few, few_features, few_weights = _leverage_sample(draws, features, FEW_DRAWS)
    many, many_features, many_weights = _leverage_sample(draws, features, FITTED_POINTS)
    mean_field = mean_field_sample(draws, CROWD, key)
    drift_feature_count = 0 if t is None else draws.points.shape[1]
    pair_regression = _regression_matrix(few_features, few_weights)
    is_of_position = jnp.arange(features.shape[1]) < features.shape[1] - drift_feature_count
    local_regression = _regression_matrix(many_features * is_of_position, many_weights)

    def variations(agents: Agents, crowd: Agents = mean_field.crowd, mean: Point = mean_field.mean) -> Array:
        return jax.vmap(debiased_variation(task, t, crowd, mean))(agents)

    def change_per_weight(other: Agents) -> Array:
        """Return how `F'` at the few draws changes with the weight of `other`, near zero and up to a constant."""
        once = _add_to_crowd(mean_field.crowd, mean_field.mean, other)
        twice = _add_to_crowd(*once, other)
        return (2 * (CROWD + 1) ** 2 * variations(few, *once) - (CROWD + 2) ** 2 / 2 * variations(few, *twice)) / CROWD

    logs = many.log_density
    _, congestion = jax.jvp(lambda logs: variations(many._replace(log_density=logs)), (logs,), (jnp.ones_like(logs),))
    pair_changes = jax.lax.map(lambda other: _with_density_term(task, change_per_weight, other), few)
    pair_part = pair_regression @ pair_changes.T @ pair_regression.T
    local_part = (local_regression * (congestion / many_weights)[None]) @ local_regression.T
    return pair_part + local_part
