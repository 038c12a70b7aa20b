"""Find wells of a known width from samples of them, by EM on an isotropic Gaussian mixture.

In units of that width, with points z_i of weight w_i, and components of mass m_k and centre c_k, a step of EM is

    r_ki = softmax_k(log m_k - |z_i - c_k|^2 / 2),    m_k = sum_i r_ki w_i,    c_k = sum_i r_ki w_i z_i / m_k.

The number of components is chosen by the Bayesian information criterion (BIC).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Points, Scalar, safe_log
from nfist_jax.base.tuning import EM_STEPS, PATIENCE
from nfist_jax.measures.mixture import Wells
from nfist_jax.measures.normality import PointWeights, effective_sample_size

# The components' masses and centres. An unused one has mass zero.
Components = tuple[Float[Array, " k"], Float[Array, "k d"]]


class _WellSearch(NamedTuple):
    """The latest mixture with its number of components, and the best one so far with its score."""

    size: Array
    current: Components
    best_size: Array
    best: Components
    best_score: Array


def _logits(components: Components, z: Points) -> Float[Array, "k n"]:
    """Return each component's joint log-density with each point, less the terms that all components share."""
    masses, centres = components
    return centres @ z.T + (safe_log(masses) - jnp.sum(centres**2, axis=1) / 2)[:, None]


def _em_step(components: Components, z: Points, weights: PointWeights) -> Components:
    responsibilities = jax.nn.softmax(_logits(components, z), axis=0) * weights
    masses = responsibilities.sum(1)
    return masses, responsibilities @ z / jnp.maximum(masses, 1e-12)[:, None]


def _search(z: Points, weights: PointWeights, most: int) -> Components:
    """Add one component at a time for as long as the BIC improves."""
    count, dim = effective_sample_size(weights), z.shape[1]
    penalty = (dim + 1) * jnp.log(count + 20) / 2 + 3

    def log_likelihoods(components: Components) -> Array:
        return jax.nn.logsumexp(_logits(components, z), axis=0) - jnp.sum(z**2, axis=1) / 2

    def run_em(components: Components, steps: int) -> Components:
        return jax.lax.fori_loop(0, steps, lambda _, components: _em_step(components, z, weights), components)

    def grow(search: _WellSearch) -> _WellSearch:
        size, (masses, centres) = search.size, search.current
        # The worst explained point may be an outlier, so a component there competes with splitting the widest one.
        worst = jnp.argmin(jnp.where(weights > 0, log_likelihoods(search.current), jnp.inf))
        at_worst = masses.at[size].set(1 / (size + 1)), centres.at[size].set(z[worst])
        split = _split_widest(search.current, size, z, weights)
        starts = jax.tree.map(lambda *both: jnp.stack(both), at_worst, split)
        candidates = jax.vmap(lambda start: run_em(start, EM_STEPS))(starts)
        scores = count * (jax.vmap(log_likelihoods)(candidates) - baseline) @ weights - penalty * size
        winner = jax.tree.map(lambda leaf: leaf[jnp.argmax(scores)], candidates)
        best = jax.lax.cond(
            scores.max() > search.best_score,
            lambda: (size + 1, winner, scores.max()),
            lambda: (search.best_size, search.best, search.best_score),
        )
        return _WellSearch(size + 1, winner, *best)

    def is_promising(search: _WellSearch) -> Array:
        return search.size < jnp.minimum(most, search.best_size + PATIENCE)

    single = jnp.zeros(most).at[0].set(1), jnp.zeros((most, dim))
    baseline = log_likelihoods(single)
    one = jnp.ones((), int)
    search = jax.lax.while_loop(is_promising, grow, _WellSearch(one, single, one, single, jnp.zeros(())))
    return run_em(search.best, 2 * EM_STEPS)


def _split_widest(components: Components, free_index: Array, z: Points, weights: PointWeights) -> Components:
    """Halve the component with the most excess scatter along its principal axis, found by power iteration."""
    masses, centres = components
    responsibilities = jax.nn.softmax(_logits(components, z), axis=0) * weights
    scatter = responsibilities @ jnp.sum(z**2, axis=1) - masses * jnp.sum(centres**2, axis=1)
    parent = jnp.argmax(jnp.where(masses > 0, scatter - masses * z.shape[1], -jnp.inf))
    offsets = (z - centres[parent]) * jnp.sqrt(responsibilities[parent])[:, None]

    def power_step(_: int, direction: Array) -> Array:
        direction = (offsets @ direction) @ offsets
        return direction / (jnp.linalg.norm(direction) + 1e-20)

    direction = jax.lax.fori_loop(0, 6, power_step, offsets[jnp.argmax(jnp.sum(offsets**2, axis=1))])
    both = jnp.stack([parent, free_index])
    masses = masses.at[both].set(masses[parent] / 2)
    return masses, centres.at[both].set(centres[parent] + jnp.stack([direction, -direction]))


def find_wells(points: Points, weights: PointWeights, std: Scalar, most: int) -> tuple[Wells, Bool[Array, ""]]:
    """Return at most `most` wells, and whether the points' variance around them agrees with `std`.

    Only the last step of EM carries a gradient.
    """
    mean = weights @ points
    z = (points - mean) / std
    components = _search(*jax.lax.stop_gradient((z, weights)), most)
    masses, centres = _em_step(components, z, weights)

    count, dim = effective_sample_size(weights), z.shape[1]
    variance = (weights @ jnp.sum(z**2, axis=1) - masses @ jnp.sum(centres**2, axis=1)) / dim
    degrees = jnp.maximum(count - jnp.sum(masses > 0), 1)
    is_explained = jnp.abs(jnp.log(variance * count / degrees + 1e-12)) < 0.1 + 5 * jnp.sqrt(2 / (degrees * dim))
    return Wells((masses > 0).astype(float), mean + centres * std, std), is_explained
