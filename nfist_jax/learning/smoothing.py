"""Learning a smooth field, whose width and ridge are chosen by leaving snapshots out.

Near a fit the residuals are linear in the weights, so a fit without one snapshot's legs is one linear solve.
"""

import os
from collections.abc import Sequence

import jax
import numpy as np
import scipy

from nfist_jax.base.arrays import floats, on_device
from nfist_jax.learning.least_squares import Estimate, estimate_at
from nfist_jax.pairing.clouds import Sample
from nfist_jax.problems.field import Basis, Field, features_of

MOST_AXES, BUMPS = 6, 32
# Over the typical distance of a point from the data's mean.
WIDTHS = (2.0, 1.0, 0.5)
RIDGES = np.geomspace(1e6, 1e-3, 19)
POOLED = 4000


def _pooled(samples: Sequence[Sample]) -> np.ndarray:
    return np.vstack([sample.points[np.arange(POOLED // len(samples) + 1) % len(sample.points)] for sample in samples])


def blank_field(samples: Sequence[Sample], duration: float, gamma: float) -> Field:
    """A weight of 1 moves a point by the data's std in this `duration`."""
    points = _pooled(samples)
    centre, dim = points.mean(axis=0), points.shape[1]
    variances, axes = (points.var(axis=0), np.eye(dim)) if dim <= MOST_AXES else np.linalg.eigh(np.cov(points.T))
    stds = np.sqrt(variances + 1e-10 * variances.max())[:, None]
    whitener, speeds = axes.T / stds, axes.T * stds / duration
    leading, rest = whitener[-MOST_AXES:], whitener[:-MOST_AXES]
    bumps = (points[np.linspace(0, len(points) - 1, BUMPS).astype(int)] - centre) @ leading.T
    basis = Basis(centre, leading, speeds[-MOST_AXES:], -gamma * rest.T @ rest, bumps, np.ones(()), np.eye(BUMPS))
    return Field(_with_width(basis, WIDTHS[1]), np.zeros((1 + len(leading) + BUMPS, len(leading))))


def _with_width(basis: Basis, share: float) -> Basis:
    width = share * basis.bumps.shape[1] ** 0.5
    squares = scipy.spatial.distance.cdist(basis.bumps, basis.bumps, "sqeuclidean")
    sizes, axes = np.linalg.eigh(np.exp(-squares / (2 * width**2)))
    return basis._replace(width=np.array(width), mixing=axes / np.sqrt(sizes + 1e-4))


def _at_width(estimate: Estimate, share: float, learns_gamma: bool) -> Estimate:
    """With about the same field, among the data, from bumps of another width."""
    old = jax.tree.map(floats, estimate.legs[0].task.params.basis)
    new, points = _with_width(old, share), np.vstack([floats(leg.starts)[0, :128] for leg in estimate.legs])
    before, after = (features_of(basis, (points - old.centre) @ old.axes.T) for basis in (old, new))
    values = before @ estimate.unknowns[:-1].reshape(before.shape[1], -1)
    weights = np.linalg.solve(after.T @ after + 1e-6 * len(after) * np.eye(after.shape[1]), after.T @ values)
    field = on_device(Field(new, weights))
    legs = [leg._replace(task=leg.task._replace(params=field)) for leg in estimate.legs]
    return estimate_at(legs, np.r_[weights.ravel(), estimate.unknowns[-1]], learns_gamma=learns_gamma)


def _held_out(estimate: Estimate) -> np.ndarray:
    """For each ridge and each snapshot, the nats by which a fit without it misses the legs on either side of it."""
    jacobians = estimate.halves.mean(axis=1)[..., :-1]
    targets = jacobians @ estimate.unknowns[:-1] - estimate.found.residuals
    hessians, pulls = jacobians.mT @ jacobians, np.einsum("lfp,lf->lp", jacobians, targets)
    hessian, pull, misses = hessians.sum(axis=0), pulls.sum(axis=0), []
    sizes = np.array([float(leg.size) for leg in estimate.legs])
    for snapshot in range(len(targets) + 1):
        legs = slice(max(snapshot - 1, 0), snapshot + 1)
        values, vectors = np.linalg.eigh(hessian - hessians[legs].sum(axis=0))
        fits = vectors @ ((vectors.T @ (pull - pulls[legs].sum(axis=0)))[:, None] / (values.clip(0)[:, None] + RIDGES))
        misses.append(
            np.mean(np.sum((jacobians[legs] @ fits - targets[legs, :, None]) ** 2, axis=1) / sizes[legs, None], axis=0)
            / 2
        )
    return np.transpose(misses)


def smoothest(estimate: Estimate, *, learns_gamma: bool) -> tuple[Estimate, float]:
    """At the width, and with the ridge, that foretell the snapshots best."""
    trials = [_at_width(estimate, share, learns_gamma) for share in WIDTHS]
    scores = np.array([np.log(0.05 + _held_out(trial)).mean(axis=1) for trial in trials])
    width, ridge = np.unravel_index(scores.argmin(), scores.shape)
    if os.environ.get("V"):
        print(
            WIDTHS[width],
            RIDGES[ridge],
            scores.min(1).round(2),
            scores[0, 0].round(2),
            np.exp(estimate.unknowns[-1]),
            estimate.found.misfit.round(2),
        )
    return trials[width], RIDGES[ridge]
