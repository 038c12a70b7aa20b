"""Fitting a smooth field, whose bump width and ridge are chosen by leaving snapshots out.

Near a fit, the residuals of leg l are linear in the field's weights w, as J_l w - b_l. So a fit to some of the legs is
a ridge regression,

    w = inverse(sum_l J_l^T J_l + ridge I) sum_l J_l^T b_l,

and one eigendecomposition gives it for every ridge. To leave a snapshot out, its two legs are replaced by a *double
leg* that passes over it. The fit is then judged by its misfit on those two legs.
"""

from collections.abc import Sequence

import jax
import numpy as np

from nfist_jax.base.arrays import as_float64, on_device
from nfist_jax.base.tuning import NEGLIGIBLE_NATS
from nfist_jax.learning.field_basis import BUMP_WIDTHS, refit_at_width
from nfist_jax.learning.least_squares import FitCallback, FitState, levenberg_marquardt, linearise_fit
from nfist_jax.learning.leg_data import LegData
from nfist_jax.learning.priors import MOST_PRIOR_UPDATES, GaussianPrior
from nfist_jax.problems.smooth_drift import SmoothField

# The ridges that are tried, two to a decade. The largest leaves almost no field, and the smallest almost no prior.
CANDIDATE_RIDGES = np.geomspace(1e6, 1e-3, 19)
# The ridge for two snapshots, of which none can be left out. It gives each weight a std of about 0.3, where 1 moves a
# point by the data's std within the leg. A much larger one could not join the snapshots.
TWO_SNAPSHOT_RIDGE = 10.0
# This many inner snapshots are left out in turn, beside the last. Each costs a double leg at every width, and a single
# one would give a noisy choice.
MOST_HELD_OUT_SNAPSHOTS = 3
# A choice is final if it was made at a misfit below this many nats. Much farther off, the residuals are not linear.
LINEAR_MISFIT = 1.0
# A ridge is preferred to one that is ten times smaller while it misses by at most this fraction more. That breaks near
# ties towards the smoother field, and much more would override the data.
RIDGE_PREFERENCE = 0.03
# A ridge may add at most this many nats to the misfit of all the legs, or half the misfit while that is large. Among
# few snapshots no field predicts well, and without this bound the zero field could win.
MOST_MISFIT_FROM_RIDGE = 0.5


def _field_at_width(state: FitState, relative_width: float) -> SmoothField:
    """Return about the same field as the state's among the data, from bumps of another width."""
    basis = jax.tree.map(as_float64, state.legs[0].task.params.basis)
    points = np.vstack([as_float64(leg.starts)[0, :128] for leg in state.legs])
    return refit_at_width(basis, state.unknowns[:-1], points, relative_width)


def _misfits_by_ridge(state: FitState, held_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the held-out misfits `(snapshots, ridges)`, and the misfits `(ridges,)` with nothing left out, in nats.

    The state's last legs are the double legs over the `held_out` snapshots. The last snapshot is left out too, as a
    test of forecasting.
    """
    leg_count = len(state.legs) - len(held_out)
    designs = state.half_jacobians.mean(axis=1)[..., :-1]
    targets = designs @ state.unknowns[:-1] - state.prediction.residuals
    grams = designs.mT @ designs
    right_sides = np.einsum("lfp,lf->lp", designs, targets)
    effective_sizes = as_float64([leg.effective_size for leg in state.legs])

    def misfits(test_legs: list[int], training_legs: list[int]) -> np.ndarray:
        eigenvalues, eigenvectors = np.linalg.eigh(grams[training_legs].sum(axis=0))
        projected = eigenvectors.T @ right_sides[training_legs].sum(axis=0)
        weights = eigenvectors @ (projected[:, None] / (eigenvalues.clip(0)[:, None] + CANDIDATE_RIDGES))
        squares = np.sum((designs[test_legs] @ weights - targets[test_legs, :, None]) ** 2, axis=1)
        return np.mean(squares / effective_sizes[test_legs, None], axis=0) / 2

    legs = list(range(leg_count))
    held_out_misfits = []
    for double_leg, snapshot in enumerate(held_out, start=leg_count):
        adjacent_legs = legs[snapshot - 1 : snapshot + 1]
        other_legs = [*legs[: snapshot - 1], *legs[snapshot + 1 :], double_leg]
        held_out_misfits.append(misfits(adjacent_legs, other_legs))
    held_out_misfits.append(misfits(legs[-1:], legs[:-1]))
    return np.array(held_out_misfits), misfits(legs, legs)


def _choose_width_and_ridge(
    state: FitState, double_legs: Sequence[LegData], prior: GaussianPrior
) -> tuple[FitState, GaussianPrior]:
    """Return the state at the width, and the prior with the ridge, that best predict the snapshots left out."""
    evenly_spaced = (np.arange(MOST_HELD_OUT_SNAPSHOTS) + 0.5) * len(double_legs) // MOST_HELD_OUT_SNAPSHOTS
    chosen = np.unique(evenly_spaced).astype(int)
    held_out = 1 + chosen
    legs = [*state.legs, *(double_legs[index] for index in chosen)]
    allowed_rise = max(MOST_MISFIT_FROM_RIDGE, state.prediction.misfit.mean() / 2)

    trials, scores = [], []
    for relative_width in BUMP_WIDTHS:
        field = _field_at_width(state, relative_width)
        unknowns = np.r_[field.weights.ravel(), state.unknowns[-1]]
        field = on_device(field)
        trial = linearise_fit([leg._replace(task=leg.task._replace(params=field)) for leg in legs], unknowns, prior)
        legs = list(trial.legs)  # The next width starts from the step counts that this one needed.
        held_out_misfits, training_misfits = _misfits_by_ridge(trial, held_out)
        mean_log_misfits = np.log(NEGLIGIBLE_NATS + held_out_misfits).mean(axis=0)
        score = mean_log_misfits - RIDGE_PREFERENCE * np.log10(CANDIDATE_RIDGES)
        trials.append(trial)
        scores.append(np.where(training_misfits < training_misfits.min() + allowed_rise, score, np.inf))
    best_width, best_ridge = np.unravel_index(np.argmin(scores), np.shape(scores))
    return trials[best_width].first_legs(len(state.legs)), prior._replace(ridges=CANDIDATE_RIDGES[best_ridge])


def _mean_misfit(state: FitState) -> float:
    return state.prediction.misfit.clip(0).mean()


def minimise_with_cross_validation(
    state: FitState, double_legs: Sequence[LegData], prior: GaussianPrior, callback: FitCallback
) -> tuple[FitState, GaussianPrior]:
    """Alternate between choosing the width and the ridge, and minimising, as long as that halves a large misfit.

    `double_legs` go from each snapshot to the next but one. Without any, nothing can be left out.
    """
    if not double_legs:
        prior = prior._replace(ridges=TWO_SNAPSHOT_RIDGE)
        return levenberg_marquardt(state, prior, callback), prior
    is_zero_field = not state.unknowns[:-1].any()
    if is_zero_field:
        # The first choice needs a gamma that covers the snapshots' moves.
        state = levenberg_marquardt(state, prior._replace(ridges=CANDIDATE_RIDGES[0]), callback)
    for _ in range(MOST_PRIOR_UPDATES):
        misfit_before = _mean_misfit(state)
        state, prior = _choose_width_and_ridge(state, double_legs, prior)
        state = levenberg_marquardt(state, prior, callback)
        if misfit_before < LINEAR_MISFIT or _mean_misfit(state) > misfit_before / 2:
            break
    return state, prior
