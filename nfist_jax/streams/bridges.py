"""Gaussians that move: the closed-form Schrödinger bridge between two.

A law is cut into `b` independent parts of `r` axes each. So one part of `d` axes is a full covariance, and `d` parts of
one axis are a diagonal one. The bridges work on NumPy's arrays as well as JAX's, for float64 without compilation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import ROUNDING


class Normals(NamedTuple):
    """Means `(..., b, r)` and covariances `(..., b, r, r)`."""

    means: Any
    covs: Any


class Moving(NamedTuple):
    """Gaussians at one time. Each moves its points at `velocity - flux @ score`, so `cov' = flux + flux.T`."""

    means: Float[Array, "k b r"]
    covs: Float[Array, "k b r r"]
    velocities: Float[Array, "k b r"]
    fluxes: Float[Array, "k b r r"]


class Transition(NamedTuple):
    """A point `x` moves by a Gaussian step with the mean `shifts + gains @ (x - means)` and the covariance `covs`."""

    means: Float[Array, "k b r"]
    shifts: Float[Array, "k b r"]
    gains: Float[Array, "k b r r"]
    covs: Float[Array, "k b r r"]


class Bridges(NamedTuple):
    """Brownian bridges between Gaussian ends whose cross-covariance is `cross`."""

    start: Normals
    end: Normals
    cross: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """The streams, the independent parts, and each part's axes."""
        return self.start.means.shape[-3:]

    def _link(self, noise: Any) -> Any:
        return self.cross + noise * namespace(self.cross).eye(self.cross.shape[-1])

    def covariance(self, t: Any, rest: Any, noise: Any) -> Any:
        """`rest` is `1 - t`, given apart since float32 is too coarse near 1. `noise` is gamma times the duration."""
        link = self._link(noise)
        return rest**2 * self.start.covs + t**2 * self.end.covs + t * rest * (link + link.mT)

    def cross_covariance(self, early: Scalar, late: Scalar, noise: Scalar) -> Any:
        """Between a point's places at an earlier and a later time."""
        (_, first), (_, last), eye = self.start, self.end, jnp.eye(self.cross.shape[-1])
        with_ends = (1 - late) * ((1 - early) * first + early * self.cross.mT) + late * (
            (1 - early) * self.cross + early * last
        )
        return with_ends + 2 * noise * early * (1 - late) * eye

    def at(self, t: Scalar, rest: Scalar, noise: Scalar) -> Moving:
        (first, early), (last, late), link = self.start, self.end, self._link(noise)
        fluxes = rest * (link.mT - early) + t * (late - link)
        return Moving(rest * first + t * last, self.covariance(t, rest, noise), last - first, fluxes)

    def transition(self, before: Scalar, after: Scalar, noise: Scalar) -> "Transition":
        """Where a point goes from one time to a later one. It heads for its own end, as a Brownian bridge does."""
        now, eye = self.at(before, 1 - before, noise), jnp.eye(self.cross.shape[-1])
        with_end = (1 - before) * self.cross.mT + before * self.end.covs
        aim = linalg.matmul(with_end, linalg.definite_inverse(now.covs)[0])
        doubt = self.end.covs - linalg.matmul(aim, with_end.mT)
        share = (after - before) / jnp.maximum(1 - before, 1e-30)
        covs = share**2 * (doubt + doubt.mT) / 2 + 2 * noise * share * (1 - after) * eye
        # Without noise the step is certain, and rounding must not leave its variance below zero.
        covs += ROUNDING * share**2 * self.end.covs * eye + 1e-30 * eye
        return Transition(now.means, (after - before) * now.velocities, share * (aim - eye), covs)

    def costs(self, noise: Any) -> Any:
        """The control's cost over a horizon of 1."""
        xp, (first, early), (last, late) = namespace(self.cross), self.start, self.end
        reshaping = xp.trace(early + late - 2 * self.cross, axis1=-2, axis2=-1)
        mixing = first.shape[-1] + linalg.log_det(self.cross) - linalg.log_det(early)
        return xp.sum((xp.sum((last - first) ** 2, axis=-1) + reshaping) / 2 - noise * mixing, axis=-1)


def contraction(overlap: Any, noise: Any) -> Any:
    """The optimal correlation between the whitened ends. The SVD keeps axes of very unlike units."""
    if isinstance(overlap, np.ndarray):
        left, sizes, right = np.linalg.svd(overlap)
        return left * (sizes / (np.hypot(sizes, noise) + noise))[..., None, :] @ right
    floor = noise * jnp.eye(overlap.shape[-1])
    return linalg.inverse(linalg.symmetric_root(overlap @ overlap.mT + noise * floor) + floor) @ overlap


def optimal_bridges(start: Normals, end: Normals, noise: Any) -> Bridges:
    early, late = linalg.cholesky(start.covs), linalg.cholesky(end.covs)
    return Bridges(start, end, early @ contraction(early.mT @ late, noise) @ late.mT)


def softened(start: Normals, target: Normals, noise: Any, weight: Any) -> tuple[Normals, Any]:
    """The end that minimises the bridge's cost plus `weight` times its divergence from `target`; and the latter."""
    xp, precision = namespace(start.covs), linalg.inverse(target.covs)
    eye = xp.eye(precision.shape[-1])
    # In coordinates that this factor whitens, the optimality condition is a quadratic in one matrix.
    back = linalg.inverse(linalg.cholesky(eye + weight * precision))
    early = back @ start.covs @ back.mT
    shifted = early + 2 * noise * eye
    root = linalg.symmetric_root(shifted @ shifted + 4 * weight * early)
    cov = back.mT @ (root + shifted + 2 * weight * eye) @ back / 2
    miss = (back.mT @ back @ (start.means - target.means)[..., None])[..., 0]
    distance = xp.sum(precision * (cov + miss[..., None] * miss[..., None, :]), axis=(-2, -1)) - len(eye)
    divergence = xp.sum(distance + linalg.log_det(target.covs) - linalg.log_det(cov), axis=-1) / 2
    return Normals(target.means + miss, (cov + cov.mT) / 2), divergence
