"""Ridge couplings: each moves points along one direction, by a split whose parameters depend on the other directions.

For a unit direction e, and keys K that are orthogonal to it,

    logits = K x + biases,    raw = values softmax(logits) + logsumexp_weights logsumexp(logits)
    x -> x + (split(e . x; raw) - e . x) e.

The move does not change the logits. So the inverse is explicit, and the Jacobian's determinant is the split's slope.

Points are stored as `(times, coordinates, particles)`, so that every elementwise operation runs along the particles.
Every sum over coordinates, keys or parameters is a matrix product: XLA's CPU reductions over short axes are slow.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Final, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Times, computed_once, unit_vectors
from nfist_jax.flow import split
from nfist_jax.flow.curves import window_basis
from nfist_jax.flow.geometry import Sites
from nfist_jax.flow.split import Split

Columns = Float[Array, "times r n"]
PerParticle = Float[Array, "times n"]
SPLIT_PARAMETERS: Final = len(Split._fields)
# These parameters of a split vanish where the flow must be the identity.
GATED = ("opening", "log_scale", "shift")
# The logit of a key that is not there.
ABSENT_LOGIT: Final = -1e9


class RidgeWeights(NamedTuple):
    """Free coefficients; zero is the identity. The last axis of `shared` and `keyed` expands a function of time."""

    tilt: Float[Array, "rounds k m"]
    shared: Float[Array, "rounds k 10 terms"]
    keyed: Float[Array, "rounds k m 7 terms"]


class Ridge(NamedTuple):
    """One coupling at several times. Its keys are orthogonal to its direction."""

    direction: Float[Array, "times 1 r"]
    keys: Float[Array, "times m r"]
    biases: Float[Array, "times m 1"]
    values: Float[Array, "times 5 m"]
    logsumexp_weights: Float[Array, "times 5 1"]


def zero_ridge_weights(sites: Sites, rounds: int, terms: int) -> RidgeWeights:
    count, keys = sites.key_active.shape
    return RidgeWeights(
        jnp.zeros((rounds, count, keys)),
        jnp.zeros((rounds, count, 2 * SPLIT_PARAMETERS, terms)),
        jnp.zeros((rounds, count, keys, 2 + SPLIT_PARAMETERS, terms)),
    )


def _directions_and_keys(sites: Sites, tilt: Array) -> tuple[Float[Array, "rounds k r"], Float[Array, "rounds k m r"]]:
    """Return each site's direction, tilted towards its keys, and the keys made orthogonal to that."""
    keys, untilted = sites.keys * sites.key_active[..., None], sites.directions[None]
    tilts = jnp.einsum("lkm,kmr->lkr", tilt, keys)
    directions = unit_vectors(untilted + (tilts - jnp.sum(tilts * untilted, axis=-1, keepdims=True) * untilted))
    return directions, keys[None] - jnp.einsum("kmr,lkr->lkm", keys, directions)[..., None] * directions[:, :, None]


def _gates(sites: Sites, slack: Array, times: Times) -> Float[Array, "k times 5"]:
    """Return factors for a split's parameters. They are zero at the start, and at the end if there is no `slack`."""
    opened = jnp.outer(sites.active, times * (slack + 3 * (1 - slack) * (1 - times)))
    return jnp.where(jnp.array([[[name in GATED for name in Split._fields]]]), opened[..., None], 1.0)


def ridges_at(sites: Sites, weights: RidgeWeights, slack: Array, times: Times) -> Ridge:
    """Return all the couplings at these times, stacked in the order in which they apply."""
    directions, keys = _directions_and_keys(sites, weights.tilt)
    basis = window_basis(
        times[None], sites.focus_phases[:, None], sites.focus_widths[:, None], weights.shared.shape[-1]
    )
    common, logsumexp_weights = jnp.split(jnp.einsum("lkpc,ktc->lktp", weights.shared, basis), 2, axis=-1)
    keyed = jnp.einsum("lkmpc,ktc->lktpm", weights.keyed, basis)
    sharpening, bias, key_values = keyed[..., 0, :], keyed[..., 1, :], keyed[..., 2:, :]

    # Zero weights leave the site's own geometry, which sets where the split lies.
    gates, is_location = _gates(sites, slack, times)[None], jnp.eye(1, SPLIT_PARAMETERS)[None, None]
    common = gates * common + is_location * sites.offsets[None, :, None, None]
    logsumexp_weights = gates * logsumexp_weights / 2 + is_location * sites.logsumexp_weights[None, :, None, None]
    biases = jnp.where(sites.key_active[None, :, None] > 0, sites.key_offsets[None, :, None] + 2 * bias, ABSENT_LOGIT)
    ridges = Ridge(
        jnp.repeat(directions[:, :, None, None], len(times), axis=2),
        (1 + sharpening[..., None]) * keys[:, :, None],
        biases[..., None],
        common[..., None] + gates[..., None] * key_values,
        logsumexp_weights[..., None],
    )
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), ridges)


class KeyAttention(NamedTuple):
    """Softmax attention over the keys, with weights `exponentials * inverse_total`. `outputs` are the mixed values."""

    exponentials: Columns
    inverse_total: PerParticle
    logsumexp: PerParticle
    outputs: list[PerParticle]


def _rows(columns: Columns) -> tuple[PerParticle, ...]:
    return jnp.unstack(columns, axis=1)


def _with_ones(values: Array) -> Array:
    """Append a row of ones, so that a product with `values` also gives a plain sum."""
    return jnp.pad(values, [(0, 0), (0, 1), (0, 0)], constant_values=1)


def _products(x: Columns, *matrices: Array) -> list[Columns]:
    """Return each matrix times `x`, from one matrix product."""
    ends = list(itertools.accumulate(matrix.shape[1] for matrix in matrices))
    return jnp.split(jnp.matmul(jnp.concatenate(matrices, axis=1), x), ends[:-1], axis=1)


def _attend(ridge: Ridge, key_products: Columns, *others: Array) -> tuple[KeyAttention, Split, list[Columns]]:
    """Return the attention, the split's raw parameters, and each of `others` times the attention's exponentials."""
    logits = key_products + ridge.biases
    top = jax.lax.stop_gradient(logits).max(axis=1)
    exponentials = jnp.exp(logits - top[:, None])
    mixed, *other_products = _products(exponentials, _with_ones(ridge.values), *others)
    *sums, total = _rows(mixed)
    inverse_total = 1 / total
    logsumexp = top + jnp.log(total)
    outputs = [value_sum * inverse_total for value_sum in sums]
    weights = _rows(ridge.logsumexp_weights)
    raw = Split(*(output + weight * logsumexp for output, weight in zip(outputs, weights, strict=True)))
    return KeyAttention(exponentials, inverse_total, logsumexp, outputs), raw, other_products


def _move_along(ridge: Ridge, x: Columns, distance: PerParticle) -> Columns:
    return x + jnp.matmul(ridge.direction.mT, computed_once(distance)[:, None])


def _dot(first: Iterable[PerParticle], second: Iterable[PerParticle]) -> PerParticle:
    return functools.reduce(jnp.add, map(jnp.multiply, first, second))


def apply_ridges(ridges: Ridge, x: Columns, *, backward: bool) -> tuple[Columns, PerParticle]:
    """Take points through all the ridges, or back through them. Also return the log-determinant."""

    @jax.checkpoint
    def step(state: tuple[Array, Array], ridge: Ridge) -> tuple[tuple[Array, Array], None]:
        x, log_det = state
        along, key_products = _products(x, ridge.direction, ridge.keys)
        z, raw = along[:, 0], _attend(ridge, key_products)[1]
        y, log_slope = (split.inverse if backward else split.forward)(z, split.constrain(raw))
        return (_move_along(ridge, x, y - z), log_det + log_slope), None

    return jax.lax.scan(step, (x, jnp.zeros_like(x[:, 0])), ridges, reverse=backward)[0]


class RidgeState(NamedTuple):
    positions: Columns
    log_dets: PerParticle
    velocities: Columns
    scores: Columns


def _raw_rates(
    ridge: Ridge, rate: Ridge, attention: KeyAttention, logit_rates: Columns, value_rate_sums: Columns
) -> list[PerParticle]:
    """Return the time derivatives of the split's raw parameters along each particle's path."""
    *sums, total_rate = _rows(jnp.matmul(_with_ones(ridge.values), attention.exponentials * logit_rates))
    terms = zip(
        sums,
        _rows(value_rate_sums),
        attention.outputs,
        _rows(ridge.logsumexp_weights),
        _rows(rate.logsumexp_weights),
        strict=True,
    )
    return [
        (from_logits + from_values + (weight - output) * total_rate) * attention.inverse_total
        + weight_rate * attention.logsumexp
        for from_logits, from_values, output, weight, weight_rate in terms
    ]


def _pull_back(ridge: Ridge, attention: KeyAttention, cotangents: list[PerParticle]) -> Columns:
    """Return the gradient of `cotangents . raw` in the points. It acts through the keys, so lies across the ridge."""
    weights = _rows(ridge.logsumexp_weights)
    common = _dot(cotangents, [weight - output for weight, output in zip(weights, attention.outputs, strict=True)])
    values = computed_once(_with_ones(ridge.values).mT)
    per_key = jnp.matmul(values, jnp.stack([row * attention.inverse_total for row in (*cotangents, common)], axis=1))
    return jnp.matmul(computed_once(ridge.keys.mT), attention.exponentials * per_key)


def push_forward(ridges: Ridge, rates: Ridge, start: RidgeState) -> RidgeState:
    """Take positions, log-determinants, velocities and scores through all the ridges in one forward pass.

    `rates` are the ridges' time derivatives.
    """

    @jax.checkpoint
    def step(state: RidgeState, layer: tuple[Ridge, Ridge]) -> tuple[RidgeState, None]:
        ridge, rate = layer
        along, key_products, from_key_rates = _products(state.positions, ridge.direction, ridge.keys, rate.keys)
        along_rate, from_velocities = _products(state.velocities, ridge.direction, ridge.keys)
        z, z_rate, z_score = along[:, 0], along_rate[:, 0], jnp.matmul(ridge.direction, state.scores)[:, 0]
        attention, raw, (value_rate_sums,) = _attend(ridge, key_products, rate.values)
        parameters, raw_slopes = split.constrain(raw), split.constraint_derivatives(raw)
        (y, slope, y_partials), (log_slope, log_slope_dz, log_slope_partials) = split.derivatives(z, parameters)

        logit_rates = from_key_rates + from_velocities + rate.biases
        raw_rates = _raw_rates(ridge, rate, attention, logit_rates, value_rate_sums)
        y_rate = slope * z_rate + _dot(map(jnp.multiply, raw_slopes, y_partials), raw_rates)
        y_score = (z_score - log_slope_dz) / slope
        cotangents = [
            raw_slope * (log_slope_partial + y_score * y_partial)
            for raw_slope, log_slope_partial, y_partial in zip(raw_slopes, log_slope_partials, y_partials, strict=True)
        ]
        return RidgeState(
            _move_along(ridge, state.positions, y - z),
            state.log_dets + log_slope,
            _move_along(ridge, state.velocities, y_rate - z_rate),
            _move_along(ridge, state.scores, y_score - z_score) - _pull_back(ridge, attention, cotangents),
        ), None

    return jax.lax.scan(step, start, (ridges, rates))[0]
