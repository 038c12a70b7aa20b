"""Streams whose weights change in time, paired by unbalanced (Wasserstein–Fisher–Rao) transport.

For components of weights a and b at the distances D, and the growth length delta, the plan P minimises

    <C, P> + KL(P 1 | a) + KL(P^T 1 | b) + eps KL(P | a b^T),    C = -2 log cos(D / (2 delta)),

at the temperature eps = noise / delta^2. Its rows, scaled to a, are the streams' first weights. Its columns, scaled to
b, are their last. A factor on all the masses of one snapshot changes neither, so a and b are taken as probabilities.
"""

from typing import NamedTuple

import numpy as np

from nfist_jax.base.tuning import NEGLIGIBLE_FRACTION, SMALL_FRACTION
from nfist_jax.pairing.block_mixtures import BlockMixture, select_components
from nfist_jax.pairing.legs import MOST_LEG_STREAMS, Leg
from nfist_jax.pairing.lineages import SnapshotPair
from nfist_jax.pairing.plans import sinkhorn
from nfist_jax.streams.bridges import Gaussians

# The fraction that is left of a component with no descendant. It stays where it is, so that its points do too. It must
# be positive for the rate of death to be finite, and negligible beside the living.
REMNANT_FRACTION = 1e-4
# The least temperature of the plan. Sinkhorn needs about its reciprocal in rounds, and much more would blur the plan.
LEAST_GROWTH_TEMPERATURE = 4e-3


class Ancestry(NamedTuple):
    """For each pair of components, the weight that leaves the earlier one and that which arrives at the later one."""

    sent: np.ndarray
    received: np.ndarray

    @property
    def dead(self) -> np.ndarray:
        """The indices of the earlier components that have no descendant."""
        return np.flatnonzero(~self.sent.any(axis=1))

    @property
    def born(self) -> np.ndarray:
        """The indices of the later components that have no ancestor."""
        return np.flatnonzero(~self.sent.any(axis=0))


def _main_entries(plan: np.ndarray) -> np.ndarray:
    """Return the plan with only the pairs that matter to one of their two components."""
    importance = np.maximum(*(plan / (plan.sum(axis=axis, keepdims=True) + 1e-300) for axis in (0, 1)))
    is_largest = (plan == plan.max(axis=0)) | (plan == plan.max(axis=1, keepdims=True))
    threshold = max(SMALL_FRACTION, np.sort(importance, axis=None)[-min(MOST_LEG_STREAMS // 2, importance.size)])
    return np.where(is_largest | (importance >= threshold), plan, 0)


def ancestry_of(snapshots: SnapshotPair, lengths: np.ndarray | float, noise: float) -> Ancestry:
    """Pair the components at one growth length, or at one for each pair. A pair of length zero is out of reach."""
    rows, columns = snapshots.early.weights, snapshots.late.weights
    is_in_reach = snapshots.distances < np.pi * lengths
    angles = np.where(is_in_reach, snapshots.distances / (2 * lengths + 1e-30), np.pi / 2)
    costs = -2 * np.log(np.cos(np.minimum(angles, np.pi / 2 - 1e-4)))
    shortest = np.min(lengths, where=lengths > 0, initial=np.inf)
    temperature = max(noise / shortest**2, LEAST_GROWTH_TEMPERATURE)
    plan = _main_entries(is_in_reach * sinkhorn(costs, rows, columns, temperature, rounds=400, kl_weights=(1.0, 1.0)))

    has_descendants = plan.sum(axis=1) >= NEGLIGIBLE_FRACTION * rows
    has_ancestors = plan.sum(axis=0) >= NEGLIGIBLE_FRACTION * columns
    plan *= has_descendants[:, None] & has_ancestors
    sent = plan / (plan.sum(axis=1, keepdims=True) + 1e-300) * rows[:, None]
    received = plan / (plan.sum(axis=0) + 1e-300) * columns
    return Ancestry(sent, received)


def growing_leg(
    start: BlockMixture, end: BlockMixture, ancestry: Ancestry, mass_ratio: float
) -> tuple[Leg, BlockMixture]:
    """Return streams whose total mass grows by `mass_ratio`, and the later mixture with the remnants of what died.

    A component without a partner dies, or is born, where it stands.
    """
    rows, columns = np.nonzero(ancestry.sent)
    dead, born = ancestry.dead, ancestry.born
    remnants = REMNANT_FRACTION * min(1, 1 / mass_ratio) * start.weights[dead]
    seeds = REMNANT_FRACTION * min(1, mass_ratio) * end.weights[born]
    first_weights = np.r_[ancestry.sent[rows, columns], start.weights[dead], seeds]
    last_weights = np.r_[ancestry.received[rows, columns], remnants, end.weights[born]]
    total_growth = first_weights.sum() * mass_ratio / last_weights.sum()
    log_growth = np.log(last_weights / first_weights + 1e-300) + np.log(total_growth)

    # The later components follow the earlier ones, from the index `offset`.
    components = Gaussians(*map(np.concatenate, zip(start.blocks[0], end.blocks[0], strict=True)))
    offset = len(start.weights)
    starts = select_components((components, *start.blocks[1:]), np.r_[rows, dead, offset + born])
    ends = select_components((components, *end.blocks[1:]), np.r_[offset + columns, dead, offset + born])

    later_weights = np.r_[end.weights, np.maximum(remnants, 1e-12)]
    later_blocks = select_components((components, *end.blocks[1:]), np.r_[offset + np.arange(len(end.weights)), dead])
    return Leg(first_weights, starts, ends, log_growth), BlockMixture(later_weights / later_weights.sum(), later_blocks)
