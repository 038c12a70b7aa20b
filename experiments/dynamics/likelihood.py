"""The likeliest matrix of a linear SDE from a Gaussian start, by the snapshots' exact likelihood. It judges `fit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy


def likeliest_matrix(clouds: list[np.ndarray], interval: float, matrix: np.ndarray, gamma: float) -> np.ndarray:
    """The search starts from the given numbers. It also learns gamma and the first law."""
    dim, moments = len(matrix), [(cloud.mean(axis=0, dtype=float), np.cov(cloud.T)) for cloud in clouds]

    def loss(unknowns: Any) -> Any:
        matrix, factor = unknowns[: 2 * dim**2].reshape(2, dim, dim)
        mean, cov, noise = unknowns[-1 - dim : -1], factor @ factor.T, 2 * jnp.exp(unknowns[-1]) * jnp.eye(dim)
        whole = jax.scipy.linalg.expm(interval * jnp.block([[-matrix, noise], [0 * matrix, matrix.T]]))
        gain, total = whole[dim:, dim:].T, 0.0
        for seen_mean, seen_cov in moments:
            squares = seen_cov + jnp.outer(seen_mean - mean, seen_mean - mean)
            total += jnp.trace(jnp.linalg.solve(cov, squares)) + jnp.linalg.slogdet(cov)[1]
            mean, cov = gain @ mean, gain @ (cov @ gain.T + whole[:dim, dim:])
        return total

    start = np.r_[matrix.ravel(), np.linalg.cholesky(moments[0][1]).ravel(), moments[0][0], np.log(gamma)]
    with jax.enable_x64():
        found = scipy.optimize.minimize(jax.jit(loss), start, jac=jax.jit(jax.grad(loss)), method="BFGS")
    return found.x[: dim**2].reshape(dim, dim)
