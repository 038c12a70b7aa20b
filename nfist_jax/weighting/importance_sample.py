"""The paths and their importance weights at the task's present parameters, with no derivative.

A path with the Girsanov log-weight l and the features F, which resampling multiplied by r, has the weight

    w = exp(l + F c) / r,

where c solves the Schrödinger system. At the temperature e, the optimal cost is the free energy, -e log mean w, plus
the part of the cost that all paths share.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.control_flow import fold_in, numpy_if_eager, while_loop, without_gradient
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import EFFECTIVE_FRACTION, LARGE_NATS, NEGLIGIBLE_NATS
from nfist_jax.objective.actions import PerPath
from nfist_jax.objective.features import standardised
from nfist_jax.objective.potentials import normalise_log_weights
from nfist_jax.objective.process import Process
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task
from nfist_jax.weighting.end_marginals import EndMarginals, draw_end_marginals
from nfist_jax.weighting.girsanov import GirsanovWeights, ProposedPaths, girsanov_weights
from nfist_jax.weighting.mean_field import mean_field_samples
from nfist_jax.weighting.moment_conditions import MomentConditions, moment_conditions
from nfist_jax.weighting.resampling import propose_paths
from nfist_jax.weighting.schrodinger import PRIOR_PATHS, SchrodingerFit, solve_schrodinger_system
from nfist_jax.weighting.time_grid import PathGrid, path_grid

# The fraction of a shift of the initial law that the ridge may keep the weights from following. Derivatives in that law
# are biased by about as much.
MOST_RIDGE_BIAS = 0.025


class WeightingInputs(NamedTuple):
    """All that the weights have a derivative in."""

    task: Task
    process: Process
    solids: KeepOut | None
    output_times: Times


class ImportanceSample(NamedTuple):
    """The proposed paths, with all that is needed to compute their weights again under a derivative."""

    grid: PathGrid
    ends: EndMarginals
    probe_key: PRNGKeyArray
    proposed: ProposedPaths
    log_multiplicities: PerPath
    girsanov: GirsanovWeights
    conditions: MomentConditions
    fit: SchrodingerFit
    effective_size: Scalar

    def weights_and_free_energy(self, girsanov: GirsanovWeights, coefficients: Array) -> tuple[PerPath, Scalar]:
        """Return the normalised weights and the free energy, for these log-weights and potentials."""
        logs = girsanov.logs - self.log_multiplicities
        weights, log_mean = normalise_log_weights(
            logs + self.conditions.features @ coefficients.astype(girsanov.logs.dtype)
        )
        return weights, girsanov.cost_offset - girsanov.temperature * log_mean

    def weights_and_cost(self) -> tuple[PerPath, Scalar]:
        """Return the normalised weights, and the optimal cost with the residuals' and the time steps' corrections."""
        girsanov = self.girsanov
        weights, cost = self.weights_and_free_energy(girsanov, self.fit.coefficients)
        return weights, cost + girsanov.temperature * self.fit.residual_cost + weights @ girsanov.discretisation_error

    def coefficient_change(self, residual_change: Array) -> Array:
        """Return the change in the potentials' coefficients that undoes a small change in the residuals.

        The ridge holds back a fraction of it. That is small, but the change grows as 1 / gamma, so at low noise what
        is held back would swamp a derivative. A second solve lets the ridge's centre follow, and squares the fraction.
        """
        change = -self.fit.sensitivity @ residual_change
        ridge = jnp.where(self.conditions.is_soft, 0, PRIOR_PATHS / len(self.log_multiplicities))
        return change + self.fit.sensitivity @ (ridge * change)

    def is_sound(self) -> Bool[Array, ""]:
        """Return whether the time steps resolve the cost, the fit has converged, and enough paths are effective."""
        weights, cost = self.weights_and_cost()
        error = weights @ self.girsanov.discretisation_error
        is_resolved = error < LARGE_NATS * self.girsanov.temperature
        has_converged = (self.fit.last_change < NEGLIGIBLE_NATS) & namespace(cost).isfinite(cost)
        return is_resolved & has_converged & (self.effective_size >= EFFECTIVE_FRACTION * len(weights))

    def can_follow_ends(self) -> Bool[Array, ""]:
        """Return whether the weights can follow a shift of the initial law along each axis.

        At low noise a path's start all but fixes its end, and the fit's ridge keeps the two from moving apart. The
        start's potential also grows as 1 / gamma, and neither the ridge nor rounding may lose a whole nat of it.
        """
        features, weights = self.conditions.end_draw_features[0], self.ends.weights[0]
        size = features.shape[-1]
        mean_shifts = (weights * features.T) @ standardised(self.ends.points[0])
        coefficient_shifts = self.fit.sensitivity[:size, :size] @ mean_shifts
        ridge = PRIOR_PATHS / len(weights)
        biases = ridge * (mean_shifts * coefficient_shifts).sum(axis=0)
        least_resolved = max(ridge, np.finfo(features.dtype).eps ** 0.5)
        unresolved_nats = least_resolved * (features @ self.fit.coefficients[:size]).std()
        return (biases.max() < MOST_RIDGE_BIAS) & (unresolved_nats < 1)


class _SamplingPasses(NamedTuple):
    """The state of the loop that decides on resampling. The next pass must reach `size_to_beat` to be the last."""

    count: Any
    needs_another: Any
    size_to_beat: Any
    sample: Any


@quickly_compiled
def _effective_size_by_ancestor(weights: PerPath, ancestors: Array) -> Scalar:
    """Return the effective sample size, in which the paths that descend from one start count as one."""
    return 1 / jnp.sum(jnp.bincount(ancestors, weights, length=len(weights)) ** 2)


def draw_importance_sample(
    inputs: WeightingInputs, key: PRNGKeyArray, count: int, *, is_mean_field: bool, may_resample: bool
) -> ImportanceSample:
    """Return `count` weighted paths. If too few are effective, resampling may be tried, and the better run is kept."""
    task, process, solids, output_times = without_gradient(inputs)
    grid, steps = numpy_if_eager(path_grid(output_times, task.horizon))
    ends = draw_end_marginals(task, process, solids, grid.phases, fold_in(key, 0), count)
    probe_key = fold_in(key, 1)
    mean_fields = mean_field_samples(process, fold_in(key, 2), grid.phases) if is_mean_field else None
    terminal_mean_field = None if ends.free is None else ends.free.mean_field
    xp = namespace(ends.points)

    def draw(resamples: Any) -> ImportanceSample:
        paths, log_multiplicities, ancestors = without_gradient(
            propose_paths(task, process, solids, ends.points[0], steps, fold_in(key, 3), resamples)
        )
        proposed = ProposedPaths(paths, mean_fields, terminal_mean_field, resamples)
        girsanov = girsanov_weights(task, solids, grid, output_times, proposed, probe_key)
        girsanov = numpy_if_eager(without_gradient(girsanov))
        conditions = moment_conditions(task, process, grid, ends, proposed, girsanov, fold_in(key, 4))
        fit = solve_schrodinger_system(girsanov.logs - log_multiplicities, girsanov.survivals, conditions)
        sample = ImportanceSample(
            grid, ends, probe_key, proposed, log_multiplicities, girsanov, conditions, fit, xp.zeros(())
        )
        weights, _ = sample.weights_and_cost()
        return sample._replace(effective_size=numpy_if_eager(_effective_size_by_ancestor(weights, ancestors)))

    def next_pass(passes: _SamplingPasses) -> _SamplingPasses:
        """Draw without resampling; then with it, if too few were effective; then without, if that was the better."""
        sample = draw(passes.count == 1)
        return _SamplingPasses(
            count=passes.count + 1,
            needs_another=(passes.count < 2) & (sample.effective_size < passes.size_to_beat),
            size_to_beat=sample.effective_size,
            sample=sample,
        )

    if not may_resample:
        return draw(np.False_)
    # Written as a loop, all the passes are compiled once under a trace.
    placeholder = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, np.False_)) if is_tracing() else None
    no_passes = _SamplingPasses(np.int32(0), np.True_, xp.asarray(EFFECTIVE_FRACTION * count), placeholder)
    return while_loop(lambda passes: passes.needs_another, next_pass, no_passes).sample
