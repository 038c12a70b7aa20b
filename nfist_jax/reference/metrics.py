"""The paper's relative errors."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nfist_jax.base.arrays import floats

Floats = NDArray[np.float64]


class Trajectories(NamedTuple):
    """The true flow's `positions` `(m, n, d)`, and the true `scores` there, or at other points if some were given."""

    positions: Floats
    scores: Floats


class Errors(NamedTuple):
    """`spread` is the trajectory error relative to the population's spread, not its distance from the origin."""

    trajectory: float
    score: float
    spread: float


def relative_error(error: Floats, truth: Floats) -> float:
    return float(np.mean(np.linalg.norm(error, axis=-1).sum(1) / np.linalg.norm(truth, axis=-1).sum(1)))


def errors(predicted: Any, truth: Trajectories) -> Errors:
    """Compare a rollout with the truth: the mean over times of `sum |error| / sum |truth|` over particles."""
    miss = floats(predicted.positions) - truth.positions
    return Errors(
        relative_error(miss, truth.positions),
        relative_error(floats(predicted.scores) - truth.scores, truth.scores),
        relative_error(miss, truth.positions - truth.positions.mean(axis=1, keepdims=True)),
    )
