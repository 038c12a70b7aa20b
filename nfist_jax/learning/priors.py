"""What holds the unknowns where the data do not: a Gaussian prior on each."""

from typing import Any, NamedTuple

import numpy as np

from nfist_jax.learning.unknowns import learnt_leaves

# The prior's std in the log of gamma, about the gamma that the task would have had.
GAMMA_SPREAD = 3.0
# An array of this many numbers, such as a matrix or a layer's weights, is shrunk towards zero.
FEWEST_SHRUNK = 10
EVIDENCE_TURNS = 20


class Prior(NamedTuple):
    """The numbers are about zero, each with its entry of `ridges` as its precision."""

    ridges: Any
    log_gamma: float
    learns_gamma: bool

    def precisions(self, unknowns: np.ndarray) -> np.ndarray:
        return np.r_[self.ridges + 0 * unknowns[:-1], GAMMA_SPREAD**-2]

    def gradient(self, unknowns: np.ndarray) -> np.ndarray:
        return self.precisions(unknowns) * np.r_[unknowns[:-1], unknowns[-1] - self.log_gamma]

    def loss(self, unknowns: np.ndarray) -> float:
        return (np.sum(self.ridges * unknowns[:-1] ** 2) + ((unknowns[-1] - self.log_gamma) / GAMMA_SPREAD) ** 2) / 2


def by_evidence(prior: Prior, params: Any, unknowns: np.ndarray, hessian: np.ndarray, gradient: np.ndarray) -> Prior:
    """With a ridge for each large array: the one under which the data are likeliest, by MacKay's iteration.

    The `hessian` and the `gradient` are those of the data's loss alone.
    """
    sizes = np.array([leaf.size for leaf in learnt_leaves(params).values()], int)
    owners, is_shrunk = np.repeat(np.arange(len(sizes)), sizes), sizes >= FEWEST_SHRUNK
    floor, best, determined = np.diag(1e-9 * np.diag(hessian) + 1e-300), unknowns, np.ones(len(owners))
    for _ in range(EVIDENCE_TURNS * is_shrunk.any()):
        counts, squares = (np.bincount(owners, each, len(sizes)) for each in (determined, best[:-1] ** 2))
        # One determined number more keeps an array that the data hardly feel from collapsing.
        squares += np.bincount(owners, unknowns[:-1] ** 2, len(sizes)) / sizes
        prior = prior._replace(ridges=np.where(is_shrunk & (squares > 0), (counts + 1) / (squares + 1e-300), 0)[owners])
        covariance = np.linalg.inv(hessian + np.diag(prior.precisions(unknowns)) + floor)
        best = unknowns - covariance @ (gradient + prior.gradient(unknowns))
        determined = 1 - prior.ridges * np.diag(covariance)[:-1]
    return prior
