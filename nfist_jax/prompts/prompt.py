"""How a task presents itself: the geometry that its flow is built on, and the features that the encoder reads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Scalar
from nfist_jax.measures import Gaussian

Features = Float[Array, "*tokens features"]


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


class Prompt(NamedTuple):
    """Geometry and tokens. Without `key_features`, key `i` of each site stands for site `i`.

    The couplings pass through the sites `rounds` times, and expand their functions of time in `terms` curves. Each
    round ends by repeating the first `encores` sites, which gives depth where there are few.
    """

    frame: Frame
    axis_features: Features | None = None
    scene_features: Features | None = None
    sites: Sites | None = None
    site_features: Features | None = None
    pair_features: Features | None = None
    key_features: Features | None = None
    rounds: int = 2
    terms: int = 5
    encores: int = 0

    def visits(self) -> Sites | None:
        """The sites of one round."""
        if self.sites is None:
            return None
        visits = jax.tree.map(
            lambda leaf: jnp.concatenate([leaf, leaf[: self.encores]]), self.sites._replace(basis=None)
        )
        return visits._replace(basis=self.sites.basis)


def stack(*features: Array | float) -> Features:
    """Features side by side, broadcast over the tokens."""
    return jnp.stack(jnp.broadcast_arrays(*features), axis=-1).astype(float)


def axis_frame(start: Gaussian, end: Gaussian, slack: Array | float) -> Frame:
    spreads = jnp.broadcast_arrays(start._axis_std(), end._axis_std(), jnp.asarray(slack, float))
    return Frame(start.mean, end.mean - start.mean, *spreads)


def dense_frame(start: Gaussian, end: Gaussian, slack: Scalar | float) -> Frame:
    roots = symmetric_root(start._covariance()), symmetric_root(end._covariance())
    return Frame(start.mean, end.mean - start.mean, *roots, jnp.full(1, slack, float))


@jax.custom_jvp
def symmetric_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    values, vectors = linalg.eigh(matrix)
    return (vectors * jnp.sqrt(jnp.maximum(values, 1e-9 * values[-1]))) @ vectors.T


@symmetric_root.defjvp
def _root_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of eigh itself is infinite where eigenvalues repeat, as they do for a sphere.
    root = symmetric_root(*primals)
    values, vectors = linalg.eigh(root)
    return root, vectors @ (vectors.T @ tangents[0] @ vectors / (values[:, None] + values)) @ vectors.T
