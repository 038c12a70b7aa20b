"""Bases for functions of time: Chebyshev polynomials for operators, and splines for one task's own flow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import as_array

EDGE = 0.1
# Each factor of e in a layer's thinness gets as many knots as this share of the horizon.
LAYER_SHARE = 0.08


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


def knots_for(count: int, first: float, last: float, *, for_polynomials: bool = False) -> np.ndarray:
    """The ends of `count` intervals of time, which shrink to resolve layers as thin as `first` and `last`."""
    # Float32 cannot tell thinner layers from the end itself.
    first, last = np.clip(first, 1e-9, 1), np.clip(last, 1e-5, 1)
    t = np.unique(np.r_[np.linspace(0, 1, 512), np.geomspace(first / 64, 1, 512), 1 - np.geomspace(last / 64, 1, 512)])
    layers = np.log1p(t / first) - np.log1p((1 - t) / last)
    clock = t + LAYER_SHARE * (layers - layers[0])
    even = np.linspace(0, 1, count + 1)
    # A polynomial can turn far faster near the ends, and must not do so between the nodes.
    return np.interp(clock[-1] * (np.sin(np.pi / 2 * even) ** 2 if for_polynomials else even), clock, t)


def splines(t: Array, knots: Float[Array, " intervals"]) -> Float[Array, "... terms"]:
    """Cubic B-splines that vanish at time 0. Only the last is not zero at time 1, where it is 1."""
    t, padded = t[..., None], jnp.pad(knots, 3, mode="edge")
    interval = jnp.sum(knots[1:-1] <= t, axis=-1, keepdims=True)
    basis = (jnp.arange(len(padded) - 1) == interval + 3).astype(float)
    for degree in (1, 2, 3):
        widths = padded[degree:] - padded[:-degree]
        rise = (t - padded[:-degree]) / jnp.where(widths > 0, widths, 1)
        basis = rise[..., :-1] * basis[..., :-1] + (1 - rise[..., 1:]) * basis[..., 1:]
    return basis[..., 1:]


def smoothing(terms: int, reach: float) -> np.ndarray:
    """Maps free numbers to spline coefficients: sines, and a ramp, which alone moves the end.

    The sines past the `reach`-th are damped, since their slopes cost more.
    """
    order = np.arange(1, terms + 1)
    sines = np.sin(np.pi * np.outer(order[:-1], order) / terms) / np.hypot(1, order[:-1] / reach)[:, None]
    return np.vstack([sines, order / terms])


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
