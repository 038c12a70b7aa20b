"""Draws that are unbiased but more even than independent ones, which quietens the objective."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Times
from nfist_jax.base.tuning import FEW_AXES
from nfist_jax.measures import Gaussian, Measure


def stratified_times(key: PRNGKeyArray, count: int) -> Times:
    return (jnp.arange(count) + jax.random.uniform(key, (count,))) / count


def lattice(shifts: Float[Array, "*batch d"], count: int) -> Float[Array, "*batch n d"]:
    """In the unit cube, with random `shifts`: evenly spaced on the first axis, a Kronecker sequence on the rest."""
    dim = shifts.shape[-1]
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / max(dim, 2))
    steps = np.append(1 / count, ratio ** -np.arange(1.0, dim))
    points = jnp.asarray(np.arange(count)[:, None] * steps % 1, float)
    return jnp.clip((points + shifts[..., None, :]) % 1, 1e-7, 1 - 1e-7)


def balanced_draws(measure: Measure, key: PRNGKeyArray, count: int) -> Points:
    """`count` draws, or one more to make it even: a shifted lattice in few dimensions, mirrored pairs in many."""
    normal_key, level_key = jax.random.split(key)
    half, dim = -(-count // 2), measure.dim
    if dim <= FEW_AXES and isinstance(measure, Gaussian):
        return measure.from_normals(
            ndtri(lattice(jax.random.uniform(normal_key, (dim,)), 2 * half))[:, ::-1], jnp.zeros(2 * half)
        )
    normals = jax.random.normal(normal_key, (half, dim))
    return measure.from_normals(jnp.concatenate([normals, -normals]), jnp.tile(stratified_times(level_key, half), 2))


def whitened_draws(measure: Measure, count: int) -> Points:
    """Fixed points, at least `2 d` and an even number, whose mean and covariance are exactly a Gaussian's."""
    half = np.eye(measure.dim)
    if count > 2 * measure.dim:
        half = np.linalg.qr(np.random.default_rng(0).normal(size=(count // 2, measure.dim)))[0]
    return measure.from_normals(jnp.asarray(np.concatenate([half, -half]) * len(half) ** 0.5, float), jnp.zeros(count))
