"""Gaussian zones: the ellipsoids within some standard deviations of each obstacle.

For an obstacle with centre c and covariance L L^T, the zone is where the Mahalanobis distance is small:

    |L^-1 (x - c)| < radius.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, Scalar, safe_norm, unit_vectors


class Zones(NamedTuple):
    """The ellipsoids `centre + factor z` with `|z| < radius`. A radius of zero switches them off."""

    centres: Float[Array, "k d"]
    factors: Float[Array, "k d d"]
    radius: Scalar

    def whitened(self, x: Points) -> Float[Array, "k n d"]:
        return (x[:, : self.centres.shape[1]] - self.centres[:, None]) @ linalg.inverse(self.factors).mT

    def contains(self, x: Points) -> Bool[Array, " n"]:
        return jnp.any(safe_norm(self.whitened(x)) < self.radius, axis=0)

    def meets_segments(self, x: Points, y: Points) -> Bool[Array, " n"]:
        """Return whether each segment from `x` to `y` meets a zone."""
        start, step = self.whitened(x), self.whitened(y) - self.whitened(x)
        nearest = jnp.clip(-jnp.sum(start * step, axis=-1) / safe_norm(step) ** 2, 0, 1)
        return jnp.any(safe_norm(start + nearest[..., None] * step) < self.radius, axis=0)

    def room(self, x: Points) -> Float[Array, " n"]:
        """Return a lower bound on the distance to the nearest zone."""
        least_stds = jnp.sqrt(linalg.eigh(stop_gradient(self.factors @ self.factors.mT))[0][:, :1])
        return jnp.where(
            self.radius > 0, jnp.min((safe_norm(self.whitened(x)) - self.radius) * least_stds, axis=0), 1e30
        )

    def mahalanobis(self, x: Points) -> tuple[Float[Array, "k n"], Float[Array, "k n d"], Float[Array, "k n"]]:
        """Return the Mahalanobis distances, and the directions and the norms of their gradients."""
        z = self.whitened(x)
        gradients = unit_vectors(z) @ linalg.inverse(self.factors)
        return safe_norm(z), unit_vectors(gradients), safe_norm(gradients)
