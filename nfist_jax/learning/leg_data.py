"""Preparing snapshots for a fit: the points that start each leg, and the moments that its end is compared with."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nfist_jax.base.arrays import as_float64, on_device
from nfist_jax.base.control_flow import fold_in
from nfist_jax.base.tuning import FEW_DRAWS, FITTED_POINTS, MANY_DRAWS
from nfist_jax.learning.unknowns import learnt_leaves
from nfist_jax.learning.windows import SnapshotMoments, independent_halves
from nfist_jax.measures import Cloud, Measure
from nfist_jax.measures.host import host_mixture
from nfist_jax.pairing.samples import CloudSample, resample_cloud
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.user_problem import Problem

# Each half of a leg has between `FEW_DRAWS` and `MANY_DRAWS` starts, and within those bounds about this many numbers
# in the starts' derivatives. More would slow down a fit with many unknowns, and fewer would add sampling noise.
MOST_TANGENT_NUMBERS = 2**19
# The SDE's steps in a leg at first. They are only ever increased, where the drift needs it, so they start few.
INITIAL_LEG_STEPS = 4


class LegData(NamedTuple):
    """One leg of a fit, with all that is needed to simulate it and to compare its end with a snapshot.

    Attributes:
        task: The leg as a task of its own.
        starts: Points of the earlier snapshot, in two independent halves. Each is simulated twice, with opposite noise.
        weights: The weights of the starts. Those of each half add up to about 1.
        observed: The windows and the moments of the later snapshot.
        effective_size: The number of independent points that the comparison is worth.
        key: The seed of the noise.
        step_count: The number of steps that the SDE is simulated in.
    """

    task: Problem
    starts: Float[Array, "2 n d"]
    weights: Float[Array, "2 n"]
    observed: SnapshotMoments
    effective_size: Float[Any, ""]
    key: PRNGKeyArray
    step_count: Int[Any, ""]


def _match_moments(points: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the points moved by the triangular affine map that gives them this mean and covariance."""
    jitter = 1e-9 * np.diag(np.diag(cov)) + 1e-300 * np.eye(len(cov))
    current_factor = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + jitter)
    wanted_factor = np.linalg.cholesky(cov + jitter)
    return mean + (points - points.mean(axis=0)) @ np.linalg.solve(current_factor.T, wanted_factor.T)


def snapshot_sample(measure: Measure) -> CloudSample:
    """Return equally weighted points of a snapshot. The draws of a mixture's component have its exact moments."""
    if isinstance(measure, Cloud):
        return resample_cloud(measure)
    mixture = host_mixture(measure)
    rng = np.random.default_rng(0)
    counts = np.diff(np.round(np.r_[0, np.cumsum(mixture.weights)] * FITTED_POINTS)).astype(int)
    component_draws = []
    for count, mean, cov in zip(counts, mixture.means, mixture.covs, strict=True):
        # A rare component gets spare draws, so that their covariance has full rank.
        normals = rng.normal(size=(max(count, 4 * mixture.dim), mixture.dim))
        component_draws.append(_match_moments(normals, mean, cov)[:count])
    return CloudSample(rng.permutation(np.vstack(component_draws)), FITTED_POINTS, mixture.overall_mean)


def _resample(points: np.ndarray, count: int) -> tuple[Any, Any]:
    """Return `count` points that stand for the given ones, by repeating or thinning them, and their weights."""
    if len(points) <= count:
        rows = np.arange(count) % len(points)
        return points[rows], 1 / (len(points) * np.bincount(rows)[rows])
    # They are thinned evenly along their longest axis, so that each mode keeps its fraction of them.
    cov = np.atleast_2d(np.cov(points.T))
    longest_axis = np.linalg.eigh(cov)[1][:, -1]
    order = np.argsort(points @ longest_axis)
    quantiles = (np.random.default_rng(0).permutation(count) + 0.5) / count
    thinned = points[order[(quantiles * len(points)).astype(int)]]
    return _match_moments(thinned, points.mean(axis=0), cov), np.full(count, 1 / count)


def _starts_and_weights(sample: CloudSample, count: int) -> tuple[Any, Any]:
    """Return `count` starts for each half of the sample, and weights that also reflect the sizes of the halves."""
    halves = independent_halves(sample)
    starts, weights = map(np.stack, zip(*(_resample(half.points, count) for half in halves), strict=True))
    half_sizes = as_float64([len(half.points) for half in halves])
    return starts, weights * (half_sizes / half_sizes.mean())[:, None]


def _starts_per_half(task: Snapshots, samples: Sequence[CloudSample]) -> int:
    """Return a power of two that covers the largest sample, unless the derivatives would then be too many."""
    unknown_count = 1 + sum(leaf.size for leaf in learnt_leaves(task.params).values())
    wanted = min(
        max(sample.effective_size for sample in samples), MOST_TANGENT_NUMBERS / unknown_count / task.initial.dim
    )
    return int(np.clip(2 ** np.ceil(np.log2(wanted)), FEW_DRAWS, MANY_DRAWS))


def prepare_legs(
    task: Snapshots,
    samples: Sequence[CloudSample],
    observed: Sequence[SnapshotMoments],
    key: PRNGKeyArray,
    span: int = 1,
) -> list[LegData]:
    """Return a leg from each snapshot to the one that is `span` later. `observed` leaves out the first snapshot."""
    count = _starts_per_half(task, samples)
    stops = as_float64(task.stops())

    def leg_from(first: int) -> LegData:
        last = first + span
        leg_task = task.leg(first)._replace(horizon=stops[last] - stops[first])
        starts, weights = _starts_and_weights(samples[first], count)
        # The variances of both snapshots and of the simulation add up. It has two paths for each start of two halves.
        effective_size = 1 / as_float64(
            1 / samples[first].effective_size + 1 / samples[last].effective_size + 1 / (4 * count)
        )
        leg_key = fold_in(key, np.int32(first))
        step_count = np.int32(INITIAL_LEG_STEPS)
        return on_device(LegData(leg_task, starts, weights, observed[last - 1], effective_size, leg_key, step_count))

    return [leg_from(first) for first in range(len(samples) - span)]
