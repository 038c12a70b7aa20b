"""The laws of a `Bridge` or of `Snapshots` as Gaussian mixtures in one layout, and a test of their fit to clouds.

Along a direction, a fit has a Wasserstein-1 and a Kolmogorov distance from the cloud, beyond the noise of `n` points:

    shift = integral of |fitted CDF - cloud's CDF| dx / std  -  3 / sqrt(n)
    misplaced = max of |fitted CDF - cloud's CDF|  -  1 / sqrt(n)

A heavy tail inflates the std, and so hides a poor fit of the bulk from the first, but not from the second.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from nfist_jax.base.inputs import as_array
from nfist_jax.base.tuning import DRAWS, LARGE_FRACTION
from nfist_jax.measures import Cloud, Measure, Mixture
from nfist_jax.measures.host import checked_measure, host_mixture
from nfist_jax.pairing import clouds
from nfist_jax.pairing.block_layout import BlockLayout, layout_for
from nfist_jax.pairing.block_mixtures import BlockMixture, mixture_from_blocks
from nfist_jax.pairing.mixtures import end_under_soft_target
from nfist_jax.pairing.pieces import cut_both_ends
from nfist_jax.pairing.samples import CloudSample, resample_cloud
from nfist_jax.problems.task import Task
from nfist_jax.solution.doubts import Doubt, Kind

# A fit is doubted if that shift is above this in some direction. No mixture fits real data exactly, so the limit is
# only meant to catch a gross miss, such as a skewed column.
MOST_QUANTILE_SHIFT = 0.12

# The sample of each of a task's laws that is a cloud, by that law's index.
CloudSamples = dict[int, CloudSample]


class FittedLaws(NamedTuple):
    """A task's laws as mixtures.

    Attributes:
        task: The task with its clouds thinned. A soft target that was a cloud is the mixture that was fitted to it.
        mixtures: One for each law. For a soft target, it is the law that the population is expected to reach.
        layout: The axes and blocks that the mixtures are written in.
        doubt: The doubt about the first cloud that is fitted badly, if any is.
    """

    task: Task
    mixtures: list[BlockMixture]
    layout: BlockLayout
    doubt: Doubt | None


def cloud_samples(task: Task) -> CloudSamples:
    """Return an equally weighted sample of each of the task's clouds."""
    return {index: resample_cloud(law) for index, law in enumerate(task.laws()) if isinstance(law, Cloud)}


def with_thinned_clouds(task: Task, samples: CloudSamples) -> Task:
    """Return the task with `DRAWS` points in each cloud, so that all share kernels. The padding has no weight."""
    laws, rows = list(task.laws()), np.arange(DRAWS)
    for index, sample in samples.items():
        points, weights = sample.points[rows % len(sample.points)], rows < len(sample.points)
        laws[index] = laws[index]._replace(points=as_array(points, "points"), weights=as_array(weights, "weights"))
    return task.with_laws(laws)


def _fit_errors(
    sample: CloudSample, mixture: BlockMixture, layout: BlockLayout, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a fit's shift and its misplaced fraction, along each direction."""
    projections = sample.points[:2000] @ directions.T

    # Each component's mean and variance along each direction are sums over the blocks.
    means: Any = 0
    variances: Any = 0
    for columns, block in zip(np.split(layout.rotate(directions), [layout.rank], axis=1), mixture.blocks, strict=False):
        in_block = columns.reshape(len(directions), *block.means.shape[1:])
        means = means + np.einsum("wbr,kbr->kw", in_block, block.means)
        variances = variances + np.einsum("wbr,kbrs,wbs->kw", in_block, block.covs, in_block, optimize=True)

    levels = (np.arange(64) + 0.5) / 64
    quantiles = np.quantile(projections, levels, axis=0)
    standardised = (quantiles - means[:, None]) / np.sqrt(variances)[:, None]
    fitted_cdf = np.tensordot(mixture.weights, scipy.special.ndtr(standardised), 1)
    shifts = np.trapezoid(np.abs(fitted_cdf - levels[:, None]), quantiles, axis=0) / projections.std(axis=0)
    # At a repeated value the cloud's CDF jumps, and any level within the jump is right.
    below, up_to = (compare(projections[:, None], quantiles).mean(axis=0) for compare in (np.less, np.less_equal))
    misplaced = np.maximum(below - fitted_cdf, fitted_cdf - up_to).max(axis=0)
    noise = 1 / np.sqrt(min(sample.effective_size, len(projections)))
    return shifts - 3 * noise, misplaced - noise


def misfit_doubt(samples: CloudSamples, mixtures: Sequence[BlockMixture], layout: BlockLayout) -> Doubt | None:
    """Return a doubt about the first cloud that its mixture fits badly along some axes or random directions, if any."""
    for index, sample in samples.items():
        dim, random = len(sample.mean), np.random.default_rng(0)
        axes = random.permutation(dim)[:48]
        directions = np.vstack([np.eye(dim)[axes], random.normal(size=(16, dim))])
        shifts, misplaced = _fit_errors(sample, mixtures[index], layout, directions)
        tests = (Kind.MISFIT, shifts, MOST_QUANTILE_SHIFT), (Kind.MISPLACED, misplaced, LARGE_FRACTION)
        for kind, errors, limit in tests:
            if errors.max() > limit:
                worst = errors[: len(axes)].argmax()
                column_from_one = int(axes[worst] + 1) if errors[worst] > limit else 0
                return Doubt(kind, (index + 1, len(mixtures), float(errors.max()), column_from_one))
    return None


def _fit_separately(measures: Sequence[Measure], samples: CloudSamples) -> list[Mixture]:
    laws = []
    for index, measure in enumerate(measures):
        if index in samples:
            (mixture,), layout = clouds.fit_mixtures([samples[index]])
            laws.append(mixture_from_blocks(mixture, layout))
        else:
            laws.append(host_mixture(measure))
    return laws


def _fit_in_one_layout(measures: Sequence[Measure], samples: CloudSamples) -> tuple[list[BlockMixture], BlockLayout]:
    if len(samples) == len(measures):
        return clouds.fit_mixtures([*samples.values()])
    laws = _fit_separately(measures, samples)
    layout = layout_for(laws)
    return [BlockMixture(law.weights, layout.blocks(law)) for law in laws], layout


def fit_laws(task: Task, samples: CloudSamples) -> FittedLaws:
    """Return the task's laws as mixtures, in a layout that suits them all."""
    mixtures, layout = _fit_in_one_layout(task.laws(), samples)
    thinned = with_thinned_clouds(task, samples)
    doubt = misfit_doubt(samples, mixtures, layout)
    if task.kl_weight is None:
        return FittedLaws(thinned, mixtures, layout, doubt)
    start, target = mixtures
    if 1 in samples:
        thinned = thinned._replace(target=checked_measure(mixture_from_blocks(target, layout)))
    noise, weight = float(task.gamma) * float(task.horizon), float(task.kl_weight) * float(task.horizon)
    # Each piece of the start heads for the mode that is nearest to it, which the start as a whole would not show.
    pieces = cut_both_ends(start, target, noise, (None, 0))[0]
    return FittedLaws(thinned, [start, end_under_soft_target(pieces, target, noise, weight)], layout, doubt)


def fit_dense_laws(task: Task) -> FittedLaws:
    """Return the task's laws as mixtures in its own axes, all in one dense block."""
    samples, layout = cloud_samples(task), BlockLayout(None, task.initial.dim)
    mixtures = [BlockMixture(law.weights, layout.blocks(law)) for law in _fit_separately(task.laws(), samples)]
    return FittedLaws(with_thinned_clouds(task, samples), mixtures, layout, misfit_doubt(samples, mixtures, layout))
