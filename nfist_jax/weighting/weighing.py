"""The paths and their weights at the task's present numbers, with no derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.control_flow import fold_in, numpy_if_eager, while_loop, without_gradient
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import EFFECTIVE_FRACTION
from nfist_jax.objective.actions import Each
from nfist_jax.objective.potentials import standardised, tilted
from nfist_jax.objective.process import Process
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task
from nfist_jax.weighting.balance import PRIOR_PATHS, Balance, balanced
from nfist_jax.weighting.conditions import Conditions, conditions_for
from nfist_jax.weighting.ends import Ends, ends_of
from nfist_jax.weighting.log_weights import LogWeights, Sample, log_weights
from nfist_jax.weighting.mean_field import laws_at
from nfist_jax.weighting.proposal import proposal_of
from nfist_jax.weighting.timetable import Timetable, timetable_for

# The most that the fit's last step may change the log-weights, and the most that the time steps may, in nats.
MOST_UNREST, MOST_ERROR = 0.05, 0.3
# The share of a move of the start that the fit may fail to follow.
MOST_LAG = 0.025


class Setting(NamedTuple):
    """All that the weights have a derivative in. `asked` are the times at which the paths are shown."""

    task: Task
    process: Process
    solids: KeepOut | None
    asked: Times


class Weighing(NamedTuple):
    """`favours` are the logs of how much resampling has multiplied each path."""

    table: Timetable
    ends: Ends
    key: PRNGKeyArray
    sample: Sample
    favours: Each
    found: LogWeights
    conditions: Conditions
    balance: Balance
    effective: Scalar

    def tilt(self, found: LogWeights, coefficients: Array) -> tuple[Each, Scalar]:
        """The weights, and the log of their mean before they were scaled, as a cost."""
        weights, spread = tilted(
            found.logs - self.favours + self.conditions.features @ coefficients.astype(found.logs.dtype)
        )
        return weights, found.constant - found.temperature * spread

    def outcome(self) -> tuple[Each, Scalar]:
        """The weights, and the least cost. The steps' error is added back to that."""
        weights, cost = self.tilt(self.found, self.balance.coefficients)
        return weights, cost + self.found.temperature * self.balance.slack + weights @ self.found.error

    def is_sound(self) -> Bool[Array, ""]:
        """Whether the fit has settled on enough of the paths, and the steps resolve the cost."""
        (weights, cost), found = self.outcome(), self.found
        is_resolved = weights @ found.error < MOST_ERROR * found.temperature
        is_settled = (self.balance.unrest < MOST_UNREST) & namespace(cost).isfinite(cost)
        return is_resolved & is_settled & (self.effective >= EFFECTIVE_FRACTION * len(weights))

    def can_follow_ends(self) -> Bool[Array, ""]:
        """At low noise a path's start all but fixes its end, and the fit's prior keeps the two from moving apart."""
        drawn, masses = self.conditions.drawn[0], self.ends.masses[0]
        moves, size = (masses * drawn.T) @ standardised(self.ends.points[0]), drawn.shape[-1]
        lags = PRIOR_PATHS / len(masses) * (moves * (self.balance.gain[:size, :size] @ moves)).sum(axis=0)
        return lags.max() < MOST_LAG


@quickly_compiled
def _effective(weights: Each, families: Array) -> Float[Array, ""]:
    """Paths that resampling made from one count as one."""
    return 1 / jnp.sum(jnp.bincount(families, weights, length=len(weights)) ** 2)


def weighing_of(
    setting: Setting, key: PRNGKeyArray, count: int, *, is_mean_field: bool, may_resample: bool
) -> Weighing:
    task, process, solids, asked = without_gradient(setting)
    table, steps = numpy_if_eager(timetable_for(asked, task.horizon))
    ends, probing = ends_of(task, process, solids, table.phases, fold_in(key, 0), count), fold_in(key, 1)
    laws = laws_at(process, fold_in(key, 2), table.phases) if is_mean_field else None
    xp = namespace(ends.points)

    def drawn(resamples: Any) -> Weighing:
        proposal = without_gradient(
            proposal_of(task, process, solids, ends.points[0], steps, fold_in(key, 3), resamples)
        )
        sample = Sample(proposal.paths, laws, ends.free and ends.free.law, resamples)
        found = numpy_if_eager(without_gradient(log_weights(task, solids, table, asked, sample, probing)))
        conditions = conditions_for(task, process, table, ends, sample, found, fold_in(key, 4))
        balance = balanced(found.logs - proposal.favours, conditions)
        weighing = Weighing(table, ends, probing, sample, proposal.favours, found, conditions, balance, xp.zeros(()))
        return weighing._replace(effective=numpy_if_eager(_effective(weighing.outcome()[0], proposal.families)))

    def again(state: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Weighing]:
        """Plainly; resampled, if too few were effective; and plainly once more, if that was the better."""
        passes, _, before, _ = state
        weighing = drawn(passes == 1)
        return passes + 1, (passes < 2) & (weighing.effective < before), weighing.effective, weighing

    if not may_resample:
        return drawn(np.False_)
    # As a loop, a trace compiles all the passes once.
    blank: Any = jax.tree.map(jnp.zeros_like, jax.eval_shape(drawn, np.False_)) if is_tracing() else None
    return while_loop(
        lambda state: state[1], again, (np.int32(0), np.True_, xp.asarray(EFFECTIVE_FRACTION * count), blank)
    )[-1]
