"""Expectation–maximisation for a Gaussian mixture, on NumPy's arrays or JAX's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nfist_jax.base import linalg
from nfist_jax.base.linalg import namespace
from nfist_jax.measures.mixture import Mixture, mixture_of


def memberships(mixture: Mixture, points: Any) -> tuple[Any, Any]:
    """Each component's share of each point, `(k, n)`, and the log-density at each but for a constant."""
    xp, whiteners = namespace(points), linalg.inverse(linalg.cholesky(mixture.cov))
    volumes = xp.log(xp.diagonal(whiteners, axis1=1, axis2=2)).sum(axis=1)
    is_used = mixture.weights > 0
    levels = xp.where(is_used, xp.log(xp.where(is_used, mixture.weights, 1)) + volumes, -1e30)
    maps = xp.concatenate([whiteners, -whiteners @ mixture.means[..., None]], axis=2).astype(points.dtype)
    z = maps.reshape(-1, maps.shape[2]) @ xp.vstack([points.T, xp.ones_like(points[:, 0])])
    z = z.reshape(*maps.shape[:2], -1)
    logs = levels[:, None].astype(points.dtype) - xp.einsum("kdn,kdn->kn", z, z) / 2
    top = logs.max(axis=0)
    # Far smaller shares would be denormal numbers, which are slow.
    shares = xp.exp(xp.maximum(logs - top, -30)) * is_used[:, None]
    totals = shares.sum(axis=0)
    return shares / totals, top + xp.log(totals)


def moments(points: Any, members: Any) -> Mixture:
    """Of the points `(n, d)` under each row of `members` `(k, n)`."""
    masses = members.sum(axis=1, dtype=float) + 1e-12
    means = members @ points / masses[:, None]

    def scatter(row: tuple[Any, Any]) -> Any:
        near = row[0] > 1e-4 if namespace(points) is np else slice(None)
        offsets = points[near] - row[1].astype(points.dtype)
        return offsets.T * row[0][near] @ offsets

    if namespace(points) is np:
        scatters = np.array([*map(scatter, zip(members, means, strict=True))], float)
    else:
        scatters = jax.lax.map(scatter, (members, means), batch_size=max(1, 2**21 // points.size))
    return mixture_of(masses / masses.sum(), means, scatters / masses[:, None, None])


def improved(mixture: Mixture, points: Any, weights: Any, steps: int, prior: Callable[[Mixture, Any], Mixture]) -> Any:
    """After each M step, `prior(fit, members)` keeps the components from collapsing."""

    def step(mixture: Mixture) -> Mixture:
        members = memberships(mixture, points)[0] * weights
        return prior(moments(points, members), members)

    return linalg.repeated(steps, step, mixture)


def shrunk(covs: Any, towards: Any, counts: Any) -> tuple[Any, Any]:
    """Covariances `(k, d, d)`, moved `towards` others as far as their sampling noise explains (Ledoit and Wolf).

    It also gives the share of the way that each went.
    """
    xp, dim, whitener = namespace(covs), covs.shape[-1], linalg.inverse(linalg.cholesky(towards))
    white = whitener @ covs @ whitener.mT
    squares = xp.sum(white**2, axis=(1, 2))
    noise = (xp.trace(white, axis1=1, axis2=2) ** 2 + squares * (1 - 2 / dim)) / xp.maximum(counts, 1.5)
    share = xp.clip(noise / (xp.sum((white - xp.eye(dim)) ** 2, axis=(1, 2)) + 1e-12), 0, 1)
    # Strong shapes are real: shrinking them by even a little would fatten their thin directions.
    share = xp.where(counts > 4 * dim, share**2, share)
    return covs + share[:, None, None] * (towards - covs), share
