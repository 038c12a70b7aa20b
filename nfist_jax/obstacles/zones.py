"""Gaussian zones: the ellipsoids within some standard deviations of each obstacle."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, Scalar, norm, unit


class Zones(NamedTuple):
    """Ellipsoids `centre + factor z` with `|z| < radius`."""

    centres: Float[Array, "k d"]
    factors: Float[Array, "k d d"]
    radius: Scalar

    def whitened(self, x: Points) -> Float[Array, "k n d"]:
        return (x[:, : self.centres.shape[1]] - self.centres[:, None]) @ linalg.inverse(self.factors).mT

    def contain(self, x: Points) -> Bool[Array, " n"]:
        return jnp.any(norm(self.whitened(x)) < self.radius, axis=0)

    def cut(self, x: Points, y: Points) -> Bool[Array, " n"]:
        """Whether each segment from `x` to `y` meets a zone."""
        start, step = self.whitened(x), self.whitened(y) - self.whitened(x)
        nearest = jnp.clip(-jnp.sum(start * step, axis=-1) / norm(step) ** 2, 0, 1)
        return jnp.any(norm(start + nearest[..., None] * step) < self.radius, axis=0)

    def room(self, x: Points) -> Float[Array, " n"]:
        """No more than the distance to the nearest zone."""
        thinnest = jnp.sqrt(linalg.eigh(stop_gradient(self.factors @ self.factors.mT))[0][:, :1])
        return jnp.where(self.radius > 0, jnp.min((norm(self.whitened(x)) - self.radius) * thinnest, axis=0), 1e30)

    def walls(self, x: Points) -> tuple[Float[Array, "k n"], Float[Array, "k n d"], Float[Array, "k n"]]:
        """The Mahalanobis distances, and the direction and size of their gradients."""
        z = self.whitened(x)
        gradients = unit(z) @ linalg.inverse(self.factors)
        return norm(z), unit(gradients), norm(gradients)
