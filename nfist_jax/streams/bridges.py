"""The closed-form Schrödinger bridge between two Gaussians, for dX = u dt + sqrt(2 noise) dW over a horizon of 1.

A Brownian bridge between ends N(m0, S0) and N(m1, S1), whose cross-covariance is C, has at the phase t

    mean = (1 - t) m0 + t m1,    covariance = (1 - t)^2 S0 + t^2 S1 + t (1 - t) (C + C^T + 2 noise I).

The optimal C is that of entropic optimal transport. With Cholesky factors S = L L^T, and with A = L0^T L1,

    C = L0 R L1^T,    R = (sqrt(A A^T + noise^2 I) + noise I)^-1 A,
    control cost = (|m1 - m0|^2 + tr(S0 + S1 - 2 C)) / 2 - noise (r + log det C - log det S0),

on r axes. The bridges work on NumPy's arrays as well as JAX's, for float64 without compilation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import ROUNDING


class Gaussians(NamedTuple):
    """A batch of Gaussians, with means `(..., b, r)` and covariances `(..., b, r, r)`."""

    means: Any
    covs: Any


class MovingGaussians(NamedTuple):
    """Gaussians at one time. Each moves its points at `velocity - flux @ score`, so `cov' = flux + flux.T`."""

    means: Float[Array, "k b r"]
    covs: Float[Array, "k b r r"]
    velocities: Float[Array, "k b r"]
    fluxes: Float[Array, "k b r r"]


class GaussianTransition(NamedTuple):
    """A point `x` moves by a Gaussian step with the mean `shifts + gains @ (x - means)` and the covariance `covs`."""

    means: Float[Array, "k b r"]
    shifts: Float[Array, "k b r"]
    gains: Float[Array, "k b r r"]
    covs: Float[Array, "k b r r"]


class Bridges(NamedTuple):
    """Brownian bridges between Gaussian ends whose cross-covariance is `cross`.

    In its methods, `noise` is gamma times the leg's duration. `remaining` is `1 - t`, which is given separately because
    float32 is too coarse near 1.
    """

    start: Gaussians
    end: Gaussians
    cross: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of streams, of independent groups of axes, and of axes in each group."""
        return self.start.means.shape[-3:]

    def _cross_plus_noise(self, noise: Any) -> Any:
        return self.cross + noise * namespace(self.cross).eye(self.cross.shape[-1])

    def covariance(self, t: Any, remaining: Any, noise: Any) -> Any:
        """Return the covariance at the phase `t`."""
        cross = self._cross_plus_noise(noise)
        return remaining**2 * self.start.covs + t**2 * self.end.covs + t * remaining * (cross + cross.mT)

    def cross_covariance(self, early: Scalar, late: Scalar, noise: Scalar) -> Any:
        """Return the covariance between a path's positions at an earlier and a later phase."""
        eye = jnp.eye(self.cross.shape[-1])
        through_start = (1 - late) * ((1 - early) * self.start.covs + early * self.cross.mT)
        through_end = late * ((1 - early) * self.cross + early * self.end.covs)
        return through_start + through_end + 2 * noise * early * (1 - late) * eye

    def at(self, t: Scalar, remaining: Scalar, noise: Scalar) -> MovingGaussians:
        """Return the Gaussians at the phase `t`, with their motion."""
        start, end = self.start, self.end
        cross = self._cross_plus_noise(noise)
        fluxes = remaining * (cross.mT - start.covs) + t * (end.covs - cross)
        means = remaining * start.means + t * end.means
        return MovingGaussians(means, self.covariance(t, remaining, noise), end.means - start.means, fluxes)

    def transition(self, before: Scalar, after: Scalar, noise: Scalar) -> GaussianTransition:
        """Return the exact step from one phase to a later one, in which each point heads for its own random end."""
        current = self.at(before, 1 - before, noise)
        eye = jnp.eye(self.cross.shape[-1])
        cross_with_end = (1 - before) * self.cross.mT + before * self.end.covs
        regression = linalg.matmul(cross_with_end, linalg.definite_inverse(current.covs)[0])
        conditional_covs = self.end.covs - linalg.matmul(regression, cross_with_end.mT)
        fraction = (after - before) / jnp.maximum(1 - before, 1e-30)
        covs = fraction**2 * (conditional_covs + conditional_covs.mT) / 2 + 2 * noise * fraction * (1 - after) * eye
        # Without noise the step is certain, and rounding must not leave its variance below zero.
        covs += ROUNDING * fraction**2 * self.end.covs * eye + 1e-30 * eye
        shifts = (after - before) * current.velocities
        return GaussianTransition(current.means, shifts, fraction * (regression - eye), covs)

    def costs(self, noise: Any) -> Any:
        """Return each stream's control cost over a horizon of 1."""
        xp = namespace(self.cross)
        start, end = self.start, self.end
        shape_cost = xp.trace(start.covs + end.covs - 2 * self.cross, axis1=-2, axis2=-1)
        entropy_term = start.means.shape[-1] + linalg.log_det(self.cross) - linalg.log_det(start.covs)
        squared_distance = xp.sum((end.means - start.means) ** 2, axis=-1)
        return xp.sum((squared_distance + shape_cost) / 2 - noise * entropy_term, axis=-1)


def optimal_correlation(overlap: Any, noise: Any) -> Any:
    """Return `R`, the optimal correlation between the whitened ends, from the `overlap` of their factors, `A`."""
    if isinstance(overlap, np.ndarray):
        # The SVD stays accurate when the axes have very different units.
        left, singular_values, right = np.linalg.svd(overlap)
        return left * (singular_values / (np.hypot(singular_values, noise) + noise))[..., None, :] @ right
    noise_matrix = noise * jnp.eye(overlap.shape[-1])
    root = linalg.symmetric_root(overlap @ overlap.mT + noise * noise_matrix)
    return linalg.inverse(root + noise_matrix) @ overlap


def optimal_bridges(start: Gaussians, end: Gaussians, noise: Any) -> Bridges:
    """Return the Schrödinger bridges from `start` to `end`."""
    start_factors, end_factors = linalg.cholesky(start.covs), linalg.cholesky(end.covs)
    return Bridges(
        start, end, start_factors @ optimal_correlation(start_factors.mT @ end_factors, noise) @ end_factors.mT
    )


def optimal_soft_end(start: Gaussians, target: Gaussians, noise: Any, weight: Any) -> tuple[Gaussians, Any]:
    """Return the end that minimises the bridge's cost plus `weight * KL(end | target)`, and that divergence."""
    xp = namespace(start.covs)
    precision = linalg.inverse(target.covs)
    eye = xp.eye(precision.shape[-1])
    # In the coordinates that this matrix maps to, the optimality condition is a quadratic in one matrix.
    whitening = linalg.inverse(linalg.cholesky(eye + weight * precision))
    start_covs = whitening @ start.covs @ whitening.mT
    diffused_covs = start_covs + 2 * noise * eye
    root = linalg.symmetric_root(diffused_covs @ diffused_covs + 4 * weight * start_covs)
    covs = whitening.mT @ (root + diffused_covs + 2 * weight * eye) @ whitening / 2
    offsets = (whitening.mT @ whitening @ (start.means - target.means)[..., None])[..., 0]

    trace_term = xp.sum(precision * (covs + offsets[..., None] * offsets[..., None, :]), axis=(-2, -1)) - len(eye)
    divergence = xp.sum(trace_term + linalg.log_det(target.covs) - linalg.log_det(covs), axis=-1) / 2
    return Gaussians(target.means + offsets, (covs + covs.mT) / 2), divergence
