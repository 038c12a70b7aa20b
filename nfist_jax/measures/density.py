"""A smooth density for weighted points: a Gaussian mixture, grown for as long as held-out points favour it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, generic_order
from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import COMPONENTS, EM_STEPS, FITTED_POINTS, PATIENCE
from nfist_jax.measures.em import improved, moments, shrunk
from nfist_jax.measures.mixture import Mixture
from nfist_jax.measures.normality import Shares, axis_gaussian, effective_count, is_axis_gaussian

# Added to each variance, in units of the cloud's own, so that flat or repeated points keep a density.
VARIANCE_FLOOR = 1e-4


def _regular(shares: Shares, fit: Mixture, members: Float[Array, "k n"]) -> Mixture:
    """Covariances shrink towards a sphere."""
    eye, masses = jnp.eye(fit.dim), jnp.maximum(members.sum(axis=1), 1e-12)
    counts = jnp.maximum(1 / jnp.maximum(members @ shares / masses / masses, 1e-12), 1.5)
    spheres = (fit.variances.mean(axis=1)[:, None, None] + 1e-12) * eye
    covs, counts = shrunk(fit.cov, spheres, counts)[0], counts[:, None, None]
    covs = covs * counts / (counts - 1) + (VARIANCE_FLOOR + 0.3 / counts**2) * eye
    return fit._replace(weights=members.sum(axis=1), cov=covs)


def _improve(mixture: Mixture, points: Points, shares: Shares, steps: int) -> Mixture:
    return improved(mixture, points, shares, steps, functools.partial(_regular, shares))


def _split(mixture: Mixture, slot: Array) -> Mixture:
    """Cut the longest heavy component in two along its length, and put one half in `slot`."""
    variances, axes = linalg.eigh(mixture.cov)
    parent = jnp.argmax(mixture.weights * variances[:, -1])
    offset = 0.8 * jnp.sqrt(variances[parent, -1]) * axes[parent, :, -1]
    both = jnp.stack([parent, slot])
    return mixture._replace(
        weights=mixture.weights.at[both].set(mixture.weights[parent] / 2),
        means=mixture.means.at[both].set(mixture.means[parent] + jnp.stack([offset, -offset])),
        cov=mixture.cov.at[both].set(mixture.cov[parent] - jnp.outer(offset, offset)),
    )


class _Search(NamedTuple):
    size: Array
    current: Mixture
    best_size: Array
    best: Mixture
    best_fit: Array


def _search(points: Points, shares: Shares, slots: int) -> Mixture:
    # Sorted, with weightless points last, so that neither the order nor such points change what is held out.
    order = generic_order(points)
    order = order[jnp.argsort(shares[order] == 0, stable=True)][:: -(-len(points) // FITTED_POINTS)]
    points, shares = points[order], shares[order]
    held_out = jnp.arange(len(points)) % 4 == 1
    fitting, judging = (shares * part / jnp.sum(shares * part) for part in (~held_out, held_out))

    def grow(search: _Search) -> _Search:
        mixture = _improve(_split(search.current, search.size), points, fitting, 3 * EM_STEPS)
        fit = mixture.log_density_at(points)
        gain = fit - search.best_fit
        error = jnp.sqrt(judging @ (gain - judging @ gain) ** 2 / effective_count(judging))
        size = search.size + 1
        best = jax.lax.cond(judging @ gain > error + 2e-3, lambda: (size, mixture, fit), lambda: search[2:])
        return _Search(size, mixture, *best)

    def promising(search: _Search) -> Array:
        return (search.size < slots) & (search.size < search.best_size + 2 * PATIENCE)

    members = jnp.zeros((slots, len(points))).at[0].set(fitting)
    first = _regular(fitting, moments(points, members), members)
    one = jnp.ones((), int)
    return jax.lax.while_loop(promising, grow, _Search(one, first, one, first, first.log_density_at(points))).best


@compiled
def estimate(points: Points, weights: Shares) -> Mixture:
    """The simplest density that the points support. Unused components have weight zero."""
    dim, shares = points.shape[1], weights / weights.sum()
    slots = max(1, min(COMPONENTS, 800 // dim, len(points) // 4))
    gaussian = axis_gaussian(points, shares)
    scale = gaussian.axis_std()
    z = (points - gaussian.mean) / scale

    def simple() -> Mixture:
        covs = jnp.tile(jnp.eye(dim), (slots, 1, 1))
        return Mixture(jnp.zeros(slots).at[0].set(1), jnp.zeros((slots, dim)), cov=covs)

    def grown() -> Mixture:
        fixed = jax.lax.stop_gradient((z, shares))
        found = _improve(_search(*fixed, slots), *fixed, steps=max(2, min(3 * EM_STEPS, 10**8 // (z.size * dim))))
        return _improve(found, z, shares, steps=1)

    fit = jax.lax.cond(is_axis_gaussian(points, shares), simple, grown)
    return fit._replace(means=gaussian.mean + fit.means * scale, cov=fit.cov * jnp.outer(scale, scale))
