"""The smooth field that `fit` learns where no drift is given.

    f(x) = [1, z, psi(z)] @ weights @ speeds + pull (x - centre),    z = axes (x - centre)

`z` has the data's leading axes, standardised. `psi` are Gaussian bumps, mixed so that the weights' squares add up to
the field's norm under a Gaussian kernel. `pull` holds the data's other axes at their spread, if there are any.
"""

from typing import Any, NamedTuple

from jaxtyping import Float

from nfist_jax.base.arrays import Point, Scalar
from nfist_jax.base.linalg import namespace


class Basis(NamedTuple):
    """What is fixed before the weights are learnt."""

    centre: Point
    axes: Float[Any, "r d"]
    speeds: Float[Any, "r d"]
    pull: Float[Any, "d d"]
    bumps: Float[Any, "m r"]
    width: Float[Any, ""]
    mixing: Float[Any, "m m"]


class Field(NamedTuple):
    basis: Basis
    weights: Float[Any, "1+r+m r"]


def features_of(basis: Basis, z: Any) -> Any:
    """Of points `(..., r)`, as NumPy's arrays or JAX's."""
    xp = namespace(z)
    squares = xp.sum(z**2, axis=-1, keepdims=True) + xp.sum(basis.bumps**2, axis=1) - 2 * z @ basis.bumps.T
    near = xp.exp(-squares / (2 * basis.width**2))
    return xp.concatenate([xp.ones_like(z[..., :1]), z / z.shape[-1] ** 0.5, near @ basis.mixing], axis=-1)


def smooth_field(x: Point, t: Scalar, population: Any, field: Field) -> Point:
    basis, offset = field.basis, x - field.basis.centre
    return features_of(basis, basis.axes @ offset) @ field.weights @ basis.speeds + basis.pull @ offset
