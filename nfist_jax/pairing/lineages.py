"""Lineages: the groups of a snapshot's components that stand apart, and which of them may descend from which.

At the growth length delta, mass travels at most pi delta. One length cannot serve all lineages. A rare one that travels
needs a long one, and at that length a kind that dies would live on in its neighbour. So where the length is left to the
data, each later lineage descends only from the earlier ones that are nearest to it, and has its own length:

    delta = GROWTH_LENGTH_FACTOR max(D, width).

D is the distance within which nine tenths of its mass has an earlier component, and width is a component's std.
"""

from typing import NamedTuple

import numpy as np

from nfist_jax.base.tuning import LARGE_FRACTION
from nfist_jax.pairing.block_mixtures import BlockMixture, pair_costs
from nfist_jax.pairing.grouping import connected_groups, squared_separations

# Components are of one lineage if a chain of them joins the two, with links of at most this many stds. Shorter links
# would break one elongated kind into several, and longer ones would merge kinds that do not touch.
LINEAGE_LINK_STDS = 6.0
# A growth length is this many times the distance that most points travel. With much less, travel would be read as death
# and birth. With much more, growth would be read as travel.
GROWTH_LENGTH_FACTOR = 1.5
# A lineage may descend from any that is at most this many times as far as the nearest. At 1, a near tie would be
# settled by sampling noise. With much more, a kind that dies would live on in its neighbour.
RIVAL_DISTANCE_RATIO = 2.0
# A far ancestor is beyond doubt if every other is this many times as far, which is well beyond any rival.
CLEAR_DISTANCE_RATIO = 3.0


class Lineages(NamedTuple):
    """One snapshot's lineages: each component's weight, and for each lineage a mask of its components."""

    weights: np.ndarray
    memberships: np.ndarray

    @property
    def fractions(self) -> np.ndarray:
        """The fraction of the snapshot that is in each lineage."""
        return self.memberships @ self.weights

    @property
    def labels(self) -> np.ndarray:
        """The lineage of each component."""
        return self.memberships.argmax(axis=0)


class SnapshotPair(NamedTuple):
    """Two snapshots' lineages, the `distances` between their components, and the `width` of a typical later one."""

    early: Lineages
    late: Lineages
    distances: np.ndarray
    width: float

    def growth_length(self, components: np.ndarray | slice = slice(None)) -> float:
        """Return a growth length just long enough for these later components to have travelled, and not been born."""
        nearest, weights = self.distances.min(axis=0)[components], self.late.weights[components]
        travelled = float(np.quantile(nearest, 1 - LARGE_FRACTION, weights=weights, method="inverted_cdf"))
        return GROWTH_LENGTH_FACTOR * max(travelled, self.width)

    def growth_lengths(self, least: float) -> np.ndarray:
        """Return the growth length of each later component, which is that of its lineage."""
        return np.maximum([self.growth_length(mask) for mask in self.late.memberships], least)[self.late.labels]

    def _distances_to_components(self) -> np.ndarray:
        """Return the least distance from each earlier lineage to each later component."""
        return np.stack([self.distances[mask].min(axis=0) for mask in self.early.memberships])

    def lineage_distances(self) -> np.ndarray:
        """Return the least distance from each earlier lineage to each later one."""
        return np.array(
            [[row[mask].min() for mask in self.late.memberships] for row in self._distances_to_components()]
        )

    def lack_clear_ancestor(self, length: float) -> np.ndarray:
        """Return whether each later lineage is out of reach at this growth length, and has no clear ancestor."""
        nearest, *others = np.sort(self.lineage_distances(), axis=0)
        second_nearest = others[0] if others else 0
        return (nearest > np.pi * length) & (CLEAR_DISTANCE_RATIO * nearest > second_nearest)

    def may_descend(self, rival: float = RIVAL_DISTANCE_RATIO) -> np.ndarray:
        """Return whether each earlier component may be an ancestor of each later one.

        Its lineage must be at most `rival` times as far as the nearest, from some component of the later lineage. So a
        lineage that spans several earlier ones may descend from them all.
        """
        distances = self._distances_to_components()
        is_near = distances <= rival * np.maximum(distances.min(axis=0), self.width)
        return (is_near @ self.late.memberships.T)[self.early.labels[:, None], self.late.labels]


def _lineages_of(mixture: BlockMixture) -> Lineages:
    means, covs = (leaf[:, 0] for leaf in mixture.blocks[0])
    squares = squared_separations(means, (covs[:, None] + covs) / 2)
    return Lineages(mixture.weights, connected_groups(squares < LINEAGE_LINK_STDS**2))


def compare_snapshots(start: BlockMixture, end: BlockMixture) -> SnapshotPair:
    """Find two snapshots' lineages, and the Wasserstein distances between their components in the dense block."""
    distances = np.sqrt(np.maximum(2 * pair_costs(start, end, 0.0), 0))
    width = np.sqrt(end.weights @ np.linalg.eigvalsh(end.blocks[0].covs[:, 0])[:, -1])
    return SnapshotPair(_lineages_of(start), _lineages_of(end), distances, float(width))
