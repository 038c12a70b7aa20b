"""The stages of a fit: first by each snapshot's mean and covariance, which find the way from afar, then in detail."""

from collections.abc import Callable, Sequence

from jaxtyping import PRNGKeyArray

from nfist_jax.learning.comparisons import comparisons
from nfist_jax.learning.least_squares import Estimate, estimate_at, minimised, unbiased
from nfist_jax.learning.smoothing import smoothed
from nfist_jax.learning.unknowns import unknowns_of
from nfist_jax.learning.windows import detailed_sights, whole_sights
from nfist_jax.pairing.clouds import Sample
from nfist_jax.problems.field import Field
from nfist_jax.problems.snapshots import Snapshots


def learnt(
    task: Snapshots,
    samples: Sequence[Sample],
    key: PRNGKeyArray,
    report: Callable[[Estimate], None],
    *,
    learns_gamma: bool,
) -> Estimate:
    unknowns, is_field = unknowns_of(task.params, task.gamma), isinstance(task.params, Field)
    for sights in filter(None, (whole_sights(samples[1:]), detailed_sights(samples[1:]))):
        now = estimate_at(comparisons(task, samples, sights, key), unknowns, learns_gamma=learns_gamma)
        if is_field:
            now = smoothed(now, comparisons(task, samples, sights, key, 2), report, learns_gamma=learns_gamma)
        else:
            now = minimised(now, report, learns_gamma=learns_gamma)
        task, unknowns = task.with_params(now.legs[0].task.params), now.unknowns
    return now if is_field else unbiased(now)
