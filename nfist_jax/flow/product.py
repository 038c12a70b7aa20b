"""A flow for a task whose axes are independent: one stack for each axis, side by side."""

from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, Times
from nfist_jax.flow.base import Flow, Mapped, Sweep
from nfist_jax.flow.stack import Stack
from nfist_jax.measures import Gaussian, Measure
from nfist_jax.measures.draws import latin_draws
from nfist_jax.measures.gaussian import unchecked

R = TypeVar("R")


class Product(Flow):
    """`line` is a stack in one dimension, without weights. Its frame, and `weights`, have a leading entry for each axis."""

    line: Stack

    pins_gaussians = True

    @property
    def time_knots(self) -> Times | None:
        return self.line.time_knots

    def moved(self, offset: Point) -> Self:
        return self._replace(line=self.line.moved(offset[:, None]))

    def starts(self, initial: Measure, key: PRNGKeyArray, count: int) -> Points:
        return latin_draws(initial, key, count)

    def _each(self, function: Callable[..., R], *inputs: jax.Array) -> R:
        def on_line(weights: object, frame: object, *inputs: jax.Array) -> R:
            return function(self.line._replace(weights=weights, frame=frame), *inputs)

        return jax.vmap(on_line, out_axes=-1)(self.weights, self.line.frame, *inputs)

    def forward(self, x: Points, t: Scalar) -> Mapped:
        y, log_dets = self._each(lambda line, x: line.forward(x, t), x.T[..., None])
        return y[:, 0], log_dets.sum(axis=-1)

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        x, log_dets = self._each(lambda line, y: line.inverse(y, t), y.T[..., None])
        return x[:, 0], log_dets.sum(axis=-1)

    def sweep(self, initial: Measure, x: Points, times: Times) -> Sweep:
        assert isinstance(initial, Gaussian)
        means, stds = jnp.broadcast_arrays(initial.mean[:, None], initial._axis_std()[:, None])
        found = self._each(lambda line, x, *law: line.sweep(unchecked(*law), x, times), x.T[..., None], means, stds)
        positions, velocities, scores = (each[:, :, 0] for each in (found.positions, found.velocities, found.scores))
        return Sweep(positions, found.log_dets.sum(axis=-1), velocities, scores)
