"""Ridge couplings: each moves points along one direction, by a split that attends to keys across that direction.

Points are stored as `(times, coordinates, particles)`, so that every elementwise operation runs along the particles.
Every sum over coordinates, keys or parameters is a matrix product: XLA's CPU reductions over short axes are slow.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Times, materialised, unit
from nfist_jax.flow import split
from nfist_jax.flow.curves import window_basis
from nfist_jax.flow.geometry import Sites
from nfist_jax.flow.split import Split

Columns = Float[Array, "times r n"]
Each = Float[Array, "times n"]
PARAMETERS = len(Split._fields)
# These vanish where the flow must be the identity.
GATED = ("opening", "growth", "shift")
# The logit of a key that is not there.
ABSENT = -1e9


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
    lean: Float[Array, "times 5 1"]


def blank_ridges(sites: Sites, rounds: int, terms: int) -> RidgeWeights:
    count, keys = sites.key_active.shape
    return RidgeWeights(
        jnp.zeros((rounds, count, keys)),
        jnp.zeros((rounds, count, 2 * PARAMETERS, terms)),
        jnp.zeros((rounds, count, keys, 2 + PARAMETERS, terms)),
    )


def _aimed(sites: Sites, tilt: Array) -> tuple[Float[Array, "rounds k r"], Float[Array, "rounds k m r"]]:
    """Each site's direction, tilted towards its keys, and the keys made orthogonal to that."""
    keys, ways = sites.keys * sites.key_active[..., None], sites.directions[None]
    pull = jnp.einsum("lkm,kmr->lkr", tilt, keys)
    directions = unit(ways + (pull - jnp.sum(pull * ways, axis=-1, keepdims=True) * ways))
    return directions, keys[None] - jnp.einsum("kmr,lkr->lkm", keys, directions)[..., None] * directions[:, :, None]


def _gates(sites: Sites, slack: Array, times: Times) -> Float[Array, "k times 5"]:
    """They open from zero at the start, and shut again at the end unless there is `slack`."""
    opened = jnp.outer(sites.active, times * (slack + 3 * (1 - slack) * (1 - times)))
    return jnp.where(jnp.array([[[name in GATED for name in Split._fields]]]), opened[..., None], 1.0)


def ridges_at(sites: Sites, weights: RidgeWeights, slack: Array, times: Times) -> Ridge:
    """All the couplings, stacked in the order in which they apply."""
    directions, keys = _aimed(sites, weights.tilt)
    basis = window_basis(times[None], sites.moments[:, None], sites.windows[:, None], weights.shared.shape[-1])
    common, lean = jnp.split(jnp.einsum("lkpc,ktc->lktp", weights.shared, basis), 2, axis=-1)
    keyed = jnp.einsum("lkmpc,ktc->lktpm", weights.keyed, basis)
    sharpening, bias, own = keyed[..., 0, :], keyed[..., 1, :], keyed[..., 2:, :]

    # Zero weights leave the site's own geometry, which sets where the split lies.
    gates, is_theta = _gates(sites, slack, times)[None], jnp.eye(1, PARAMETERS)[None, None]
    common = gates * common + is_theta * sites.offsets[None, :, None, None]
    lean = gates * lean / 2 + is_theta * sites.lean[None, :, None, None]
    biases = jnp.where(sites.key_active[None, :, None] > 0, sites.key_offsets[None, :, None] + 2 * bias, ABSENT)
    ridges = Ridge(
        jnp.repeat(directions[:, :, None, None], len(times), axis=2),
        (1 + sharpening[..., None]) * keys[:, :, None],
        biases[..., None],
        common[..., None] + gates[..., None] * own,
        lean[..., None],
    )
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), ridges)


class Attended(NamedTuple):
    """`powers * scale` is the attention, `level` its log-partition, and `read` the values that it mixes."""

    powers: Columns
    scale: Each
    level: Each
    read: list[Each]


def _rows(columns: Columns) -> tuple[Each, ...]:
    return jnp.unstack(columns, axis=1)


def _with_ones(values: Array) -> Array:
    return jnp.pad(values, [(0, 0), (0, 1), (0, 0)], constant_values=1)


def _products(x: Columns, *matrices: Array) -> list[Columns]:
    """Each matrix times `x`, in one kernel."""
    ends = list(itertools.accumulate(each.shape[1] for each in matrices))
    return jnp.split(jnp.matmul(jnp.concatenate(matrices, axis=1), x), ends[:-1], axis=1)


def _attend(ridge: Ridge, matches: Columns, *others: Array) -> tuple[Attended, Split, list[Columns]]:
    """From the keys' products with the points: the attention, the split's raw parameters, and `others @ powers`."""
    logits = matches + ridge.biases
    top = jax.lax.stop_gradient(logits).max(axis=1)
    powers = jnp.exp(logits - top[:, None])
    mixed, *rest = _products(powers, _with_ones(ridge.values), *others)
    *sums, total = _rows(mixed)
    scale, level = 1 / total, top + jnp.log(total)
    read = [each * scale for each in sums]
    raw = Split(*(each + lean * level for each, lean in zip(read, _rows(ridge.lean), strict=True)))
    return Attended(powers, scale, level, read), raw, rest


def _moved(ridge: Ridge, x: Columns, distance: Each) -> Columns:
    return x + jnp.matmul(ridge.direction.mT, materialised(distance)[:, None])


def _dot(first: Iterable[Each], second: Iterable[Each]) -> Each:
    return functools.reduce(jnp.add, map(jnp.multiply, first, second))


def transport(ridges: Ridge, x: Columns, *, backward: bool) -> tuple[Columns, Each]:
    """Through the stack or back through it, with the log-determinant."""

    @jax.checkpoint
    def step(state: tuple[Array, Array], ridge: Ridge) -> tuple[tuple[Array, Array], None]:
        x, log_det = state
        along, matches = _products(x, ridge.direction, ridge.keys)
        z, raw = along[:, 0], _attend(ridge, matches)[1]
        y, log_slope = (split.inverse if backward else split.forward)(z, split.constrain(raw))
        return (_moved(ridge, x, y - z), log_det + log_slope), None

    return jax.lax.scan(step, (x, jnp.zeros_like(x[:, 0])), ridges, reverse=backward)[0]


class Carried(NamedTuple):
    positions: Columns
    log_dets: Each
    velocities: Columns
    scores: Columns


def _raw_rates(ridge: Ridge, rate: Ridge, seen: Attended, logit_rates: Columns, by_values: Columns) -> list[Each]:
    """How fast the split's raw parameters change along each particle's way."""
    *sums, total_rate = _rows(jnp.matmul(_with_ones(ridge.values), seen.powers * logit_rates))
    parts = zip(sums, _rows(by_values), seen.read, _rows(ridge.lean), _rows(rate.lean), strict=True)
    return [
        (by_attention + by_value + (lean - read) * total_rate) * seen.scale + lean_rate * seen.level
        for by_attention, by_value, read, lean, lean_rate in parts
    ]


def _pulled_back(ridge: Ridge, seen: Attended, pull: list[Each]) -> Columns:
    """The gradient in the points of `pull . raw`, which acts through the attention and so lies across the ridge."""
    common = _dot(pull, [lean - read for lean, read in zip(_rows(ridge.lean), seen.read, strict=True)])
    per_key = jnp.matmul(
        materialised(_with_ones(ridge.values).mT), jnp.stack([each * seen.scale for each in (*pull, common)], axis=1)
    )
    return jnp.matmul(materialised(ridge.keys.mT), seen.powers * per_key)


def advance(ridges: Ridge, rates: Ridge, start: Carried) -> Carried:
    """Positions, log-determinants, velocities and scores in one forward pass. `rates` are the ridges' in time."""

    @jax.checkpoint
    def step(state: Carried, layer: tuple[Ridge, Ridge]) -> tuple[Carried, None]:
        ridge, rate = layer
        along, matches, by_keys = _products(state.positions, ridge.direction, ridge.keys, rate.keys)
        along_rate, by_motion = _products(state.velocities, ridge.direction, ridge.keys)
        z, z_rate, z_score = along[:, 0], along_rate[:, 0], jnp.matmul(ridge.direction, state.scores)[:, 0]
        seen, raw, (by_values,) = _attend(ridge, matches, rate.values)
        parameters, gains = split.constrain(raw), split.gains(raw)
        (y, slope, y_by), (log_slope, bend, log_slope_by) = split.derivatives(z, parameters)

        raw_rates = _raw_rates(ridge, rate, seen, by_keys + by_motion + rate.biases, by_values)
        y_rate = slope * z_rate + _dot(map(jnp.multiply, gains, y_by), raw_rates)
        y_score = (z_score - bend) / slope
        pull = [gain * (a + y_score * b) for gain, a, b in zip(gains, log_slope_by, y_by, strict=True)]
        return Carried(
            _moved(ridge, state.positions, y - z),
            state.log_dets + log_slope,
            _moved(ridge, state.velocities, y_rate - z_rate),
            _moved(ridge, state.scores, y_score - z_score) - _pulled_back(ridge, seen, pull),
        ), None

    return jax.lax.scan(step, start, (ridges, rates))[0]
