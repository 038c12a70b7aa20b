"""Clustering of concrete points by a Gaussian mixture, on the host. Nothing here is compiled.

Components are split and refitted by EM. For n independent points in d dimensions, their number k maximises

    n * (mean log-likelihood) - penalty * k (d + 1) (d + 2) / 2,

which is Akaike's information criterion if the penalty is 1.
"""

import numpy as np

from nfist_jax.base.tuning import EM_STEPS, PATIENCE
from nfist_jax.measures.em import e_step, run_em
from nfist_jax.measures.mixture import Mixture, unchecked_mixture

# The numbers of components that are tried. They grow geometrically, since each costs a run of EM, but by at most
# double, since a step splits each component at most once.
CLUSTER_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
# This is added to each variance, in units of the cloud's own, so that flat or repeated points keep a density. Much less
# would be lost to the rounding of float32 points, and much more would blur thin clusters.
CLUSTER_VARIANCE_FLOOR = 1e-5


def _regularised_em(law: Mixture, points: np.ndarray, count: float, steps: int) -> Mixture:
    """Run EM with each covariance shrunk towards the pooled one, which counts as a few points.

    A component with under half a point is dropped.
    """

    def regularise(fit: Mixture, _: np.ndarray) -> Mixture:
        is_kept = fit.weights * count > 0.5
        prior_count = (fit.dim + 2) / 4
        weights, covs = fit.weights[is_kept] / fit.weights[is_kept].sum(), fit.cov[is_kept]
        sizes = count * weights[:, None, None]
        covs = (sizes * covs + prior_count * np.tensordot(weights, covs, 1)) / (sizes + prior_count)
        return unchecked_mixture(weights, fit.means[is_kept], covs + CLUSTER_VARIANCE_FLOOR * np.eye(fit.dim))

    return run_em(law, points, 1, steps, regularise)


def _split_components(law: Mixture, size: int, points: np.ndarray) -> Mixture:
    """Split components until there are `size`, each along the axis on which it looks least like one Gaussian.

    That is judged by the characteristic function at frequency 2, which is `exp(-2)` for a standard normal.
    """
    responsibilities = e_step(law, points)[0]
    variances, axes = np.linalg.eigh(law.covs)
    misfits = np.zeros_like(variances)
    for index, responsibility in enumerate(responsibilities):
        is_near = responsibility > 1e-2
        z = (points[is_near] - law.means[index]) @ (axes[index] / np.sqrt(variances[index]))
        characteristic = responsibility[is_near] @ np.exp(2j * z) / (responsibility[is_near].sum() + 1e-9)
        misfits[index] = np.abs(characteristic - np.exp(-2)) ** 2 + 0.01 * variances[index] / variances[:, -1].mean()
    parents = np.argsort(-law.weights * misfits.max(axis=1))[: size - len(law.weights)]
    split_axes = misfits[parents].argmax(axis=1)
    offsets = 0.8 * np.sqrt(variances[parents, split_axes])[:, None] * axes[parents, :, split_axes]
    weights, means, covs = law.weights.copy(), law.means.copy(), law.cov.copy()
    weights[parents] /= 2
    means[parents] += offsets
    covs[parents] -= offsets[:, :, None] * offsets[:, None]
    return unchecked_mixture(
        np.r_[weights, weights[parents]], np.r_[means, means[parents] - 2 * offsets], np.r_[covs, covs[parents]]
    )


def cluster_responsibilities(points: np.ndarray, count: float, most: int, penalty: float) -> np.ndarray:
    """Return the responsibilities `(k, n)` of the mixture that fits best, when each parameter costs `penalty` nats.

    `count` is the number of independent points behind `points`, which may repeat them.
    """
    z = ((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-30)).astype(np.float32)
    dim = z.shape[1]
    subset = z[:: max(1, len(z) // 6000)]
    law = _regularised_em(unchecked_mixture(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None]), subset, count, 1)
    # The search sees only the subset, so no more points than those can vouch for a parameter.
    sample_size = min(count, len(subset))
    largest = max(1, min(most, count / (dim + 4)))
    best, best_score, misses = law, -np.inf, 0
    for size in CLUSTER_COUNTS:
        if size > largest:
            break
        if size > 1:
            law = _regularised_em(_split_components(law, size, subset), subset, count, EM_STEPS)
        log_likelihood = sample_size * e_step(law, subset)[1].mean(dtype=float)
        score = log_likelihood - penalty * len(law.weights) * (dim + 1) * (dim + 2) / 2
        if score > best_score:
            best, best_score, misses = law, score, 0
        else:
            misses += 1
        if misses > (PATIENCE if size <= 4 else PATIENCE - 1):
            break
    steps = EM_STEPS if len(best.weights) > 1 else 0
    return e_step(_regularised_em(best, z, count, steps), z)[0]
