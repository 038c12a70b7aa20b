"""Streams at one time: a Gaussian mixture with a velocity. Points are columns, so that arithmetic runs along them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import computed_once, with_numpy_semantics
from nfist_jax.base.tuning import FEW_AXES
from nfist_jax.measures.draws import shifted_lattice
from nfist_jax.streams.bridges import Moving, Transition

Columns = Float[Array, "d n"]
Piece = Float[Array, "b r n"]
Each = Float[Array, "k n"]
SMALL_BLOCK = 5


def _is_small(block: Moving) -> bool:
    """Whether it is cheaper to mix the streams' coefficients than their values at the points."""
    return len(block.means) > 1 and block.means.shape[1] == 1 and block.means.shape[2] <= SMALL_BLOCK


def _applied(matrices: Array, x: Array) -> Array:
    """A batched product of 1 x 1 matrices would be a hundred times slower than this."""
    return matrices * x if matrices.shape[-1] == 1 else matrices @ x


def _mixed(block: Moving, shares: Each, gains: Array, offsets: Array, x: Piece) -> Columns:
    """The mean over the streams of `offset + gain @ x`. A block that all the streams share has one entry."""
    if _is_small(block):
        maps = jnp.concatenate([gains, offsets[..., None]], axis=-1)[:, 0]
        *columns, level = jnp.split(maps.T.reshape(-1, len(maps)) @ shares, x.shape[1] + 1)
        return functools.reduce(jnp.add, map(jnp.multiply, columns, jnp.unstack(x[0])), level)
    if len(gains) > 1 and x.shape[1] == 1:
        return gains[..., 0, 0].T @ shares * x[:, 0] + offsets[..., 0].T @ shares
    values = (offsets[..., None] + _applied(gains, x)).reshape(len(gains), -1, x.shape[-1])
    return values[0] if len(values) == 1 else jnp.sum(shares[:, None] * values, axis=0)


def _squares(block: Moving, precisions: Array, x: Piece) -> Each:
    """Each point's squared Mahalanobis distance from each stream."""
    if not _is_small(block):
        offsets = x - block.means[..., None]
        return jnp.sum(offsets * _applied(precisions, offsets), axis=(1, 2))
    rows, means, precisions = list(x[0]), block.means[:, 0], precisions[:, 0]
    apart = [row - mean[:, None] for row, mean in zip(rows, means.T, strict=True)]
    lower = precisions * np.tril(2 - np.eye(len(rows), dtype=x.dtype))
    exact = sum(a * sum(lower[:, i, j, None] * b for j, b in enumerate(apart[: i + 1])) for i, a in enumerate(apart))
    # Expanded in powers of x it is one product, with a cheap derivative. That cancels too much to give the value.
    aims = linalg.matmul(precisions, means[..., None])[..., 0]
    terms = jnp.concatenate([precisions.reshape(len(means), -1), -2 * aims, jnp.sum(aims * means, 1, keepdims=True)], 1)
    powers = jnp.stack([*(a * b for a in rows for b in rows), *rows, jnp.ones_like(rows[0])])
    return _valued(stop_gradient(exact), terms, powers)


@jax.custom_jvp
def _valued(value: Array, left: Array, right: Array) -> Array:
    """`value`, with the derivative of `left @ right`."""
    return value


_valued.defjvps(
    None,
    with_numpy_semantics(lambda change, _, value, left, right: change @ right),
    with_numpy_semantics(lambda change, _, value, left, right: left @ change),
)


class Instant(NamedTuple):
    """The `blocks` cover consecutive axes. Their covariances have these inverses and log-determinants."""

    log_weights: Float[Array, " k"]
    blocks: tuple[Moving, ...]
    precisions: tuple[Float[Array, "k b r r"], ...]
    log_dets: tuple[Float[Array, " k"], ...]

    def _cut(self, x: Columns) -> list[Piece]:
        stops = [sum(block.means[0].size for block in self.blocks[:index]) for index in range(1, len(self.blocks))]
        pieces = zip(jnp.split(x, stops), self.blocks, strict=True)
        return [piece.reshape(*block.means.shape[1:], -1) for piece, block in pieces]

    def shares(self, x: Columns, level: Array | None = None) -> tuple[Each, Float[Array, " n"]]:
        """Each stream's share of the density at each point, and the log-density.

        `level` is roughly the log of the first block's density, but for its constant, if the caller knows that.
        """
        parts = zip(self.blocks, self.precisions, self.log_dets, self._cut(x), strict=True)
        each = [-(_squares(block, inverse, piece) + log_det[:, None]) / 2 for block, inverse, log_det, piece in parts]
        logs, shared = self.log_weights[:, None] + each[0], sum(one[0] for one in each[1:])
        top = stop_gradient(logs).max(axis=0) if level is None else computed_once(level)
        powers = jnp.exp(logs - top if level is None else logs - top - stop_gradient(jnp.maximum(logs - top - 40, 0)))
        total = powers.sum(axis=0)
        return powers * computed_once(1 / total), top + jnp.log(total) + shared - len(x) * np.log(2 * np.pi) / 2

    def _blends(self, x: Columns, shares: Each, motion: float, noise: Array | float) -> list[Columns]:
        blended = []
        for block, precisions, piece in zip(self.blocks, self.precisions, self._cut(x), strict=True):
            # About the block's own centre, so that a narrow law far from the origin keeps its digits.
            centre = stop_gradient(block.means[jnp.argmax(self.log_weights) if len(block.means) > 1 else 0])
            gains = linalg.matmul(motion * block.fluxes - noise * jnp.eye(centre.shape[-1]), precisions)
            offsets = motion * block.velocities - linalg.matmul(gains, (block.means - centre)[..., None])[..., 0]
            blended.append(_mixed(block, shares, gains, offsets, piece - centre[..., None]))
        return blended

    def blend(self, x: Columns, shares: Each, motion: float, noise: Array | float) -> Columns:
        """The mean over the streams of `motion` times the velocity plus `noise` times the score."""
        return jnp.concatenate(self._blends(x, shares, motion, noise))

    def pulled_back(
        self, x: Columns, shares: Each, noise: Array, on_drifts: Columns | None, on_density: Array
    ) -> Columns:
        """The gradient in `x` of a function whose gradients in the drift and the log-density there are given."""
        if on_drifts is None:
            return on_density * self.blend(x, shares, 0, 1)
        on_x, on_shares = jax.vjp(lambda x, shares: self.blend(x, shares, 1, noise), x, shares)[1](on_drifts)
        # The gradient in each stream's log-density, whose own in `x` is that stream's score.
        on_logs = shares * (on_shares + computed_once(on_density - jnp.sum(shares * on_shares, axis=0)))
        scores = zip(self.blocks, self._blends(x, on_logs, 0, 1), strict=True)
        return on_x + jnp.concatenate([each if len(block.means) > 1 else each * on_density for block, each in scores])

    def draws(self, normals: Columns, levels: Float[Array, " n"]) -> tuple[Columns, Each]:
        """Points from standard normals and uniform levels, and which stream each belongs to."""
        # A running maximum, since sums that are rounded apart need not rise.
        edges = jax.lax.cummax(jnp.cumsum(jnp.exp(stop_gradient(self.log_weights))))
        edges, levels = jnp.pad(edges, (1, 0))[:, None], levels * edges[-1] * (1 - 1e-6)
        members = ((edges[:-1] <= levels) & (levels < edges[1:])).astype(float)
        pieces = zip(self.blocks, self._cut(normals), strict=True)
        points = [_mixed(block, members, linalg.cholesky(block.covs), block.means, z) for block, z in pieces]
        return jnp.concatenate(points), members

    def stepped(self, x: Columns, shares: Each, steps: Sequence[Transition], normals: Columns) -> tuple[Columns, ...]:
        """The mean over the streams of the drift in a step from `x`, and of the noise that standard `normals` give."""
        drifts, kicks = [], []
        for block, step, piece, z in zip(self.blocks, steps, self._cut(x), self._cut(normals), strict=True):
            offsets = step.shifts - linalg.matmul(step.gains, step.means[..., None])[..., 0]
            drifts.append(_mixed(block, shares, step.gains, offsets, piece))
            kicks.append(_mixed(block, shares, linalg.cholesky(step.covs), 0 * offsets, z))
        return jnp.concatenate(drifts), jnp.concatenate(kicks)

    def by_stream(self, name: str) -> Float[Array, "k d"]:
        """Each stream's `means` or `velocities`, or the diagonal of its `covs`."""
        blocks = (getattr(block, name) for block in self.blocks)
        rows = (each if each.ndim == 3 else jnp.diagonal(each, axis1=2, axis2=3) for each in blocks)
        return jnp.concatenate([jnp.zeros((len(self.log_weights), 1)) + row.reshape(len(row), -1) for row in rows], 1)


def instant_of(log_weights: Array, blocks: tuple[Moving, ...]) -> Instant:
    inverted = [linalg.definite_inverse(block.covs) for block in blocks]
    precisions = tuple(computed_once(inverse) for inverse, _ in inverted)
    return Instant(log_weights, blocks, precisions, tuple(computed_once(each.sum(axis=1)) for _, each in inverted))


def balanced_noise(key: PRNGKeyArray, dim: int, count: int, *batch: int) -> tuple[Array, Array]:
    """For `Instant.draws`: mirrored pairs of normals, at evenly spaced levels. On few axes, a batch is lattices."""
    half = -(-count // 2)
    if batch and dim <= FEW_AXES:
        uniform = shifted_lattice(jax.random.uniform(key, (*batch, dim + 1)), half).mT
    else:
        uniform = jax.random.uniform(key, (*batch, dim + 1, half), minval=1e-7)
    normals, levels = jax.scipy.special.ndtri(uniform[..., 1:, :]), (jnp.arange(half) + uniform[..., 0, :1]) / half
    return jnp.concatenate([normals, -normals], axis=-1), jnp.concatenate([levels, levels], axis=-1)
