"""The paper's relative errors, of positions or of scores.

    error = mean over times t of  sum_i |predicted_i(t) - true_i(t)| / sum_i |true_i(t)|

The sums run over the particles, and `|.|` is the Euclidean norm.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfist_jax.base.arrays import as_float64

Floats = NDArray[np.float64]


class Trajectories(NamedTuple):
    """The true probability flow, as `trajectories` returns it.

    Attributes:
        positions: The particles' positions, `(m, n, d)`.
        scores: The true scores there, or at other points if some were given.

    Examples:
        >>> nf.reference.trajectories(nf.SystemicRisk(nf.Gaussian(0.0, std=1.0)), [0.5], [0, 1]).scores.shape
        (2, 1, 1)
    """

    positions: Floats
    scores: Floats


class Errors(NamedTuple):
    """The relative errors that `errors` returns.

    Attributes:
        trajectory: The relative error in the positions.
        score: The relative error in the scores.
        spread: The error in the positions, relative to the population's spread and not to its distance from 0.

    Examples:
        >>> max(nf.reference.Errors(trajectory=0.01, score=0.03, spread=0.02))
        0.03
    """

    trajectory: float
    score: float
    spread: float


def relative_error(error: Floats, truth: Floats) -> float:
    """Both arrays have the shape `(times, particles, d)`."""
    total_error = np.linalg.norm(error, axis=-1).sum(1)
    total_truth = np.linalg.norm(truth, axis=-1).sum(1)
    return float(np.mean(total_error / total_truth))


def errors(predicted: Any, truth: Trajectories) -> Errors:
    """Return the paper's errors: the mean over times of `sum |error| / sum |truth|` over particles.

    Args:
        predicted: A `rollout`.
        truth: The `trajectories` of the same points and times.

    Returns:
        `Errors`.

    Examples:
        >>> task, x, times = nf.SystemicRisk(nf.Gaussian(0.0, std=1.0)), [-1.0, 0.5], [0.5, 1.0]
        >>> truth = nf.reference.trajectories(task, x, times)
        >>> nf.reference.errors(nf.solve(task).rollout(x, times), truth).score < 0.01
        True
    """
    position_error = as_float64(predicted.positions) - truth.positions
    return Errors(
        relative_error(position_error, truth.positions),
        relative_error(as_float64(predicted.scores) - truth.scores, truth.scores),
        relative_error(position_error, truth.positions - truth.positions.mean(axis=1, keepdims=True)),
    )
