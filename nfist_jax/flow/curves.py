"""Bases for functions of time: Chebyshev polynomials, and a clock that resolves thin layers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import as_array
from nfist_jax.base.timeline import LAYER_SHARE, knots_for

EDGE = 0.1


def chebyshev(u: Array, count: int) -> Float[Array, "... count"]:
    """The first polynomials, damped by their degree, since the cost grows with their slope."""
    terms = jnp.stack([jnp.ones_like(u), u], axis=-1)
    # `T(k + j) = 2 T(k) T(j) - T(k - j)` doubles the degree at each step, which leaves few kernels.
    while terms.shape[-1] < count:
        terms = jnp.concatenate([terms, 2 * terms[..., -1:] * terms[..., 1:] - jnp.flip(terms[..., :-1], -1)], axis=-1)
    return terms[..., :count] / (1 + jnp.arange(count) / 2)


def end_basis(t: Array, count: int, *, is_stretched: bool = False) -> Float[Array, "... count"]:
    """Curves that vanish at both ends, and resolve boundary layers there, unless `t` already does."""
    u = 2 * t - 1 if is_stretched else jnp.log((t + EDGE) / (1 - t + EDGE)) / jnp.log(1 + 1 / EDGE)
    return (t * (1 - t))[..., None] * chebyshev(u, count)


def window_basis(t: Array, moment: Array, window: Array, count: int) -> Float[Array, "... count"]:
    """Curves that resolve a turn within `window` of `moment`."""
    first, now, last = (jnp.arcsinh((time - moment) / window) for time in (0.0, t, 1.0))
    return chebyshev(2 * (now - first) / (last - first) - 1, count)


class Clock(NamedTuple):
    """A time that runs fast through layers as thin as `first` and `last`, and `knots` for polynomials in it.

    For a law that starts near a point, `noise` is gamma times the horizon, which the frame then spreads by.
    """

    first: Array
    last: Array
    knots: Array
    noise: Array | None = None

    def read(self, t: Array) -> Array:
        def raw(t: Array | float) -> Array:
            return t + LAYER_SHARE * (jnp.log1p(t / self.first) - jnp.log1p((1 - t) / self.last))

        return (raw(t) - raw(0.0)) / (raw(1.0) - raw(0.0))


def clock_for(count: int, first: float, last: float, noise: float | None = None) -> Clock:
    parts = first, last, knots_for(count, first, last, for_polynomials=True), noise
    return Clock(*jax.tree.map(lambda part: as_array(part, "the clock"), parts))
