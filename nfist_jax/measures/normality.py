"""Summarise weighted points by a Gaussian, and test that nothing was lost. The tests take NumPy's arrays too."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Points
from nfist_jax.base.linalg import namespace
from nfist_jax.measures.gaussian import Gaussian, unchecked

Shares = Float[Array, " n"]

# However many points prove it, a departure smaller than this is not worth leaving the operator for.
NEGLIGIBLE = 0.02


def effective_count(shares: Shares) -> Array:
    return 1 / (shares**2).sum()


def chi_square_bound(freedom: float, sigmas: float) -> float:
    """The chi-square quantile that is as rare as `sigmas` standard deviations (Wilson and Hilferty)."""
    spread = 2 / (9 * max(freedom, 1))
    return max(freedom, 1) * (1 - spread + sigmas * spread**0.5) ** 3


def axis_gaussian(points: Points, shares: Shares) -> Gaussian:
    """One std for all axes, unless Bartlett's test says that they differ."""
    count, dim = effective_count(shares), points.shape[1]
    mean = shares @ points
    mean = mean + shares @ (points - mean)  # A second pass, for points far from the origin.
    variances = shares @ (points - mean) ** 2 * count / jnp.maximum(count - 1, 1e-3)
    pooled = jnp.mean(variances)
    statistic = (count - 1) * jnp.sum(jnp.log(pooled / variances)) / (1 + 1 / (2 * count))
    chosen = jnp.where(statistic > chi_square_bound(dim - 1, 3.7), variances, pooled)
    # Pooling only removes noise. Each axis keeps its own derivative, as a Gaussian's std does.
    return unchecked(mean, std=jnp.sqrt(jax.lax.stop_gradient(chosen) + (variances - jax.lax.stop_gradient(variances))))


def _standardised(points: Points, shares: Shares) -> Points:
    centred = points - shares @ points
    return centred / (shares @ centred**2 + 1e-30) ** 0.5


def _departs(deviation: Array, variance: Array | float, count: Array) -> Bool[Array, ""]:
    xp = namespace(deviation)
    bound = (21 + 2 * xp.log(deviation.size)) * variance / count
    return xp.any(deviation**2 > xp.maximum(bound, NEGLIGIBLE**2))


def is_uncorrelated(points: Points, shares: Shares) -> Bool[Array, ""]:
    z, count = _standardised(points, shares), effective_count(shares)
    xp, dim = namespace(z), z.shape[1]
    correlation = xp.triu((z.T * shares) @ z, 1)
    together = (count - 1) * xp.sum(correlation**2) > chi_square_bound(dim * (dim - 1) / 2, 4.5)
    return ~(_departs(correlation, 1.0, count) | together & (xp.max(xp.abs(correlation)) > NEGLIGIBLE))


def is_bell_shaped(points: Points, shares: Shares) -> Bool[Array, ""]:
    """Whether uncorrelated points look normal along the axes, along diagonals, and in their distance from the mean."""
    z, count, dim = _standardised(points, shares), effective_count(shares), points.shape[1]
    xp, views = namespace(z), z
    if dim > 1:
        views = _standardised(xp.concatenate([z, z[:, 1:] + z[:, :-1], z[:, 1:] - z[:, :-1]], axis=1), shares)
    departs = xp.array(False)
    for frequency in (2.0, 3.5):
        # The characteristic function, whose variances allow for the fitted mean and std.
        decay = math.exp(-(frequency**2))
        even = shares @ xp.cos(frequency * views) - decay**0.5
        departs |= _departs(even, (1 + decay**2) / 2 - decay * (1 + frequency**4 / 2), count)
        departs |= _departs(shares @ xp.sin(frequency * views), (1 - decay**2) / 2 - decay * frequency**2, count)
    if dim > 1:
        spread = 2 / (9 * dim)
        special: Any = jax.scipy.special if xp is jnp else scipy.special
        level = special.ndtr((xp.cbrt(xp.mean(z**2, axis=1)) - 1 + spread) / spread**0.5)
        waves = xp.concatenate([wave(2 * xp.pi * level[:, None] * xp.array([1, 2])) for wave in (xp.cos, xp.sin)], 1)
        departs |= _departs(shares @ waves, 0.5, count)
    return ~departs


def is_axis_gaussian(points: Points, shares: Shares) -> Bool[Array, ""]:
    points, shares = jax.lax.stop_gradient((points, shares))
    return is_uncorrelated(points, shares) & is_bell_shaped(points, shares)
