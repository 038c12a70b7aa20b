"""A flow for a task whose axes are independent: streams on each axis, side by side.

A law with two humps on each of ten axes would need a thousand streams in all the axes at once.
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


class Product(Flow):
    """`weights` is a batch of streams in one dimension, with a leading entry for each axis. They share their knots."""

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

    def _each(self, member: Callable[[Streams, Points], Any], x: Points) -> Any:
        """The member's results, with the axes last."""
        return jax.vmap(member, out_axes=-1)(self.weights, x.T[..., None])

    def forward(self, x: Points, t: Scalar) -> Mapped:
        y, log_dets = self._each(lambda line, x: line.forward(x, t), x)
        return y[:, 0], log_dets.sum(axis=-1)

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        x, log_dets = self._each(lambda line, y: line.inverse(y, t), y)
        return x[:, 0], log_dets.sum(axis=-1)

    def fields(self, initial: Measure, y: Points, t: Scalar) -> Fields:
        velocities, scores, logs = self._each(lambda line, y: line.fields(None, y, t), y)
        return Fields(velocities[:, 0], scores[:, 0], logs.sum(axis=-1))

    def log_density(self, initial: Measure, y: Points, t: Scalar) -> Float[Array, " n"]:
        return self.fields(initial, y, t).log_density

    def score(self, initial: Measure, y: Points, t: Scalar) -> Points:
        return self.fields(initial, y, t).scores

    def particles(self, initial: Measure, key: PRNGKeyArray, count: int, t: Scalar) -> Mapped:
        keys = jax.random.split(key, len(self.weights.noise))
        y, logs = jax.vmap(lambda line, key: line.particles(None, key, count, t), out_axes=-1)(self.weights, keys)
        # Each axis's draws come in the order of its streams, which must not tie the axes together.
        orders = np.random.default_rng(0).permuted(np.indices(logs.shape)[0], axis=0)
        return jnp.take_along_axis(y[:, 0], orders, axis=0), jnp.take_along_axis(logs, orders, axis=0).sum(axis=-1)

    def cost_sample(self, initial: Measure, request: SampleRequest) -> CostSample:
        lines, keys = self.weights, jax.random.split(request.key, len(self.weights.noise))
        found = jax.vmap(lambda line, key: line.cost_sample(None, request._replace(key=key, needs_equal_weights=True)))(
            lines, keys
        )

        def joined(values: Float[Array, "d *m n"]) -> Array:
            """Each axis's draws come in the order of its streams, which must not tie the axes together."""
            orders = np.random.default_rng(0).permuted(np.indices((len(values), values.shape[-1]))[1], axis=1)
            return jax.vmap(lambda line, order: line[..., order], out_axes=-1)(values, orders)

        end = TerminalSample(joined(found.terminal.points[..., 0]), joined(found.terminal.log_density).sum(axis=-1))
        points, drifts = (joined(each[..., 0]) for each in (found.points, found.drifts))
        return CostSample(points, joined(found.log_density).sum(axis=-1), drifts, None, None, end)

    def transport(self, x: Points, start: Scalar, end: Scalar) -> Mapped:
        return self._each(lambda line, x: line.transport(x, start, end)[0], x)[:, 0], jnp.zeros(len(x))

    def particle_paths(self, initial: Measure, x: Points, times: Times) -> ParticlePaths:
        positions, log_dets, velocities, scores = self._each(lambda line, x: line.particle_paths(None, x, times), x)
        return ParticlePaths(positions[:, :, 0], log_dets.sum(axis=-1), velocities[:, :, 0], scores[:, :, 0])
