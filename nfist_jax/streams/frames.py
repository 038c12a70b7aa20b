"""Frames: a Gaussian as an affine map of a standard normal z.

    x = mean + factor z = frame [1, z],    frame = [mean | factor],    covariance = factor factor^T

On r axes a frame has the shape (r, 1 + r). With momentum the state is a position x and a velocity v, and the frame is
block-triangular:

    x = m + L z1,    v = m' + L' z1 + M z2.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.linalg import matmul, namespace
from nfist_jax.streams.bridges import MovingGaussians

Frames = Float[Array, "*times k b r 1+r"]
NodeMatrices = Float[Array, "nodes k b r r"]


def zero_mean_frames(matrices: NodeMatrices) -> Frames:
    """Return frames with these factors and means of zero."""
    return jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 1) + [(1, 0)])


def gaussians_of_frames(frames: Frames, rates: Frames) -> MovingGaussians:
    """Return the Gaussians of these `frames`, whose points move at `rates @ [1, z]`."""
    factors = frames[..., 1:]
    return MovingGaussians(
        frames[..., 0], matmul(factors, factors.mT), rates[..., 0], matmul(rates[..., 1:], factors.mT)
    )


class FrameParts(NamedTuple):
    """The parts of a frame with momentum: `[m | L]`, `[m' | L']` and `M`.

    `M` is a factor of the velocity's covariance, given the position.
    """

    position: Any
    velocity: Any
    conditional_factor: Any

    def frames(self, upper_right: Any = None) -> Frames:
        """Join the parts into frames. The block above `M` is zero unless it is given."""
        xp = namespace(self.position)
        if upper_right is None:
            upper_right = 0 * self.conditional_factor
        rows = [[self.position, upper_right], [self.velocity, self.conditional_factor]]
        return xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=-2)


def split_frames(frames: Frames) -> FrameParts:
    """Split frames with momentum into their parts."""
    half = frames.shape[-2] // 2
    return FrameParts(frames[..., :half, : 1 + half], frames[..., half:, : 1 + half], frames[..., half:, 1 + half :])
