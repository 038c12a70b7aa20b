"""What a coupling stack is built on: the interpolant that it corrects, and the sites where it splits the population."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Scalar
from nfist_jax.base.linalg import symmetric_root
from nfist_jax.measures import Gaussian


class Interpolant(NamedTuple):
    """The base interpolant: an affine path from the initial law's mean and scale to those of a guessed final law.

    A scale is a std for each axis (one entry if they share it), or the symmetric root of a covariance. `slack` scales
    how far the flow may leave the interpolant at the final time: zero pins it there.
    """

    origin: Point
    displacement: Point
    start_scale: Float[Array, "axes *d"]
    end_scale: Float[Array, "axes *d"]
    slack: Float[Array, " axes"]


class Sites(NamedTuple):
    """Positions where the population may split, in the initial law's whitened coordinates. Each gets ridge couplings.

    A ridge moves points along its `direction`. It splits them where their coordinate along that is near

        offset + logsumexp_weight * logsumexp(keys @ x + key_offsets).

    Its coefficients resolve time most finely within `focus_widths` of `focus_phases`. If there is a `basis`, the
    vectors are coordinates in its orthonormal rows.
    """

    active: Float[Array, " k"]
    directions: Float[Array, "k r"]
    offsets: Float[Array, " k"]
    logsumexp_weights: Float[Array, " k"]
    focus_phases: Float[Array, " k"]
    focus_widths: Float[Array, " k"]
    keys: Float[Array, "k m r"]
    key_offsets: Float[Array, "k m"]
    key_active: Float[Array, "k m"]
    basis: Float[Array, "r d"] | None = None


def diagonal_interpolant(start: Gaussian, end: Gaussian, slack: Array | float) -> Interpolant:
    scales_and_slack = jnp.broadcast_arrays(start.axis_std(), end.axis_std(), jnp.asarray(slack, float))
    return Interpolant(start.mean, end.mean - start.mean, *scales_and_slack)


def dense_interpolant(start: Gaussian, end: Gaussian, slack: Scalar | float) -> Interpolant:
    roots = symmetric_root(start.covariance()), symmetric_root(end.covariance())
    return Interpolant(start.mean, end.mean - start.mean, *roots, jnp.full(1, slack, float))
