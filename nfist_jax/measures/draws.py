"""Variance reduction: stratified, antithetic and randomised quasi-Monte Carlo draws.

The lattice of n points in the unit cube of d dimensions, with a uniform random shift s, is

    x_i = (s + i (1 / n, g^-1, ..., g^-(d-1))) mod 1,    where g^d = g + 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Times
from nfist_jax.base.tuning import FEW_AXES
from nfist_jax.measures import Gaussian, Measure


def stratified_times(key: PRNGKeyArray, count: int) -> Times:
    """Return one uniform draw from each of `count` equal intervals of [0, 1]."""
    return (jnp.arange(count) + jax.random.uniform(key, (count,))) / count


def shifted_lattice(shifts: Float[Array, "*batch d"], count: int) -> Float[Array, "*batch n d"]:
    """Return a lattice for each shift: evenly spaced on the first axis, and a Kronecker sequence on the rest."""
    dim = shifts.shape[-1]
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / max(dim, 2))
    steps = np.append(1 / count, ratio ** -np.arange(1.0, dim))
    points = jnp.asarray(np.arange(count)[:, None] * steps % 1, float)
    return jnp.clip((points + shifts[..., None, :]) % 1, 1e-7, 1 - 1e-7)


def balanced_draws(measure: Measure, key: PRNGKeyArray, count: int) -> Points:
    """Return `count` unbiased draws, or one more to make it even.

    They are a shifted lattice for a Gaussian in few dimensions, and otherwise antithetic pairs.
    """
    normal_key, level_key = jax.random.split(key)
    half, dim = -(-count // 2), measure.dim
    if dim <= FEW_AXES and isinstance(measure, Gaussian):
        uniforms = shifted_lattice(jax.random.uniform(normal_key, (dim,)), 2 * half)
        return measure.from_normals(ndtri(uniforms)[:, ::-1], jnp.zeros(2 * half))
    normals = jax.random.normal(normal_key, (half, dim))
    return measure.from_normals(jnp.concatenate([normals, -normals]), jnp.tile(stratified_times(level_key, half), 2))


def whitened_draws(measure: Measure, count: int) -> Points:
    """Return fixed points with exactly a Gaussian's mean and covariance. `count` must be even, and at least `2 d`."""
    half = np.eye(measure.dim)
    if count > 2 * measure.dim:
        half = np.linalg.qr(np.random.default_rng(0).normal(size=(count // 2, measure.dim)))[0]
    return measure.from_normals(jnp.asarray(np.concatenate([half, -half]) * len(half) ** 0.5, float), jnp.zeros(count))
