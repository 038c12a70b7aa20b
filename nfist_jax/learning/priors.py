"""The Gaussian prior that settles the unknowns where the data do not, and its choice by maximum evidence.

    loss = sum_i ridge_i w_i^2 / 2 + ((log gamma - log gamma_0) / LOG_GAMMA_STD)^2 / 2

Here w are the parameters, and gamma_0 is the gamma that the task would have had. Each large array in `params` gets a
ridge of its own by MacKay's fixed-point iteration,

    ridge = (g + 1) / (|w|^2 + mean(v^2)),    g = sum_i (1 - ridge Sigma_ii),

where w and Sigma are the array's posterior mean and covariance, v its present values, and g the number of its entries
that the data determine. The second terms count one more entry, which keeps an array that the data hardly feel from
collapsing to zero.
"""

from typing import Any, NamedTuple

import numpy as np

from nfist_jax.learning.unknowns import learnt_leaves

# The prior's std in the log of gamma, which is a factor of 20. A narrow prior would bias gamma, and without any, a
# gamma that the data say nothing of could run off to zero.
LOG_GAMMA_STD = 3.0
# An array of this many parameters or more, such as a matrix or a layer's weights, is shrunk towards zero. Fewer are too
# few to estimate a ridge from.
FEWEST_SHRUNK_PARAMETERS = 10
# The iterations of MacKay's update. It converges only linearly, and each one inverts a Hessian.
EVIDENCE_ITERATIONS = 20
# The prior is chosen again at most this many times, whether by evidence or by cross-validation. A choice made far from
# the fit is poor, but each one costs another minimisation.
MOST_PRIOR_UPDATES = 4


class GaussianPrior(NamedTuple):
    """Independent Gaussians for the unknowns. The parameters have a mean of zero, and the log of gamma has `log_gamma`.

    `ridges` are the parameters' precisions: one for each, or one for all. Unless it `learns_gamma`, gamma stays fixed.
    """

    ridges: float | np.ndarray
    log_gamma: float
    learns_gamma: bool

    def precisions(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the precision of each unknown, which is the diagonal of the loss's Hessian."""
        return np.r_[self.ridges + 0 * unknowns[:-1], LOG_GAMMA_STD**-2]

    def gradient(self, unknowns: np.ndarray) -> np.ndarray:
        return self.precisions(unknowns) * np.r_[unknowns[:-1], unknowns[-1] - self.log_gamma]

    def loss(self, unknowns: np.ndarray) -> float:
        """Return the negative log-density, up to a constant."""
        return (np.sum(self.ridges * unknowns[:-1] ** 2) + ((unknowns[-1] - self.log_gamma) / LOG_GAMMA_STD) ** 2) / 2


def maximise_evidence(
    prior: GaussianPrior, params: Any, unknowns: np.ndarray, hessian: np.ndarray, gradient: np.ndarray
) -> GaussianPrior:
    """Return the prior with the ridge for each large array under which the data are likeliest.

    The `hessian` and the `gradient` are those of the data's loss alone, at the `unknowns`.
    """
    leaf_sizes = np.array([leaf.size for leaf in learnt_leaves(params).values()], int)
    is_shrunk = leaf_sizes >= FEWEST_SHRUNK_PARAMETERS
    if not is_shrunk.any():
        return prior
    leaf_of_parameter = np.repeat(np.arange(len(leaf_sizes)), leaf_sizes)

    def sum_by_leaf(values: np.ndarray) -> np.ndarray:
        return np.bincount(leaf_of_parameter, values, len(leaf_sizes))

    jitter = np.diag(1e-9 * np.diag(hessian) + 1e-300)
    mean_squares = sum_by_leaf(unknowns[:-1] ** 2) / leaf_sizes
    posterior_mean = unknowns
    determined_fractions = np.ones(len(leaf_of_parameter))
    for _ in range(EVIDENCE_ITERATIONS):
        determined_counts = sum_by_leaf(determined_fractions)
        squared_norms = sum_by_leaf(posterior_mean[:-1] ** 2) + mean_squares
        leaf_ridges = np.where(is_shrunk & (squared_norms > 0), (determined_counts + 1) / (squared_norms + 1e-300), 0)
        prior = prior._replace(ridges=leaf_ridges[leaf_of_parameter])
        covariance = np.linalg.inv(hessian + np.diag(prior.precisions(unknowns)) + jitter)
        posterior_mean = unknowns - covariance @ (gradient + prior.gradient(unknowns))
        determined_fractions = 1 - prior.ridges * np.diag(covariance)[:-1]
    return prior
