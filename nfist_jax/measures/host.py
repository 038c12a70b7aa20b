"""Concrete measures on the host, in float64, and their way back into a task. Nothing here is compiled."""

import jax
import numpy as np

from nfist_jax.base.arrays import as_float64
from nfist_jax.measures.base import Measure
from nfist_jax.measures.cloud import Cloud
from nfist_jax.measures.gaussian import Gaussian
from nfist_jax.measures.mixture import Mixture, unchecked_mixture


def host_mixture(measure: Measure) -> Mixture:
    """Return a concrete Gaussian or mixture as a mixture on the host, without its components of weight zero."""
    assert isinstance(measure, Gaussian | Mixture)
    if isinstance(measure, Gaussian):
        gaussian = jax.tree.map(as_float64, measure)
        cov = gaussian.cov if gaussian.std is None else 0 * gaussian.mean + gaussian.std**2
        law = unchecked_mixture(np.ones(1), gaussian.mean[None], cov[None])
    else:
        law = jax.tree.map(as_float64, measure)
    covs = law.variances if law.cov is None else (law.cov + law.cov.mT) / 2
    is_used = law.weights > 0
    return unchecked_mixture(law.normalised_weights()[is_used], law.means[is_used], covs[is_used])


def checked_measure(law: Mixture) -> Measure:
    """Return a host mixture as a task holds it: checked, on the device, and a Gaussian if it has one component."""
    name, spread = ("std", law.std) if law.cov is None else ("cov", law.cov)
    if len(law.weights) == 1:
        return Gaussian(law.means[0], **{name: spread[0]})
    return Mixture(law.weights, law.means, **{name: spread})


def simplest_measure(measure: Measure) -> Measure:
    """Return a concrete measure's density as a Gaussian if it is one, with a `std` if its axes are independent."""
    density = measure.with_density()
    if isinstance(density, Mixture):
        density = density.without_empty_components()
        if len(density.weights) > 1 or type(density) is not Mixture:
            return density
    elif isinstance(density, Gaussian) and density.std is not None:
        return density
    law = host_mixture(density)
    if density.dim == 1:
        return Gaussian(law.means[0], std=np.sqrt(law.variances.item()))
    is_diagonal = law.cov is None or np.count_nonzero(law.cov) == density.dim
    return checked_measure(unchecked_mixture(law.weights, law.means, law.variances) if is_diagonal else law)


def position_and_stds(measure: Measure) -> tuple[np.ndarray, np.ndarray]:
    """Return a point within a concrete law, and the least std of its components along each axis."""
    if isinstance(measure, Gaussian) and measure.std is not None:
        return as_float64(measure.mean), as_float64(measure.std) + np.zeros(measure.dim)
    if not isinstance(measure, Cloud):
        law = host_mixture(measure)
        return law.means[law.weights.argmax()], np.sqrt(law.variances.min(axis=0))
    used = np.flatnonzero(np.asarray(measure.weights))
    points = as_float64(np.asarray(measure.points)[used[:: max(1, len(used) // 256)]])
    return points[0], points.std(axis=0)
