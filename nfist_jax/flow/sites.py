"""Sites for splitting a population: between centres, and along fixed directions when nothing is known.

The site of a centre c_j splits its Voronoi cell from the rest. Its keys are the cell's walls, whose normals are

    n_ji = (c_j - c_i) / |c_j - c_i|,

so that a logsumexp over them is a soft maximum of the signed distances beyond the walls.
"""

from typing import Final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, canonical_order, safe_norm, unit_vectors
from nfist_jax.flow.geometry import Sites

# The inverse temperature of that soft maximum.
KEY_SHARPNESS: Final = 1.5
GENERIC_KEYS: Final = 6


def splitting_order(centres: Points, active: Float[Array, " k"]) -> Array:
    """Return an order with lone and distant centres first. It ignores their listing and, but for ties, any rotation."""
    canonical = canonical_order(centres)
    centres, active = centres[canonical], active[canonical]
    crowding = jnp.exp(-jnp.sum((centres[:, None] - centres) ** 2, axis=-1) / 32) @ active
    rank = jnp.round(4096 * (crowding - safe_norm(centres) / 4))
    return canonical[jnp.argsort(jnp.where(active > 0, rank, jnp.inf), stable=True)]


def span_basis(vectors: Points) -> Points:
    """Return orthonormal rows with the same span, by Gram–Schmidt.

    A dependent vector gives a zero row, where QR would have no derivative.
    """

    def extend(basis: Points, index: Array) -> tuple[Points, None]:
        vector = vectors[index] - (basis @ vectors[index]) @ basis
        vector = vector - (basis @ vector) @ basis
        is_independent = safe_norm(vector) > 1e-4 * jnp.max(safe_norm(vectors)) + 1e-8
        return basis.at[index].set(is_independent * vector / jnp.maximum(safe_norm(vector), 1e-8)), None

    return jax.lax.scan(extend, jnp.zeros_like(vectors), jnp.arange(len(vectors)))[0]


def cell_sites(centres: Points, active: Float[Array, " k"], bisectors: Float[Array, "k k"]) -> Sites:
    """Return a site for each centre, which splits off its cell. `bisectors` are the cell walls' distances from 0."""
    count = len(centres)
    differences = centres[:, None] - centres
    distances = safe_norm(differences)
    normals = differences / jnp.sqrt(distances**2 + 0.01)[..., None]
    others = active * (1 - jnp.eye(count))
    closeness = -distances / (1 + jnp.max(distances * others, axis=1, keepdims=True)) * 2
    # The small ramp breaks the tie for a centre exactly between two others.
    wall_weights = others * jnp.exp(closeness + 1e-3 * jnp.arange(count))
    return Sites(
        active=active * (jnp.sum(active) > 1),
        directions=unit_vectors(jnp.einsum("ji,jir->jr", wall_weights, normals)),
        offsets=jnp.zeros(count),
        logsumexp_weights=jnp.full(count, 1 / KEY_SHARPNESS),
        focus_phases=jnp.zeros(count),
        focus_widths=jnp.ones(count),
        keys=-KEY_SHARPNESS * normals,
        key_offsets=KEY_SHARPNESS * bisectors - 4 * jnp.eye(count),
        key_active=jnp.maximum(others, jnp.eye(count)),
    )


def bisectors(centres: Points) -> Float[Array, "k k"]:
    """Return the signed distance from the origin to the plane halfway between each pair, softly clipped when far."""
    squares = jnp.sum(centres**2, axis=1)
    distances = jnp.sqrt(jnp.sum((centres[:, None] - centres) ** 2, axis=-1) + 0.25)
    return 3 * jnp.tanh((squares[:, None] - squares) / (6 * distances))


def generic_sites(dim: int, count: int, leading: Points) -> Sites:
    """Return sites that know nothing of the task: along the `leading` directions, then along fixed random ones."""
    random = np.random.default_rng(0)
    directions = jnp.asarray(random.normal(size=(count, dim)), float).at[: len(leading)].set(leading[:count])
    keys = random.normal(size=(count, GENERIC_KEYS // 2, dim)) / np.sqrt(max(dim - 1, 1))
    return Sites(
        active=jnp.ones(count),
        directions=unit_vectors(directions),
        offsets=jnp.asarray(0.7 * np.sin(2.4 * np.arange(count)), float),
        logsumexp_weights=jnp.zeros(count),
        focus_phases=jnp.full(count, 0.5),
        focus_widths=jnp.full(count, 0.25),
        keys=jnp.asarray(np.concatenate([keys, -keys], axis=1), float),
        key_offsets=jnp.asarray(random.normal(size=(count, GENERIC_KEYS)) / 2, float),
        key_active=jnp.ones((count, GENERIC_KEYS)),
    )


def join_sites(groups: list[Sites]) -> Sites:
    """Concatenate groups of sites that have no basis, and pad the shorter lists of keys with inactive ones."""
    most = max(group.keys.shape[1] for group in groups)

    def padded(group: Sites) -> Sites:
        extra = [(0, 0), (0, most - group.keys.shape[1])]
        return group._replace(
            keys=jnp.pad(group.keys, [*extra, (0, 0)]),
            key_offsets=jnp.pad(group.key_offsets, extra),
            key_active=jnp.pad(group.key_active, extra),
        )

    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *map(padded, groups))
