"""Gaussians that move along cubic splines, which is the form that descent works on.

    x = mean(t) + L(t) z,    [mean | L](t) = sum_i B_i(t) node_i

Here z is a standard normal, and B_i are B-splines. The frames at the nodes are the unknowns, and the first and last
are the stream's two ends. The flow keeps each point's z. Along a noisy path, z is a stationary Ornstein–Uhlenbeck
process, whose correlation decays at the rate noise (L^T L)^-1.
"""

from typing import Any, Final, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.linalg import matmul, namespace
from nfist_jax.base.tuning import ROUNDING
from nfist_jax.streams.bridges import Bridges, GaussianTransition, MovingGaussians
from nfist_jax.streams.frames import Frames, NodeMatrices, gaussians_of_frames
from nfist_jax.streams.metric import LaplacianMetric, laplacian_metric, stiffness_times
from nfist_jax.streams.splines import SPLINE_ORDER, basis_at, node_times

# The most intervals that curves are given. It allows the usual number to be doubled four times. The work of a step of
# descent grows in proportion, and so does the padding.
MOST_CURVE_INTERVALS = 768
# Curves with more numbers than this at each node are not padded, since the copy would cost more than it saves.
MOST_PADDED_NODE_NUMBERS: Final = 2048


class Curves(NamedTuple):
    """The frames at the nodes of splines through `knots`. The methods that `Bridges` also has mean the same here.

    `stiffness` is the cost's curvature in each node's position, per unit of time, as descent last measured it.
    """

    nodes: Frames
    knots: Times
    stiffness: NodeMatrices

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of streams, of independent groups of axes, and of axes in each group."""
        return self.nodes.shape[-4:-1]

    @property
    def times(self) -> Times:
        """The times of the nodes."""
        return node_times(self.knots)

    def _frames_and_rates(self, t: Scalar) -> tuple[Frames, Frames]:
        interval, value_weights, rate_weights = basis_at(t, self.knots)
        nodes = jax.lax.dynamic_slice_in_dim(self.nodes, interval, SPLINE_ORDER)
        # Differences from the first node keep the rate's digits in a short interval that is far from the origin.
        differences = nodes - nodes[0]
        return nodes[0] + jnp.tensordot(value_weights, differences, 1), jnp.tensordot(rate_weights, differences, 1)

    def _factors_at(self, t: Scalar) -> Array:
        return self._frames_and_rates(t)[0][..., 1:]

    def at(self, t: Scalar, remaining: Scalar, noise: Scalar) -> MovingGaussians:
        """Return the Gaussians at the phase `t`, with their motion."""
        return gaussians_of_frames(*self._frames_and_rates(t))

    def _autocorrelation(self, before: Scalar, after: Scalar, noise: Scalar) -> Array:
        """Return the correlation of a path's `z` over a short time, which is `exp(-decay)` to second order."""
        factors = self._factors_at((before + after) / 2)
        decay = noise * jnp.abs(after - before) * linalg.definite_inverse(matmul(factors.mT, factors))[0]
        return linalg.definite_inverse(jnp.eye(decay.shape[-1]) + decay + matmul(decay, decay) / 2)[0]

    def cross_covariance(self, early: Scalar, late: Scalar, noise: Scalar) -> Array:
        """Return the covariance between a path's positions at an earlier and a later phase."""
        early_factors, late_factors = self._factors_at(early), self._factors_at(late)
        times = jnp.clip(self.knots, early, late)

        def across_interval(index: Array, cross: Array) -> Array:
            return matmul(cross, self._autocorrelation(times[index], times[index + 1], noise))

        return matmul(jax.lax.fori_loop(0, len(times) - 1, across_interval, early_factors), late_factors.mT)

    def transition(self, before: Scalar, after: Scalar, noise: Scalar) -> GaussianTransition:
        """Return the step from one phase to another. However long it is, it keeps the stream's law."""
        first, last = self._frames_and_rates(before)[0], self._frames_and_rates(after)[0]
        eye = jnp.eye(self.shape[-1])
        correlated_factors = matmul(last[..., 1:], self._autocorrelation(before, after, noise))
        last_covs = matmul(last[..., 1:], last[..., 1:].mT)
        covs = last_covs * (1 + ROUNDING * eye) - matmul(correlated_factors, correlated_factors.mT)
        gains = matmul(correlated_factors, linalg.inverse(first[..., 1:])) - eye
        return GaussianTransition(first[..., 0], last[..., 0] - first[..., 0], gains, covs)

    def apply_stiffness(self, moves: Frames) -> Frames:
        """Return minus the gradient that the nodes would have if the cost's minimum were displaced by `moves`."""
        return stiffness_times(self.times, self.stiffness, moves)

    def metric(self, *, has_free_end: bool, curvatures: NodeMatrices | None = None) -> LaplacianMetric:
        """Return the metric for descent on the nodes, given the cost's `curvatures` in the control at each."""
        return laplacian_metric(self.times, self.stiffness, has_free_end, curvatures)

    def with_midpoint_offsets(self, offsets: Any) -> Self:
        """Add a sine arch to each stream's mean, which moves its midpoint by its entry of `offsets`, `(k, b, r)`."""
        arch = namespace(self.nodes).sin(np.pi * self.times)[:, None, None, None, None]
        is_mean = np.arange(self.nodes.shape[-1]) == 0
        return self._replace(nodes=self.nodes + arch * offsets[..., None] * is_mean)

    def subdivided(self) -> Self:
        """Return about the same curves, with twice the intervals and no stiffness. It takes NumPy's arrays."""
        knots: Any = np.sort(np.r_[self.knots, (self.knots[1:] + self.knots[:-1]) / 2])
        nodes = scipy.interpolate.make_interp_spline(self.times, self.nodes, k=1)(node_times(knots))
        return self._replace(nodes=nodes, knots=knots, stiffness=0 * nodes[..., 1:])

    def with_horizon(self, horizon: Scalar) -> Self:
        """Return curves through the same positions over another horizon. In first order, nothing changes."""
        return self


def padded_curves(blocks: tuple[Any, ...]) -> tuple[Any, ...]:
    """Append empty intervals to a flow's concrete blocks, so that every number of intervals shares one kernel."""
    extra_intervals = MOST_CURVE_INTERVALS + 1 - blocks[0].knots.shape[-1]
    numbers_per_node = sum(block.nodes.size // block.nodes.shape[-5] for block in blocks)
    if extra_intervals < 0 or numbers_per_node > MOST_PADDED_NODE_NUMBERS:
        return blocks

    def repeat_last(leaf: Any, axis: int) -> np.ndarray:
        return np.take(np.asarray(leaf), np.arange(leaf.shape[axis] + extra_intervals), axis, mode="clip")

    return tuple(
        block._replace(nodes=repeat_last(block.nodes, -5), knots=repeat_last(block.knots, -1), stiffness=None)
        for block in blocks
    )


def curves_along(bridges: Bridges, knots: Any, noise: Any) -> Curves:
    """Return splines that follow closed-form bridges, with factors that do not rotate. It takes NumPy or JAX arrays."""
    xp = namespace(bridges.cross)
    t = node_times(knots)[:, None, None, None, None]
    start_factors = linalg.cholesky(bridges.start.covs)
    start_means, end_means = bridges.start.means[..., None], bridges.end.means[..., None]
    # These give a path's mean position from its whitened start. They are then widened to the bridge's covariance.
    linear_factors = (1 - t) * start_factors + t * bridges.cross.mT @ linalg.inverse(start_factors).mT
    inverse = linalg.inverse(linear_factors)
    factors = linear_factors @ linalg.cholesky(inverse @ bridges.covariance(t, 1 - t, noise) @ inverse.mT)
    nodes = xp.concatenate([(1 - t) * start_means + t * end_means, factors], axis=-1)
    return Curves(nodes, knots, xp.zeros_like(factors))
