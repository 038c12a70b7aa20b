"""The Gaussian measure, with mean m and covariance C = L L^T in d dimensions.

log p(x) = -|L^-1 (x - m)|^2 / 2 - log det L - d log(2 pi) / 2
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points
from nfist_jax.base.inputs import as_array, reshaped
from nfist_jax.base.record import Rule, finite
from nfist_jax.measures.base import Measure, covariance_rule, require_std_or_cov, std_rule


class Gaussian(Measure):
    """A normal law. Give exactly one of `std` and `cov`.

    Args:
        mean: `(d,)`, or one number.
        std: One number, or one for each axis.
        cov: `(d, d)`.

    Examples:
        >>> nf.Gaussian([0.0, 1.0], std=0.5).dim
        2
    """

    mean: Point
    std: Float[Array, "*d"] | None
    cov: Float[Array, "d d"] | None

    _position_field = "mean"

    def __init__(self, mean: Any, *, std: Any = None, cov: Any = None) -> None:
        require_std_or_cov(std, cov)
        mean = as_array(mean, "mean")
        if mean.ndim > 1 or mean.size == 0:
            raise ValueError(f"mean must be a number or have shape (d,), but has shape {mean.shape}")
        dim = mean.size
        if cov is None:
            std = as_array(std, "std")
            if std.shape not in ((), (dim,)):
                raise ValueError(f"std has shape {std.shape} but mean has shape {(dim,)}; give one std, or {dim}")
        else:
            cov = as_array(cov, "cov")
            is_one_variance = dim == 1 and cov.size == 1
            if cov.shape != (dim, dim) and not is_one_variance:
                raise ValueError(f"cov has shape {cov.shape} but mean has shape {(dim,)}; give shape {(dim, dim)}")
            cov = reshaped(cov, dim, dim)
        self._set(mean=reshaped(mean, dim), std=std, cov=cov)

    def rules(self) -> Iterator[Rule]:
        yield finite("mean", self.mean)
        yield std_rule(self.std) if self.cov is None else covariance_rule(self.cov)

    @property
    def dim(self) -> int:
        return self.mean.shape[-1]

    def axis_std(self) -> Float[Array, " axes"]:
        """Return the std of each axis, or a single entry if all axes share it."""
        return jnp.atleast_1d(self.std) if self.std is not None else jnp.sqrt(jnp.diagonal(self.covariance()))

    def covariance(self) -> Float[Array, "d d"]:
        return self.cov if self.cov is not None else jnp.eye(self.dim) * self.axis_std()[None] ** 2

    def whiten(self, x: Points) -> tuple[Points, Array]:
        """Return the points in standard coordinates, and the log-determinant of the map back from those."""
        if self.cov is None:
            std = self.axis_std()
            return (x - self.mean) / std, self.dim * jnp.mean(jnp.log(std))
        factor = linalg.cholesky(self.cov)
        whitener = linalg.inverse(factor)
        return (x - self.mean) @ whitener.T, jnp.sum(jnp.log(jnp.diagonal(factor)))

    def log_density_at(self, x: Points) -> Float[Array, " n"]:
        z, log_det = self.whiten(x)
        return -jnp.sum(z**2, axis=-1) / 2 - log_det - self.dim * jnp.log(2 * jnp.pi) / 2

    def from_normals(self, normals: Points, levels: Float[Array, " n"]) -> Points:
        if self.cov is None:
            return self.mean + normals * self.axis_std()
        return self.mean + normals @ linalg.cholesky(self.cov).T

    def moments(self) -> "Gaussian":
        return self

    def non_gaussianity(self) -> Array:
        return jnp.zeros(())

    def largest_correlation(self) -> Array:
        """Return the largest absolute correlation between two axes."""
        if self.cov is None:
            return jnp.zeros(())
        std = self.axis_std()
        return jnp.max(jnp.abs(self.cov / jnp.outer(std, std)) * (1 - jnp.eye(self.dim)))


def unchecked_gaussian(mean: Array, std: Array | None = None, cov: Array | None = None) -> Gaussian:
    """Make a Gaussian, or a batch of them, from arrays that are neither converted nor checked."""
    gaussian = object.__new__(Gaussian)
    vars(gaussian).update(mean=mean, std=std, cov=cov)
    return gaussian
