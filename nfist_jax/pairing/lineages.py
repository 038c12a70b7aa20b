"""Lineages: the groups of a snapshot's components that stand apart, and which of them may descend from which.

One growth length cannot serve them all. A rare lineage that travels needs a long one, and at that length a kind that
dies would live on in its neighbour. So where the length is left to the data, each later lineage has its own, and
descends only from the earlier ones that are nearest to it.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from nfist_jax.pairing.mixtures import Side, pair_costs

# Components are of one lineage if a chain of them joins the two, with links of at most this many stds.
LINK = 6.0
# A growth length is this many times the distance within which this share of the later points has an ancestor.
LENGTH, REACHED = 1.5, 0.9
# A lineage may descend from any that is at most this many times as far as the nearest.
RIVAL = 2.0
# A far ancestor is beyond doubt if any other is this many times as far.
CLEARLY = 3.0


class Lineages(NamedTuple):
    """Of one snapshot: each component's weight, and a row for each lineage that marks its components."""

    weights: np.ndarray
    members: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        return self.members @ self.weights

    @property
    def labels(self) -> np.ndarray:
        return self.members.argmax(axis=0)


class Kinship(NamedTuple):
    """Of two snapshots, with the `distances` between their components. The later ones are about `width` wide."""

    early: Lineages
    late: Lineages
    distances: np.ndarray
    width: float

    def length(self, is_among: Any = slice(None)) -> float:
        """Long enough for some later components to have travelled, rather than been born, and no longer."""
        nearest, weights = self.distances.min(axis=0)[is_among], self.late.weights[is_among]
        return LENGTH * max(float(np.quantile(nearest, REACHED, weights=weights, method="inverted_cdf")), self.width)

    def lengths(self, least: float) -> np.ndarray:
        """The growth length for each later component, which is that of its lineage."""
        return np.maximum([self.length(each) for each in self.late.members], least)[self.late.labels]

    def _to_components(self) -> np.ndarray:
        """The least distance from each earlier lineage to each later component."""
        return np.stack([self.distances[each].min(axis=0) for each in self.early.members])

    def trips(self) -> np.ndarray:
        """The least distance from each earlier lineage to each later one."""
        return np.array([[row[each].min() for each in self.late.members] for row in self._to_components()])

    def are_strangers(self, length: float) -> np.ndarray:
        """For each later lineage: whether it is out of reach at that length, and no earlier one is clearly its own."""
        nearest, *others = np.sort(self.trips(), axis=0)
        return (nearest > np.pi * length) & (CLEARLY * nearest > (others[0] if others else 0))

    def are_kin(self, rival: float = RIVAL) -> np.ndarray:
        """For each pair of components. Of a lineage that spans several earlier ones, each part has its own nearest."""
        trips = self._to_components()
        is_near = trips <= rival * np.maximum(trips.min(axis=0), self.width)
        return (is_near @ self.late.members.T)[self.early.labels[:, None], self.late.labels]


def _lineages(side: Side) -> Lineages:
    means, covs = (leaf[:, 0] for leaf in side.blocks[0])
    apart = means[:, None] - means
    squares = np.einsum("jki,jki->jk", apart, np.linalg.solve((covs[:, None] + covs) / 2, apart[..., None])[..., 0])
    count, labels = scipy.sparse.csgraph.connected_components(squares < LINK**2)
    return Lineages(side.weights, labels == np.arange(count)[:, None])


def kinship_of(start: Side, end: Side) -> Kinship:
    """The distances are Wasserstein's, in the axes in which the components differ."""
    distances = np.sqrt(np.maximum(2 * pair_costs(start, end, 0.0), 0))
    width = np.sqrt(end.weights @ np.linalg.eigvalsh(end.blocks[0].covs[:, 0])[:, -1])
    return Kinship(_lineages(start), _lineages(end), distances, float(width))
