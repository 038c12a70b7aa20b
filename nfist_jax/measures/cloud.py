"""A measure known by its samples."""

import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, as_array, as_rows, is_concrete, size_class
from nfist_jax.base.record import Rule, finite, non_negative
from nfist_jax.measures.base import Measure, weight_rule
from nfist_jax.measures.columns import column_names, matched, stray_rows
from nfist_jax.measures.density import estimate
from nfist_jax.measures.gaussian import Gaussian
from nfist_jax.measures.mixture import Mixture
from nfist_jax.measures.normality import Shares, axis_gaussian, is_axis_gaussian


class Cloud(Measure):
    """Samples of any law. Its `log_density` and `sample` are those of the simplest mixture that the points support.

    Args:
        points: `(n, d)` or `(n,)`: an array of any library, a sparse matrix, a data frame or an AnnData.
        weights: `(n,)`. `None` is equal ones.

    Example:
        >>> nf.Cloud([0.3, -1.2, 0.8, 0.1]).dim
        1
    """

    points: Points
    weights: Float[Array, " n"]

    _place = "points"
    # The names of a data frame's columns. They are no part of the pytree, so they never cause a compilation.
    _columns: ClassVar[Any] = ()

    def __init__(self, points: Any, weights: Any = None) -> None:
        names = column_names(points)
        points = as_rows(points, "points")
        weights = as_array(np.ones(len(points)) if weights is None else weights, "weights")
        if weights.shape != points.shape[:1]:
            raise ValueError(f"weights has shape {weights.shape} but points has shape {points.shape}; give one a point")
        self._set(points=points, weights=weights, _columns=names)
        if is_concrete(self) and (rows := stray_rows(np.asarray(points), np.asarray(weights))).size:
            listed = ", ".join(map(str, rows[:5])) + (f" and {len(rows) - 5} more" if len(rows) > 5 else "")
            warnings.warn(
                f"row {listed} of points (counting from 0) lies far from all the rest, at "
                f"{np.asarray(points)[rows[0]]}, as a code for a missing value does. It is left out; "
                "give a Mixture if it is real",
                stacklevel=2,
            )
            vars(self)["weights"] = as_array(np.where(np.isin(np.arange(len(points)), rows), 0, weights), "weights")

    def rules(self) -> Iterator[Rule]:
        xp = linalg.namespace(self.points)
        yield finite("points", self.points)
        yield non_negative("weights", self.weights)
        yield weight_rule(self.weights)
        used = self.weights > 0
        enough = f"more than the dimension, {self.dim}, or the cloud has no volume; add points or drop columns"
        yield Rule("the number of points", xp.asarray(used.sum()), used.sum() > self.dim, enough)
        first = self.points[used.argmax()]
        varies = ((self.points != first) & used[:, None]).any(axis=0)
        volume, advice = "more than a constant, or the cloud has no volume", "drop it, or if it is a velocity at rest"
        yield Rule("each column of points", first, varies, volume, f"{advice}, add noise with a std such as 0.05")

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    def aligned(self, other: Measure, name: str) -> "Cloud":
        """With its columns in the order of another cloud's, if both have names."""
        order = matched(self._columns, getattr(other, "_columns", ()), name)
        if order is None:
            return self
        cloud = self._replace(points=as_array(np.asarray(self.points)[:, order], name))
        vars(cloud)["_columns"] = tuple(self._columns[index] for index in order)
        return cloud

    def padded(self, size: int | None = None) -> "Cloud":
        """With weightless points up to a usual size, if it is concrete."""
        count = len(self.points)
        extra = (size or (size_class(count) if 100 < count <= 2**17 else count)) - count
        if extra <= 0 or not is_concrete(self):
            return self
        points, weights = np.asarray(self.points), np.asarray(self.weights)
        points = np.concatenate([points, np.tile(points[weights.argmax()], (extra, 1))])
        return self._replace(
            points=as_array(points, "points"), weights=as_array(np.pad(weights, (0, extra)), "weights")
        )

    def centre(self) -> Point:
        return self.points[self.weights.argmax()]

    def shares(self) -> Shares:
        return self.weights / self.weights.sum()

    def moments(self) -> Gaussian:
        return axis_gaussian(self.points, self.shares())

    def non_gaussianity(self) -> Array:
        return 1 - is_axis_gaussian(self.points, self.shares()).astype(float)

    def smooth(self) -> Mixture:
        if "_estimate" in vars(self):
            return vars(self)["_estimate"]
        fit = estimate(*jax.tree.leaves(self.padded()))
        if is_concrete(fit):
            fit = vars(self)["_estimate"] = jax.block_until_ready(fit).trimmed()
        return fit
