"""Gaussian mixtures on the host, in float64, and their fit to concrete points. Nothing here is compiled."""

from typing import Any

import jax
import numpy as np

from nfist_jax.base.arrays import floats
from nfist_jax.base.tuning import EM_STEPS, PATIENCE
from nfist_jax.measures.base import Measure
from nfist_jax.measures.cloud import Cloud
from nfist_jax.measures.em import improved, memberships
from nfist_jax.measures.gaussian import Gaussian
from nfist_jax.measures.mixture import Mixture, mixture_of

SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
# Added to each variance, in units of the cloud's own, so that flat or repeated points keep a density.
VARIANCE_FLOOR = 1e-5


def law_of(measure: Measure) -> Mixture:
    """A concrete Gaussian or mixture on the host, without its components of weight zero."""
    assert isinstance(measure, Gaussian | Mixture)
    law: Any = jax.tree.map(floats, measure)
    if isinstance(measure, Gaussian):
        covs = law.cov if law.std is None else 0 * law.mean + law.std**2
        law = mixture_of(np.ones(1), law.mean[None], covs[None])
    covs, used = law.variances if law.cov is None else (law.cov + law.cov.mT) / 2, law.weights > 0
    return mixture_of(law.shares()[used], law.means[used], covs[used])


def measure_of(law: Mixture) -> Measure:
    """For a task: checked, on the device, and a Gaussian if it has one component."""
    name, spread = ("std", law.std) if law.cov is None else ("cov", law.cov)
    if len(law.weights) == 1:
        return Gaussian(law.means[0], **{name: spread[0]})
    return Mixture(law.weights, law.means, **{name: spread})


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
    is_diagonal = law.cov is None or np.count_nonzero(law.cov) == smooth.dim
    return measure_of(mixture_of(law.weights, law.means, law.variances) if is_diagonal else law)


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


def _improved(law: Mixture, points: np.ndarray, count: float, steps: int) -> Mixture:
    """Each covariance also counts a few points' worth of their mean. A component with under half a point is dropped."""

    def prior(fit: Mixture, _: np.ndarray) -> Mixture:
        kept, trust = fit.weights * count > 0.5, (fit.dim + 2) / 4
        weights, covs = fit.weights[kept] / fit.weights[kept].sum(), fit.cov[kept]
        sizes = count * weights[:, None, None]
        covs = (sizes * covs + trust * np.tensordot(weights, covs, 1)) / (sizes + trust)
        return mixture_of(weights, fit.means[kept], covs + VARIANCE_FLOOR * np.eye(fit.dim))

    return improved(law, points, 1, steps, prior)


def _grown(law: Mixture, size: int, points: np.ndarray) -> Mixture:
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
    weights, means, covs = law.weights.copy(), law.means.copy(), law.cov.copy()
    weights[parents] /= 2
    means[parents] += offsets
    covs[parents] -= offsets[:, :, None] * offsets[:, None]
    return mixture_of(
        np.r_[weights, weights[parents]], np.r_[means, means[parents] - 2 * offsets], np.r_[covs, covs[parents]]
    )


def cluster(points: np.ndarray, count: float, most: int, price: float) -> np.ndarray:
    """The memberships `(k, n)` of the mixture that fits best, when each parameter costs `price` nats.

    `count` is the number of independent points behind `points`, which may repeat them.
    """
    z = ((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-30)).astype(np.float32)
    dim, some = z.shape[1], z[:: max(1, len(z) // 6000)]
    law = best = _improved(mixture_of(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None]), some, count, 1)
    # The search sees only some of the points, so no more than those can vouch for a parameter.
    evidence, best_merit, misses = min(count, len(some)), -np.inf, 0
    for size in (each for each in SIZES if each <= max(1, min(most, count / (dim + 4)))):
        law = _improved(_grown(law, size, some), some, count, EM_STEPS) if size > 1 else law
        merit = (
            evidence * memberships(law, some)[1].mean(dtype=float)
            - price * len(law.weights) * (dim + 1) * (dim + 2) / 2
        )
        best, best_merit, misses = (law, merit, 0) if merit > best_merit else (best, best_merit, misses + 1)
        if misses > PATIENCE - (size > 4):
            break
    return memberships(_improved(best, z, count, EM_STEPS if len(best.weights) > 1 else 0), z)[0]
