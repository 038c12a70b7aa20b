"""Snapshots made ready for a fit: the points that start each leg, and the windows that its end is seen through."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import as_float64, on_device
from nfist_jax.base.control_flow import fold_in
from nfist_jax.base.tuning import FEW_DRAWS, FITTED_POINTS, MANY_DRAWS
from nfist_jax.learning.prediction import Comparison
from nfist_jax.learning.unknowns import learnt_leaves
from nfist_jax.learning.windows import Sight, halves_of
from nfist_jax.measures import Cloud, Measure
from nfist_jax.measures.host import host_mixture
from nfist_jax.pairing.clouds import Sample, sample_of
from nfist_jax.problems.snapshots import Snapshots

# The starts in each half of a leg, at least and at most; and between those, the most numbers in their derivatives.
MOST_TANGENTS = 2**19
FIRST_STEPS = np.int32(4)


def _with_moments(points: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The points, moved by the affine map near the identity that gives them these moments."""
    floor = 1e-9 * np.diag(np.diag(cov)) + 1e-300 * np.eye(len(cov))
    ours, theirs = (np.linalg.cholesky(each + floor) for each in (np.atleast_2d(np.cov(points.T)), cov))
    return mean + (points - points.mean(axis=0)) @ np.linalg.solve(ours.T, theirs.T)


def sample_from(measure: Measure) -> Sample:
    if isinstance(measure, Cloud):
        return sample_of(measure)
    law, random = host_mixture(measure), np.random.default_rng(0)
    counts = np.diff(np.round(np.r_[0, np.cumsum(law.weights)] * FITTED_POINTS)).astype(int)
    parts = [
        _with_moments(random.normal(size=(max(count, 4 * law.dim), law.dim)), mean, cov)[:count]
        for count, mean, cov in zip(counts, law.means, law.covs, strict=True)
    ]
    return Sample(random.permutation(np.vstack(parts)), FITTED_POINTS, law.overall_mean)


def _thinned(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many starts that stand for the points, and their weights."""
    if len(points) <= count:
        rows = np.arange(count) % len(points)
        return points[rows], 1 / (len(points) * np.bincount(rows)[rows])
    cov = np.atleast_2d(np.cov(points.T))
    # Evenly along their longest axis, so that modes keep their shares.
    order, ranks = np.argsort(points @ np.linalg.eigh(cov)[1][:, -1]), np.random.default_rng(0).permutation(count)
    chosen = points[order[((ranks + 0.5) / count * len(points)).astype(int)]]
    return _with_moments(chosen, points.mean(axis=0), cov), np.full(count, 1 / count)


def _starts(sample: Sample, count: int) -> tuple[Any, Any]:
    halves = halves_of(sample)
    starts, weights = map(np.stack, zip(*(_thinned(half.points, count) for half in halves), strict=True))
    shares = as_float64([len(half.points) for half in halves])
    return starts, weights * (shares / shares.mean())[:, None]


def comparisons(
    task: Snapshots, samples: Sequence[Sample], sights: Sequence[Sight], key: PRNGKeyArray, span: int = 1
) -> list[Comparison]:
    """From each snapshot to the one that is `span` later. The `sights` are of the samples after the first."""
    unknowns = 1 + sum(leaf.size for leaf in learnt_leaves(task.params).values())
    wanted = min(max(sample.size for sample in samples), MOST_TANGENTS / unknowns / task.initial.dim)
    count, stops = int(np.clip(2 ** np.ceil(np.log2(wanted)), FEW_DRAWS, MANY_DRAWS)), as_float64(task.stops())

    def starting_at(first: int) -> Comparison:
        leg, start = task.leg(first)._replace(horizon=stops[first + span] - stops[first]), samples[first]
        worth: Any = 1 / as_float64(1 / start.size + 1 / samples[first + span].size + 1 / (4 * count))
        (starts, weights), sight = _starts(start, count), sights[first + span - 1]
        return on_device(Comparison(leg, starts, weights, sight, worth, fold_in(key, np.int32(first)), FIRST_STEPS))

    return list(map(starting_at, range(len(samples) - span)))
