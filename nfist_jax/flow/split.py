"""The splitting transform: a smooth monotone map of the line that opens or closes a gap.

    u = (z - location) / width,    z -> exp(log_scale) (location + width asinh(exp(opening) sinh(u))) + shift

Its inverse is the same map with `-opening`, after undoing the affine part. Each quotient or root is taken once and then
multiplied by, since XLA gives every one that is used twice a fused operation of its own.
"""

from typing import Final, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Deep thin gaps cost much and are rarely sampled, so training would drift into them if they were allowed.
MOST_OPENING: Final = 2.5
LEAST_WIDTH: Final = 0.15


class Split(NamedTuple):
    location: Array
    opening: Array
    width: Array
    log_scale: Array
    shift: Array


def _soft_clip_factor(x: Array, bound: float) -> Array:
    """Return the factor that takes `x` smoothly into `(-bound, bound)`. Its cube is the derivative of that map."""
    return jax.lax.rsqrt(1 + (x * (1 / bound)) ** 2)


def constrain(raw: Split) -> Split:
    """Return a split's parameters from unconstrained numbers. Zero opening, log-scale and shift give the identity."""
    return raw._replace(
        opening=raw.opening * _soft_clip_factor(raw.opening, MOST_OPENING),
        width=LEAST_WIDTH + 0.5 * (raw.width + (1 + raw.width**2) * _soft_clip_factor(raw.width, 1)),
        log_scale=raw.log_scale * _soft_clip_factor(raw.log_scale, 1),
    )


def constraint_derivatives(raw: Split) -> Split:
    """Return the derivative of each constrained parameter in its own raw number."""
    one, width = jnp.ones_like(raw.location), 0.5 * (1 + raw.width * _soft_clip_factor(raw.width, 1))
    return Split(
        one, _soft_clip_factor(raw.opening, MOST_OPENING) ** 3, width, _soft_clip_factor(raw.log_scale, 1) ** 3, one
    )


def _sinh_map(u: Array, opening: Array) -> tuple[Array, Array, Array, Array]:
    """For `v = asinh(exp(opening) sinh(u))`, return `v - u`, `dv/du`, `tanh u` and `tanh v`, safe from overflow."""
    sign = jnp.where(u < 0, -1.0, 1.0)
    decay = jnp.exp(-2 * jnp.minimum(sign * u, 20.0))
    half = 0.5 * jnp.exp(opening)
    sinh = half * (1 - decay)
    square = sinh**2 + decay
    sech = jax.lax.rsqrt(square)
    tanh_u = sign * (1 - decay) / (1 + decay)
    return sign * jnp.log(sinh + square * sech), half * (1 + decay) * sech, tanh_u, sign * sinh * sech


def forward(z: Array, split: Split) -> tuple[Array, Array]:
    """Return the image of `z`, and the log of the slope."""
    displacement, slope, _, _ = _sinh_map((z - split.location) / split.width, split.opening)
    return jnp.exp(split.log_scale) * (z + split.width * displacement) + split.shift, jnp.log(slope) + split.log_scale


def inverse(y: Array, split: Split) -> tuple[Array, Array]:
    """Return the preimage of `y`, and the log of the inverse's slope."""
    z = (y - split.shift) * jnp.exp(-split.log_scale)
    displacement, slope, _, _ = _sinh_map((z - split.location) / split.width, -split.opening)
    return z + split.width * displacement, jnp.log(slope) - split.log_scale


def derivatives(z: Array, split: Split) -> tuple[tuple[Array, Array, Split], tuple[Array, Array, Split]]:
    """For the image and for the log-slope, return the value, its derivative in `z`, and those in the parameters."""
    inverse_width = 1 / split.width
    u = (z - split.location) * inverse_width
    displacement, slope, tanh_u, tanh_v = _sinh_map(u, split.opening)
    scale = jnp.exp(split.log_scale)
    scaled = scale * (z + split.width * displacement)
    log_slope_dz = (tanh_u - tanh_v * slope) * inverse_width
    zero, one = jnp.zeros_like(z), jnp.ones_like(z)
    y_partials = Split(
        scale * (1 - slope), scale * split.width * tanh_v, scale * (displacement + u * (1 - slope)), scaled, one
    )
    log_slope_partials = Split(-log_slope_dz, 1 - tanh_v**2, -log_slope_dz * u, one, zero)
    image = scaled + split.shift, scale * slope, y_partials
    return image, (jnp.log(slope) + split.log_scale, log_slope_dz, log_slope_partials)
