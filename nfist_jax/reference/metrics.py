"""The paper's relative errors."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfist_jax.base.arrays import as_float64

Floats = NDArray[np.float64]


class Trajectories(NamedTuple):
    """What `trajectories` gives.

    Attributes:
        positions: The true flow's, `(m, n, d)`.
        scores: The true scores there, or at other points if some were given.

    Example:
        >>> nf.reference.trajectories(nf.SystemicRisk(nf.Gaussian(0.0, std=1.0)), [0.5], [0, 1]).scores.shape
        (2, 1, 1)
    """

    positions: Floats
    scores: Floats


class Errors(NamedTuple):
    """What `errors` gives.

    Attributes:
        trajectory: The relative error in the positions.
        score: That in the scores.
        spread: The first, relative to the population's spread and not to its distance from the origin.

    Example:
        >>> max(nf.reference.Errors(trajectory=0.01, score=0.03, spread=0.02))
        0.03
    """

    trajectory: float
    score: float
    spread: float


def relative_error(error: Floats, truth: Floats) -> float:
    return float(np.mean(np.linalg.norm(error, axis=-1).sum(1) / np.linalg.norm(truth, axis=-1).sum(1)))


def errors(predicted: Any, truth: Trajectories) -> Errors:
    """The paper's errors: the mean over times of `sum |error| / sum |truth|` over particles.

    Args:
        predicted: A `rollout`.
        truth: The `trajectories` of the same points and times.

    Returns:
        `Errors`.

    Example:
        >>> task, x, times = nf.SystemicRisk(nf.Gaussian(0.0, std=1.0)), [-1.0, 0.5], [0.5, 1.0]
        >>> truth = nf.reference.trajectories(task, x, times)
        >>> nf.reference.errors(nf.solve(task).rollout(x, times), truth).score < 0.01
        True
    """
    miss = as_float64(predicted.positions) - truth.positions
    return Errors(
        relative_error(miss, truth.positions),
        relative_error(as_float64(predicted.scores) - truth.scores, truth.scores),
        relative_error(miss, truth.positions - truth.positions.mean(axis=1, keepdims=True)),
    )
