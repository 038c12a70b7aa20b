"""Bases for functions of time: Chebyshev polynomials, in a time that is stretched where solutions change fast."""

import jax.numpy as jnp
from jaxtyping import Array, Float

EDGE = 0.1


def chebyshev(u: Array, count: int) -> Float[Array, "... count"]:
    """The first polynomials, damped by their degree, since the cost grows with their slope."""
    terms = [jnp.ones_like(u), u]
    for _ in range(count - 2):
        terms.append(2 * u * terms[-1] - terms[-2])
    return jnp.stack(terms, axis=-1) / (1 + jnp.arange(count) / 2)


def end_basis(t: Array, count: int) -> Float[Array, "... count"]:
    """Curves that vanish at both ends, and resolve boundary layers there."""
    u = jnp.log((t + EDGE) / (1 - t + EDGE)) / jnp.log(1 + 1 / EDGE)
    return (t * (1 - t))[..., None] * chebyshev(u, count)


def window_basis(t: Array, moment: Array, window: Array, count: int) -> Float[Array, "... count"]:
    """Curves that resolve a turn within `window` of `moment`."""
    first, now, last = (jnp.arcsinh((time - moment) / window) for time in (0.0, t, 1.0))
    return chebyshev(2 * (now - first) / (last - first) - 1, count)
