"""The smooth drift that `fit` learns where none is given: an affine map plus Gaussian radial basis functions.

    f(x) = [1, z / sqrt(r), psi(z)] @ weights @ unit_velocities + restoring_matrix @ (x - centre),
    z = axes @ (x - centre),    psi(z) = exp(-|z - bump_centres|^2 / (2 width^2)) @ whitening.

Here z holds the data's r leading axes, standardised. The bumps psi are whitened, so that the sum of their squared
weights is the squared norm in their reproducing kernel Hilbert space. The last term is an Ornstein-Uhlenbeck drift,
which keeps the data's other axes at their variances, if there are any.
"""

from typing import Any, NamedTuple

from jaxtyping import Float

from nfist_jax.base.arrays import Point, Scalar
from nfist_jax.base.linalg import namespace


class FieldBasis(NamedTuple):
    """The parts of the drift that are fixed before its weights are learnt."""

    centre: Point
    axes: Float[Any, "r d"]
    unit_velocities: Float[Any, "r d"]
    restoring_matrix: Float[Any, "d d"]
    bump_centres: Float[Any, "m r"]
    width: Float[Any, ""]
    whitening: Float[Any, "m m"]


class SmoothField(NamedTuple):
    """The `params` of `smooth_field`."""

    basis: FieldBasis
    weights: Float[Any, "1+r+m r"]


def field_features(basis: FieldBasis, z: Float[Any, "*n r"]) -> Float[Any, "*n 1+r+m"]:
    """Return `[1, z / sqrt(r), psi(z)]`, for NumPy's arrays or JAX's."""
    xp = namespace(z)
    squared_distances = (
        xp.sum(z**2, axis=-1, keepdims=True) + xp.sum(basis.bump_centres**2, axis=1) - 2 * z @ basis.bump_centres.T
    )
    heights = xp.exp(-squared_distances / (2 * basis.width**2))
    return xp.concatenate([xp.ones_like(z[..., :1]), z / z.shape[-1] ** 0.5, heights @ basis.whitening], axis=-1)


def smooth_field(x: Point, t: Scalar, population: Any, field: SmoothField) -> Point:
    """Return `f(x)`. It has the signature of a user's drift, but reads neither the time nor the population."""
    basis = field.basis
    offset = x - basis.centre
    return (
        field_features(basis, basis.axes @ offset) @ field.weights @ basis.unit_velocities
        + basis.restoring_matrix @ offset
    )
