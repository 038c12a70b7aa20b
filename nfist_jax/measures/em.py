"""Expectation–maximisation (EM) for a Gaussian mixture, on NumPy's arrays or JAX's.

For points x_i of weight w_i, and components of weight p_k, mean m_k and covariance C_k:

    E step:    r_ki = p_k N(x_i; m_k, C_k) / sum_j p_j N(x_i; m_j, C_j)
    M step:    p_k, m_k and C_k are the mass, mean and covariance of the points under the weights r_ki w_i.

The r_ki are the responsibilities.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nfist_jax.base import linalg
from nfist_jax.base.linalg import namespace
from nfist_jax.measures.mixture import Mixture, unchecked_mixture


def e_step(mixture: Mixture, points: Any) -> tuple[Any, Any]:
    """Return the responsibilities `(k, n)`, and the log-density at each point up to a constant."""
    xp, whiteners = namespace(points), linalg.inverse(linalg.cholesky(mixture.cov))
    log_dets = xp.log(xp.diagonal(whiteners, axis1=1, axis2=2)).sum(axis=1)
    is_used = mixture.weights > 0
    log_heights = xp.where(is_used, xp.log(xp.where(is_used, mixture.weights, 1)) + log_dets, -1e30)
    affine_maps = xp.concatenate([whiteners, -whiteners @ mixture.means[..., None]], axis=2).astype(points.dtype)
    z = affine_maps.reshape(-1, affine_maps.shape[2]) @ xp.vstack([points.T, xp.ones_like(points[:, 0])])
    z = z.reshape(*affine_maps.shape[:2], -1)
    logits = log_heights[:, None].astype(points.dtype) - xp.einsum("kdn,kdn->kn", z, z) / 2
    top = logits.max(axis=0)
    # Far smaller responsibilities would be denormal numbers, which are slow.
    exponentials = xp.exp(xp.maximum(logits - top, -30)) * is_used[:, None]
    totals = exponentials.sum(axis=0)
    return exponentials / totals, top + xp.log(totals)


def m_step(points: Any, responsibilities: Any) -> Mixture:
    """Return the mass, mean and covariance of the points `(n, d)` under each row of weights `(k, n)`, as a mixture."""
    is_numpy = namespace(points) is np
    masses = responsibilities.sum(axis=1, dtype=float) + 1e-12
    means = responsibilities @ points / masses[:, None]

    def scatter(component: tuple[Any, Any]) -> Any:
        weights, mean = component
        near = weights > 1e-4 if is_numpy else slice(None)
        offsets = points[near] - mean.astype(points.dtype)
        return offsets.T * weights[near] @ offsets

    if is_numpy:
        scatters = np.array([*map(scatter, zip(responsibilities, means, strict=True))], float)
    else:
        scatters = jax.lax.map(scatter, (responsibilities, means), batch_size=max(1, 2**21 // points.size))
    return unchecked_mixture(masses / masses.sum(), means, scatters / masses[:, None, None])


def run_em(
    mixture: Mixture, points: Any, weights: Any, steps: int, regularise: Callable[[Mixture, Any], Mixture]
) -> Any:
    """Take steps of EM. After each, `regularise(fit, responsibilities)` keeps the components from collapsing."""

    def step(mixture: Mixture) -> Mixture:
        responsibilities = e_step(mixture, points)[0] * weights
        return regularise(m_step(points, responsibilities), responsibilities)

    return linalg.iterate(steps, step, mixture)


def shrink_covariances(covs: Any, targets: Any, counts: Any) -> tuple[Any, Any]:
    """Move covariances `(k, d, d)` towards `targets` as far as their sampling noise explains (Ledoit and Wolf).

    Also return each one's shrinkage intensity, which is the fraction of the distance that it moved.
    """
    xp, dim = namespace(covs), covs.shape[-1]
    whitener = linalg.inverse(linalg.cholesky(targets))
    whitened = whitener @ covs @ whitener.mT
    squares = xp.sum(whitened**2, axis=(1, 2))
    sampling_variance = (xp.trace(whitened, axis1=1, axis2=2) ** 2 + squares * (1 - 2 / dim)) / xp.maximum(counts, 1.5)
    intensity = xp.clip(sampling_variance / (xp.sum((whitened - xp.eye(dim)) ** 2, axis=(1, 2)) + 1e-12), 0, 1)
    # Strong shapes are real: shrinking them by even a little would fatten their thin directions.
    intensity = xp.where(counts > 4 * dim, intensity**2, intensity)
    return covs + intensity[:, None, None] * (targets - covs), intensity
