"""Bridges with spline warps on top. Nothing makes these now, but solutions of format 1 hold them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.linalg import cholesky, definite_inverse, matmul
from nfist_jax.streams.bridges import Bridges, Moving
from nfist_jax.streams.curves import ORDER, Curves, basis_at, node_times
from nfist_jax.streams.product import Product


class Warped(NamedTuple):
    """Spline coefficients, zero at time 0: `shifts` move a mean, `shapes` reshape a covariance, and `turns` swirl."""

    bridges: Bridges
    shifts: Float[Array, "k b r terms"]
    shapes: Float[Array, "k b r r terms"]
    turns: Float[Array, "k b r r terms"]
    knots: Times

    @property
    def shape(self) -> tuple[int, ...]:
        return self.bridges.shape

    def at(self, t: Scalar, rest: Scalar, noise: Scalar) -> Moving:
        """Each Gaussian's points are mapped by a shear, and then by a scale for each axis."""
        plain, (interval, *local) = self.bridges.at(t, rest, noise), basis_at(t, self.knots)
        blank, eye = jnp.zeros(len(self.knots) + ORDER - 2), jnp.eye(self.shape[-1])
        basis, rates = (jax.lax.dynamic_update_slice_in_dim(blank, each, interval, 0)[1:] for each in local)
        shape, shape_rate = self.shapes @ basis, self.shapes @ rates
        scale, growth = jnp.exp(jnp.sum(shape * eye, axis=-1))[..., None], jnp.sum(shape_rate * eye, axis=-1)[..., None]
        warp = scale * (eye + jnp.tril(shape, -1))
        warp_rate = growth * warp + scale * jnp.tril(shape_rate, -1)
        covs = matmul(matmul(warp, plain.covs), warp.mT)
        flux = matmul(matmul(warp_rate, plain.covs) + matmul(warp, plain.fluxes), warp.mT)
        stds = jnp.sqrt(jnp.sum(covs * eye, axis=-1))
        turn = jnp.tril(self.turns @ basis, -1) * stds[..., None] * stds[..., None, :]
        means, velocities = plain.means + self.shifts @ basis, plain.velocities + self.shifts @ rates
        return Moving(means, covs, velocities, flux + turn - turn.mT)


def unwarped(flow: Any) -> Any:
    """A flow of warped streams as curves that nearly follow them, which descent can go on from. Any other as it is."""
    if isinstance(flow, Product):
        return Product(jax.vmap(unwarped)(flow.weights))
    if not isinstance(flow.blocks[0], Warped):
        return flow

    def curves(block: Warped) -> Curves:
        now = jax.vmap(lambda t: block.at(t, 1 - t, flow.noise))(node_times(block.knots))
        factors = cholesky(now.covs)
        precisions = definite_inverse(now.covs)[0]
        stiffness = flow.noise**2 * matmul(precisions, precisions) + precisions * 1e-6
        return Curves(jnp.concatenate([now.means[..., None], factors], axis=-1), block.knots, stiffness)

    return flow._replace(blocks=jax.tree.map(lambda leaf: leaf[None], tuple(map(curves, flow.leg_blocks(0)))))
