"""Streams at one time: a Gaussian mixture with a velocity.

    p(x) = sum_k w_k N(x; m_k, S_k),        r_k(x) = w_k N(x; m_k, S_k) / p(x),
    score(x) = -sum_k r_k(x) S_k^-1 (x - m_k),    velocity(x) = sum_k r_k(x) (m_k' + F_k S_k^-1 (x - m_k)).

Here w are the streams' weights, r their responsibilities and F their fluxes. Points are columns, so that arithmetic
runs along them.
"""

import functools
from collections.abc import Sequence
from typing import Final, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import computed_once, with_numpy_semantics
from nfist_jax.base.tuning import FEW_AXES
from nfist_jax.measures.draws import shifted_lattice
from nfist_jax.streams.bridges import GaussianTransition, MovingGaussians

PointColumns = Float[Array, "d n"]
BlockColumns = Float[Array, "b r n"]
PerStream = Float[Array, "k n"]
# The arithmetic of a dense block with up to this many axes is unrolled.
LARGEST_UNROLLED_BLOCK: Final = 5


def _is_unrolled(block: MovingGaussians) -> bool:
    """Return whether it is cheaper to mix the streams' coefficients than their values at the points."""
    streams, groups, axes = block.means.shape
    return streams > 1 and groups == 1 and axes <= LARGEST_UNROLLED_BLOCK


def _apply_matrices(matrices: Array, x: Array) -> Array:
    """Return `matrices @ x`. For 1 x 1 matrices, a batched product would be a hundred times slower than this."""
    return matrices * x if matrices.shape[-1] == 1 else matrices @ x


def _mix_affine_maps(
    block: MovingGaussians, weights: PerStream, gains: Array, offsets: Array, x: BlockColumns
) -> PointColumns:
    """Return the weighted sum of `offset + gain @ x` over the streams. A block that they all share is not weighted."""
    if _is_unrolled(block):
        maps = jnp.concatenate([gains, offsets[..., None]], axis=-1)[:, 0]
        *gain_columns, offset = jnp.split(maps.T.reshape(-1, len(maps)) @ weights, x.shape[1] + 1)
        return functools.reduce(jnp.add, map(jnp.multiply, gain_columns, jnp.unstack(x[0])), offset)
    if len(gains) > 1 and x.shape[1] == 1:
        return gains[..., 0, 0].T @ weights * x[:, 0] + offsets[..., 0].T @ weights
    values = (offsets[..., None] + _apply_matrices(gains, x)).reshape(len(gains), -1, x.shape[-1])
    return values[0] if len(values) == 1 else jnp.sum(weights[:, None] * values, axis=0)


def _squared_distances(block: MovingGaussians, precisions: Array, x: BlockColumns) -> PerStream:
    """Return each point's squared Mahalanobis distance from each stream."""
    if not _is_unrolled(block):
        centred = x - block.means[..., None]
        return jnp.sum(centred * _apply_matrices(precisions, centred), axis=(1, 2))
    rows = list(x[0])
    means, precisions = block.means[:, 0], precisions[:, 0]
    offsets = [row - mean[:, None] for row, mean in zip(rows, means.T, strict=True)]
    lower = precisions * np.tril(2 - np.eye(len(rows), dtype=x.dtype))
    axes = range(len(rows))
    exact = sum(offsets[i] * sum(lower[:, i, j, None] * offsets[j] for j in range(i + 1)) for i in axes)

    # Expanded in powers of x it is one product, with a cheap derivative. That cancels too much to give the value.
    linear = linalg.matmul(precisions, means[..., None])[..., 0]
    coefficients = jnp.concatenate(
        [precisions.reshape(len(means), -1), -2 * linear, jnp.sum(linear * means, axis=1, keepdims=True)], axis=1
    )
    monomials = jnp.stack([*(a * b for a in rows for b in rows), *rows, jnp.ones_like(rows[0])])
    return _with_product_derivative(stop_gradient(exact), coefficients, monomials)


@jax.custom_jvp
def _with_product_derivative(value: Array, left: Array, right: Array) -> Array:
    """Return `value`, with the derivative of `left @ right`."""
    return value


_with_product_derivative.defjvps(
    None,
    with_numpy_semantics(lambda tangent, _, value, left, right: tangent @ right),
    with_numpy_semantics(lambda tangent, _, value, left, right: left @ tangent),
)


class MovingMixture(NamedTuple):
    """The mixture at one time. Its `blocks` cover consecutive axes, and all but the first are shared by the streams.

    `precisions` and `log_dets` are the inverses and the log-determinants of each block's covariances.
    """

    log_weights: Float[Array, " k"]
    blocks: tuple[MovingGaussians, ...]
    precisions: tuple[Float[Array, "k b r r"], ...]
    log_dets: tuple[Float[Array, " k"], ...]

    def _split_by_block(self, x: PointColumns) -> list[BlockColumns]:
        sizes = [block.means[0].size for block in self.blocks[:-1]]
        pieces = jnp.split(x, np.cumsum(sizes).tolist())
        return [piece.reshape(*block.means.shape[1:], -1) for piece, block in zip(pieces, self.blocks, strict=True)]

    def responsibilities(self, x: PointColumns, log_scale: Array | None = None) -> tuple[PerStream, Float[Array, " n"]]:
        """Return each stream's responsibility for each point, and the log-density there.

        `log_scale` is roughly the first block's log-density without its constant, if the caller knows that. It saves
        the search for the largest term of the log-sum-exp.
        """
        blocks = zip(self.blocks, self.precisions, self.log_dets, self._split_by_block(x), strict=True)
        first_block, *shared_blocks = [
            -(_squared_distances(block, precisions, piece) + log_dets[:, None]) / 2
            for block, precisions, log_dets, piece in blocks
        ]
        log_terms = self.log_weights[:, None] + first_block
        shared = sum(log_density[0] for log_density in shared_blocks)
        if log_scale is None:
            shift = stop_gradient(log_terms).max(axis=0)
            terms = jnp.exp(log_terms - shift)
        else:
            shift = computed_once(log_scale)
            # The exponent is capped, so that a poor guess cannot overflow.
            terms = jnp.exp(log_terms - shift - stop_gradient(jnp.maximum(log_terms - shift - 40, 0)))
        total = terms.sum(axis=0)
        responsibilities = terms * computed_once(1 / total)
        return responsibilities, shift + jnp.log(total) + shared - len(x) * np.log(2 * np.pi) / 2

    def _fields_by_block(
        self, x: PointColumns, weights: PerStream, velocity_weight: float, score_weight: Array | float
    ) -> list[PointColumns]:
        fields = []
        for block, precisions, piece in zip(self.blocks, self.precisions, self._split_by_block(x), strict=True):
            # Points are measured from the heaviest stream, so that a narrow law far from the origin keeps its digits.
            centre = stop_gradient(block.means[jnp.argmax(self.log_weights) if len(block.means) > 1 else 0])
            gains = linalg.matmul(velocity_weight * block.fluxes - score_weight * jnp.eye(centre.shape[-1]), precisions)
            at_means = velocity_weight * block.velocities
            at_centre = at_means - linalg.matmul(gains, (block.means - centre)[..., None])[..., 0]
            fields.append(_mix_affine_maps(block, weights, gains, at_centre, piece - centre[..., None]))
        return fields

    def velocity_plus_score(
        self, x: PointColumns, responsibilities: PerStream, velocity_weight: float, score_weight: Array | float
    ) -> PointColumns:
        """Return a weighted sum of the velocity and the score at `x`. Weights of 1 and the noise give the drift."""
        return jnp.concatenate(self._fields_by_block(x, responsibilities, velocity_weight, score_weight))

    def velocity(self, x: PointColumns, responsibilities: PerStream) -> PointColumns:
        return self.velocity_plus_score(x, responsibilities, 1, 0)

    def score(self, x: PointColumns, responsibilities: PerStream) -> PointColumns:
        return self.velocity_plus_score(x, responsibilities, 0, 1)

    def drift(self, x: PointColumns, responsibilities: PerStream, noise: Array) -> PointColumns:
        return self.velocity_plus_score(x, responsibilities, 1, noise)

    def gradient_in_points(
        self,
        x: PointColumns,
        responsibilities: PerStream,
        noise: Array,
        in_drift: PointColumns | None,
        in_log_density: Array,
    ) -> PointColumns:
        """Return the gradient in `x` of a function, given its gradients in the drift and in the log-density there."""
        if in_drift is None:
            return in_log_density * self.score(x, responsibilities)
        _, pull_back = jax.vjp(functools.partial(self.drift, noise=noise), x, responsibilities)
        in_x, in_responsibilities = pull_back(in_drift)
        # This is the gradient in each stream's log-density, whose own gradient in `x` is that stream's score.
        common = computed_once(in_log_density - jnp.sum(responsibilities * in_responsibilities, axis=0))
        in_stream_logs = responsibilities * (in_responsibilities + common)
        scores = zip(self.blocks, self._fields_by_block(x, in_stream_logs, 0, 1), strict=True)
        weighted_scores = [score if len(block.means) > 1 else score * in_log_density for block, score in scores]
        return in_x + jnp.concatenate(weighted_scores)

    def draws_from_noise(self, normals: PointColumns, uniforms: Float[Array, " n"]) -> tuple[PointColumns, PerStream]:
        """Return draws of the mixture and their one-hot memberships. The `uniforms` choose the streams."""
        # A running maximum is needed, since partial sums that are rounded separately need not rise.
        cumulative = jax.lax.cummax(jnp.cumsum(jnp.exp(stop_gradient(self.log_weights))))
        edges = jnp.pad(cumulative, (1, 0))[:, None]
        levels = uniforms * cumulative[-1] * (1 - 1e-6)
        memberships = ((edges[:-1] <= levels) & (levels < edges[1:])).astype(float)
        points = [
            _mix_affine_maps(block, memberships, linalg.cholesky(block.covs), block.means, z)
            for block, z in zip(self.blocks, self._split_by_block(normals), strict=True)
        ]
        return jnp.concatenate(points), memberships

    def mean_step(
        self,
        x: PointColumns,
        responsibilities: PerStream,
        transitions: Sequence[GaussianTransition],
        normals: PointColumns,
    ) -> tuple[PointColumns, PointColumns]:
        """Return the displacement by the drift and the noise increment of a step, each averaged over the streams."""
        displacements, increments = [], []
        blocks = zip(self.blocks, transitions, self._split_by_block(x), self._split_by_block(normals), strict=True)
        for block, step, piece, z in blocks:
            offsets = step.shifts - linalg.matmul(step.gains, step.means[..., None])[..., 0]
            displacements.append(_mix_affine_maps(block, responsibilities, step.gains, offsets, piece))
            increments.append(_mix_affine_maps(block, responsibilities, linalg.cholesky(step.covs), 0 * offsets, z))
        return jnp.concatenate(displacements), jnp.concatenate(increments)

    def by_stream(self, field: str) -> Float[Array, "k d"]:
        """Return each stream's `means` or `velocities`, or the diagonal of its `covs`, on all the axes."""
        columns = []
        for block in self.blocks:
            values = getattr(block, field)
            if values.ndim > 3:
                values = jnp.diagonal(values, axis1=2, axis2=3)
            columns.append(jnp.zeros((len(self.log_weights), 1)) + values.reshape(len(values), -1))
        return jnp.concatenate(columns, axis=1)


def moving_mixture_of(log_weights: Array, blocks: tuple[MovingGaussians, ...]) -> MovingMixture:
    """Return the mixture of these blocks, with their covariances inverted once."""
    inverted = [linalg.definite_inverse(block.covs) for block in blocks]
    precisions = tuple(computed_once(inverse) for inverse, _ in inverted)
    log_dets = tuple(computed_once(group_log_dets.sum(axis=1)) for _, group_log_dets in inverted)
    return MovingMixture(log_weights, blocks, precisions, log_dets)


def antithetic_noise(key: PRNGKeyArray, dim: int, count: int, *batch: int) -> tuple[Array, Array]:
    """Return opposite pairs of normals, and evenly spaced uniforms, from which a mixture makes its draws.

    On few axes, the normals of each entry of a batch come from a randomly shifted lattice.
    """
    pairs = -(-count // 2)
    if batch and dim <= FEW_AXES:
        cube = shifted_lattice(jax.random.uniform(key, (*batch, dim + 1)), pairs).mT
    else:
        cube = jax.random.uniform(key, (*batch, dim + 1, pairs), minval=1e-7)
    normals = jax.scipy.special.ndtri(cube[..., 1:, :])
    uniforms = (jnp.arange(pairs) + cube[..., 0, :1]) / pairs
    return jnp.concatenate([normals, -normals], axis=-1), jnp.concatenate([uniforms, uniforms], axis=-1)
