"""Bridges with spline warps on top. Nothing makes these now, but solutions of format 1 hold them.

A point x of a bridge with the mean m becomes

    m + shift(t) + A(t) (x - m),    A = exp(diagonal of shape(t)) (I + strictly lower part of shape(t)).

An antisymmetric term in the flux also rotates the points, which leaves their law as it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.linalg import cholesky, definite_inverse, matmul
from nfist_jax.streams.bridges import Bridges, MovingGaussians
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.product import ProductStreams
from nfist_jax.streams.splines import SPLINE_ORDER, basis_at, node_times


class WarpedBridges(NamedTuple):
    """Bridges, with the coefficients of splines that are zero at time 0.

    `shifts` move a mean, `shapes` reshape a covariance, and `turns` rotate the points.
    """

    bridges: Bridges
    shifts: Float[Array, "k b r terms"]
    shapes: Float[Array, "k b r r terms"]
    turns: Float[Array, "k b r r terms"]
    knots: Times

    @property
    def shape(self) -> tuple[int, ...]:
        return self.bridges.shape

    def _basis_and_rates(self, t: Scalar) -> tuple[Array, Array]:
        """Return every B-spline but the first at `t`, and their time derivatives."""
        interval, *nonzero = basis_at(t, self.knots)
        zeros = jnp.zeros(len(self.knots) + SPLINE_ORDER - 2)
        basis, rates = (jax.lax.dynamic_update_slice_in_dim(zeros, weights, interval, 0)[1:] for weights in nonzero)
        return basis, rates

    def at(self, t: Scalar, remaining: Scalar, noise: Scalar) -> MovingGaussians:
        """Return the warped Gaussians at the phase `t`, with their motion."""
        bridge = self.bridges.at(t, remaining, noise)
        basis, rates = self._basis_and_rates(t)
        eye = jnp.eye(self.shape[-1])
        shape, shape_rate = self.shapes @ basis, self.shapes @ rates
        scale = jnp.exp(jnp.sum(shape * eye, axis=-1))[..., None]
        log_scale_rate = jnp.sum(shape_rate * eye, axis=-1)[..., None]
        warp = scale * (eye + jnp.tril(shape, -1))
        warp_rate = log_scale_rate * warp + scale * jnp.tril(shape_rate, -1)

        covs = matmul(matmul(warp, bridge.covs), warp.mT)
        fluxes = matmul(matmul(warp_rate, bridge.covs) + matmul(warp, bridge.fluxes), warp.mT)
        stds = jnp.sqrt(jnp.sum(covs * eye, axis=-1))
        rotation = jnp.tril(self.turns @ basis, -1) * stds[..., None] * stds[..., None, :]
        means = bridge.means + self.shifts @ basis
        velocities = bridge.velocities + self.shifts @ rates
        return MovingGaussians(means, covs, velocities, fluxes + rotation - rotation.mT)


def warps_to_curves(flow: Any) -> Any:
    """Replace warped bridges by curves that nearly follow them, so that descent can go on. Other streams stay."""
    if isinstance(flow, ProductStreams):
        return ProductStreams(jax.vmap(warps_to_curves)(flow.weights))
    if not isinstance(flow.blocks[0], WarpedBridges):
        return flow

    def as_curves(block: WarpedBridges) -> Curves:
        at_nodes = jax.vmap(lambda t: block.at(t, 1 - t, flow.noise))(node_times(block.knots))
        factors = cholesky(at_nodes.covs)
        precisions = definite_inverse(at_nodes.covs)[0]
        stiffness = flow.noise**2 * matmul(precisions, precisions) + precisions * 1e-6
        return Curves(jnp.concatenate([at_nodes.means[..., None], factors], axis=-1), block.knots, stiffness)

    blocks = tuple(map(as_curves, flow.leg_blocks(0)))
    return flow._replace(blocks=jax.tree.map(lambda leaf: leaf[None], blocks))
