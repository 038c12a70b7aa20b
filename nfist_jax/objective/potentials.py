"""Fitting the Schrödinger potentials a and b of the two ends, so that the paths' importance weights are most even.

The potentials are linear in some features. With `l = log_weights + a(start) + b(end)`, the fit minimises K(1), where

    K(s) = log mean exp(s (l - mean l))

is the cumulant generating function of l, which is convex in a and b. Where a few paths would hold all the weight, the
weights are tempered to a power s < 1, and K is extrapolated from there to second order:

    K(1) = K(s) + (1 - s) K'(s) + (1 - s)^2 K''(s) / 2.

That is exact for a Gaussian l.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.base.control_flow import scan
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import EFFECTIVE_FRACTION, FEW_ROUNDS
from nfist_jax.objective.actions import PerPath
from nfist_jax.objective.features import (
    FeatureMatrix,
)

# The steps of Newton's method. They are damped, and the tempering changes between them, so more are needed than
# quadratic convergence would take. Stopping early leaves the bound too high.
POTENTIAL_NEWTON_STEPS = 16
# The powers that the weights may be tempered to. They are close, so that the one chosen is near the highest possible,
# and reach low enough for log-weights that spread over a hundred nats.
TEMPERING_POWERS = 2 ** -np.arange(0, 8, 0.25)


class PotentialFit(NamedTuple):
    """The bound `K(1)`, the power that it was extrapolated from, each path's `l`, and the features' coefficients."""

    bound: Scalar
    power: Scalar
    log_weights: PerPath
    coefficients: Array


def centred_on_survivors(features: FeatureMatrix, survivals: PerPath) -> FeatureMatrix:
    """Subtract the features' means over the surviving paths.

    With any other means, a fit could gain without limit where no path survives.
    """
    return features - survivals @ features / (survivals.sum() + 1e-30)


def normalise_log_weights(log_weights: Array, masses: Any = 1.0) -> tuple[Array, Array]:
    """Return `masses * exp(log_weights)` normalised along the last axis, and the log of its mean before that."""
    xp = namespace(log_weights)
    log_weights = log_weights + xp.log(masses + 1e-30) - xp.where(masses > 0, 0, 1e30)
    largest = log_weights.max(axis=-1, keepdims=True)
    weights = xp.exp(xp.maximum(log_weights - largest, -60))
    return weights / weights.sum(axis=-1, keepdims=True), largest[..., 0] + xp.log(weights.mean(axis=-1))


def _extrapolated_bound(log_weights: PerPath, power: Scalar, survivals: Any = 1.0) -> Scalar:
    """Return `K(1)` from `K(power)`, whose derivatives are the mean and variance of `l` under the tempered weights."""
    deviations = log_weights - log_weights.mean()
    weights, tempered_bound = normalise_log_weights(power * deviations, survivals)
    mean = weights @ deviations
    return tempered_bound + (1 - power) * mean + (1 - power) ** 2 * weights @ (deviations - mean) ** 2 / 2


def _tempering_power(log_weights: PerPath, survivals: PerPath) -> Scalar:
    """Return the highest power that leaves an effective sample size of `EFFECTIVE_FRACTION` of the survivors."""
    powers = namespace(log_weights).asarray(TEMPERING_POWERS, log_weights.dtype)
    weights, _ = normalise_log_weights(powers[:, None] * log_weights, survivals)
    effective_sizes = 1 / (weights**2).sum(axis=1)
    is_allowed = effective_sizes >= EFFECTIVE_FRACTION * survivals.sum()
    return (is_allowed * powers).max(initial=TEMPERING_POWERS[-1])


def _huber_weights(values: PerPath) -> PerPath:
    """Return normalised weights that fall as `1 / |residual|` beyond twice the median absolute deviation."""
    xp = namespace(values)
    residuals = xp.abs(values - xp.median(values))
    return normalise_log_weights(-xp.log(xp.maximum(residuals, 2 * xp.median(residuals) + 1e-20)))[0]


def _mean_and_covariance(features: FeatureMatrix, weights: PerPath) -> tuple[Array, Array]:
    scaled = (features - weights @ features) * namespace(weights).sqrt(weights)[:, None]
    return weights @ features, scaled.T @ scaled


def fit_potentials(
    log_weights: PerPath,
    survivals: PerPath,
    features: FeatureMatrix,
    target_features: FeatureMatrix | None,
    softness: Any,
) -> PotentialFit:
    """Fit the potentials by robust least squares, and then by Newton's method with a line search.

    A path whose survival is 0 has no weight. The `features` are measured from the means that they are to have.
    A soft target has a `softness`, which is the temperature over its `kl_weight`, and `target_features`, which are the
    features with those of the start set to zero. Its potential `b` adds the `K(1)` of `-softness b`, over `softness`.
    """
    xp, feature_count = namespace(log_weights), features.shape[1]

    def improve(coefficients: Array, is_least_squares: Array) -> tuple[Array, None]:
        current = log_weights + features @ coefficients
        power = xp.where(is_least_squares, 1, _tempering_power(current, survivals))
        # The few paths that meet a stiff wall must not decide where Newton's method starts.
        robust_weights = _huber_weights(current)
        weights = xp.where(is_least_squares, robust_weights, normalise_log_weights(power * current, survivals)[0])
        gradient, hessian = _mean_and_covariance(features, weights)
        least_squares_gradient = (robust_weights * (current - robust_weights @ current)) @ features
        gradient = xp.where(is_least_squares, least_squares_gradient, gradient)
        if target_features is not None:
            target_weights, _ = normalise_log_weights(-power * softness * target_features @ coefficients)
            target_weights = xp.where(is_least_squares, robust_weights, target_weights)
            target_mean, target_covariance = _mean_and_covariance(target_features, target_weights)
            gradient += xp.where(is_least_squares, softness * target_covariance @ coefficients, -target_mean)
            hessian += softness * target_covariance
        step = linalg.inverse(hessian + 1e-4 * xp.eye(feature_count)) @ gradient / power

        # Where a feature's paths hold next to no weight, the bound is flat, and the step would overshoot every trial.
        largest_change = xp.max(xp.abs(features @ step) * (survivals > 0))
        step *= xp.where(is_least_squares, 1, xp.minimum(1, (xp.ptp(current) + 1) / (largest_change + 1e-30)))
        trials = coefficients - xp.array([1, 0.5, 0.15, 0.03, 0.003, 0])[:, None] * step
        target_terms: Array | int = 0
        if target_features is not None:
            target_terms = normalise_log_weights(-power * softness * trials @ target_features.T)[1] / softness
        bounds = normalise_log_weights(power * (log_weights + trials @ features.T), survivals)[1] + target_terms
        return trials[xp.where(is_least_squares, 0, xp.argmin(xp.nan_to_num(bounds, nan=np.inf)))], None

    schedule = np.arange(FEW_ROUNDS + POTENTIAL_NEWTON_STEPS) < FEW_ROUNDS
    coefficients, _ = scan(improve, xp.zeros(feature_count), schedule)
    fitted_log_weights = log_weights + features @ coefficients
    power = _tempering_power(fitted_log_weights, survivals)
    target_term: Scalar | int = 0
    if target_features is not None:
        target_term = _extrapolated_bound(-softness * target_features @ coefficients, power) / softness
    bound = _extrapolated_bound(fitted_log_weights, power, survivals) + target_term
    return PotentialFit(bound, power, fitted_log_weights, coefficients)
