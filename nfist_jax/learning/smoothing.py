"""Learning a smooth field, whose width and ridge are chosen by leaving snapshots out.

Near a fit the residuals are linear in the weights, so a fit without one snapshot's legs is one linear solve.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy

from nfist_jax.base.arrays import as_float64, on_device
from nfist_jax.base.tuning import FITTED_POINTS
from nfist_jax.learning.least_squares import Estimate, estimate_at, minimised
from nfist_jax.learning.prediction import Comparison
from nfist_jax.learning.priors import Prior
from nfist_jax.pairing.clouds import Sample
from nfist_jax.problems.field import Basis, Field, features_of

MOST_AXES, BUMPS = 6, 32
# The least variance of any other axis, over that of the last leading one.
THINNEST = 0.02
# Over the typical distance of a point from the data's mean.
WIDTHS = (2.0, 1.0, 0.5)
RIDGES = np.geomspace(1e6, 1e-3, 19)
# With two snapshots, this is the ridge.
PLAIN_RIDGE = 10.0
# So many snapshots are left out in turn, beside the last.
MOST_HIDDEN = 3
# The choice is made again while it halves the misfit, until it was made at a fit within this many nats.
MOST_CHOICES, NEAR = 4, 1.0
# A miss of fewer nats does not matter.
NEGLIGIBLE = 0.05
# A ridge may miss by this share more than one that is ten times smaller.
THRIFT = 0.03
# Among few snapshots no field foretells well, and none at all could win. So a ridge may cost this many nats at
# most, or half the misfit while that is large.
MOST_UNEXPLAINED = 0.5


def _pooled(samples: Sequence[Sample]) -> np.ndarray:
    return np.vstack(
        [sample.points[np.arange(FITTED_POINTS // len(samples) + 1) % len(sample.points)] for sample in samples]
    )


class Axes(NamedTuple):
    """Orthonormal rows about a centre: the `leading` ones, and the `rest` with the data's `variances` along them."""

    centre: np.ndarray
    leading: np.ndarray
    rest: np.ndarray
    variances: np.ndarray

    def project(self, sample: Sample) -> Sample:
        points, mean = ((each - self.centre) @ self.leading.T for each in (sample.points, sample.mean))
        return Sample(points, sample.size, mean)

    def lift(self, field: Field, gamma: float) -> Field:
        """From the leading axes to all of them. Under this noise, the rest keep their variances."""
        basis, pull = field.basis, -gamma * self.rest.T / self.variances @ self.rest
        centre, axes, speeds = (each @ self.leading for each in (basis.centre, basis.axes, basis.speeds))
        return field._replace(basis=basis._replace(centre=self.centre + centre, axes=axes, speeds=speeds, pull=pull))


def leading_axes(samples: Sequence[Sample]) -> Axes:
    points = _pooled(samples)
    dim = points.shape[1]
    variances, axes = (points.var(axis=0), np.eye(dim)) if dim <= MOST_AXES else np.linalg.eigh(np.cov(points.T))
    # A far thinner axis would need far shorter steps.
    variances = np.maximum(variances, THINNEST * variances[-MOST_AXES:].min())
    return Axes(points.mean(axis=0), axes.T[-MOST_AXES:], axes.T[:-MOST_AXES], variances[:-MOST_AXES])


def blank_field(samples: Sequence[Sample], duration: float) -> Field:
    """A weight of 1 moves a point by the data's std in this `duration`."""
    points = _pooled(samples)
    centre, variances, dim = points.mean(axis=0), points.var(axis=0), points.shape[1]
    stds = np.sqrt(variances + 1e-10 * variances.max())
    bumps = (points[np.linspace(0, len(points) - 1, BUMPS).astype(int)] - centre) / stds
    basis = Basis(centre, np.diag(1 / stds), np.diag(stds / duration), np.zeros((dim, dim)), bumps, None, None)
    return Field(_with_width(basis, WIDTHS[1]), np.zeros((1 + dim + BUMPS, dim)))


def _with_width(basis: Basis, share: float) -> Basis:
    width = share * basis.bumps.shape[1] ** 0.5
    squares = scipy.spatial.distance.cdist(basis.bumps, basis.bumps, "sqeuclidean")
    sizes, axes = np.linalg.eigh(np.exp(-squares / (2 * width**2)))
    return basis._replace(width=np.array(width), mixing=axes / np.sqrt(sizes + 1e-4))


def _at_width(estimate: Estimate, share: float) -> Field:
    """About the same field, among the data, from bumps of another width."""
    old = jax.tree.map(as_float64, estimate.legs[0].task.params.basis)
    new, points = _with_width(old, share), np.vstack([as_float64(leg.starts)[0, :128] for leg in estimate.legs])
    before, after = (features_of(basis, (points - old.centre) @ old.axes.T) for basis in (old, new))
    values = before @ estimate.unknowns[:-1].reshape(before.shape[1], -1)
    firmness = after.T @ after + 1e-6 * len(after) * np.eye(after.shape[1])
    return Field(new, np.linalg.solve(firmness, after.T @ values))


def _held_out(estimate: Estimate, hidden: np.ndarray) -> np.ndarray:
    """For each hidden snapshot and each ridge, the nats by which a fit without it misses the legs beside it.

    The estimate's last legs pass over the `hidden` snapshots. The last snapshot is left out too, as a forecast. The
    last row is with none left out.
    """
    jacobians, count = estimate.halves.mean(axis=1)[..., :-1], len(estimate.legs) - len(hidden)
    targets = jacobians @ estimate.unknowns[:-1] - estimate.found.residuals
    hessians, pulls = jacobians.mT @ jacobians, np.einsum("lfp,lf->lp", jacobians, targets)
    sizes = as_float64([leg.size for leg in estimate.legs])

    def misses(judged: list[int], kept: list[int]) -> np.ndarray:
        values, vectors = np.linalg.eigh(hessians[kept].sum(axis=0))
        fits = vectors @ ((vectors.T @ pulls[kept].sum(axis=0))[:, None] / (values.clip(0)[:, None] + RIDGES))
        squares = np.sum((jacobians[judged] @ fits - targets[judged, :, None]) ** 2, axis=1)
        return np.mean(squares / sizes[judged, None], axis=0) / 2

    legs = list(range(count))
    inner = [
        misses(legs[i - 1 : i + 1], [*legs[: i - 1], *legs[i + 1 :], count + leap]) for leap, i in enumerate(hidden)
    ]
    return np.array([*inner, misses(legs[-1:], legs[:-1]), misses(legs, legs)])


def _choice(now: Estimate, leaps: Sequence[Comparison], prior: Prior) -> tuple[Estimate, Prior]:
    """The estimate at the width that foretells the snapshots best, and the ridge that does."""
    chosen = np.unique((np.arange(MOST_HIDDEN) + 0.5) * len(leaps) // MOST_HIDDEN).astype(int)
    hidden, legs = 1 + chosen, [*now.legs, *(leaps[index] for index in chosen)]
    trials, scores, allowed = [], [], max(MOST_UNEXPLAINED, now.found.misfit.mean() / 2)
    for share in WIDTHS:
        field = _at_width(now, share)
        unknowns, field = np.r_[field.weights.ravel(), now.unknowns[-1]], on_device(field)
        legs = [leg._replace(task=leg.task._replace(params=field)) for leg in legs]
        trials.append(estimate_at(legs, unknowns, prior))
        legs = list(trials[-1].legs)
        *foretold, seen = _held_out(trials[-1], hidden)
        score = np.log(NEGLIGIBLE + np.array(foretold)).mean(axis=0) - THRIFT * np.log10(RIDGES)
        scores.append(np.where(seen < seen.min() + allowed, score, np.inf))
    width, ridge = np.unravel_index(np.argmin(scores), np.shape(scores))
    return trials[width].of_first(len(now.legs)), prior._replace(ridges=RIDGES[ridge])


def smoothed(
    now: Estimate, leaps: Sequence[Comparison], prior: Prior, report: Callable[[Estimate], None]
) -> tuple[Estimate, Prior]:
    """`leaps` go from each snapshot to the next but one. Without any, nothing can be left out."""
    if not leaps:
        prior = prior._replace(ridges=PLAIN_RIDGE)
        return minimised(now, prior, report), prior
    if not now.unknowns[:-1].any():  # The first choice needs a gamma that covers the snapshots' moves.
        now = minimised(now, prior._replace(ridges=RIDGES[0]), report)
    for _ in range(MOST_CHOICES):
        before, (now, prior) = now.found.misfit.clip(0).mean(), _choice(now, leaps, prior)
        now = minimised(now, prior, report)
        if before < NEAR or now.found.misfit.clip(0).mean() > before / 2:
            break
    return now, prior
