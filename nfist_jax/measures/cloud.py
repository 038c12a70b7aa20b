"""A measure known by its samples."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, is_concrete, padded_size
from nfist_jax.base.inputs import as_array, as_rows
from nfist_jax.base.record import Rule, finite, non_negative
from nfist_jax.base.warning import warn
from nfist_jax.measures.base import Measure, weight_rule
from nfist_jax.measures.columns import column_names, column_order
from nfist_jax.measures.density import estimate_density
from nfist_jax.measures.gaussian import Gaussian
from nfist_jax.measures.mixture import Mixture
from nfist_jax.measures.normality import PointWeights, diagonal_gaussian, is_diagonal_gaussian
from nfist_jax.measures.outliers import outlier_rows


class Cloud(Measure):
    """Samples of any law. Its `log_density` and `sample` are those of the simplest mixture that the points support.

    Args:
        points: `(n, d)` or `(n,)`: an array of any library, a sparse matrix, a data frame or an AnnData.
        weights: `(n,)`. `None` is equal ones.

    Examples:
        >>> nf.Cloud([0.3, -1.2, 0.8, 0.1]).dim
        1
    """

    points: Points
    weights: Float[Array, " n"]

    _position_field = "points"
    # The names of a data frame's columns. They are no part of the pytree, so they never cause a compilation.
    _columns: ClassVar[Any] = ()

    def __init__(self, points: Any, weights: Any = None) -> None:
        names = column_names(points)
        points = as_rows(points, "points")
        weights = as_array(np.ones(len(points)) if weights is None else weights, "weights")
        if weights.shape != points.shape[:1]:
            raise ValueError(f"weights has shape {weights.shape} but points has shape {points.shape}; give one a point")
        self._set(points=points, weights=weights, _columns=names)
        if not is_concrete(self):
            return
        rows = outlier_rows(np.asarray(points), np.asarray(weights))
        if rows.size:
            listed = ", ".join(map(str, rows[:5])) + (f" and {len(rows) - 5} more" if len(rows) > 5 else "")
            warn(
                f"row {listed} of points (counting from 0) lies far from all the rest, at "
                f"{np.asarray(points)[rows[0]]}, as a code for a missing value does. It is left out; "
                "give a Mixture if it is real"
            )
            vars(self)["weights"] = as_array(np.where(np.isin(np.arange(len(points)), rows), 0, weights), "weights")

    def rules(self) -> Iterator[Rule]:
        xp = linalg.namespace(self.points)
        yield finite("points", self.points)
        yield non_negative("weights", self.weights)
        yield weight_rule(self.weights)
        is_used = self.weights > 0
        enough = f"more than the dimension, {self.dim}, or the cloud has no volume; add points or drop columns"
        yield Rule("the number of points", xp.asarray(is_used.sum()), is_used.sum() > self.dim, enough)
        first = self.points[is_used.argmax()]
        varies = ((self.points != first) & is_used[:, None]).any(axis=0)
        advice = "drop it, or if it is a velocity at rest, add noise with a std such as 0.05"
        yield Rule("each column of points", first, varies, "more than a constant, or the cloud has no volume", advice)

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    def with_columns_like(self, other: Measure, name: str) -> "Cloud":
        """Return the cloud with its columns in the order of another cloud's, if both have names for them."""
        order = column_order(self._columns, getattr(other, "_columns", ()), name)
        if order is None:
            return self
        cloud = self._replace(points=as_array(np.asarray(self.points)[:, order], name))
        vars(cloud)["_columns"] = tuple(self._columns[index] for index in order)
        return cloud

    def padded(self, size: int | None = None) -> "Cloud":
        """Add points of weight zero up to `size`, or to a size that shares kernels. A traced cloud stays as it is."""
        count = len(self.points)
        if not size:
            size = padded_size(count) if 100 < count <= 2**17 else count
        extra = size - count
        if extra <= 0 or not is_concrete(self):
            return self
        points, weights = np.asarray(self.points), np.asarray(self.weights)
        points = np.concatenate([points, np.tile(points[weights.argmax()], (extra, 1))])
        return self._replace(
            points=as_array(points, "points"), weights=as_array(np.pad(weights, (0, extra)), "weights")
        )

    def reference_point(self) -> Point:
        return self.points[self.weights.argmax()]

    def normalised_weights(self) -> PointWeights:
        return self.weights / self.weights.sum()

    def moments(self) -> Gaussian:
        return diagonal_gaussian(self.points, self.normalised_weights())

    def non_gaussianity(self) -> Array:
        return 1 - is_diagonal_gaussian(self.points, self.normalised_weights()).astype(float)

    def with_density(self) -> Mixture:
        if "_estimate" in vars(self):
            return vars(self)["_estimate"]
        fit = estimate_density(*jax.tree.leaves(self.padded()))
        if is_concrete(fit):
            fit = vars(self)["_estimate"] = jax.block_until_ready(fit).without_empty_components()
        return fit
