"""Streams whose weights change in time, paired as Wasserstein–Fisher–Rao transport pairs masses.

A pair of components at distance `D` costs `-2 log cos(D / (2 delta))`, and both marginals of the plan are held by a
divergence. The plan's rows, scaled to the earlier masses, are the streams' first weights, and its columns their last.
A factor on all the masses of one side does not change them, so both sides are taken as probabilities.
"""

from typing import Any, NamedTuple

import numpy as np

from nfist_jax.base.tuning import NEGLIGIBLE_FRACTION, SMALL_FRACTION
from nfist_jax.pairing.layout import Leg, picked
from nfist_jax.pairing.lineages import Kinship
from nfist_jax.pairing.mixtures import MOST_STREAMS, Side
from nfist_jax.pairing.plans import sinkhorn
from nfist_jax.streams.bridges import Normals

# What is left of a component with no descendant. It stays where it is, so that its points do too.
REMNANT = 1e-4
# The least temperature of the plan, which keeps Sinkhorn's rounds few.
COLDEST = 4e-3


class Ancestry(NamedTuple):
    """For each pair of components, what `leaves` the earlier one and what `arrives` at the later one."""

    leaves: np.ndarray
    arrives: np.ndarray

    @property
    def dead(self) -> np.ndarray:
        return np.flatnonzero(~self.leaves.any(axis=1))

    @property
    def born(self) -> np.ndarray:
        return np.flatnonzero(~self.leaves.any(axis=0))


def _sparse(plan: np.ndarray) -> np.ndarray:
    """With only the pairs that matter to one of their ends."""
    worth = np.maximum(*(plan / (plan.sum(axis=axis, keepdims=True) + 1e-300) for axis in (0, 1)))
    is_best = (plan == plan.max(axis=0)) | (plan == plan.max(axis=1, keepdims=True))
    least = max(SMALL_FRACTION, np.sort(worth, axis=None)[-min(MOST_STREAMS // 2, worth.size)])
    return np.where(is_best | (worth >= least), plan, 0)


def ancestry_of(kinship: Kinship, lengths: Any, noise: float) -> Ancestry:
    """At one growth length, or one for each pair. A pair whose length is zero is out of reach."""
    early, late = kinship.early.weights, kinship.late.weights
    is_near = kinship.distances < np.pi * lengths
    angles = np.where(is_near, kinship.distances / (2 * lengths + 1e-30), np.pi / 2)
    costs = -2 * np.log(np.cos(np.minimum(angles, np.pi / 2 - 1e-4)))
    temperature = max(noise / np.min(lengths, where=lengths > 0, initial=np.inf) ** 2, COLDEST)
    plan = _sparse(is_near * sinkhorn(costs, early, late, temperature, rounds=400, firmness=(1.0, 1.0)))
    plan *= (plan.sum(axis=1) >= NEGLIGIBLE_FRACTION * early)[:, None] & (
        plan.sum(axis=0) >= NEGLIGIBLE_FRACTION * late
    )
    return Ancestry(
        plan / (plan.sum(axis=1, keepdims=True) + 1e-300) * early[:, None], plan / (plan.sum(axis=0) + 1e-300) * late
    )


def growing_leg(start: Side, end: Side, ancestry: Ancestry, ratio: float) -> tuple[Leg, Side]:
    """The streams, whose mass grows by `ratio` in all; and the later side, with the remnants of what died.

    A component without a partner dies, or is born, where it stands.
    """
    (rows, columns), dead, born = np.nonzero(ancestry.leaves), ancestry.dead, ancestry.born
    remnants, count = REMNANT * min(1, 1 / ratio) * start.weights[dead], len(start.weights)
    first = np.r_[ancestry.leaves[rows, columns], start.weights[dead], REMNANT * min(1, ratio) * end.weights[born]]
    last = np.r_[ancestry.arrives[rows, columns], remnants, end.weights[born]]

    both = Normals(*map(np.concatenate, zip(start.blocks[0], end.blocks[0], strict=True)))
    starts = picked((both, *start.blocks[1:]), np.r_[rows, dead, count + born])
    ends = picked((both, *end.blocks[1:]), np.r_[count + columns, dead, count + born])
    left = np.r_[end.weights, np.maximum(remnants, 1e-12)]
    after = Side(left / left.sum(), picked((both, *end.blocks[1:]), np.r_[count + np.arange(len(end.weights)), dead]))
    gains = np.log(last / first + 1e-300) + np.log(first.sum() * ratio / last.sum())
    return Leg(first, starts, ends, gains), after
