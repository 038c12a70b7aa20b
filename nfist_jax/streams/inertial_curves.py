"""Gaussians of positions and velocities that move along Hermite splines, which is the form that descent works on.

A stream's state is `frame [1, z]`, for a standard normal z, and its frame is block-triangular:

    x = m + L z1,    v = m' + L' z1 + M z2.

So m and L are cubic between the knots, and M is linear. For x' = v, the two halves of z must rotate into each other:

    z1' = W z2,    z2' = -W^T z1,    W = L^-1 M.

The frames themselves then need not rotate, however tightly a stream is confined.
"""

import operator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.linalg import matmul, namespace
from nfist_jax.streams.bridges import GaussianTransition, MovingGaussians
from nfist_jax.streams.frames import FrameParts, Frames, NodeMatrices, gaussians_of_frames, split_frames
from nfist_jax.streams.inertial_bridges import InertialBridges, implicit_midpoint_transition
from nfist_jax.streams.inertial_metric import InertialMetric, inertial_metric
from nfist_jax.streams.metric import stiffness_times
from nfist_jax.streams.splines import interval_at

# Each variance is raised by this fraction, so that a stream that a corner has pressed flat still has a Cholesky factor.
# It must exceed float32's rounding, and anything much larger would blur the stream.
FLAT_STREAM_JITTER = 2e-6


def _interpolate(
    first: FrameParts, last: FrameParts, span: Any, fraction: Any, horizon: Any
) -> tuple[FrameParts, FrameParts]:
    """Return the parts at this fraction of an interval, and their rates. Both are linear in those at its two ends."""
    position, velocity, conditional = first
    position_change, velocity_change, conditional_change = jax.tree.map(operator.sub, last, first)
    # This is the mean velocity beyond what a constant acceleration would give, so it sets the cubic term.
    cubic = position_change / (span * horizon) - velocity - velocity_change / 2
    elapsed = span * horizon * fraction
    position = position + elapsed * (velocity + fraction * (velocity_change / 2 + (3 - 2 * fraction) * cubic))
    velocity = velocity + fraction * (velocity_change + 6 * (1 - fraction) * cubic)
    conditional = conditional + fraction * conditional_change
    velocity_rate = (velocity_change + 6 * (1 - 2 * fraction) * cubic) / span
    rates = FrameParts(horizon * velocity, velocity_rate, conditional_change / span + 0 * conditional)
    return FrameParts(position, velocity, conditional), rates


def _frames_and_flow(parts: FrameParts, rates: FrameParts, horizon: Any) -> tuple[Frames, Frames]:
    """Return the frames, and the probability flow's velocity as a map of `[1, z]`, which includes the rotation of z."""
    position, velocity, conditional = parts
    rotation = horizon * matmul(_factor_inverse(position[..., 1:]), conditional)
    through_z2 = namespace(position).concatenate([0 * position[..., :1], matmul(conditional, rotation.mT)], axis=-1)
    flow = FrameParts(
        rates.position, rates.velocity - through_z2, rates.conditional_factor + matmul(velocity[..., 1:], rotation)
    )
    return parts.frames(), flow.frames(horizon * conditional)


def _factor_inverse(factors: Any) -> Any:
    return np.linalg.inv(factors) if namespace(factors) is np else linalg.factor_inverse(factors)


class InertialCurves(NamedTuple):
    """The frames at the `knots`, and the `stiffness` there. The methods that `Curves` also has mean the same here."""

    nodes: Frames
    knots: Times
    stiffness: NodeMatrices
    horizon: Scalar

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape[-4:-1]

    @property
    def times(self) -> Times:
        return self.knots

    def at(self, t: Scalar, remaining: Scalar, noise: Scalar) -> MovingGaussians:
        interval = interval_at(t, self.knots)
        first, last = jax.lax.dynamic_slice_in_dim(self.nodes, interval, 2)
        start, end = jax.lax.dynamic_slice_in_dim(self.knots, interval, 2)
        parts, rates = _interpolate(
            split_frames(first), split_frames(last), end - start, (t - start) / (end - start), self.horizon
        )
        gaussians = gaussians_of_frames(*_frames_and_flow(parts, rates, self.horizon))
        return gaussians._replace(covs=gaussians.covs * (1 + FLAT_STREAM_JITTER * jnp.eye(self.shape[-1])))

    def parts_in_intervals(self, fractions: Any) -> tuple[FrameParts, FrameParts]:
        """Return the frames' parts and their rates at these `fractions` of each interval, `(intervals, points)`."""
        spans = namespace(self.nodes).diff(self.knots)[:, None]
        spans, fractions = spans[..., None, None, None, None], fractions[..., None, None, None, None]
        first, last = split_frames(self.nodes[:-1, None]), split_frames(self.nodes[1:, None])
        return _interpolate(first, last, spans, fractions, self.horizon)

    def frames_in_intervals(self, fractions: Any) -> tuple[Frames, Frames]:
        """Return the frames and the flow's velocity at these `fractions` of each interval, along one axis of time."""
        frames_and_flow = _frames_and_flow(*self.parts_in_intervals(fractions), self.horizon)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *self.nodes.shape[1:]), frames_and_flow)

    def transition(self, before: Scalar, after: Scalar, noise: Scalar) -> GaussianTransition:
        return implicit_midpoint_transition(self, before, after, noise)

    def metric(self, *, has_free_end: bool, curvatures: NodeMatrices | None = None) -> InertialMetric:
        return inertial_metric(self.knots, self.horizon, self.stiffness, has_free_end, curvatures)

    def apply_stiffness(self, moves: Frames) -> Frames:
        return stiffness_times(self.knots, self.stiffness, moves)

    def with_midpoint_offsets(self, offsets: Any) -> Self:
        """Move each mean's midpoint by the position in its entry of `offsets`, `(k, b, r)`. The ends' states stay."""
        xp = namespace(self.nodes)
        angles = np.pi * self.knots[:, None, None, None]
        offsets = offsets[..., : self.shape[-1] // 2]
        positions = xp.sin(angles) ** 2 * offsets
        velocities = np.pi / self.horizon * xp.sin(2 * angles) * offsets
        means = xp.concatenate([positions, velocities], axis=-1)
        is_mean = np.arange(self.nodes.shape[-1]) == 0
        return self._replace(nodes=self.nodes + means[..., None] * is_mean)

    def subdivided(self) -> Self:
        """Return the same curves, with twice the intervals and no stiffness. It takes NumPy's arrays."""
        fractions = np.tile([0, 0.5], (len(self.knots) - 1, 1))
        nodes: Any = np.concatenate([self.frames_in_intervals(fractions)[0], self.nodes[-1:]])
        knots: Any = np.append(self.knots[:-1, None] + fractions * np.diff(self.knots)[:, None], 1)
        return self._replace(nodes=nodes, knots=knots, stiffness=0 * nodes[..., 1:])

    def with_horizon(self, horizon: Scalar) -> Self:
        """Return curves through the same positions over another horizon, by scaling their velocities."""
        position, velocity, conditional = split_frames(self.nodes)
        nodes = FrameParts(position, self.horizon / horizon * velocity, conditional).frames()
        return self._replace(nodes=nodes, horizon=horizon)


def _integrate_rotations(rates: Any, knots: Any) -> Any:
    """Return the rotations at the knots that start from the identity and have these antisymmetric `rates`."""
    xp = namespace(rates)
    eye = np.eye(rates.shape[-1], dtype=rates.dtype)
    half_steps = (rates[1:] + rates[:-1]) * xp.diff(knots)[:, None, None, None, None] / 4
    cayley_steps = _factor_inverse(eye - half_steps) @ (eye + half_steps)
    rotations = xp.concatenate([eye + 0 * rates[:1], cayley_steps])
    # The cumulative product is taken by doubling, which needs few operations and works in NumPy too.
    for power in range(len(cayley_steps).bit_length()):
        stride = 2**power
        rotations = xp.concatenate([rotations[:stride], rotations[stride:] @ rotations[:-stride]])
    return rotations


def inertial_curves_along(bridges: InertialBridges, knots: Any, noise: Any) -> InertialCurves:
    """Return splines that follow closed-form bridges. It takes NumPy's arrays or JAX's."""
    xp = namespace(bridges.cross)
    half = bridges.shape[-1] // 2
    t = knots[:, None, None, None, None]
    gaussians = bridges.at(t, 1 - t, noise)
    factors = linalg.cholesky(gaussians.covs)
    inverse = np.linalg.inv(factors) if xp is np else linalg.definite_inverse(factors)[0]
    # Cholesky's factors stay triangular, while the bridge's own rotate among the positions and among the velocities.
    is_upper_within_half = np.triu(np.kron(np.eye(2), np.ones((half, half))), 1) > 0
    upper_rates = xp.where(is_upper_within_half, inverse @ gaussians.fluxes @ inverse.mT, 0)
    factors = factors @ _integrate_rotations(upper_rates - upper_rates.mT, knots)
    nodes = xp.concatenate([gaussians.means[..., None], factors], axis=-1)
    return InertialCurves(nodes, knots, 0 * factors, bridges.horizon)


def whiten_moves(nodes: Frames, moves: Frames, velocity_weight: float) -> Array:
    """Return `moves` in units of the streams' stds. The move of `[m' | L']` is also scaled by `velocity_weight`."""
    position, _, conditional = split_frames(nodes)
    position_move, velocity_move, conditional_move = split_frames(moves)
    position_whitening, velocity_whitening = _factor_inverse(position[..., 1:]), _factor_inverse(conditional)
    return FrameParts(
        matmul(position_whitening, position_move),
        velocity_weight * matmul(velocity_whitening, velocity_move),
        matmul(velocity_whitening, conditional_move),
    ).frames()
