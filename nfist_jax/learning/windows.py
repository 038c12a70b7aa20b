"""How a predicted population is compared with a snapshot: by its moments within some soft windows.

The windows `r_k` are the shares of a mixture that was fitted to the snapshot. With `z_k` whitened by component `k`, a
law has the moments `S_k = E[r_k(x) [1, z_k] [1, z_k]^T]`, which give it a mass and a Gaussian in each window. Half the
sum of the squared residuals is about the relative entropy between two such laws, in nats. It is zero between equal laws,
however poor the mixture is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point
from nfist_jax.base.linalg import namespace
from nfist_jax.measures.clusters import VARIANCE_FLOOR, cluster
from nfist_jax.measures.em import moments
from nfist_jax.pairing.clouds import Sample

# A window has at least this many points for each of its moments, and each moment must gain this many nats.
POINTS_PER_MOMENT, PRICE = 4, 1.5
MOST_WINDOWS = 12
# Moments are packed as the lower triangle of each window's matrix.
Moments = Float[Array, "k moments"]


class Windows(NamedTuple):
    """`maps` take `[1, x]` to `[1, z]`. A window that only pads them to a usual count has a level of minus infinity."""

    levels: Float[Array, " k"]
    maps: Float[Array, "k 1+d 1+d"]

    def features(self, x: Any) -> Float[Array, "k moments n"]:
        """Of points `(n, d)`, as NumPy's arrays or JAX's."""
        xp = namespace(x)
        z = self.maps[..., :1] + self.maps[..., 1:] @ x.T
        logs = self.levels[:, None] - xp.sum(z**2, axis=1) / 2
        shares = xp.exp(logs - logs.max(axis=0))
        rows, columns = np.tril_indices(z.shape[1])
        return (shares / shares.sum(axis=0))[:, None] * z[:, rows] * z[:, columns]

    def features_at(self, x: Point) -> Moments:
        return self.features(x[None])[..., 0]

    def padded(self, count: int) -> "Windows":
        index = np.minimum(np.arange(count), len(self.levels) - 1)
        return Windows(np.where(np.arange(count) == index, self.levels[index], -1e30), self.maps[index])


def moment_count(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def windows_on(sample: Sample, most: int) -> Windows:
    """At most so many, and fewer if the points do not call for them."""
    points, dim = sample.points, len(sample.mean)
    most = min(most, int(sample.size / POINTS_PER_MOMENT / moment_count(dim)))
    law = moments(points, cluster(points, sample.size, most, PRICE) if most > 1 else np.ones((1, len(points))))
    floor = np.diag(VARIANCE_FLOOR * points.var(axis=0) + VARIANCE_FLOOR**2 * points.var(axis=0).mean())
    # A few points' worth of the pooled covariance keeps a small component from being flat.
    pooled = np.tensordot(law.weights, law.covs, 1) * dim / (sample.size * law.weights[:, None, None])
    factors = np.zeros((len(law.weights), dim + 1, dim + 1))
    factors[:, 0, 0], factors[:, 1:, 0] = 1, law.means
    factors[:, 1:, 1:] = np.linalg.cholesky(law.covs + pooled + floor)
    return Windows(np.log(law.weights) - np.linalg.slogdet(factors)[1], np.linalg.inv(factors))


def _mass_and_factor(packed: Moments, prior: Any) -> tuple[Array, Array]:
    size = int((2 * packed.shape[1]) ** 0.5)
    index = np.zeros((size, size), int)
    index[np.tril_indices(size)] = np.arange(packed.shape[1])
    matrices = packed[:, np.maximum(index, index.T)]
    # Float32 cannot tell a spread from zero that is far below its distance from the window.
    matrices += (prior + 1e-6 * matrices) * np.eye(size)
    return matrices[:, 0, 0], linalg.cholesky(matrices / matrices[:, :1, :1])


def residuals(predicted: Moments, seen: Moments, prior: Any) -> Moments:
    """Both laws get the `prior` mass of each window's own Gaussian, so that an empty window still has a shape."""
    (ours, factor), (theirs, wanted) = (_mass_and_factor(each, prior) for each in (predicted, seen))
    rows, columns = np.tril_indices(factor.shape[-1])
    ratios = linalg.product(linalg.definite_inverse(factor)[0], wanted)[:, rows, columns]
    shapes = jnp.where(rows == columns, 2**0.5 * jnp.log(jnp.where(rows == columns, ratios, 1)), ratios)
    return (jnp.sqrt(theirs)[:, None] * shapes).at[:, 0].set(2 * (jnp.sqrt(theirs) - jnp.sqrt(ours)))
