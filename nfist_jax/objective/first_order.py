"""The standalone cost of a stream without momentum, with its quadrature and its gradient in the nodes.

A stream's point is `x = F [1, z]`, for its frame `F = [m | L]` and a standard normal z. If it were the only stream, it
would need the drift `a = F' [1, z] - noise L^-T z`, where a prime is a derivative in the phase. The standalone cost is

    integral of E|a|^2 / 2 = integral of (|F'|^2 + noise^2 |L^-1|^2) / 2 - noise (log det L(1) - log det L(0)).

The three terms are the kinetic energy, the Fisher information of keeping the stream together against the noise, and
the entropy that it gains by spreading.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, computed_once
from nfist_jax.base.linalg import matmul
from nfist_jax.dynamics import Dynamics
from nfist_jax.objective.stream_draws import short_sum
from nfist_jax.streams.frames import Frames, NodeMatrices, zero_mean_frames
from nfist_jax.streams.splines import gather_from_nodes, scatter_to_nodes


class SplineQuadrature(NamedTuple):
    """One time in each interval of a cubic spline, with the fraction of the horizon that it stands for.

    The other fields are the weights of the interval's four nodes: in the value at that time, in the time derivative
    there, and in the change of the value across the whole interval.
    """

    durations: Float[Array, " intervals"]
    value_weights: Float[Array, "intervals 1 4"]
    rate_weights: Float[Array, "intervals 1 4"]
    change_weights: Float[Array, "intervals 1 4"]

    @property
    def node_durations(self) -> Float[Array, "intervals 1 4"]:
        """How much of the horizon each time stands for at each of its four nodes."""
        return self.durations[:, None, None] * self.value_weights


class BlockGradients(NamedTuple):
    """The sampled gradients in one block's frames and in their time derivatives, and the `L^-1` at those times."""

    frames: Frames
    rates: Frames
    inverse_factors: NodeMatrices


def _inner_products(left: Array, right: Array) -> Float[Array, "times k"]:
    """Return the inner product of two arrays for each time and each stream."""
    return short_sum((left * right).reshape(*left.shape[:2], -1))


def _end_factors(nodes: Frames) -> NodeMatrices:
    """Return `L(0)` and `L(1)`."""
    return nodes[np.array([0, -1]), ..., 1:]


def standalone_cost_terms(
    nodes: Frames, rates: Frames, smooth_rates: Frames, inverses: NodeMatrices, times: SplineQuadrature, noise: Scalar
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Return each stream's kinetic and Fisher terms together, and the entropy term that is subtracted from them.

    The `smooth_rates` are a control variate, so only that part of the motion is integrated exactly. The rest is sampled
    at the same times as what the streams' overlap saves of it, or else the sampling noise would feed it.
    """
    sampled_part = times.durations @ _inner_products(rates, rates / 2 - smooth_rates)
    exact_part = _inner_products(smooth_rates, gather_from_nodes(times.change_weights, nodes)).sum(0)
    kinetic = sampled_part + exact_part
    fisher = noise**2 * times.durations @ _inner_products(inverses, inverses) / 2
    _, log_dets = linalg.definite_inverse(matmul(_end_factors(nodes), _end_factors(nodes).mT))
    return kinetic + fisher, noise * jnp.diff(log_dets, axis=0)[0].sum(axis=1) / 2


def first_order_node_gradient(
    dynamics: Dynamics,
    nodes: Frames,
    rates: Frames,
    smooth_rates: Frames,
    gradients: BlockGradients,
    times: SplineQuadrature,
    weights: Float[Array, "k 1 1 1"],
) -> Frames:
    """Return the gradient in one block's nodes of the sampled costs, plus `weights` times the standalone costs."""
    noise, inverses = dynamics.noise, gradients.inverse_factors
    rate_grad = dynamics.horizon * gradients.rates
    # The drift and the Fisher term also depend on the factor through its inverse.
    through_inverse = computed_once(matmul(inverses.mT, rate_grad[..., 1:].mT - noise * weights * inverses))
    frame_grad = dynamics.horizon * gradients.frames + zero_mean_frames(noise * matmul(through_inverse, inverses.mT))

    node_grad = scatter_to_nodes(times.node_durations, computed_once(frame_grad))
    rate_weights = times.durations[:, None, None] * times.rate_weights
    node_grad += scatter_to_nodes(rate_weights, computed_once(rate_grad + weights * (rates - smooth_rates)))
    node_grad += weights * scatter_to_nodes(times.change_weights, smooth_rates)
    entropy_grad = noise * weights * zero_mean_frames(linalg.factor_inverse(_end_factors(nodes)).mT)
    return node_grad.at[0].add(entropy_grad[0]).at[-1].add(-entropy_grad[1])
