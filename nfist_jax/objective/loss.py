"""What descent on a flow minimises: the cost, with a penalty for a hard target that the flow can only approach.

    loss = the task's costs + penalty * energy_unit * (KL(p_T || target) + KL(target || p_T)),

where p_T is the final law. A soft target costs `kl_weight KL(p_T || target)` instead.
"""

from typing import Final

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
from nfist_jax.objective.estimate import SamplingRule, costs_on_sample, kl_to_target, sample_flow
from nfist_jax.objective.queries import TERMINAL_DRAW_FACTOR
from nfist_jax.objective.task_side import sum_costs
from nfist_jax.problems.task import Task

# The weight that the paper gives to the divergence from a hard target.
PAPER_KL_WEIGHT: Final = 100.0
# The penalty for a nat of divergence from a hard target, in units of `energy_unit`. With much less, the flow would
# miss the target to save cost. With much more, the divergence's gradient would drown the cost's.
TARGET_PENALTY = 3.0


def needs_penalty(task: Task, flow: Flow) -> bool:
    """Return whether the task has a hard target that the flow cannot reach by construction."""
    has_hard_target = task.target is not None and task.kl_weight is None
    has_gaussian_ends = isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian)
    return has_hard_target and not (flow.matches_gaussian_target and has_gaussian_ends)


def samples_both_laws(task: Task, flow: Flow) -> bool:
    """Return whether the loss compares the final law with the target by draws of both."""
    return needs_penalty(task, flow) or isinstance(task.target, Mixture)


def energy_unit(task: Task) -> Scalar:
    """Return the cost of moving the population by about its own spread, along one axis."""
    ends = [task.initial] if task.target is None else [task.initial, task.target]
    mean_variance = sum(jnp.mean(end.moments().axis_std() ** 2) for end in ends) / len(ends)
    return mean_variance / task.horizon + task.gamma


def _with_path_derivative(divergence: Scalar, points: Points, score_difference: Points) -> Scalar:
    """Give a KL divergence the path-derivative gradient, which is also known as "sticking the landing".

    That acts only through the points, and so has no noise once the two laws agree.
    """
    return stop_gradient(divergence) + jnp.mean(
        jnp.sum(stop_gradient(score_difference) * (points - stop_gradient(points)), axis=-1)
    )


def kl_divergences(task: Task, flow: Flow, key: PRNGKeyArray, count: int) -> tuple[Scalar, Scalar]:
    """Estimate `KL(p_T || target)` and `KL(target || p_T)` from `count` draws of each law.

    Their gradients are score-function estimates, with importance weights for draws from the even mixture of the two
    laws. With `r = log(p_T / target)`, and means over that mixture, they are

        E[ 2 sigmoid(r) r grad log p_T ]    and    E[ 2 tanh(r / 2) grad log p_T ].

    So every draw informs its mode's weight, whereas a path derivative learns of it only from the few draws that land
    between modes. Neither has any noise once the laws agree.
    """
    # The first key has served the cost sample.
    _, start_key, target_key = jax.random.split(key, 3)
    final_phase = jnp.ones(())
    final_points, _ = stop_gradient(flow).forward(balanced_draws(task.initial, start_key, count), final_phase)
    y = jnp.concatenate([final_points, balanced_draws(task.target, target_key, count)])
    x, log_det = flow.inverse(y, final_phase)
    log_density = task.initial.log_density_at(x) + log_det
    log_ratio = stop_gradient(log_density - task.target.log_density_at(y))
    mean_under_flow, mean_under_target = log_ratio.reshape(2, -1).mean(1)
    # This is zero, but has the gradient of the log-density.
    gradient_carrier = log_density - stop_gradient(log_density)
    reverse_kl = mean_under_flow + jnp.mean(2 * jax.nn.sigmoid(log_ratio) * log_ratio * gradient_carrier)
    forward_kl = -mean_under_target + jnp.mean(2 * jnp.tanh(log_ratio / 2) * gradient_carrier)
    return reverse_kl, forward_kl


@compiled
def _target_loss(
    task: Task, flow: Flow, end: TerminalSample, key: PRNGKeyArray, sampling: SamplingRule, penalty: Scalar | float
) -> Scalar:
    """Return a soft target's cost, or the penalty for missing a hard one that the flow cannot reach exactly."""
    if task.target is None:
        return jnp.zeros(())
    divergence = kl_to_target(task.target, end)
    draws = TERMINAL_DRAW_FACTOR * sampling.particles
    kl_weight = 0.0 if task.kl_weight is None else task.kl_weight
    if sampling.scheme == "differences" and needs_penalty(task, flow):
        return PAPER_KL_WEIGHT * divergence
    if sampling.scheme != "random":
        return kl_weight * divergence
    if needs_penalty(task, flow):
        return penalty * energy_unit(task) * sum(kl_divergences(task, flow, key, draws))
    if task.kl_weight is None:
        return jnp.zeros(())
    if samples_both_laws(task, flow):
        return kl_weight * kl_divergences(task, flow, key, draws)[0]
    assert end.particles is not None
    score_difference = end.particles.scores - task.target.score_at(end.points)
    return kl_weight * _with_path_derivative(divergence, end.points, score_difference)


def flow_loss(
    task: Task, flow: Flow, key: PRNGKeyArray, sampling: SamplingRule, penalty: Scalar | float
) -> tuple[Scalar, Scalar, TerminalSample]:
    """Return the two terms of the loss, which are the task's costs and the target's, and the draws of the final law."""
    timed_sample = sample_flow(task, flow, key, sampling)
    task_cost = sum_costs(numpy_if_eager(costs_on_sample(task._only("drift", "running", "terminal"), timed_sample)))
    end = timed_sample.sample.terminal
    return task_cost, _target_loss(task._only(), flow, end, key, sampling, penalty), end
