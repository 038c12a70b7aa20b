"""The standalone cost of a stream with momentum, with its quadrature, its gradient in the nodes, and its Hessian.

A stream's position and velocity are `x = m + L z1` and `v = m' + L' z1 + M z2`, for standard normals z1 and z2, where
a prime is a time derivative. If it were the only stream, it would need the acceleration

    u = m'' + (L'' - M K^T) z1 + (M' + L' K - gamma M^-T) z2,    K = L^-1 M.

K is the rate at which z1 and z2 rotate into each other. The score term `gamma M^-T` keeps the stream together against
the noise. The standalone cost is the integral of `E|u|^2 / 2`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, Times, computed_once
from nfist_jax.base.linalg import matmul
from nfist_jax.streams.frames import FrameParts, Frames, NodeMatrices, split_frames, zero_mean_frames
from nfist_jax.streams.inertial_curves import InertialCurves

# The Gauss-Legendre nodes for the standalone cost in each interval. Two would be exact for the mean's acceleration,
# which is linear there, but the factors' terms are not polynomials.
INERTIAL_GAUSS_NODES = 3


class MirroredTimes(NamedTuple):
    """Two times in each interval, mirrored about its middle, so that a steady force such as gravity adds no noise.

    `durations` are their quadrature weights, and `fractions` say how far into its interval each lies.
    """

    durations: Float[Array, " times"]
    fractions: Float[Array, "intervals 2"]

    @property
    def node_durations(self) -> Float[Array, "intervals 2 2"]:
        """How much of the horizon each time stands for at each of its interval's two nodes."""
        return self.durations.reshape(-1, 2, 1) * jnp.stack([1 - self.fractions, self.fractions], axis=-1)


def mirrored_times(knots: Times, fractions: Float[Array, "intervals 1"]) -> tuple[Times, MirroredTimes]:
    """Return the phases at these `fractions` of each interval's first half and their mirror images, with their rule."""
    times = MirroredTimes(jnp.repeat(jnp.diff(knots) / 2, 2), jnp.hstack([fractions / 2, 1 - fractions / 2]))
    return (knots[:-1, None] + times.fractions * jnp.diff(knots)[:, None]).ravel(), times


def _sum_of_squares(matrices: Array) -> Float[Array, "intervals points k"]:
    return matrices.reshape(*matrices.shape[:3], -1) ** 2 @ jnp.ones(matrices[0, 0, 0].size)


def inertial_node_gradient(
    curves: InertialCurves,
    times: MirroredTimes,
    noise: Scalar,
    frame_gradients: Frames,
    drift_gradients: Frames,
    weights: Float[Array, " k"],
) -> tuple[Frames, Array, Array]:
    """Return the gradient in the nodes, each stream's standalone cost, and what its score term would cost by itself.

    The gradient is that of the sampled costs, plus `weights` times the standalone costs. The sampled costs have the
    given gradients in the frames and in the drift at the `times`, per unit of phase.
    """
    # Each interval has its two sampled times, and then the nodes at which the standalone cost is integrated.
    gauss_nodes, gauss_weights = (
        jnp.asarray(array, float) for array in np.polynomial.legendre.leggauss(INERTIAL_GAUSS_NODES)
    )
    fractions = jnp.hstack([times.fractions, jnp.tile((gauss_nodes + 1) / 2, (len(times.fractions), 1))])
    durations = jnp.diff(curves.knots)[:, None] * jnp.append(jnp.zeros(2), gauss_weights / 2)
    spline, pull_back = jax.vjp(lambda nodes: curves._replace(nodes=nodes).parts_in_intervals(fractions), curves.nodes)
    (position, velocity, velocity_factor), rates = jax.tree.map(computed_once, spline)

    # The acceleration is `z1_frame [1, z1] + z2_factor z2`.
    position_inverse = computed_once(linalg.factor_inverse(position[..., 1:]))
    velocity_inverse = computed_once(linalg.factor_inverse(velocity_factor))
    rotation = computed_once(curves.horizon * matmul(position_inverse, velocity_factor))
    score_term = noise * velocity_inverse.mT
    z1_frame = computed_once(rates.velocity - zero_mean_frames(matmul(velocity_factor, rotation.mT)))
    z2_factor = computed_once(rates.conditional_factor + matmul(velocity[..., 1:], rotation) - score_term)

    def at_all_fractions(gradients: Frames) -> FrameParts:
        gradients = (times.durations[:, None, None, None, None] * gradients).reshape(-1, 2, *gradients.shape[1:])
        return split_frames(jnp.pad(gradients, [(0, 0), (0, INERTIAL_GAUSS_NODES), *[(0, 0)] * 4]))

    # This is the reverse pass through the formulas above. Each `name_grad` is the gradient in `name`.
    state_grad, drift_grad = at_all_fractions(frame_gradients), at_all_fractions(drift_gradients)
    standalone_weights = (durations[..., None] * weights)[..., None, None, None]
    z1_frame_grad = computed_once(drift_grad.velocity + standalone_weights * z1_frame)
    z2_factor_grad = computed_once(drift_grad.conditional_factor + standalone_weights * z2_factor)
    rotation_grad = matmul(velocity[..., 1:].mT, z2_factor_grad) - matmul(z1_frame_grad[..., 1:].mT, velocity_factor)
    through_rotation = computed_once(matmul(position_inverse.mT, computed_once(rotation_grad)))
    velocity_factor_grad = curves.horizon * through_rotation - matmul(z1_frame_grad[..., 1:], rotation)
    velocity_factor_grad += matmul(score_term, computed_once(matmul(z2_factor_grad.mT, velocity_inverse.mT)))
    state_grad = FrameParts(
        state_grad.position - zero_mean_frames(matmul(through_rotation, rotation.mT)),
        state_grad.velocity + zero_mean_frames(matmul(z2_factor_grad, rotation.mT)),
        state_grad.conditional_factor + velocity_factor_grad,
    )
    rates_grad = FrameParts(0 * z1_frame_grad, z1_frame_grad, z2_factor_grad)
    (node_gradient,) = pull_back(jax.tree.map(computed_once, (state_grad, rates_grad)))

    squared_acceleration = _sum_of_squares(z1_frame) + _sum_of_squares(z2_factor)
    squared_score_term = _sum_of_squares(score_term)
    standalone_costs = jnp.tensordot(durations, squared_acceleration, 2) / 2
    score_costs = jnp.tensordot(durations, squared_score_term, 2) / 2
    return node_gradient, standalone_costs, score_costs


def inertial_standalone_hessian(curves: InertialCurves, noise: Scalar) -> NodeMatrices:
    """Approximate the Hessian of each stream's standalone cost in its frames, beyond the bi-Laplacian in time."""
    position, velocity, velocity_factor = split_frames(curves.nodes)
    position_inverse = linalg.factor_inverse(position[..., 1:])
    velocity_inverse = linalg.factor_inverse(velocity_factor)
    rotation = curves.horizon * matmul(velocity_factor, position_inverse)
    expansion = curves.horizon * matmul(velocity[..., 1:], position_inverse)
    squared_rotation = matmul(rotation.mT, rotation)
    damping = noise * matmul(velocity_inverse.mT, velocity_inverse)
    in_positions = 3 * matmul(squared_rotation, squared_rotation) / curves.horizon**2
    in_velocities = 4 * matmul(rotation, rotation.mT) + 2 * matmul(damping, damping) + matmul(expansion.mT, expansion)
    return FrameParts(in_positions, 0 * in_positions, in_velocities).frames()
