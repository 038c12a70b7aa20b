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
Matrices = Float[Array, "nodes k b r r"]


def as_frames(matrices: Matrices) -> Frames:
    """Return frames with these factors and means of zero."""
    return jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 1) + [(1, 0)])


def moving(frames: Frames, rates: Frames) -> MovingGaussians:
    """Return the Gaussians of these `frames`, whose points move at `rates @ [1, z]`."""
    factors = frames[..., 1:]
    return MovingGaussians(
        frames[..., 0], matmul(factors, factors.mT), rates[..., 0], matmul(rates[..., 1:], factors.mT)
    )


class Parts(NamedTuple):
    """The parts of a frame with momentum: `[m | L]`, `[m' | L']` and `M`.

    `M` is a factor of the velocity's covariance, given the position.
    """

    place: Any
    velocity: Any
    sway: Any

    def frames(self, upper_right: Any = None) -> Frames:
        """Join the parts into frames. The block above `M` is zero unless it is given."""
        xp = namespace(self.place)
        if upper_right is None:
            upper_right = 0 * self.sway
        rows = [[self.place, upper_right], [self.velocity, self.sway]]
        return xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=-2)


def parts_of(frames: Frames) -> Parts:
    """Split frames with momentum into their parts."""
    half = frames.shape[-2] // 2
    return Parts(frames[..., :half, : 1 + half], frames[..., half:, : 1 + half], frames[..., half:, 1 + half :])
