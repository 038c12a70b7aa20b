"""What a coupling stack is built on: the frame that it corrects, and the sites at which it parts the population."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Scalar
from nfist_jax.base.linalg import symmetric_root
from nfist_jax.measures import Gaussian


class Frame(NamedTuple):
    """The affine interpolation that the flow corrects.

    A spread is a std for each axis (one entry if they share it), or the symmetric root of a covariance.
    `slack` scales how far the flow may leave the frame at the final time: zero pins it there.
    """

    origin: Point
    travel: Point
    start_spread: Float[Array, "axes *d"]
    end_spread: Float[Array, "axes *d"]
    slack: Float[Array, " axes"]


class Sites(NamedTuple):
    """Places where the population may part, in the whitened coordinates of the initial law. Each gets ridge couplings.

    A ridge moves points along its `direction`, and parts them near `offset + lean * logsumexp(keys @ x + key_offsets)`.
    Its coefficients resolve time most finely within `window` of `moment`. If there is a `basis`, the vectors are
    coordinates in its orthonormal rows.
    """

    active: Float[Array, " k"]
    directions: Float[Array, "k r"]
    offsets: Float[Array, " k"]
    lean: Float[Array, " k"]
    moments: Float[Array, " k"]
    windows: Float[Array, " k"]
    keys: Float[Array, "k m r"]
    key_offsets: Float[Array, "k m"]
    key_active: Float[Array, "k m"]
    basis: Float[Array, "r d"] | None = None


def axis_frame(start: Gaussian, end: Gaussian, slack: Array | float) -> Frame:
    spreads = jnp.broadcast_arrays(start.axis_std(), end.axis_std(), jnp.asarray(slack, float))
    return Frame(start.mean, end.mean - start.mean, *spreads)


def dense_frame(start: Gaussian, end: Gaussian, slack: Scalar | float) -> Frame:
    roots = symmetric_root(start.covariance()), symmetric_root(end.covariance())
    return Frame(start.mean, end.mean - start.mean, *roots, jnp.full(1, slack, float))
