"""Summarise weighted points by a Gaussian, and test that nothing was lost. The tests take NumPy's arrays too.

Normality is tested by the empirical characteristic function. For standardised points z_i of weight w_i, and a few
frequencies f, the deviation

    sum_i w_i exp(i f z_i) - exp(-f^2 / 2)

must be within its sampling noise, for the effective sample size 1 / sum_i w_i^2.
"""

import math

import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Points
from nfist_jax.base.linalg import namespace
from nfist_jax.measures.gaussian import Gaussian, unchecked_gaussian

PointWeights = Float[Array, " n"]

# A smaller correlation, or deviation of the characteristic function, is not worth leaving the operator for, however
# many points prove it. Without this floor, any large real cloud would fail.
NEGLIGIBLE_DEPARTURE = 0.02


def effective_sample_size(weights: PointWeights) -> Array:
    """Return Kish's effective sample size, for weights that sum to one."""
    return 1 / (weights**2).sum()


def chi_square_bound(degrees: float, sigmas: float) -> float:
    """Return the chi-square quantile that is as rare as `sigmas` standard deviations (Wilson and Hilferty)."""
    variance = 2 / (9 * max(degrees, 1))
    return max(degrees, 1) * (1 - variance + sigmas * variance**0.5) ** 3


def diagonal_gaussian(points: Points, weights: PointWeights) -> Gaussian:
    """Fit a Gaussian with independent axes. They share one std, unless Bartlett's test says that they differ."""
    count, dim = effective_sample_size(weights), points.shape[1]
    mean = weights @ points
    mean = mean + weights @ (points - mean)  # A second pass, for points far from the origin.
    variances = weights @ (points - mean) ** 2 * count / jnp.maximum(count - 1, 1e-3)
    pooled = jnp.mean(variances)
    statistic = (count - 1) * jnp.sum(jnp.log(pooled / variances)) / (1 + 1 / (2 * count))
    chosen = jnp.where(statistic > chi_square_bound(dim - 1, 3.7), variances, pooled)
    # Pooling only removes noise. Each axis keeps its own derivative, as a Gaussian's std does.
    variances = jax.lax.stop_gradient(chosen) + (variances - jax.lax.stop_gradient(variances))
    return unchecked_gaussian(mean, std=jnp.sqrt(variances))


def _standardised(points: Points, weights: PointWeights) -> Points:
    centred = points - weights @ points
    return centred / (weights @ centred**2 + 1e-30) ** 0.5


def _is_significant(deviation: Array, variance: Array | float, count: Array) -> Bool[Array, ""]:
    """Return whether any deviation, a mean of `count` terms of this variance, is neither noise nor negligible."""
    xp = namespace(deviation)
    bound = (21 + 2 * xp.log(deviation.size)) * variance / count
    return xp.any(deviation**2 > xp.maximum(bound, NEGLIGIBLE_DEPARTURE**2))


def is_uncorrelated(points: Points, weights: PointWeights) -> Bool[Array, ""]:
    """Return whether the correlations are consistent with zero, each by itself and all together."""
    z, count = _standardised(points, weights), effective_sample_size(weights)
    xp, dim = namespace(z), z.shape[1]
    correlation = xp.triu((z.T * weights) @ z, 1)
    is_jointly_significant = (count - 1) * xp.sum(correlation**2) > chi_square_bound(dim * (dim - 1) / 2, 4.5)
    is_singly_significant = _is_significant(correlation, 1.0, count)
    is_large = xp.max(xp.abs(correlation)) > NEGLIGIBLE_DEPARTURE
    return ~(is_singly_significant | (is_jointly_significant & is_large))


def looks_normal(points: Points, weights: PointWeights) -> Bool[Array, ""]:
    """Return whether uncorrelated points look normal along the axes, along diagonals, and in their radii."""
    z = _standardised(points, weights)
    count = effective_sample_size(weights)
    xp, dim = namespace(z), points.shape[1]
    projections = z
    if dim > 1:
        projections = _standardised(xp.concatenate([z, z[:, 1:] + z[:, :-1], z[:, 1:] - z[:, :-1]], axis=1), weights)
    departs = xp.array(False)
    for frequency in (2.0, 3.5):
        # The variances of the characteristic function's two parts allow for the fitted mean and std.
        decay = math.exp(-(frequency**2))
        real_part = weights @ xp.cos(frequency * projections) - decay**0.5
        departs |= _is_significant(real_part, (1 + decay**2) / 2 - decay * (1 + frequency**4 / 2), count)
        imaginary_part = weights @ xp.sin(frequency * projections)
        departs |= _is_significant(imaginary_part, (1 - decay**2) / 2 - decay * frequency**2, count)
    if dim > 1:
        # By Wilson and Hilferty these quantiles of the radii are uniform, so their Fourier coefficients vanish.
        variance = 2 / (9 * dim)
        special = jax.scipy.special if xp is jnp else scipy.special
        quantiles = special.ndtr((xp.cbrt(xp.mean(z**2, axis=1)) - 1 + variance) / variance**0.5)
        waves = [wave(2 * xp.pi * quantiles[:, None] * xp.array([1, 2])) for wave in (xp.cos, xp.sin)]
        departs |= _is_significant(weights @ xp.concatenate(waves, 1), 0.5, count)
    return ~departs


def is_diagonal_gaussian(points: Points, weights: PointWeights) -> Bool[Array, ""]:
    points, weights = jax.lax.stop_gradient((points, weights))
    return is_uncorrelated(points, weights) & looks_normal(points, weights)
