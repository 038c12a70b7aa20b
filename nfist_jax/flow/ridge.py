"""Ridge couplings: each moves points along one direction, by a split that attends to keys across that direction.

Points are stored as `(coordinates, times, particles)`, so that every elementwise operation runs along the particles,
and one product serves all the times.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Times, unit
from nfist_jax.flow import split
from nfist_jax.flow.curves import window_basis
from nfist_jax.flow.geometry import Sites
from nfist_jax.flow.split import Split

Columns = Float[Array, "r times n"]
PARAMETERS = len(Split._fields)
GATED = ("opening", "growth", "shift")
SMALL_MATRIX = 64


class RidgeWeights(NamedTuple):
    """Free coefficients; zero is the identity. The last axis of `shared` and `keyed` expands a function of time."""

    tilt: Float[Array, "rounds k m"]
    shared: Float[Array, "rounds k 10 terms"]
    keyed: Float[Array, "rounds k m 7 terms"]


class Ridge(NamedTuple):
    """One coupling at several times. Its keys are orthogonal to its direction, and only their `scales` vary."""

    direction: Float[Array, " r"]
    keys: Float[Array, "m r"]
    scales: Float[Array, "m times 1"]
    biases: Float[Array, "m times 1"]
    values: Float[Array, "5 m times 1"]
    lean: Float[Array, "5 times 1"]


def blank_ridges(sites: Sites, rounds: int, terms: int) -> RidgeWeights:
    count, keys = sites.key_active.shape
    return RidgeWeights(
        jnp.zeros((rounds, count, keys)),
        jnp.zeros((rounds, count, 2 * PARAMETERS, terms)),
        jnp.zeros((rounds, count, keys, 2 + PARAMETERS, terms)),
    )


def ridges_at(sites: Sites, weights: RidgeWeights, slack: Array, times: Times) -> Ridge:
    """All the couplings, stacked in the order in which they apply."""
    keys = sites.keys * sites.key_active[..., None]
    tilt = jnp.einsum("lkm,kmr->lkr", weights.tilt, keys)
    tilt = tilt - jnp.sum(tilt * sites.directions, axis=-1, keepdims=True) * sites.directions
    directions = unit(sites.directions + tilt)
    keys = keys - jnp.einsum("kmr,lkr->lkm", keys, directions)[..., None] * directions[:, :, None]

    basis = window_basis(times, sites.moments[:, None], sites.windows[:, None], weights.shared.shape[-1])
    shared = jnp.einsum("lkpc,ktc->lkpt", weights.shared, basis)
    keyed = jnp.einsum("lkmpc,ktc->lkpmt", weights.keyed, basis)
    opened = sites.active[:, None] * times * (slack + 3 * (1 - slack) * (1 - times))
    gate = jnp.where(jnp.array([[name in GATED] for name in Split._fields]), opened[:, None], 1.0)
    is_theta = (jnp.arange(PARAMETERS) == 0)[:, None]
    biases = jnp.where(sites.key_active[..., None] > 0, sites.key_offsets[..., None] + 2 * keyed[:, :, 1], -1e9)
    common = gate * shared[:, :, :PARAMETERS] + is_theta * sites.offsets[:, None, None]
    values = common[:, :, :, None] + gate[:, :, None] * keyed[:, :, 2:]
    lean = gate * shared[:, :, PARAMETERS:] / 2 + is_theta * sites.lean[:, None, None]
    ridges = Ridge(directions, keys, *(each[..., None] for each in (1 + keyed[:, :, 0], biases, values, lean)))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), ridges)


def _product(matrix: Array, x: Columns) -> Columns:
    """`matrix @ x`. A small one is written as a sum, which XLA fuses with its neighbours."""
    if matrix.size > SMALL_MATRIX:
        return jnp.tensordot(matrix, x, 1)
    return jnp.sum(matrix[..., None, None] * x, axis=1)


def _along(ridge: Ridge, x: Columns) -> Float[Array, "times n"]:
    return jnp.sum(ridge.direction[:, None, None] * x, axis=0)


def _moved(ridge: Ridge, x: Columns, distance: Float[Array, "times n"]) -> Columns:
    return x + ridge.direction[:, None, None] * distance


def _attend(ridge: Ridge, matches: Columns) -> tuple[Array, Array, Split]:
    """From the keys' products with the points: the attention, its log-partition, and the split's raw parameters."""
    logits = ridge.scales * matches + ridge.biases
    top = jax.lax.stop_gradient(logits.max(axis=0))
    powers = jnp.exp(logits - top)
    total = powers.sum(axis=0)
    attention, level = powers / total, top + jnp.log(total)
    return attention, level, Split(*jnp.unstack(jnp.sum(ridge.values * attention, axis=1) + ridge.lean * level))


def transport(ridges: Ridge, x: Columns, *, backward: bool) -> tuple[Columns, Float[Array, "times n"]]:
    """Through the stack or back through it, with the log-determinant."""

    @jax.checkpoint
    def step(state: tuple[Array, Array], ridge: Ridge) -> tuple[tuple[Array, Array], None]:
        x, log_det = state
        z, raw = _along(ridge, x), _attend(ridge, _product(ridge.keys, x))[2]
        y, log_slope = (split.inverse if backward else split.forward)(z, split.constrain(raw))
        return (_moved(ridge, x, y - z), log_det + log_slope), None

    return jax.lax.scan(step, (x, jnp.zeros_like(x[0])), ridges, reverse=backward)[0]


def advance(ridges: Ridge, rates: Ridge, x: Columns, score: Columns) -> tuple[Columns, Array, Columns, Columns]:
    """Positions, log-determinants, velocities and scores in one forward pass. `rates` are the ridges' in time."""

    @jax.checkpoint
    def step(state: tuple[Array, ...], layer: tuple[Ridge, Ridge]) -> tuple[tuple[Array, ...], None]:
        (x, log_det, velocity, score), (ridge, rate) = state, layer
        z, z_rate, z_score = (_along(ridge, each) for each in (x, velocity, score))
        matches = _product(ridge.keys, x)
        attention, level, raw = _attend(ridge, matches)
        parameters, gains = jax.jvp(split.constrain, (raw,), (jax.tree.map(jnp.ones_like, raw),))
        (y, slope, y_by), (log_slope, bend, log_slope_by) = split.derivatives(z, parameters)

        # The new score along the ridge, and through the keys the change across it.
        y_score = (z_score - bend) / slope
        pull = jnp.stack([gain * (a + y_score * b) for gain, a, b in zip(gains, log_slope_by, y_by, strict=True)])
        per_key = jnp.sum(ridge.values * pull[:, None], axis=0)
        common = jnp.sum(ridge.lean * pull, axis=0) - jnp.sum(attention * per_key, axis=0)
        across = _product(ridge.keys.T, ridge.scales * attention * (per_key + common))
        score = _moved(ridge, score, y_score - z_score) - across

        logit_rate = rate.scales * matches + ridge.scales * _product(ridge.keys, velocity) + rate.biases
        level_rate = jnp.sum(attention * logit_rate, axis=0)
        push = jnp.stack([gain * by for gain, by in zip(gains, y_by, strict=True)])
        by_key, key_rate = (jnp.sum(values * push[:, None], axis=0) for values in (ridge.values, rate.values))
        y_rate = slope * z_rate + jnp.sum(attention * (key_rate + by_key * (logit_rate - level_rate)), axis=0)
        y_rate += jnp.sum(push * (rate.lean * level + ridge.lean * level_rate), axis=0)
        return (_moved(ridge, x, y - z), log_det + log_slope, _moved(ridge, velocity, y_rate - z_rate), score), None

    start = x, jnp.zeros_like(x[0]), jnp.zeros_like(x), score
    return jax.lax.scan(step, start, (ridges, rates))[0]  # type: ignore[return-value]
