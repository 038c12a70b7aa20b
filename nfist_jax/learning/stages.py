"""The stages of a fit: first by each snapshot's mean and covariance, which find the way from afar, and then in detail."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import floats
from nfist_jax.learning.comparisons import comparisons
from nfist_jax.learning.least_squares import Estimate, estimate_at, minimised, unbiased
from nfist_jax.learning.prediction import learnt_leaves
from nfist_jax.learning.smoothing import smoothest
from nfist_jax.learning.windows import detailed_sights, whole_sights
from nfist_jax.pairing.clouds import Sample
from nfist_jax.problems.field import Field
from nfist_jax.problems.snapshots import Snapshots

# A smooth field starts with this ridge, and then chooses its width and ridge this many times.
FIRST_RIDGE, CHOICES = 1.0, 2


def learnt(
    task: Snapshots,
    samples: Sequence[Sample],
    key: PRNGKeyArray,
    report: Callable[[Estimate], None],
    *,
    learns_gamma: bool,
) -> Estimate:
    numbers = [floats(leaf).ravel() for leaf in learnt_leaves(task.params).values()]
    unknowns, is_field = (
        np.concatenate([*numbers, [np.log(max(float(task.gamma), 1e-30))]]),
        isinstance(task.params, Field),
    )
    now = estimate_at(comparisons(task, samples, whole_sights(samples[1:]), key), unknowns, learns_gamma=learns_gamma)
    now = minimised(now, report, learns_gamma=learns_gamma, ridge=FIRST_RIDGE * is_field)
    if sights := detailed_sights(samples[1:]):
        now = estimate_at(comparisons(task, samples, sights, key), now.unknowns, learns_gamma=learns_gamma)
    if not is_field:
        return unbiased(minimised(now, report, learns_gamma=learns_gamma))
    for _ in range(CHOICES):
        now, ridge = smoothest(now, learns_gamma=learns_gamma)
        now = minimised(now, report, learns_gamma=learns_gamma, ridge=ridge)
    return now
