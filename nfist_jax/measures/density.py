"""Density estimation for weighted points, by a Gaussian mixture whose size is chosen on held-out points.

    p(x) = sum_k w_k N(x; m_k, C_k)

The mixture grows by splitting one component and running EM. A larger one is accepted if it raises the held-out
log-likelihood by more than its standard error. All shapes are fixed, so the search can be traced.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, canonical_order
from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import COMPONENTS, EM_STEPS, FITTED_POINTS, PATIENCE, VARIANCE_FLOOR
from nfist_jax.measures.em import m_step, run_em, shrink_covariances
from nfist_jax.measures.mixture import Mixture
from nfist_jax.measures.normality import PointWeights, diagonal_gaussian, effective_sample_size, is_diagonal_gaussian


def _regularise(weights: PointWeights, fit: Mixture, responsibilities: Float[Array, "k n"]) -> Mixture:
    """Shrink each covariance towards a sphere, correct it for its few points, and add the floor."""
    eye = jnp.eye(fit.dim)
    masses = jnp.maximum(responsibilities.sum(axis=1), 1e-12)
    sample_sizes = jnp.maximum(1 / jnp.maximum(responsibilities @ weights / masses / masses, 1e-12), 1.5)
    spheres = (fit.variances.mean(axis=1)[:, None, None] + 1e-12) * eye
    covs = shrink_covariances(fit.cov, spheres, sample_sizes)[0]
    n = sample_sizes[:, None, None]
    covs = covs * n / (n - 1) + (VARIANCE_FLOOR + 0.3 / n**2) * eye
    return fit._replace(weights=responsibilities.sum(axis=1), cov=covs)


def _regularised_em(mixture: Mixture, points: Points, weights: PointWeights, steps: int) -> Mixture:
    return run_em(mixture, points, weights, steps, functools.partial(_regularise, weights))


def _split_longest(mixture: Mixture, free_index: Array) -> Mixture:
    """Halve the longest heavy component along its principal axis, and put one half at `free_index`."""
    variances, axes = linalg.eigh(mixture.cov)
    parent = jnp.argmax(mixture.weights * variances[:, -1])
    offset = 0.8 * jnp.sqrt(variances[parent, -1]) * axes[parent, :, -1]
    both = jnp.stack([parent, free_index])
    return mixture._replace(
        weights=mixture.weights.at[both].set(mixture.weights[parent] / 2),
        means=mixture.means.at[both].set(mixture.means[parent] + jnp.stack([offset, -offset])),
        cov=mixture.cov.at[both].set(mixture.cov[parent] - jnp.outer(offset, offset)),
    )


class _SizeSearch(NamedTuple):
    """The latest mixture with its number of components, and the best one so far with its log-density at each point."""

    size: Array
    current: Mixture
    best_size: Array
    best: Mixture
    best_log_density: Array


def _search(points: Points, weights: PointWeights, most: int) -> Mixture:
    """Return the mixture of at most `most` components that a held-out quarter of the points supports."""
    # The points are sorted, weightless ones last, so that neither their order nor padding changes what is held out.
    order = canonical_order(points)
    order = order[jnp.argsort(weights[order] == 0, stable=True)][:: -(-len(points) // FITTED_POINTS)]
    points, weights = points[order], weights[order]
    is_held_out = jnp.arange(len(points)) % 4 == 1
    training, validation = (weights * mask / jnp.sum(weights * mask) for mask in (~is_held_out, is_held_out))

    def grow(search: _SizeSearch) -> _SizeSearch:
        mixture = _regularised_em(_split_longest(search.current, search.size), points, training, 3 * EM_STEPS)
        log_density = mixture.log_density_at(points)
        gain = log_density - search.best_log_density
        stderr = jnp.sqrt(validation @ (gain - validation @ gain) ** 2 / effective_sample_size(validation))
        size = search.size + 1
        best = jax.lax.cond(
            validation @ gain > stderr + 2e-3,
            lambda: (size, mixture, log_density),
            lambda: (search.best_size, search.best, search.best_log_density),
        )
        return _SizeSearch(size, mixture, *best)

    def is_promising(search: _SizeSearch) -> Array:
        return (search.size < most) & (search.size < search.best_size + 2 * PATIENCE)

    responsibilities = jnp.zeros((most, len(points))).at[0].set(training)
    single = _regularise(training, m_step(points, responsibilities), responsibilities)
    one = jnp.ones((), int)
    start = _SizeSearch(one, single, one, single, single.log_density_at(points))
    return jax.lax.while_loop(is_promising, grow, start).best


@compiled
def estimate_density(points: Points, weights: PointWeights) -> Mixture:
    """Return the simplest density that the points support. Unused components have weight zero.

    Only the last step of EM carries a gradient.
    """
    dim = points.shape[1]
    weights = weights / weights.sum()
    most = max(1, min(COMPONENTS, 800 // dim, len(points) // 4))
    gaussian = diagonal_gaussian(points, weights)
    scale = gaussian.axis_std()
    z = (points - gaussian.mean) / scale

    def one_gaussian() -> Mixture:
        covs = jnp.tile(jnp.eye(dim), (most, 1, 1))
        return Mixture(jnp.zeros(most).at[0].set(1), jnp.zeros((most, dim)), cov=covs)

    def searched() -> Mixture:
        constants = jax.lax.stop_gradient((z, weights))
        steps = max(2, min(3 * EM_STEPS, 10**8 // (z.size * dim)))
        mixture = _regularised_em(_search(*constants, most), *constants, steps=steps)
        return _regularised_em(mixture, z, weights, steps=1)

    fit = jax.lax.cond(is_diagonal_gaussian(points, weights), one_gaussian, searched)
    return fit._replace(means=gaussian.mean + fit.means * scale, cov=fit.cov * jnp.outer(scale, scale))
