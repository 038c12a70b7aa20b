"""The stiffness of streams: a positive estimate of the cost's Hessian at each node, which preconditions their descent.

A stream's point is `x = m + F z`, for a standard normal `z`. By Stein's identity, the gradient of `E l(x)` in the
factor `F` is `E[hessian of l] F`, so the gradient that descent has anyway gives the expected Hessian:

    H = (gradient in F) F^-1        D = (gradient in dF/dt) F^-1        P = (F F^T)^-1

    stiffness = |H| + D^T D / c + (c noise + 2 |crowding|) P + 2 c noise^2 P^2

`|H|` has the absolute eigenvalues of `H`, `c` is the cost's curvature in the control, and `crowding` is the cost's
gradient in the log-density. The term in `D` is the Gauss-Newton curvature of working against a drift. Those in `P` are
the curvature of holding a narrow stream together against the noise and the crowd.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base.arrays import Scalar, computed_once
from nfist_jax.base.linalg import matmul
from nfist_jax.objective.inertial import inertial_standalone_hessian
from nfist_jax.objective.variation import SampledGradients, StreamObjective, StreamVariation
from nfist_jax.streams.frames import NodeMatrices
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.splines import scatter_to_nodes

# The least curvature in the control that the preconditioner assumes, relative to that of a slow agent at the start.
# Where the cost is flat in the control a step would otherwise be unbounded, and a higher floor would slow it there.
CONTROL_CURVATURE_FLOOR = 0.01


def _matrix_abs(matrices: Array) -> Array:
    """Return the symmetric part `S` of each matrix, with its eigenvalues made positive.

    Up to 2 x 2 that is `(S^2 + |det S| I) / sqrt(trace S^2 + 2 |det S|)`, where a scalar counts as `S I`. For larger
    matrices it is `sign(S) S`, with the sign from the Newton-Schulz iteration.
    """
    dim = matrices.shape[-1]
    symmetric, eye = (matrices + matrices.mT) / 2, jnp.eye(dim)
    if dim <= 2:
        square = matmul(symmetric, symmetric)
        diagonal_product = symmetric[..., :1, :1] * symmetric[..., -1:, -1:]
        abs_det = jnp.abs(diagonal_product - (dim - 1) * symmetric[..., :1, -1:] ** 2)
        trace = square[..., :1, :1] + square[..., -1:, -1:]
        return (square + abs_det * eye) * jax.lax.rsqrt(trace + 2 * abs_det + 1e-30)

    def newton_schulz(_: Array, sign: Array) -> Array:
        return matmul(sign, 1.5 * eye - matmul(sign, sign) / 2)

    norm_bound = jnp.max(jnp.abs(symmetric), axis=(-2, -1), keepdims=True) * dim + 1e-30
    return matmul(jax.lax.fori_loop(0, 10, newton_schulz, 1.5 * symmetric / norm_bound), symmetric)


def _sampled_stiffness(
    gradients: SampledGradients, block: int, scales: Array, noise: Scalar | float, curvature: Array | int = 1
) -> NodeMatrices:
    """Return one block's stiffness at the times of the `gradients`, by the module's equation.

    Divided by `scales`, the gradients are those of a stream with a unit weight and a unit curvature in the control.
    """
    in_frames, in_rates, inverse_factors = gradients.of_block(block)
    hessian = computed_once(matmul(in_frames[..., 1:], inverse_factors) / scales)
    mixed_hessian = computed_once(matmul(in_rates[..., 1:], inverse_factors) / scales)
    crowding = jnp.abs(gradients.log_density if block == 0 else gradients.log_density.sum(axis=-1, keepdims=True))
    precision = computed_once(matmul(inverse_factors.mT, inverse_factors))
    spreading = curvature * noise + 2 * crowding[..., None, None, None] / scales
    confinement = spreading * precision + 2 * curvature * noise**2 * matmul(precision, precision)
    return computed_once(_matrix_abs(hessian) + matmul(mixed_hessian.mT, mixed_hessian) / curvature + confinement)


def _mean_at_nodes(spans: Array, values: NodeMatrices) -> NodeMatrices:
    """Average values at the sampled times onto the nodes, each by the time for which it stands at that node."""
    return scatter_to_nodes(spans, values) / computed_once(scatter_to_nodes(spans, jnp.ones((len(values), 1, 1, 1, 1))))


def update_control_curvatures(
    curvatures: NodeMatrices, variation: StreamVariation, block: int, weights: Array, rate: Scalar
) -> NodeMatrices:
    """Move one block's curvatures in the control, at its nodes, towards this step's estimate by the fraction `rate`.

    They are a moving average because one step's draws often miss a limit on the control.
    """
    assert variation.running.curvatures is not None
    eye = jnp.eye(curvatures.shape[-1])
    above_identity = _mean_at_nodes(variation.node_durations, variation.running.curvatures[block] / weights)
    return curvatures + rate * (_matrix_abs(eye + above_identity) + CONTROL_CURVATURE_FLOOR * eye - curvatures)


def estimate_stiffness(
    terms: StreamObjective,
    variation: StreamVariation,
    block: int,
    scales: Array,
    control_curvatures: NodeMatrices | None,
) -> NodeMatrices:
    """Return this step's estimate of one block's stiffness at its nodes, with the terminal cost's at a free end."""
    dynamics, curves = terms.dynamics, terms.streams.leg_blocks(0)[block]
    horizon, noise = dynamics.horizon, dynamics.noise
    has_momentum = isinstance(curves, InertialCurves)

    # The curvature in the control, as one number for each stream: at the nodes, and at the sampled times.
    at_nodes = at_times = jnp.ones(())
    if control_curvatures is not None:
        diagonals = dynamics.controlled_part(jnp.diagonal(control_curvatures, axis1=-2, axis2=-1))
        at_nodes = diagonals.mean(axis=-1)[..., None, None]
        at_knots = at_nodes if has_momentum else at_nodes[1:-1]
        at_times = jnp.repeat((at_knots[1:] + at_knots[:-1]) / 2, variation.node_durations.shape[1], axis=0)

    # With momentum the noise acts on the velocity alone, so its terms have a formula of their own.
    first_order_noise = 0 * noise if has_momentum else noise
    running = _sampled_stiffness(variation.running, block, scales / horizon, first_order_noise, at_times)
    stiffness = _mean_at_nodes(variation.node_durations, running)
    if has_momentum:
        stiffness += at_nodes * inertial_standalone_hessian(curves, noise)
    if variation.terminal is None:
        return stiffness
    last_span = jnp.diff(curves.times)[-1] / 2
    return stiffness.at[-1].add(_sampled_stiffness(variation.terminal, block, scales, 0.0) / last_span)
