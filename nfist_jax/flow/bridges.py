"""Gaussians that move: the closed-form bridge between two, and the bends that descent adds to it.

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


class Bridges(NamedTuple):
    """Brownian bridges between Gaussian ends whose cross-covariance is `cross`."""

    start: Normals
    end: Normals
    cross: Any

    def at(self, t: Scalar, rest: Scalar, noise: Scalar) -> Moving:
        """`rest` is `1 - t`, given apart since float32 is too coarse near 1. `noise` is gamma times the duration."""
        (first, early), (last, late) = self.start, self.end
        link = self.cross + noise * jnp.eye(self.cross.shape[-1])
        return Moving(
            rest * first + t * last,
            rest**2 * early + t**2 * late + t * rest * (link + link.mT),
            last - first,
            rest * (link.mT - early) + t * (late - link),
        )

    def prices(self, noise: Any) -> Any:
        """The control's cost over a horizon of 1."""
        xp, (first, early), (last, late) = namespace(self.cross), self.start, self.end
        reshaping = xp.trace(early + late - 2 * self.cross, axis1=-2, axis2=-1)
        mixing = first.shape[-1] + linalg.log_det(self.cross) - linalg.log_det(early)
        return xp.sum((xp.sum((last - first) ** 2, axis=-1) + reshaping) / 2 - noise * mixing, axis=-1)


def _contraction(overlap: Any, noise: Any) -> Any:
    """The optimal correlation between the whitened ends. The SVD keeps axes of very unlike units."""
    if isinstance(overlap, np.ndarray):
        left, sizes, right = np.linalg.svd(overlap)
        return left * (sizes / (np.hypot(sizes, noise) + noise))[..., None, :] @ right
    floor = noise * jnp.eye(overlap.shape[-1])
    return linalg.inverse(linalg.symmetric_root(overlap @ overlap.mT + noise * floor) + floor) @ overlap


def optimal_bridges(start: Normals, end: Normals, noise: Any) -> Bridges:
    early, late = linalg.cholesky(start.covs), linalg.cholesky(end.covs)
    return Bridges(start, end, early @ _contraction(early.mT @ late, noise) @ late.mT)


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


class Bends(NamedTuple):
    """Spline coefficients. `shifts` move a mean, `shapes` reshape a covariance, and `turns` swirl within it."""

    shifts: Float[Array, "k b r terms"]
    shapes: Float[Array, "k b r r terms"]
    turns: Float[Array, "k b r r terms"]


def bent(plain: Moving, bends: Bends, basis: Float[Array, " terms"], slopes: Float[Array, " terms"]) -> Moving:
    """Each Gaussian's points, mapped by a matrix that varies in time: a shear, and then a scale for each axis."""
    eye = jnp.eye(plain.means.shape[-1])
    shape, shape_rate = bends.shapes @ basis, bends.shapes @ slopes
    scale, growth = jnp.exp(jnp.sum(shape * eye, axis=-1))[..., None], jnp.sum(shape_rate * eye, axis=-1)[..., None]
    warp = scale * (eye + jnp.tril(shape, -1))
    warp_rate = growth * warp + scale * jnp.tril(shape_rate, -1)
    covs = linalg.product(linalg.product(warp, plain.covs), warp.mT)
    flux = linalg.product(linalg.product(warp_rate, plain.covs) + linalg.product(warp, plain.fluxes), warp.mT)
    stds = jnp.sqrt(jnp.sum(covs * eye, axis=-1))
    turn = jnp.tril(bends.turns @ basis, -1) * stds[..., None] * stds[..., None, :]
    return Moving(
        plain.means + bends.shifts @ basis, covs, plain.velocities + bends.shifts @ slopes, flux + turn - turn.mT
    )
