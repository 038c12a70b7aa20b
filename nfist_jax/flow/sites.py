"""Sites for parting a population: between centres, and along fixed directions when nothing is known."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, generic_order, norm, unit
from nfist_jax.flow.geometry import Sites

SHARPNESS = 1.5
GENERIC_KEYS = 6


def parting_order(centres: Points, active: Float[Array, " k"]) -> Array:
    """Lone and distant centres first. The order ignores how they were listed and, but for ties, any rotation."""
    listed = generic_order(centres)
    centres, active = centres[listed], active[listed]
    crowding = jnp.exp(-jnp.sum((centres[:, None] - centres) ** 2, axis=-1) / 32) @ active
    rank = jnp.round(4096 * (crowding - norm(centres) / 4))
    return listed[jnp.argsort(jnp.where(active > 0, rank, jnp.inf), stable=True)]


def span_basis(vectors: Points) -> Points:
    """Orthonormal rows with the same span; a dependent vector gives a zero row, where QR has no derivative."""

    def extend(basis: Points, index: Array) -> tuple[Points, None]:
        vector = vectors[index] - (basis @ vectors[index]) @ basis
        vector = vector - (basis @ vector) @ basis
        new = norm(vector) > 1e-4 * jnp.max(norm(vectors)) + 1e-8
        return basis.at[index].set(new * vector / jnp.maximum(norm(vector), 1e-8)), None

    return jax.lax.scan(extend, jnp.zeros_like(vectors), jnp.arange(len(vectors)))[0]


def cell_sites(centres: Points, active: Float[Array, " k"], bisectors: Float[Array, "k k"]) -> Sites:
    """One site a centre, which parts its cell from its rivals'. `bisectors` are the cell walls' distances from 0."""
    count = len(centres)
    apart = centres[:, None] - centres
    distances = norm(apart)
    normals = apart / jnp.sqrt(distances**2 + 0.01)[..., None]
    rivals = active * (1 - jnp.eye(count))
    # The small ramp breaks the tie for a centre exactly between two others.
    pull = rivals * jnp.exp(
        -distances / (1 + jnp.max(distances * rivals, axis=1, keepdims=True)) * 2 + 1e-3 * jnp.arange(count)
    )
    return Sites(
        active=active * (jnp.sum(active) > 1),
        directions=unit(jnp.einsum("ji,jir->jr", pull, normals)),
        offsets=jnp.zeros(count),
        lean=jnp.full(count, 1 / SHARPNESS),
        moments=jnp.zeros(count),
        windows=jnp.ones(count),
        keys=-SHARPNESS * normals,
        key_offsets=SHARPNESS * bisectors - 4 * jnp.eye(count),
        key_active=jnp.maximum(rivals, jnp.eye(count)),
    )


def bisectors(centres: Points) -> Float[Array, "k k"]:
    """The signed distance from the origin to the plane halfway between each pair, softened when it is far."""
    squares = jnp.sum(centres**2, axis=1)
    distances = jnp.sqrt(jnp.sum((centres[:, None] - centres) ** 2, axis=-1) + 0.25)
    return 3 * jnp.tanh((squares[:, None] - squares) / (6 * distances))


def generic_sites(dim: int, count: int, leading: Points) -> Sites:
    """Sites with no knowledge of the task: along the `leading` directions, then along fixed random ones."""
    random = np.random.default_rng(0)
    directions = jnp.asarray(random.normal(size=(count, dim)), float).at[: len(leading)].set(leading[:count])
    keys = random.normal(size=(count, GENERIC_KEYS // 2, dim)) / np.sqrt(max(dim - 1, 1))
    return Sites(
        active=jnp.ones(count),
        directions=unit(directions),
        offsets=jnp.asarray(0.7 * np.sin(2.4 * np.arange(count)), float),
        lean=jnp.zeros(count),
        moments=jnp.full(count, 0.5),
        windows=jnp.full(count, 0.25),
        keys=jnp.asarray(np.concatenate([keys, -keys], axis=1), float),
        key_offsets=jnp.asarray(random.normal(size=(count, GENERIC_KEYS)) / 2, float),
        key_active=jnp.ones((count, GENERIC_KEYS)),
    )


def join(groups: list[Sites]) -> Sites:
    """One list of sites from several without a basis, the shorter lists of keys padded with inactive ones."""
    most = max(group.keys.shape[1] for group in groups)

    def padded(group: Sites) -> Sites:
        extra = [(0, 0), (0, most - group.keys.shape[1])]
        return group._replace(
            keys=jnp.pad(group.keys, [*extra, (0, 0)]),
            key_offsets=jnp.pad(group.key_offsets, extra),
            key_active=jnp.pad(group.key_active, extra),
        )

    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *map(padded, groups))
