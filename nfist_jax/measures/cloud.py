"""A measure known by its samples."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, as_array, as_rows, is_concrete
from nfist_jax.base.record import Rule, finite, non_negative
from nfist_jax.measures.base import Measure, weight_rule
from nfist_jax.measures.density import estimate
from nfist_jax.measures.gaussian import Gaussian
from nfist_jax.measures.mixture import Mixture
from nfist_jax.measures.normality import Shares, axis_gaussian, is_axis_gaussian


class Cloud(Measure):
    """Samples of any law, `(n, d)` or `(n,)`, with optional `weights` `(n,)`.

    `log_density` is the simplest smooth estimate that the points support, and `sample` draws from it.

    >>> Cloud([0.3, -1.2, 0.8, 0.1]).dim
    1
    """

    points: Points
    weights: Float[Array, " n"]

    def __init__(self, points: Any, weights: Any = None) -> None:
        points = as_rows(points, "points")
        weights = as_array(np.ones(len(points)) if weights is None else weights, "weights")
        if weights.shape != points.shape[:1]:
            raise ValueError(f"weights has shape {weights.shape} but points has shape {points.shape}; give one a point")
        self._set(points=points, weights=weights)

    def _rules(self) -> Iterator[Rule]:
        xp = np if isinstance(self.points, np.ndarray) else jnp
        yield finite("points", self.points)
        yield non_negative("weights", self.weights)
        yield weight_rule(self.weights)
        used = self.weights > 0
        enough = f"more than the dimension, {self.dim}, or the cloud has no volume; add points or drop columns"
        yield Rule("the number of points", xp.asarray(used.sum()), used.sum() > self.dim, enough)
        first = self.points[used.argmax()]
        varies = ((self.points != first) & used[:, None]).any(axis=0)
        yield Rule("each column of points", first, varies, "more than a constant, or the cloud has no volume (drop it)")

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    def _shares(self) -> Shares:
        return self.weights / self.weights.sum()

    def _moments(self) -> Gaussian:
        return axis_gaussian(self.points, self._shares())

    def _misfit(self) -> Array:
        return 1 - is_axis_gaussian(self.points, self._shares()).astype(float)

    def _smooth(self) -> Mixture:
        if "_estimate" in vars(self):
            return vars(self)["_estimate"]
        fit = estimate(self.points, self._shares())
        if is_concrete(fit):
            fit = vars(self)["_estimate"] = jax.block_until_ready(fit)._trimmed()
        return fit
