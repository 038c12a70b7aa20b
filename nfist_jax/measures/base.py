"""The base class of measures, and the rules that their parameters share."""

from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points
from nfist_jax.base.compiling import compiled
from nfist_jax.base.inputs import as_count, as_key, as_points
from nfist_jax.base.record import Record, Rule, positive

ZERO_SPREAD_ADVICE = (
    "for what is known exactly, such as a velocity at rest, write the error that you can bear, as a std of 0.05"
)


class Measure(Record):
    """A law on R^d. Subclasses give `dim`, `log_density_at`, `from_normals` and `moments`."""

    # The name of the field that a translation changes.
    _position_field: ClassVar[str]

    @property
    def dim(self) -> int:
        """The dimension d."""
        raise NotImplementedError

    def sample(self, key: PRNGKeyArray, n: int) -> Points:
        """Draw independent points.

        Args:
            key: The seed.
            n: How many.

        Returns:
            `(n, d)`.

        Examples:
            >>> nf.Gaussian([0.0, 1.0], std=0.5).sample(key, 3).shape
            (3, 2)
        """
        return _sample(self.with_density(), as_key(key), as_count(n, "n", least=0))

    def log_density(self, x: ArrayLike) -> Float[Array, "*n"]:
        """The law's log-density.

        Args:
            x: Points `(n, d)`, or one point `(d,)`.

        Returns:
            `(n,)`, or one number.

        Examples:
            >>> round(float(nf.Gaussian(0.0, std=1.0).log_density(0.0)), 3)
            -0.919
        """
        points, is_single = as_points(x, self.dim, "x")
        values = _log_density(self.with_density(), points)
        return values[0] if is_single else values

    def moved(self, offset: Point) -> Self:
        """The same law elsewhere in space."""
        return self._replace(**{self._position_field: getattr(self, self._position_field) + offset})

    def reference_point(self) -> Point:
        """Return some point where the law has mass. It is cheaper to find than the mean."""
        return getattr(self, self._position_field).reshape(-1, self.dim)[0]

    def with_density(self) -> "Measure":
        """Return the measure itself if it has a density, and otherwise a density estimate."""
        return self

    def log_density_at(self, x: Points) -> Float[Array, " n"]:
        """Return the log-density at rows of points, which are not checked."""
        raise NotImplementedError

    def from_normals(self, normals: Points, levels: Float[Array, " n"]) -> Points:
        """Turn standard normals, and uniform `levels` that pick a component, into draws."""
        raise NotImplementedError

    def moments(self) -> Any:
        """Return the `Gaussian` with this measure's mean and spread."""
        raise NotImplementedError

    def non_gaussianity(self) -> Array:
        """Return zero if `moments()` is the measure itself, and one if not."""
        raise NotImplementedError

    def score_at(self, x: Points) -> Points:
        """Return the gradient of the log-density at rows of points."""
        return jax.grad(lambda x: self.log_density_at(x).sum())(x)


@compiled
def _sample(measure: Measure, key: PRNGKeyArray, n: int) -> Points:
    normal_key, level_key = jax.random.split(key)
    return measure.from_normals(jax.random.normal(normal_key, (n, measure.dim)), jax.random.uniform(level_key, (n,)))


@compiled
def _log_density(measure: Measure, x: Points) -> Array:
    return measure.log_density_at(x)


def require_std_or_cov(std: Any, cov: Any) -> None:
    if (std is None) == (cov is None):
        raise ValueError(f"give exactly one of std and cov, but got {'neither' if std is None else 'both'}")


def std_rule(std: Any) -> Rule:
    return positive("std", std)._replace(advice=ZERO_SPREAD_ADVICE)


def covariance_rule(cov: Any) -> Rule:
    xp = linalg.namespace(cov)
    std = xp.sqrt(abs(xp.diagonal(cov, axis1=-2, axis2=-1)))
    # It is judged as a correlation matrix, so that the units of the axes do not matter.
    correlation = xp.nan_to_num(cov / std[..., None] / std[..., None, :], nan=-1.0, posinf=-1.0, neginf=-1.0)
    is_symmetric = (abs(correlation - xp.swapaxes(correlation, -1, -2)) <= 1e-4).all(axis=(-2, -1))
    is_definite = (np.linalg if xp is np else linalg).eigh(correlation)[0][..., 0] > 1e-7
    return Rule("cov", cov, is_symmetric & is_definite, "symmetric positive definite", ZERO_SPREAD_ADVICE)


def weight_rule(weights: Any) -> Rule:
    return Rule("weights", weights, weights.sum() > 0, "above zero somewhere")
