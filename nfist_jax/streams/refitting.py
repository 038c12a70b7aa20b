"""Move a fitted mixture onto a new cloud, so that its components keep their identity. It is differentiable.

The steps are those of EM, with each covariance shrunk towards its old value:

    S = (w S_fitted + p S_old) / (w + p),    p = (d + 2) / n,

where w is the component's weight, d the dimension, and n the cloud's effective number of points.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.tuning import EM_STEPS
from nfist_jax.measures import Cloud, Gaussian, Measure, Mixture
from nfist_jax.measures.em import run_em
from nfist_jax.measures.gaussian import unchecked_gaussian
from nfist_jax.measures.mixture import as_mixture, unchecked_mixture

# Steps of EM from a mixture that nearly fits already. More would let its components wander from the streams that end on
# them, and each step is differentiated.
REFIT_STEPS = 3


def refit_to_cloud(old: Measure, new: Measure, steps: int = REFIT_STEPS) -> Measure:
    """Return the `old` mixture, moved by EM onto the cloud `new`. If `new` is not a cloud, return it as it is."""
    if not isinstance(new, Cloud):
        return new
    mixture = as_mixture(old)
    point_weights = new.normalised_weights()
    effective_size = 1 / jnp.sum(new.normalised_weights() ** 2)
    centre = point_weights @ new.points
    prior_weight = (new.dim + 2) / effective_size

    def shrink(fit: Mixture, _: Array) -> Mixture:
        weights = fit.weights[:, None, None]
        return fit._replace(cov=(weights * fit.cov + prior_weight * mixture.covs) / (weights + prior_weight))

    centred = unchecked_mixture(mixture.normalised_weights(), mixture.means - mixture.overall_mean, mixture.covs)
    fit = run_em(centred, new.points - centre, point_weights, steps, shrink).moved(centre)
    return unchecked_gaussian(fit.means[0], cov=fit.cov[0]) if isinstance(old, Gaussian) else fit


def match_cloud_moments(old: Measure, new: Measure) -> Measure:
    """Return the `old` mixture, with the mean and the stds of the cloud `new`. EM would need many steps to get there.

    If `new` is not a cloud, or `old` is a single Gaussian, return `old` as it is.
    """
    if not isinstance(new, Cloud) or isinstance(old, Gaussian):
        return old
    mixture = as_mixture(old)
    old_moments, new_moments = mixture.moments(), new.moments()
    ratios = (new_moments.axis_std() / old_moments.axis_std())[None]
    means = new_moments.mean[None] + ratios * (mixture.means - old_moments.mean[None])
    return unchecked_mixture(mixture.normalised_weights(), means, mixture.covs * (ratios.T * ratios)[None])


def refit_with_shared_weights(old_laws: Sequence[Measure], clouds: Sequence[Measure]) -> list[Measure]:
    """Refit the mixtures at the two ends of the same streams, with one set of weights for both.

    Where no two streams share an end, their weights cannot follow each cloud separately.
    """

    def em_step(laws: list[Measure]) -> list[Measure]:
        first, last = (as_mixture(refit_to_cloud(law, cloud, 1)) for law, cloud in zip(laws, clouds, strict=True))
        return [law._replace(weights=(first.weights + last.weights) / 2) for law in (first, last)]

    return linalg.iterate(EM_STEPS, jax.checkpoint(em_step), list(old_laws))
