"""The Schrödinger system on a sample of paths, solved for the potentials' coefficients by Newton's method.

With the paths' features F and log-weights l, the coefficients c give weights w in proportion to exp(l + F c), and the
residuals m = w F. The equations of `moment_conditions.py`, with a ridge at the given ends, are

    R (c - c_0) + A m = 0,    whose Jacobian in c is    J = R + A Cov_w(F).

For a feature of a given end, A is the identity, R is a small ridge, and c_0 comes from a robust fit. For any other, A
is the mean field's response, R is 1, and c_0 is 0.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.base.control_flow import scan
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import FEW_ROUNDS
from nfist_jax.objective.actions import PerPath
from nfist_jax.objective.potentials import centred_on_survivors, fit_potentials, normalise_log_weights
from nfist_jax.weighting.moment_conditions import MomentConditions

# The ridge counts as this many more paths that agree with the robust fit, so that a few outliers cannot move it. A much
# stronger one would keep the weights from meeting the ends.
PRIOR_PATHS = 16


class SchrodingerFit(NamedTuple):
    """The solution of the Schrödinger system.

    Attributes:
        coefficients: The potentials' coefficients `c`.
        sensitivity: `J^-1 A`. By the implicit function theorem, a change `dm` moves `c` by `-sensitivity @ dm`.
        last_change: The std of the change in the log-weights that the last full Newton step would make.
        residual_cost: What the remaining residuals add to the optimal cost, in nats.
    """

    coefficients: Array
    sensitivity: Array
    last_change: Scalar
    residual_cost: Scalar


def solve_schrodinger_system(logs: PerPath, survivals: PerPath, conditions: MomentConditions) -> SchrodingerFit:
    """Return the fit for paths with the log-weights `logs`. It starts from potentials that keep both ends' laws."""
    features, end_draw_features, response, is_soft = conditions
    xp, dtype = namespace(logs), features.dtype
    end_feature_count = 2 * end_draw_features.shape[-1]
    survivals = survivals.astype(dtype)
    step_sizes = xp.array([1, 0.5, 0.2, 0.05, 0.01, 0.001], dtype)
    logs = xp.where(survivals > 0, logs, logs.max())

    both_ends = centred_on_survivors(features[:, :end_feature_count], survivals)
    robust = fit_potentials(logs, survivals, both_ends, None, None).coefficients
    start = xp.pad(robust, (0, features.shape[1] - end_feature_count))
    coupling = response + xp.diag(1.0 - is_soft)
    ridge = xp.where(is_soft, 1, PRIOR_PATHS / len(logs))
    prior = xp.where(is_soft, 0, start)

    def newton_step(fit: SchrodingerFit, _: Any) -> tuple[SchrodingerFit, None]:
        current_logs = logs + features @ fit.coefficients.astype(dtype)
        weights = normalise_log_weights(current_logs, survivals)[0].astype(dtype)
        residuals = weights @ features
        offset = fit.coefficients - prior
        deviations = (features - residuals) * xp.sqrt(weights)[:, None]
        covariance = deviations.T @ deviations
        inverse_jacobian = linalg.inverse(coupling @ covariance + xp.diag(ridge))
        direction = inverse_jacobian @ (ridge * offset + coupling @ residuals)

        # The line search minimises the dual objective, with the mean field fixed where the full step would take it.
        predicted_residuals = residuals - covariance @ direction
        log_change = features @ direction.astype(dtype)
        trials = offset - step_sizes[:, None] * direction
        penalties = xp.where(is_soft, -predicted_residuals * trials, ridge * trials**2 / 2).sum(axis=1)
        objectives = normalise_log_weights(current_logs - step_sizes[:, None] * log_change, survivals)[1] + penalties
        # Rounding must not choose a short step over an equally good long one.
        offset = trials[xp.nan_to_num(objectives - 1e-4 * step_sizes, nan=np.inf).argmin()]

        residual_cost = offset @ xp.where(is_soft, predicted_residuals / 2, -ridge * offset)
        return SchrodingerFit(
            coefficients=prior + offset,
            sensitivity=inverse_jacobian @ coupling,
            last_change=xp.sqrt(xp.abs(direction @ covariance @ direction)),
            residual_cost=residual_cost,
        ), None

    initial_fit = SchrodingerFit(start, coupling, xp.zeros(()), xp.zeros(()))
    return scan(newton_step, initial_fit, np.arange(FEW_ROUNDS))[0]
