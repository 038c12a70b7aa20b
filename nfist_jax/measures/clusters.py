"""Gaussian mixtures on the host, in float64, and their fit to concrete points. Nothing here is compiled."""

from typing import NamedTuple

import numpy as np

from nfist_jax.base.arrays import floats
from nfist_jax.measures.base import Measure
from nfist_jax.measures.cloud import Cloud
from nfist_jax.measures.gaussian import Gaussian
from nfist_jax.measures.mixture import Mixture

SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
EM_STEPS = 10
# The search ends after this many sizes in a row that are no better.
PATIENCE = 2
# Added to each variance, in units of the cloud's own, so that flat or repeated points keep a density.
VARIANCE_FLOOR = 1e-5


class Law(NamedTuple):
    """Weights `(k,)`, means `(k, d)`, and covariances `(k, d, d)` or their diagonals `(k, d)`."""

    weights: np.ndarray
    means: np.ndarray
    covs: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.means

    @property
    def variances(self) -> np.ndarray:
        return self.covs if self.covs.ndim == 2 else np.diagonal(self.covs, axis1=1, axis2=2)

    def dense(self) -> "Law":
        return self if self.covs.ndim == 3 else self._replace(covs=self.covs[..., None] * np.eye(self.covs.shape[1]))

    def measure(self) -> Measure:
        spread = {"std": np.sqrt(self.covs)} if self.covs.ndim == 2 else {"cov": self.covs}
        if len(self.weights) == 1:
            return Gaussian(self.means[0], **{name: value[0] for name, value in spread.items()})
        return Mixture(self.weights, self.means, **spread)


def law_of(measure: Measure) -> Law:
    """A concrete Gaussian or mixture, without its components of weight zero."""
    assert isinstance(measure, Gaussian | Mixture)
    means = floats(measure.mean)[None] if isinstance(measure, Gaussian) else floats(measure.means)
    weights = np.ones(1) if isinstance(measure, Gaussian) else floats(measure.weights)
    if measure.cov is not None:
        covs = floats(measure.cov).reshape(*means.shape, -1)
        covs = (covs + covs.mT) / 2
    else:
        std = floats(measure.std)
        covs = np.zeros_like(means) + (std[:, None] if isinstance(measure, Mixture) and std.ndim == 1 else std) ** 2
    used = weights > 0
    return Law(weights[used] / weights.sum(), means[used], covs[used])


def simplest(measure: Measure) -> Measure:
    """A concrete measure as a Gaussian if it is one, with a `std` if its axes are independent."""
    smooth = measure.smooth()
    if isinstance(smooth, Mixture):
        smooth = smooth.trimmed()
        if len(smooth.weights) > 1 or type(smooth) is not Mixture:
            return smooth
    elif isinstance(smooth, Gaussian) and smooth.std is not None:
        return smooth
    law = law_of(smooth)
    if smooth.dim == 1:
        return Gaussian(law.means[0], std=np.sqrt(law.variances.item()))
    is_diagonal = law.covs.ndim == 2 or np.count_nonzero(law.covs) == smooth.dim
    return (law._replace(covs=law.variances) if is_diagonal else law).measure()


def place_of(measure: Measure) -> tuple[np.ndarray, np.ndarray]:
    """A point within a concrete law, and its least std along each axis."""
    if isinstance(measure, Gaussian) and measure.std is not None:
        return floats(measure.mean), floats(measure.std) + np.zeros(measure.dim)
    if not isinstance(measure, Cloud):
        law = law_of(measure)
        return law.means[law.weights.argmax()], np.sqrt(law.variances.min(axis=0))
    used = np.flatnonzero(np.asarray(measure.weights))
    points = floats(np.asarray(measure.points)[used[:: max(1, len(used) // 256)]])
    return points[0], points.std(axis=0)


def moments(points: np.ndarray, members: np.ndarray) -> Law:
    """Of the points `(n, d)` under each row of `members` `(k, n)`."""
    masses = members.sum(axis=1, dtype=float) + 1e-12
    means = members @ points / masses[:, None]
    covs = [
        (offsets := points[near] - mean.astype(points.dtype)).T * member[near] @ offsets
        for member, mean, near in zip(members, means, members > 1e-4, strict=True)
    ]
    return Law(masses / masses.sum(), means, floats(covs) / masses[:, None, None])


def memberships(law: Law, points: np.ndarray) -> tuple[np.ndarray, float]:
    """Each component's share of each point, and the mean log-density but for a constant."""
    whiteners = np.linalg.inv(np.linalg.cholesky(law.covs))
    levels = np.log(law.weights) + np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(axis=1)
    maps = np.concatenate([whiteners, -whiteners @ law.means[..., None]], axis=2).astype(points.dtype)
    z = (maps.reshape(-1, maps.shape[2]) @ np.vstack([points.T, np.ones_like(points[:, 0])])).reshape(
        *maps.shape[:2], -1
    )
    logs = levels[:, None].astype(points.dtype) - np.einsum("kdn,kdn->kn", z, z) / 2
    top = logs.max(axis=0)
    # Far smaller shares would be denormal numbers, which are slow.
    shares = np.exp(np.maximum(logs - top, -30))
    totals = shares.sum(axis=0)
    return shares / totals, float(np.mean(top + np.log(totals), dtype=float))


def _improved(law: Law, points: np.ndarray, count: float, steps: int) -> Law:
    """EM. Each covariance also counts a few points' worth of their mean, so that none collapses."""
    dim = points.shape[1]
    for _ in range(steps):
        members = memberships(law, points)[0]
        law = moments(points, members[members.mean(axis=1) * count > 0.5])
        sizes, prior = count * law.weights[:, None, None], (dim + 2) / 4
        covs = (sizes * law.covs + prior * np.tensordot(law.weights, law.covs, 1)) / (sizes + prior)
        law = law._replace(covs=covs + VARIANCE_FLOOR * np.eye(dim))
    return law


def _grown(law: Law, size: int, points: np.ndarray) -> Law:
    """Cut the components that gain most in two, along the axis on which each looks least like one Gaussian."""
    members, (variances, axes) = memberships(law, points)[0], np.linalg.eigh(law.covs)
    misfits = np.zeros_like(variances)
    for index, member in enumerate(members):
        near = member > 1e-2
        z = (points[near] - law.means[index]) @ (axes[index] / np.sqrt(variances[index]))
        waves = member[near] @ np.exp(2j * z) / (member[near].sum() + 1e-9)
        misfits[index] = np.abs(waves - np.exp(-2)) ** 2 + 0.01 * variances[index] / variances[:, -1].mean()
    parents = np.argsort(-law.weights * misfits.max(axis=1))[: size - len(law.weights)]
    best = misfits[parents].argmax(axis=1)
    offsets = 0.8 * np.sqrt(variances[parents, best])[:, None] * axes[parents, :, best]
    weights, means, covs = (each.copy() for each in law)
    weights[parents] /= 2
    means[parents] += offsets
    covs[parents] -= offsets[:, :, None] * offsets[:, None]
    return Law(np.r_[weights, weights[parents]], np.r_[means, means[parents] - 2 * offsets], np.r_[covs, covs[parents]])


def cluster(points: np.ndarray, count: float, most: int, price: float) -> np.ndarray:
    """The memberships `(k, n)` of the mixture that fits best, when each parameter costs `price` nats.

    `count` is the number of independent points behind `points`, which may repeat them.
    """
    z = ((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-30)).astype(np.float32)
    dim, some = z.shape[1], z[:: max(1, len(z) // 6000)]
    law = best = _improved(Law(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None]), some, count, 1)
    # The search sees only some of the points, so no more than those can vouch for a parameter.
    evidence, best_merit, misses = min(count, len(some)), -np.inf, 0
    for size in (each for each in SIZES if each <= max(1, min(most, count / (dim + 4)))):
        law = _improved(_grown(law, size, some), some, count, EM_STEPS) if size > 1 else law
        merit = evidence * memberships(law, some)[1] - price * len(law.weights) * (dim + 1) * (dim + 2) / 2
        best, best_merit, misses = (law, merit, 0) if merit > best_merit else (best, best_merit, misses + 1)
        if misses > PATIENCE - (size > 4):
            break
    return memberships(_improved(best, z, count, EM_STEPS if len(best.weights) > 1 else 0), z)[0]


def shrunk(covs: np.ndarray, towards: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Covariances `(k, d, d)`, moved `towards` others as far as their sampling noise explains, and by what share."""
    dim, whitener = covs.shape[-1], np.linalg.inv(np.linalg.cholesky(towards))
    white = whitener @ covs @ whitener.mT
    squares = np.sum(white**2, axis=(1, 2))
    noise = (np.trace(white, axis1=1, axis2=2) ** 2 + squares * (1 - 2 / dim)) / np.maximum(counts, 1.5)
    share = np.clip(noise / (np.sum((white - np.eye(dim)) ** 2, axis=(1, 2)) + 1e-12), 0, 1)
    # Strong shapes are real: shrinking them by even a little would fatten their thin directions.
    share = np.where(counts > 4 * dim, share**2, share)
    return covs + share[:, None, None] * (towards - covs), share
