"""A coupling flow's loss on fixed draws. Two flows see the same draws, so most of the noise cancels between them."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Scalar, as_float64, fixed_key
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.control_flow import fold_in, host_driven, map_rows
from nfist_jax.base.tuning import FEW_DRAWS
from nfist_jax.flow.base import Flow, TerminalSample
from nfist_jax.objective.estimate import SamplingRule, noiseless_sampling
from nfist_jax.objective.loss import TARGET_PENALTY, energy_unit, flow_loss
from nfist_jax.problems.task import Task


class LossReplicates(NamedTuple):
    """For each replicate: the loss, the divergence from the target, and the cost of moving the mean in a line."""

    losses: Any
    divergences: Any
    trip_costs: Any

    def is_better_than(self, old: "LossReplicates") -> bool:
        """Return whether the gain outweighs any rise in the loss's noise, which a rare and costly draw brings."""
        gains = old.losses - self.losses
        added_stderr = max(self.losses.std() - old.losses.std(), 0) / len(gains) ** 0.5
        return not np.isfinite(old.losses).all() or bool(gains.mean() > 3 * added_stderr)

    def change_from(self, old: "LossReplicates", unit: float) -> tuple[float, float]:
        """Return the loss's change beyond noise and rounding, and that noise, as fractions of the avoidable cost.

        The avoidable cost leaves out the trip of the mean, which every flow must pay.
        """
        gains = old.losses - self.losses
        avoidable = abs(old.losses.mean() - old.trip_costs.mean()) + 0.1 * unit
        noise = 2 * gains.std() / len(gains) ** 0.5
        rounding = 3e-7 * abs(old.losses.mean())
        return (abs(gains.mean()) - noise - rounding) / avoidable, noise / avoidable


@quickly_compiled
def _summarise(
    task: Task, task_cost: Scalar, target_cost: Scalar, terminal: TerminalSample
) -> tuple[LossReplicates, Scalar]:
    trip_cost = jnp.sum((terminal.points.mean(0) - task.initial.moments().mean) ** 2) / (2 * task.horizon)
    unit = energy_unit(task)
    return LossReplicates(task_cost + target_cost, target_cost / (2 * TARGET_PENALTY * unit), trip_cost), unit


@host_driven
def _replicates(task: Task, flow: Flow, sampling: SamplingRule) -> tuple[LossReplicates, Array]:
    def replicate(index: Array) -> tuple[LossReplicates, Scalar]:
        return _summarise(task._only(), *flow_loss(task, flow, fold_in(fixed_key(), index), sampling, TARGET_PENALTY))

    return map_rows(replicate, np.arange(1 if sampling.scheme == "exact" else FEW_DRAWS, dtype=np.int32))


def evaluate_loss(task: Task, flow: Flow, sampling: SamplingRule) -> tuple[LossReplicates, float]:
    """Return the flow's loss on the fixed draws, in float64, and the task's unit of cost."""
    replicates, units = _replicates(task, flow, sampling)
    return LossReplicates(*map(as_float64, replicates)), float(units[0])


def is_quadratic_along(task: Task, flow: Flow, expansion: Task | None = None) -> bool:
    """Return whether two different sets of points with the same mean and covariance give the flow the same cost.

    If descent used a quadratic `expansion` in place of the task, that gives the first of the two costs.
    """
    few_points = noiseless_sampling(task)
    if task.is_quadratic():
        return True
    many_points = few_points._replace(particles=2 * few_points.particles + 256)
    first, unit = evaluate_loss(expansion or task, flow, few_points)
    second, _ = evaluate_loss(task, flow, many_points)
    return math.isclose(first.losses[0], second.losses[0], rel_tol=2e-5, abs_tol=2e-5 * unit)
