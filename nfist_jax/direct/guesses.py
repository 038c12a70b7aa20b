"""Making unbent streams ready for descent."""

from typing import Any

import jax
import numpy as np

from nfist_jax.base.arrays import as_array, floats
from nfist_jax.direct.bending import Guess
from nfist_jax.flow.bridges import Bends
from nfist_jax.flow.streams import Streams
from nfist_jax.problems.task import Task

# Streams whose dense block is larger than this are too slow to bend.
MOST_BENT_AXES = 16


def _on_device(tree: Guess) -> Guess:
    return jax.tree.map(lambda leaf: as_array(leaf, "the streams"), tree)


def guess_for(task: Task, streams: Streams, rows: np.ndarray, columns: np.ndarray | None, knots: np.ndarray) -> Guess:
    """`rows` and `columns` say which component of each end a stream is tied to. A free or a soft end ties none."""
    is_free = columns is None or task.kl_weight is not None
    tied = [rows] if columns is None or is_free else [rows, columns]
    groups = [each for each in tied if np.ptp(each)] or [rows]
    members = np.vstack([np.unique(each)[:, None] == each for each in groups]).astype(float)
    weights, bends, scales = np.exp(floats(streams.log_weights)[0]), [], []
    for start, end, _ in jax.tree.map(lambda leaf: floats(leaf)[0], streams.blocks):
        shape = *start.means.shape, len(knots) + 1
        bends.append(Bends._make([np.zeros(shape), *np.zeros((2, *start.covs.shape, shape[-1]))]))
        variances = np.diagonal(start.covs + end.covs, axis1=2, axis2=3).mean(axis=0) / 2 + float(streams.noise) / 4
        scales.append(np.sqrt(variances)[None, ..., None])
    parts: Any = members, members @ weights / weights.sum(), tuple(scales), float(is_free), None
    return _on_device(Guess(streams._replace(weights=tuple(bends), knots=knots), *parts))


def with_bends(guess: Guess, shifts: Any, shapes: Any = 0.0) -> Guess:
    """With these spline coefficients for the dense block."""
    assert guess.streams.weights is not None
    blank, *rest = guess.streams.weights
    first = blank._replace(shifts=shifts[:, None], shapes=(np.zeros(blank.shapes.shape)[:, 0] + shapes)[:, None])
    return _on_device(guess._replace(streams=guess.streams._replace(weights=(first, *rest))))
