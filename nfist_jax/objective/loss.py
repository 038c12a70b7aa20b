"""What descent minimises: the cost, with a penalty for a target that the flow cannot reach by construction."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import numpy_if_eager
from nfist_jax.flow.base import Flow, TerminalSample
from nfist_jax.measures import Gaussian, Mixture
from nfist_jax.measures.draws import balanced_draws
from nfist_jax.objective.estimate import Sampling, costs_of, divergence_from, survey_for
from nfist_jax.objective.queries import END_DRAWS
from nfist_jax.objective.task_side import total
from nfist_jax.problems.task import Task

PAPER_KL_WEIGHT = 100.0
# The price of a nat of divergence from a hard target, in units of `energy_unit`.
PENALTY = 3.0


def needs_penalty(task: Task, flow: Flow) -> bool:
    """Whether a hard target can only be approached."""
    gaussian = isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian)
    return task.target is not None and task.kl_weight is None and not (flow.matches_gaussian_target and gaussian)


def draws_divergences(task: Task, flow: Flow) -> bool:
    """Whether the loss compares the final law with the target by draws of both."""
    return needs_penalty(task, flow) or isinstance(task.target, Mixture)


def energy_unit(task: Task) -> Scalar:
    """The cost of moving the population by about its own spread, along one axis."""
    ends = [task.initial] if task.target is None else [task.initial, task.target]
    return sum(jnp.mean(end.moments().axis_std() ** 2) for end in ends) / len(ends) / task.horizon + task.gamma


def _steered(value: Scalar, points: Points, mismatch: Points) -> Scalar:
    """A KL divergence whose gradient acts only through the points, and so has no noise once the laws agree."""
    return stop_gradient(value) + jnp.mean(jnp.sum(stop_gradient(mismatch) * (points - stop_gradient(points)), axis=-1))


def divergences(task: Task, flow: Flow, key: PRNGKeyArray, count: int) -> tuple[Scalar, Scalar]:
    """`KL(p_T || target)` and `KL(target || p_T)`, from `count` draws of each law.

    Their gradients act through the density at fixed points, weighted for draws from the even mix of both laws. So
    each draw tells of its mode's weight, where a path gradient hears only from the few that land between modes. They
    have no noise once the laws agree.
    """
    # The first has served the survey.
    _, start_key, target_key = jax.random.split(key, 3)
    one = jnp.ones(())
    reached, _ = stop_gradient(flow).forward(balanced_draws(task.initial, start_key, count), one)
    y = jnp.concatenate([reached, balanced_draws(task.target, target_key, count)])
    x, log_det = flow.inverse(y, one)
    log_density = task.initial.log_density_at(x) + log_det
    log_ratio = stop_gradient(log_density - task.target.log_density_at(y))
    ours, theirs = log_ratio.reshape(2, -1).mean(1)
    change = log_density - stop_gradient(log_density)
    return (
        ours + jnp.mean(2 * jax.nn.sigmoid(log_ratio) * log_ratio * change),
        -theirs + jnp.mean(2 * jnp.tanh(log_ratio / 2) * change),
    )


@compiled
def target_loss(
    task: Task, flow: Flow, end: TerminalSample, key: PRNGKeyArray, sampling: Sampling, penalty: Scalar | float
) -> Scalar:
    """A soft target's cost, or `penalty` times the divergence from a hard one that the flow cannot reach exactly."""
    if task.target is None:
        return jnp.zeros(())
    divergence, draws = divergence_from(task.target, end), END_DRAWS * sampling.particles
    weight = 0.0 if task.kl_weight is None else task.kl_weight
    if sampling.scheme != "random":
        is_papers = sampling.scheme == "differences" and needs_penalty(task, flow)
        return (PAPER_KL_WEIGHT if is_papers else weight) * divergence
    if needs_penalty(task, flow):
        return penalty * energy_unit(task) * sum(divergences(task, flow, key, draws))
    if task.kl_weight is None:
        return jnp.zeros(())
    if draws_divergences(task, flow):
        return weight * divergences(task, flow, key, draws)[0]
    assert end.particles is not None
    return weight * _steered(divergence, end.points, end.particles.scores - task.target.score_at(end.points))


def loss(
    task: Task, flow: Flow, key: PRNGKeyArray, sampling: Sampling, penalty: Scalar | float
) -> tuple[Scalar, Scalar, TerminalSample]:
    """The two parts of what descent minimises: the task's own costs, and its target's. Then the draws at the end."""
    found = survey_for(task, flow, key, sampling)
    own = total(numpy_if_eager(costs_of(task._only("drift", "running", "terminal"), found)))
    end = found.survey.terminal
    return own, target_loss(task._only(), flow, end, key, sampling, penalty), end
