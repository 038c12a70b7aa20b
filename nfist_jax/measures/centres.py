"""Find wells of a known width from samples of them. Slots attend to the points, which is EM."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Points, Scalar, safe_log
from nfist_jax.base.tuning import EM_STEPS, PATIENCE
from nfist_jax.measures.mixture import Wells
from nfist_jax.measures.normality import Shares, effective_count

Slots = tuple[Float[Array, " k"], Float[Array, "k d"]]


def _affinity(slots: Slots, z: Points) -> Float[Array, "k n"]:
    """Each slot's log-density at each point, less the terms that all slots share."""
    masses, centres = slots
    return centres @ z.T + (safe_log(masses) - jnp.sum(centres**2, axis=1) / 2)[:, None]


def _attend(slots: Slots, z: Points, shares: Shares) -> Slots:
    attention = jax.nn.softmax(_affinity(slots, z), axis=0) * shares
    masses = attention.sum(1)
    return masses, attention @ z / jnp.maximum(masses, 1e-12)[:, None]


def _search(z: Points, shares: Shares, most: int) -> Slots:
    """Add a slot at the worst explained point for as long as the Bayesian information criterion improves."""
    count, dim = effective_count(shares), z.shape[1]
    price = (dim + 1) * jnp.log(count + 20) / 2 + 3

    def fit(slots: Slots) -> Array:
        return jax.nn.logsumexp(_affinity(slots, z), axis=0) - jnp.sum(z**2, axis=1) / 2

    def settle(slots: Slots, steps: int) -> Slots:
        return jax.lax.fori_loop(0, steps, lambda _, slots: _attend(slots, z, shares), slots)

    def grow(state: tuple) -> tuple:
        size, (masses, centres), _, _, best_merit = state
        # Two candidates, since the worst point may be an outlier: that point, and its slot cut in two.
        worst = jnp.argmin(jnp.where(shares > 0, fit((masses, centres)), jnp.inf))
        apart = masses.at[size].set(1 / (size + 1)), centres.at[size].set(z[worst])
        halved = _halve((masses, centres), size, z, shares)
        candidates = jax.vmap(lambda slots: settle(slots, EM_STEPS))(
            jax.tree.map(lambda *both: jnp.stack(both), apart, halved)
        )
        merits = count * (jax.vmap(fit)(candidates) - baseline) @ shares - price * size
        slots = jax.tree.map(lambda leaf: leaf[jnp.argmax(merits)], candidates)
        kept = jax.lax.cond(merits.max() > best_merit, lambda: (size + 1, slots, merits.max()), lambda: state[2:])
        return size + 1, slots, *kept

    first = jnp.zeros(most).at[0].set(1), jnp.zeros((most, dim))
    baseline, one = fit(first), jnp.ones((), int)
    start = one, first, one, first, jnp.zeros(())
    found = jax.lax.while_loop(lambda state: state[0] < jnp.minimum(most, state[2] + PATIENCE), grow, start)
    return settle(found[3], 2 * EM_STEPS)


def _halve(slots: Slots, free: Array, z: Points, shares: Shares) -> Slots:
    """Cut the slot with the most excess spread across its longest direction, found by power iteration."""
    masses, centres = slots
    attention = jax.nn.softmax(_affinity(slots, z), axis=0) * shares
    spread = attention @ jnp.sum(z**2, axis=1) - masses * jnp.sum(centres**2, axis=1)
    parent = jnp.argmax(jnp.where(masses > 0, spread - masses * z.shape[1], -jnp.inf))
    offsets = (z - centres[parent]) * jnp.sqrt(attention[parent])[:, None]

    def sharpen(_: int, direction: Array) -> Array:
        direction = (offsets @ direction) @ offsets
        return direction / (jnp.linalg.norm(direction) + 1e-20)

    direction = jax.lax.fori_loop(0, 6, sharpen, offsets[jnp.argmax(jnp.sum(offsets**2, axis=1))])
    both = jnp.stack([parent, free])
    return masses.at[both].set(masses[parent] / 2), centres.at[both].set(
        centres[parent] + jnp.stack([direction, -direction])
    )


def find_wells(points: Points, shares: Shares, std: Scalar, most: int) -> tuple[Wells, Bool[Array, ""]]:
    """At most `most` wells, and whether they explain the points. The last step carries the gradient."""
    mean = shares @ points
    z = (points - mean) / std
    slots = _search(*jax.lax.stop_gradient((z, shares)), most)
    masses, centres = _attend(slots, z, shares)

    count, dim = effective_count(shares), z.shape[1]
    variance = (shares @ jnp.sum(z**2, axis=1) - masses @ jnp.sum(centres**2, axis=1)) / dim
    freedom = jnp.maximum(count - jnp.sum(masses > 0), 1)
    explained = jnp.abs(jnp.log(variance * count / freedom + 1e-12)) < 0.1 + 5 * jnp.sqrt(2 / (freedom * dim))
    return Wells((masses > 0).astype(float), mean + centres * std, std), explained
