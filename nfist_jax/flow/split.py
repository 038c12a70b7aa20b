"""The splitting transform: a smooth monotone map of the line that opens or closes a gap.

    z -> exp(growth) (theta + w asinh(exp(a) sinh((z - theta) / w))) + shift

Its inverse is the same map with `-a`, after undoing the affine part. Each quotient or root is taken once and then
multiplied by, since XLA gives every one that is used twice a kernel of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Deep thin gaps cost much and are rarely sampled, so training would drift into them if they were allowed.
MOST_OPENING = 2.5
LEAST_WIDTH = 0.15


class Split(NamedTuple):
    theta: Array
    opening: Array
    width: Array
    growth: Array
    shift: Array


def _squeeze(x: Array, bound: float) -> Array:
    return jax.lax.rsqrt(1 + (x * (1 / bound)) ** 2)


def constrain(raw: Split) -> Split:
    """Parameters from unconstrained numbers. Zero opening, growth and shift give the identity."""
    return raw._replace(
        opening=raw.opening * _squeeze(raw.opening, MOST_OPENING),
        width=LEAST_WIDTH + 0.5 * (raw.width + (1 + raw.width**2) * _squeeze(raw.width, 1)),
        growth=raw.growth * _squeeze(raw.growth, 1),
    )


def gains(raw: Split) -> Split:
    """The derivative of each parameter in its own raw number."""
    one, width = jnp.ones_like(raw.theta), 0.5 * (1 + raw.width * _squeeze(raw.width, 1))
    return Split(one, _squeeze(raw.opening, MOST_OPENING) ** 3, width, _squeeze(raw.growth, 1) ** 3, one)


def _part(u: Array, opening: Array) -> tuple[Array, Array, Array, Array]:
    """For `v = asinh(exp(opening) sinh(u))`: `v - u`, `dv/du`, `tanh u` and `tanh v`, safe from overflow."""
    sign = jnp.where(u < 0, -1.0, 1.0)
    decay = jnp.exp(-2 * jnp.minimum(sign * u, 20.0))
    half = 0.5 * jnp.exp(opening)
    sinh = half * (1 - decay)
    square = sinh**2 + decay
    sech = jax.lax.rsqrt(square)
    tanh_u = sign * (1 - decay) / (1 + decay)
    return sign * jnp.log(sinh + square * sech), half * (1 + decay) * sech, tanh_u, sign * sinh * sech


def forward(z: Array, split: Split) -> tuple[Array, Array]:
    """The image of `z` and the log of the slope."""
    gap, slope, _, _ = _part((z - split.theta) / split.width, split.opening)
    return jnp.exp(split.growth) * (z + split.width * gap) + split.shift, jnp.log(slope) + split.growth


def inverse(y: Array, split: Split) -> tuple[Array, Array]:
    z = (y - split.shift) * jnp.exp(-split.growth)
    gap, slope, _, _ = _part((z - split.theta) / split.width, -split.opening)
    return z + split.width * gap, jnp.log(slope) - split.growth


def derivatives(z: Array, split: Split) -> tuple[tuple[Array, Array, Split], tuple[Array, Array, Split]]:
    """For the image and for the log-slope: the value, its derivative in `z`, and those in the parameters."""
    narrowness = 1 / split.width
    u = (z - split.theta) * narrowness
    gap, slope, tanh_u, tanh_v = _part(u, split.opening)
    scale = jnp.exp(split.growth)
    stretched = scale * (z + split.width * gap)
    bend = (tanh_u - tanh_v * slope) * narrowness
    zero, one = jnp.zeros_like(z), jnp.ones_like(z)
    image = Split(scale * (1 - slope), scale * split.width * tanh_v, scale * (gap + u * (1 - slope)), stretched, one)
    log_slope = Split(-bend, 1 - tanh_v**2, -bend * u, one, zero)
    return (stretched + split.shift, scale * slope, image), (jnp.log(slope) + split.growth, bend, log_slope)
