"""Warnings for points that do not belong to a solution's population at their time.

A point y is an outlier if

    log p(y) < median(log p) - OUTLIER_STDS * std(log p) - OUTLIER_NATS,

where p is the population's density, and the median and the std are taken over draws of p.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, as_float64, fixed_key, padded_rows, padded_size
from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import DRAWS, LARGE_FRACTION
from nfist_jax.base.warning import warn
from nfist_jax.solution.evaluation import EvaluationRequest
from nfist_jax.streams.transitions import ValuedSample

# The margins in the test above. Real data have heavier tails than their fit, so tight ones would flag good points, and
# much wider ones would miss points in the wrong coordinates.
OUTLIER_STDS, OUTLIER_NATS = 12.0, 40.0
# A sample is not of the population if its mean is off by this fraction of the spread, beyond sampling noise, or the log
# of its spread by twice as much. Much less would flag the error of the fit, and much more would let a subset pass.
MOST_SAMPLE_SHIFT = 0.25


@compiled
def _log_density_and_draws(
    request: EvaluationRequest, x: Points
) -> tuple[Float[Array, " n"], Points, Float[Array, " draws"]]:
    """Return the log-density at the points, draws of the population, and the log-density at those."""
    flow, initial = request.process.flow, request.process.initial
    phase = request.phase(request.times)
    return flow.log_density(initial, x, phase), *flow.particles(initial, fixed_key(), DRAWS, phase)


def _outliers_and_draws(request: EvaluationRequest, x: Points) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each point is an outlier, and the draws of the population that it was compared with."""
    padded = padded_rows(x, padded_size(len(x)))
    log_density, draws, draws_log_density = jax.device_get(_log_density_and_draws(request, padded))
    threshold = np.median(draws_log_density) - OUTLIER_STDS * draws_log_density.std() - OUTLIER_NATS
    return ~(log_density[: len(x)] > threshold), draws


def warn_of_outlying_points(request: EvaluationRequest, x: Points) -> None:
    """Warn if any of the points lies far from every stream at the requested time."""
    is_outlier, _ = _outliers_and_draws(request, x)
    rows = np.flatnonzero(is_outlier)
    if rows.size:
        warn(
            f"{len(rows)} of the {len(x)} points, row {rows[0]} first, lie far from every stream at their time, and "
            "get the nearest one's result; check that they are in the same coordinates, and of that time"
        )


def warn_of_unrepresentative_sample(request: EvaluationRequest, sample: ValuedSample) -> None:
    """Warn if the sample differs from the population at the requested time in its mean, its spread or its outliers."""
    y = as_float64(sample.points)
    weights = as_float64(sample.weights) / as_float64(sample.weights).sum()
    effective_size = 1 / np.sum(weights**2)
    is_outlier, draws = _outliers_and_draws(request, sample.points)
    outlier_fraction = weights @ is_outlier

    mean = weights @ y
    population_spread = np.sqrt(draws.var(axis=0).sum())
    sampling_noise = np.sqrt(1 / effective_size + 1 / DRAWS)
    shift = np.linalg.norm(mean - draws.mean(axis=0)) / population_spread - 3 * sampling_noise
    log_spread_ratio = 0.0
    if effective_size > 30:  # The spread of fewer points is too noisy to judge.
        spread = np.sqrt(np.sum(weights @ (y - mean) ** 2))
        log_spread_ratio = np.log(spread / population_spread + 1e-30)

    has_other_moments = shift > MOST_SAMPLE_SHIFT or abs(log_spread_ratio) > 2 * MOST_SAMPLE_SHIFT
    if has_other_moments or outlier_fraction > 2 * LARGE_FRACTION:
        warn(
            f"y is not a sample of the population at the time end: its mean is {max(shift, 0):.0%} of the spread off, "
            f"its spread is {np.exp(log_spread_ratio):.2g} times as wide, and {outlier_fraction:.0%} of it lies far "
            "from every stream. Give all the points of that time, as a Cloud if they have weights, and select among "
            "them with values"
        )
