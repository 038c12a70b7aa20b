"""The affine layer, which takes whitened coordinates z to the population's position and scale at a time t.

    x = origin + shift(t) + scale(t) z

It corrects the base interpolant, which moves by a displacement D from the scale S0 to S1. With learnt curves p, g, b, L
and R of time, which change nothing at t = 0,

    diagonal:    shift = (t + p) D,     scale = S0^(1 - t) S1^t exp(g)
    dense:       shift = t D + b,       scale = ((1 - t) S0 + t S1) L R

where L is lower triangular, and R is a rotation from the Cayley transform.
"""

from typing import Final, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar
from nfist_jax.flow.curves import TimeChange, end_basis
from nfist_jax.flow.geometry import Interpolant

# The number of basis functions of time in each curve, for a diagonal scale and for a dense one.
AXIS_TERMS: Final = 14
DENSE_TERMS: Final = 8


class Affine(NamedTuple):
    """The map `z -> origin + shift + scale z`, where the scale is a matrix or its diagonal."""

    shift: Point
    scale: Float[Array, "axes *d"]

    def multiply(self, x: Points) -> Points:
        """Multiply each row by the scale."""
        return x * self.scale if self.scale.ndim == 1 else x @ self.scale.T

    def solve(self, x: Points) -> Points:
        """Multiply each row by the inverse of the scale."""
        return x / self.scale if self.scale.ndim == 1 else x @ linalg.inverse(self.scale).T

    def transposed(self) -> "Affine":
        return self._replace(scale=self.scale.T)

    def log_det(self) -> Scalar:
        if self.scale.ndim == 1:
            return len(self.shift) * jnp.mean(jnp.log(self.scale))
        return linalg.log_det(self.scale)


def zero_affine_weights(interpolant: Interpolant, terms: int | None = None) -> Array:
    """Return the coefficients that leave the interpolant as it is."""
    axes = len(interpolant.start_scale)
    if interpolant.start_scale.ndim == 1:
        return jnp.zeros((axes, 2, terms or AXIS_TERMS))
    return jnp.zeros((axes, axes + 1, terms or DENSE_TERMS))


def affine_at(interpolant: Interpolant, coefficients: Array, t: Scalar, time_change: TimeChange | None) -> Affine:
    """Return the layer at `t`. The interpolant runs in `t`, and its corrections in the changed time if there is one."""
    start_scale, end_scale, displacement = interpolant.start_scale, interpolant.end_scale, interpolant.displacement
    phase = t if time_change is None else time_change.apply(t)
    # A correction is a sum of curves that vanish at both ends, and of a linear term that moves the final law.
    interior = coefficients[..., 1:] @ end_basis(
        phase, coefficients.shape[-1] - 1, is_stretched=time_change is not None
    )
    linear = phase * coefficients[..., 0]
    allowed_linear = interpolant.slack[:, None] * linear
    noise_variance = None
    if time_change is not None and time_change.noise is not None:
        noise_variance = 2 * time_change.noise * t * (1 - t * (1 - interpolant.slack))

    if start_scale.ndim == 1:
        progress, log_scale = (interior + allowed_linear).T
        scale = start_scale * jnp.exp(t * jnp.log(end_scale / start_scale))
        if noise_variance is not None:
            scale = jnp.sqrt(scale**2 + noise_variance)
        return Affine((t + progress) * displacement, scale * jnp.exp(log_scale))

    # A triangular factor reshapes the law. A rotation keeps it, and so stays free when the end is pinned.
    dim = len(interpolant.origin)
    raw_factor = (interior + allowed_linear)[:, :dim]
    eye = jnp.eye(dim)
    factor = jnp.tril(raw_factor, -1) + jnp.diag(jnp.exp(jnp.diagonal(raw_factor)))
    generator = jnp.triu((interior + linear)[:, :dim], 1) / 2
    rotation = 2 * linalg.inverse(eye - generator + generator.T) - eye
    scale = (1 - t) * start_scale + t * end_scale
    if noise_variance is not None:
        scale = linalg.symmetric_root(scale @ scale + noise_variance * eye)
    shift_unit = jnp.sqrt(jnp.sum(scale**2, axis=1) + jnp.mean(displacement**2) / 4)
    return Affine(t * displacement + 2 * shift_unit * (interior + allowed_linear)[:, dim], scale @ factor @ rotation)
