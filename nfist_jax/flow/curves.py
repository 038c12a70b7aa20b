"""Bases for functions of time: Chebyshev polynomials in a stretched time that resolves thin layers.

    basis_k(u) = T_k(u) / (1 + k / 2),    -1 <= u <= 1

T_k is the Chebyshev polynomial of degree k. The stretched time u is logarithmic near the ends in `end_basis`, and an
inverse hyperbolic sine around one time in `window_basis`.
"""

from typing import Final, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.inputs import as_array
from nfist_jax.base.timeline import LAYER_WEIGHT, graded_knots

# The thickness of the boundary layers that `end_basis` resolves.
END_LAYER: Final = 0.1


def chebyshev(u: Array, count: int) -> Float[Array, "... count"]:
    """Return the first `count` polynomials, damped by their degree, since the cost grows with their slope."""
    terms = jnp.stack([jnp.ones_like(u), u], axis=-1)
    # `T(k + j) = 2 T(k) T(j) - T(k - j)` doubles the degree at each step, which leaves few operations to compile.
    while terms.shape[-1] < count:
        terms = jnp.concatenate([terms, 2 * terms[..., -1:] * terms[..., 1:] - jnp.flip(terms[..., :-1], -1)], axis=-1)
    return terms[..., :count] / (1 + jnp.arange(count) / 2)


def end_basis(t: Array, count: int, *, is_stretched: bool = False) -> Float[Array, "... count"]:
    """Return curves that vanish at both ends. They resolve boundary layers there, unless `t` is stretched already."""
    u = 2 * t - 1 if is_stretched else jnp.log((t + END_LAYER) / (1 - t + END_LAYER)) / jnp.log(1 + 1 / END_LAYER)
    return (t * (1 - t))[..., None] * chebyshev(u, count)


def window_basis(t: Array, centre: Array, width: Array, count: int) -> Float[Array, "... count"]:
    """Return curves that resolve time most finely within `width` of `centre`."""
    first, stretched, last = (jnp.arcsinh((time - centre) / width) for time in (0.0, t, 1.0))
    return chebyshev(2 * (stretched - first) / (last - first) - 1, count)


class TimeChange(NamedTuple):
    """A change of time that runs fast through the two boundary layers, with `knots` for polynomials in it.

    For a law that starts near a point, `noise` is gamma times the horizon, and the interpolant then diffuses by that.
    """

    start_layer: Array
    end_layer: Array
    knots: Array
    noise: Array | None = None

    def apply(self, t: Array) -> Array:
        """Return the stretched time of `base/timeline.py`, scaled to run from 0 to 1."""

        def stretched(t: Array | float) -> Array:
            return t + LAYER_WEIGHT * (jnp.log1p(t / self.start_layer) - jnp.log1p((1 - t) / self.end_layer))

        return (stretched(t) - stretched(0.0)) / (stretched(1.0) - stretched(0.0))


def time_change_for(count: int, start_layer: float, end_layer: float, noise: float | None = None) -> TimeChange:
    """Return a time change for these boundary layers, with `count` intervals between its knots."""
    fields = start_layer, end_layer, graded_knots(count, start_layer, end_layer, for_polynomials=True), noise
    return TimeChange(*jax.tree.map(lambda field: as_array(field, "the time change"), fields))
