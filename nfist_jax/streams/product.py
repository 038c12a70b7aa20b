"""A flow for a task whose axes are independent, with separate streams on each axis.

    p_t(x) = product over the axes i of p_t^i(x_i)

A law with two modes on each of ten axes would need a thousand streams in all the axes at once.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, Times
from nfist_jax.flow.base import CostSample, Fields, Flow, Mapped, ParticlePaths, SampleRequest, TerminalSample
from nfist_jax.measures import Measure
from nfist_jax.streams.flow import Streams


class ProductStreams(Flow):
    """A product of one-dimensional streams. `weights` holds them as a batch over the axes, with the same knots."""

    weights: Streams

    kind = "streams"

    @property
    def time_knots(self) -> Times | None:
        return jax.tree.map(lambda leaf: leaf[0], self.weights).time_knots

    def moved(self, offset: Point) -> Self:
        return self._replace(weights=self.weights.moved(offset[:, None]))

    def required_initial(self, initial: Measure) -> None:
        return None

    def initial_log_density(self, initial: Measure, x: Points) -> Float[Array, " n"]:
        return self.log_density(initial, x, jnp.zeros(()))

    def _map_axes(self, function: Callable[[Streams, Points], Any], x: Points) -> Any:
        """Call `function` on each axis's streams and its coordinate of `x`. The results have the axes last."""
        return jax.vmap(function, out_axes=-1)(self.weights, x.T[..., None])

    def forward(self, x: Points, t: Scalar) -> Mapped:
        y, log_dets = self._map_axes(lambda streams, x: streams.forward(x, t), x)
        return y[:, 0], log_dets.sum(axis=-1)

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        x, log_dets = self._map_axes(lambda streams, y: streams.inverse(y, t), y)
        return x[:, 0], log_dets.sum(axis=-1)

    def fields(self, initial: Measure, y: Points, t: Scalar) -> Fields:
        velocities, scores, log_densities = self._map_axes(lambda streams, y: streams.fields(None, y, t), y)
        return Fields(velocities[:, 0], scores[:, 0], log_densities.sum(axis=-1))

    def log_density(self, initial: Measure, y: Points, t: Scalar) -> Float[Array, " n"]:
        return self.fields(initial, y, t).log_density

    def score(self, initial: Measure, y: Points, t: Scalar) -> Points:
        return self.fields(initial, y, t).scores

    def particles(self, initial: Measure, key: PRNGKeyArray, count: int, t: Scalar) -> Mapped:
        def on_axis(streams: Streams, key: PRNGKeyArray) -> Mapped:
            return streams.particles(None, key, count, t)

        keys = jax.random.split(key, len(self.weights.noise))
        y, log_densities = jax.vmap(on_axis, out_axes=-1)(self.weights, keys)
        # Each axis's draws come in the order of its streams, so they are shuffled to make the axes independent.
        orders = np.random.default_rng(0).permuted(np.indices(log_densities.shape)[0], axis=0)
        points = jnp.take_along_axis(y[:, 0], orders, axis=0)
        return points, jnp.take_along_axis(log_densities, orders, axis=0).sum(axis=-1)

    def cost_sample(self, initial: Measure, request: SampleRequest) -> CostSample:
        def on_axis(streams: Streams, key: PRNGKeyArray) -> CostSample:
            return streams.cost_sample(None, request._replace(key=key, needs_equal_weights=True))

        def shuffled(values: Float[Array, "d *m n"]) -> Float[Array, "*m n d"]:
            """Shuffle each axis's draws, as `particles` does, and put the axes last."""
            orders = np.random.default_rng(0).permuted(np.indices((len(values), values.shape[-1]))[1], axis=1)
            return jax.vmap(lambda draws, order: draws[..., order], out_axes=-1)(values, orders)

        keys = jax.random.split(request.key, len(self.weights.noise))
        by_axis = jax.vmap(on_axis)(self.weights, keys)
        terminal_points = shuffled(by_axis.terminal.points[..., 0])
        terminal = TerminalSample(terminal_points, shuffled(by_axis.terminal.log_density).sum(axis=-1))
        points, drifts = shuffled(by_axis.points[..., 0]), shuffled(by_axis.drifts[..., 0])
        return CostSample(points, shuffled(by_axis.log_density).sum(axis=-1), drifts, None, None, terminal)

    def transport(self, x: Points, start: Scalar, end: Scalar) -> Mapped:
        y = self._map_axes(lambda streams, x: streams.transport(x, start, end)[0], x)
        return y[:, 0], jnp.zeros(len(x))

    def particle_paths(self, initial: Measure, x: Points, times: Times) -> ParticlePaths:
        by_axis = self._map_axes(lambda streams, x: streams.particle_paths(None, x, times), x)
        positions, log_dets, velocities, scores = by_axis
        return ParticlePaths(positions[:, :, 0], log_dets.sum(axis=-1), velocities[:, :, 0], scores[:, :, 0])
