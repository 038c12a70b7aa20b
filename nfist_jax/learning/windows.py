"""How a predicted population is compared with a snapshot: by its moments within some soft windows.

The windows `r_k` are the shares of a mixture that was fitted to the snapshot. With `z_k` whitened by component `k`, a
law has the moments `S_k = E[r_k(x) [1, z_k] [1, z_k]^T]`, which give it a mass and a Gaussian in each window. Half the
sum of the squared residuals is about the relative entropy between two such laws, in nats. It is zero between equal
laws, however poor the mixture is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import COMPONENTS
from nfist_jax.measures import Mixture
from nfist_jax.pairing.clouds import Sample, fitted, law_from
from nfist_jax.pairing.layout import stream_count

# Moments are packed as the lower triangle of each window's matrix.
Moments = Float[Array, "windows moments"]


class Windows(NamedTuple):
    """Some sets of `k` windows. `maps` take `[1, x]` to `[1, z]`. One that only pads a set has a level of -1e30."""

    levels: Float[Any, "sets k"]
    maps: Float[Any, "sets k 1+d 1+d"]

    def features(self, x: Any) -> Float[Array, "windows moments n"]:
        """Of points `(n, d)`, as NumPy's arrays or JAX's. Each set has an equal share of every point."""
        xp, z = namespace(x), self.maps[..., :1] + self.maps[..., 1:] @ x.T
        logs = self.levels[..., None] - xp.sum(z**2, axis=2) / 2
        shares = xp.exp(logs - logs.max(axis=1, keepdims=True))
        shares = (shares / shares.sum(axis=1, keepdims=True) / len(z)).reshape(-1, 1, len(x))
        z = z.reshape(-1, *z.shape[2:])
        rows, columns = np.tril_indices(z.shape[1])
        return shares * z[:, rows] * z[:, columns]


class Sight(NamedTuple):
    """A snapshot as it is `seen` through its windows, in two independent halves."""

    windows: Windows
    seen: Float[Any, "2 windows moments"]


def halves_of(sample: Sample) -> list[Sample]:
    """A point that a weighted cloud repeats stays in one half, or the halves would not be independent."""
    labels = np.unique(sample.points, axis=0, return_inverse=True)[1].ravel()
    sides = np.random.default_rng(0).permutation(labels.max() + 1)[labels] % 2
    parts = [sample.points[sides == side] if labels.max() > 4 else sample.points for side in (0, 1)]
    return [Sample(part, sample.size / 2, part.mean(axis=0)) for part in parts]


def _set_on(law: Mixture, count: int) -> Windows:
    index = np.minimum(np.arange(count), len(law.weights) - 1)
    factors = np.zeros((count, law.dim + 1, law.dim + 1))
    factors[:, 0, 0], factors[:, 1:, 0], factors[:, 1:, 1:] = 1, law.means[index], np.linalg.cholesky(law.covs)[index]
    levels = np.log(law.weights[index]) - np.linalg.slogdet(factors)[1]
    return Windows(np.where(np.arange(count) == index, levels, -1e30)[None], np.linalg.inv(factors)[None])


def _mixture(sample: Sample, most: int) -> Mixture:
    (side,), layout = fitted([sample], most)
    return law_from(side, layout)


def _sight(laws: Sequence[Mixture], samples: Sequence[Sample], count: int) -> Sight:
    """Each law's windows look at its own sample."""

    def seen(windows: Windows, sample: Sample) -> list[Any]:
        halves = [half.points for half in halves_of(sample)]
        parts = [np.array_split(points, 1 + len(points) // 512) for points in halves]
        scale = 2 / sum(map(len, halves)) / len(laws)
        return [scale * sum(windows.features(part).sum(axis=-1) for part in half) for half in parts]

    sets = [_set_on(law, count) for law in laws]
    joined = Windows(*map(np.concatenate, zip(*sets, strict=True)))
    return Sight(joined, np.concatenate(list(map(seen, sets, samples)), axis=1))


def whole_sights(samples: Sequence[Sample]) -> list[Sight]:
    """Through one window each, which sees the mean and the covariance."""
    return [_sight([_mixture(sample, 1)], [sample], 1) for sample in samples]


def detailed_sights(samples: Sequence[Sample]) -> list[Sight] | None:
    """Each half of a snapshot is seen through the other's windows, since its own would make it look too sharp.

    It is `None` if every snapshot looks like one Gaussian.
    """
    halves = list(map(halves_of, samples))
    laws = [[_mixture(half, COMPONENTS // 2) for half in both] for both in halves]
    count = stream_count(max(len(law.weights) for both in laws for law in both))
    return None if count == 1 else [_sight(own, both[::-1], count) for own, both in zip(laws, halves, strict=True)]


def _mass_and_factor(packed: Moments, size: Any) -> tuple[Array, Array]:
    """It adds a few points' worth of each window's own Gaussian, so that an empty window still has a shape."""
    side = int((2 * packed.shape[1]) ** 0.5)
    index = np.zeros((side, side), int)
    index[np.tril_indices(side)] = np.arange(packed.shape[1])
    matrices = packed[:, np.maximum(index, index.T)]
    # Float32 cannot tell a spread from zero that is far below its distance from the window.
    matrices += (side / size / 8 + 1e-6 * matrices) * np.eye(side)
    return matrices[:, 0, 0], linalg.cholesky(matrices / matrices[:, :1, :1])


def _spread_miss(ratios: Array) -> Array:
    """The signed root of `c^2 - 1 - 2 log c`, for a ratio `c` of stds. Near 1 its series keeps the digits."""
    logs = jnp.log(ratios)
    far = jnp.where(is_near := jnp.abs(logs) < 0.05, 1, logs)
    return jnp.where(is_near, 2**0.5 * logs * (1 + logs / 3), jnp.sign(far) * jnp.sqrt(jnp.expm1(2 * far) - 2 * far))


def residuals(predicted: Moments, seen: Moments, size: Any) -> Float[Array, " f"]:
    """Times the root of `size`, the points that the comparison is worth."""
    (ours, factor), (theirs, wanted) = (_mass_and_factor(each, size) for each in (predicted, seen))
    rows, columns = np.tril_indices(factor.shape[-1])
    ratios = linalg.matmul(linalg.definite_inverse(factor)[0], wanted)[:, rows, columns]
    shapes = jnp.where(rows == columns, _spread_miss(jnp.where(rows == columns, ratios, 1)), ratios)
    found = (jnp.sqrt(theirs)[:, None] * shapes).at[:, 0].set(2 * (jnp.sqrt(theirs) - jnp.sqrt(ours)))
    return jnp.sqrt(size) * found.ravel()
