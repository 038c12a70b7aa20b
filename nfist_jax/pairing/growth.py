"""Streams whose weights change in time, paired as Wasserstein–Fisher–Rao transport pairs masses.

A pair of components at distance `D` costs `-2 log cos(D / (2 delta))`, and both marginals of the plan are held by a
divergence. The plan's rows, scaled to the earlier masses, are the streams' first weights, and its columns their last.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from nfist_jax.pairing.layout import Leg, picked
from nfist_jax.pairing.mixtures import MOST_STREAMS, Side, pair_costs
from nfist_jax.pairing.plans import sinkhorn
from nfist_jax.streams.bridges import Normals

# The usual growth length is this many times the distance within which this share of every snapshot has an ancestor.
LENGTH, REACHED = 1.5, 0.9
# A pair is dropped if it carries less than this share of both of its ends.
LEAST_SHARE = 0.02
# What is left of a component with no descendant. It stays where it is, so that its points do too.
REMNANT = 1e-4
# The least temperature of the plan, which keeps Sinkhorn's rounds few.
COLDEST = 4e-3


def _distances(start: Side, end: Side) -> np.ndarray:
    """Wasserstein's, in the axes in which the components differ."""
    return np.sqrt(np.maximum(2 * pair_costs(start, end, 0.0), 0))


def usual_length(sides: Sequence[Side]) -> float:
    """Long enough for a lineage to travel rather than die and be born, and no longer, or lineages would trade cells."""
    reaches = []
    for start, end in itertools.pairwise(sides):
        width = np.sqrt(end.weights @ np.linalg.eigvalsh(end.blocks[0].covs[:, 0])[:, -1])
        nearest = _distances(start, end).min(axis=0)
        reaches.append(max(np.quantile(nearest, REACHED, weights=end.weights, method="inverted_cdf"), width))
    return LENGTH * float(max(reaches))


def _plan(angles: np.ndarray, early: np.ndarray, late: np.ndarray, temperature: float) -> np.ndarray:
    """With only the pairs that matter to one of their ends. Those out of reach are zero."""
    is_near = angles < np.pi / 2
    costs = -2 * np.log(np.cos(np.where(is_near, angles, np.pi / 2 - 1e-4)))
    plan = is_near * sinkhorn(costs, early, late, max(temperature, COLDEST), rounds=400, firmness=(1.0, 1.0))
    worth = np.maximum(*(plan / (plan.sum(axis=axis, keepdims=True) + 1e-300) for axis in (0, 1)))
    is_best = (plan == plan.max(axis=0)) | (plan == plan.max(axis=1, keepdims=True))
    least = max(LEAST_SHARE, np.sort(worth, axis=None)[-min(MOST_STREAMS // 2, worth.size)])
    return np.where(is_best | (worth >= least), plan, 0)


def _leg(start: Side, end: Side, ratio: float, length: float, noise: float) -> tuple[Leg, Side, float]:
    """The streams; the later side, with the remnants of what died; and the share of it that has no ancestor."""
    angles, early, late = _distances(start, end) / (2 * length), start.weights, ratio * end.weights
    plan = _plan(angles, early, late, 4 * noise / (2 * length) ** 2)
    # A component whose pairs carry next to nothing of it has no partner, and dies or is born where it stands.
    dead, born = np.flatnonzero(plan.sum(axis=1) < 1e-3 * early), np.flatnonzero(plan.sum(axis=0) < 1e-3 * late)
    plan[dead], plan[:, born] = 0, 0
    dead, born = np.flatnonzero(~plan.any(axis=1)), np.flatnonzero(~plan.any(axis=0))
    rows, columns = np.nonzero(plan)
    first = np.r_[plan[rows, columns] / plan.sum(axis=1)[rows] * early[rows], early[dead], REMNANT * late[born]]
    last = np.r_[plan[rows, columns] / plan.sum(axis=0)[columns] * late[columns], REMNANT * early[dead], late[born]]

    both, count = Normals(*map(np.concatenate, zip(start.blocks[0], end.blocks[0], strict=True))), len(early)
    starts = picked((both, *start.blocks[1:]), np.r_[rows, dead, count + born])
    ends = picked((both, *end.blocks[1:]), np.r_[count + columns, dead, count + born])
    left = np.r_[late, np.maximum(REMNANT * early[dead], 1e-12)]
    after = Side(left / left.sum(), picked((both, *end.blocks[1:]), np.r_[count + np.arange(len(late)), dead]))
    gains = np.log(last / first + 1e-300) + np.log(first.sum() * ratio / last.sum())
    return Leg(first, starts, ends, gains), after, float(end.weights[born].sum())


def growing_legs(
    sides: Sequence[Side], masses: np.ndarray, length: float, noises: np.ndarray
) -> tuple[list[Leg], list[float]]:
    """A leg between each two snapshots, and the share of its later one that has no ancestor within reach."""
    start, orphans = sides[0], list[float]()
    legs: list[Leg] = []
    for end, ratio, noise in zip(sides[1:], masses[1:] / masses[:-1], noises, strict=True):
        leg, start, orphaned = _leg(start, end, ratio, length, noise)
        legs, orphans = [*legs, leg], [*orphans, orphaned]
    return legs, orphans
