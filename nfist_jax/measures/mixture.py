"""Mixtures of Gaussians, with weights w_k, means m_k and covariances C_k.

p(x) = sum_k w_k N(x; m_k, C_k)
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, is_concrete, safe_log
from nfist_jax.base.inputs import as_array, as_rows
from nfist_jax.base.linalg import namespace
from nfist_jax.base.record import Rule, finite, non_negative
from nfist_jax.measures.base import Measure, covariance_rule, require_std_or_cov, std_rule, weight_rule
from nfist_jax.measures.gaussian import Gaussian, unchecked_gaussian


class Mixture(Measure):
    """A mixture of `k` Gaussians. Give exactly one of `std` and `cov`.

    Args:
        weights: `(k,)`. They are normalised.
        means: `(k, d)`, or `(k,)` in one dimension.
        std: One number, `(k,)` or `(k, d)`.
        cov: `(k, d, d)`.

    Examples:
        >>> nf.Mixture([1, 3], [-2.0, 2.0], std=0.5).weights.tolist()
        [0.25, 0.75]
    """

    # These are JAX's arrays in a task, and NumPy's in float64 while a first guess is made on the host.
    weights: Any
    means: Any
    std: Any
    cov: Any

    _position_field = "means"

    def __init__(self, weights: Any, means: Any, *, std: Any = None, cov: Any = None) -> None:
        require_std_or_cov(std, cov)
        weights, means = as_array(weights, "weights"), as_rows(means, "means")
        count, dim = means.shape
        if weights.shape != (count,):
            raise ValueError(f"weights has shape {weights.shape} but means has shape {means.shape}; give {count}")
        name, allowed = ("std", [(), (count,), (count, dim)]) if cov is None else ("cov", [(count, dim, dim)])
        spread = as_array(std if cov is None else cov, name)
        if spread.shape not in allowed:
            shapes = " or ".join(map(str, allowed))
            raise ValueError(f"{name} has shape {spread.shape} but means has shape {means.shape}; give {shapes}")
        self._set(weights=weights, means=means, **({"std": None, "cov": None} | {name: spread}))
        given = np.asarray(weights) if is_concrete(weights) else weights
        vars(self)["weights"] = as_array(given / given.sum(), "weights")

    def rules(self) -> Iterator[Rule]:
        yield non_negative("weights", self.weights)
        yield weight_rule(self.weights)
        yield finite("means", self.means)
        yield std_rule(self.std) if self.cov is None else covariance_rule(self.cov)

    @property
    def dim(self) -> int:
        return self.means.shape[-1]

    @property
    def overall_mean(self) -> Any:
        return self.normalised_weights() @ self.means

    @property
    def variances(self) -> Any:
        """The variance of each component along each axis, `(k, d)`."""
        if self.std is None:
            return namespace(self.means).diagonal(self.cov, axis1=1, axis2=2)
        return 0 * self.means + (self.std[:, None] if self.std.ndim == 1 else self.std) ** 2

    @property
    def covs(self) -> Any:
        """The covariance of each component, `(k, d, d)`."""
        return self.variances[..., None] * namespace(self.means).eye(self.dim) if self.cov is None else self.cov

    def reference_point(self) -> Point:
        return self.means[self.weights.argmax()]

    def normalised_weights(self) -> Any:
        # They are normalised again, so that gradients and updates of the leaves keep the total at one.
        return self.weights / self.weights.sum()

    def components(self) -> Gaussian:
        """Return the components as one batch of Gaussians."""
        std = self.std
        if std is not None and std.ndim == 0:
            std = jnp.full(len(self.means), std)
        return unchecked_gaussian(self.means, std, self.cov)

    def joint_log_density(self, x: Points) -> Float[Array, "k n"]:
        """Return `log(w_k N(x; m_k, C_k))` for each component and point."""
        log_densities = jax.vmap(lambda component: component.log_density_at(x))(self.components())
        return log_densities + safe_log(self.normalised_weights())[:, None]

    def log_density_at(self, x: Points) -> Float[Array, " n"]:
        return jax.nn.logsumexp(self.joint_log_density(x), axis=0)

    def from_normals(self, normals: Points, levels: Float[Array, " n"]) -> Points:
        edges = jnp.cumsum(self.weights)
        chosen = jnp.sum(edges[:-1, None] <= levels * edges[-1] * (1 - 1e-6), axis=0)
        draws = jax.vmap(lambda component: component.from_normals(normals, levels))(self.components())
        return draws[chosen, jnp.arange(len(normals))]

    def moments(self) -> Gaussian:
        weights = self.normalised_weights()
        offsets = self.means - self.overall_mean
        return unchecked_gaussian(
            self.overall_mean, cov=jnp.tensordot(weights, self.covs, 1) + (offsets.T * weights) @ offsets
        )

    def non_gaussianity(self) -> Array:
        return (jnp.sum(self.weights > 0) > 1).astype(float)

    def without_empty_components(self) -> "Mixture":
        """Drop the components of weight zero. The weights must be concrete."""
        kept = np.flatnonzero(np.asarray(self.weights) > 0)
        return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[kept]) if leaf.ndim else leaf, self)


def unchecked_mixture(weights: Any, means: Any, covs: Any) -> Mixture:
    """Make a mixture from NumPy's arrays or JAX's, as they are. `covs` are `(k, d, d)`, or their diagonals `(k, d)`."""
    std, cov = (None, covs) if covs.ndim == 3 else (covs**0.5, None)
    mixture = object.__new__(Mixture)
    vars(mixture).update(weights=weights, means=means, std=std, cov=cov)
    return mixture


def as_mixture(measure: Measure) -> Mixture:
    """Return a mixture as it is, and any other measure as one Gaussian component with its moments."""
    if isinstance(measure, Mixture):
        return measure
    batch = jax.tree.map(lambda leaf: leaf[None], measure.moments())
    return Mixture(jnp.ones(1), batch.mean, std=batch.std, cov=batch.cov)


class Wells(Mixture):
    """Equally deep wells: `log_density` is `log sum exp(-|x - well|^2 / (2 std^2))` over those of weight above zero."""

    def __init__(self, present: Array, centres: Points, std: Array) -> None:
        vars(self).update(weights=present, means=centres, std=std, cov=None)

    def joint_log_density(self, x: Points) -> Float[Array, "k n"]:
        assert self.std is not None
        squared_distances = jnp.sum((x - self.means[:, None]) ** 2, axis=-1)
        return safe_log(self.weights)[:, None] - squared_distances / (2 * self.std**2)
