"""`transitions` and `fates`: their arguments, their limits, and the warnings for points that do not belong."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Points, Scalar, as_float64, fixed_key, is_concrete, padded_rows, padded_size
from nfist_jax.base.categories import are_labels, one_hot
from nfist_jax.base.compiling import compiled
from nfist_jax.base.inputs import as_array, reshaped
from nfist_jax.base.limits import require_memory
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import DRAWS, LARGE_FRACTION
from nfist_jax.dynamics import require_standard
from nfist_jax.flow.base import Flow
from nfist_jax.pairing.mixtures import one_pass
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.solution.evaluation import Question, question_of
from nfist_jax.streams.ends import ends_of
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_bridges import bridges_under
from nfist_jax.streams.switching import simulated_values
from nfist_jax.streams.transitions import Sample, summed_values

# `fates` uses all of `y` up to this many pairs of points, and beyond it the second number of points for each stream.
MOST_PAIRS = 2**24
# A point is far from every stream if its log-density is below the population's median by this many of its spreads,
# and by this many nats. Real data have heavier tails than their fit, so neither is tight.
STRAY_SPREADS, STRAY_NATS = 12.0, 40.0
# A sample is not of the population if its mean is off by this share of the spread, beyond noise; or if this share of
# it is far from every stream.
MOST_SHIFT = 0.25
# A point with less than this share of the mean number of descendants has none.
FEWEST_DESCENDANTS, DEAD_END = 0.01, "leave no descendants"


def _streams(task: Task, flow: Any) -> Streams:
    require_standard(task._dynamics(), "transitions and fates")
    if flow.is_closed_form or isinstance(task, Snapshots):
        return flow
    if not isinstance(task, Bridge):
        raise ValueError(
            f"transitions and fates are for a Bridge or Snapshots, but this solves a {type(task).__name__}; "
            "use sample_paths with start"
        )
    if isinstance(flow, Streams):  # Bent streams pair their ends much as straight ones would.
        blocks = tuple(bridges_under(task._dynamics(), *ends_of(block)) for block in flow.leg_blocks(0))
        return flow._replace(blocks=jax.tree.map(lambda leaf: leaf[None], blocks))
    return one_pass(task)


@compiled
def _expected(task: Task, question: Question, x: Points, sample: Sample, most: int) -> tuple[Array, Array]:
    """The mean values of each point's descendants, and how many it has, beside the population's mean."""
    streams = _streams(task, question.process.flow)
    assert question.start is not None
    start, end = question.phase(question.start), question.phase(question.times)
    summed = summed_values if streams.is_closed_form or streams.log_weights.shape[1] == 1 else simulated_values
    values = None if sample.values is None else jnp.pad(sample.values, [(0, 0), (0, 1)], constant_values=1)
    sums = summed(
        streams, streams.own(x).T, Sample(streams.own(sample.points).T, sample.weights, values), start, end, most
    )
    sums, counts = (sums, sums.sum(axis=1)) if values is None else (sums[:, :-1], sums[:, -1])
    return sums / counts[:, None], counts


@compiled
def _survey(question: Question, x: Points) -> tuple[Array, ...]:
    """The log-density at the points, and draws of the population with theirs."""
    flow, initial, phase = question.process.flow, question.process.initial, question.phase(question.times)
    return flow.log_density(initial, x, phase), *flow.particles(initial, fixed_key(), DRAWS, phase)


def _padded(x: Any) -> Any:
    return padded_rows(x, padded_size(len(x)))


def _strays(question: Question, x: Points) -> tuple[np.ndarray, np.ndarray]:
    """Which points are far from every stream, and draws of the population."""
    levels, draws, usual = jax.device_get(_survey(question, _padded(x)))
    return ~(levels[: len(x)] > np.median(usual) - STRAY_SPREADS * usual.std() - STRAY_NATS), draws


def warn_of_strays(question: Question, x: Points) -> None:
    if (rows := np.flatnonzero(_strays(question, x)[0])).size:
        warnings.warn(
            f"{len(rows)} of the {len(x)} points, row {rows[0]} first, lie far from every stream at their time, and "
            "get the nearest one's result; check that they are in the same coordinates, and of that time",
            stacklevel=4,
        )


def _warn_of_other_sample(question: Question, sample: Sample) -> None:
    y, shares = as_float64(sample.points), as_float64(sample.weights) / as_float64(sample.weights).sum()
    is_stray, draws = _strays(question, sample.points)
    spread, mean, count = np.sqrt(draws.var(axis=0).sum()), shares @ y, 1 / np.sum(shares**2)
    shift = np.linalg.norm(mean - draws.mean(axis=0)) / spread - 3 * np.sqrt(1 / count + 1 / DRAWS)
    ratio = np.log(np.sqrt(np.sum(shares @ (y - mean) ** 2)) / spread + 1e-30) if count > 30 else 0.0
    if shares @ is_stray > 2 * LARGE_FRACTION or shift > MOST_SHIFT or abs(ratio) > 2 * MOST_SHIFT:
        warnings.warn(
            f"y is not a sample of the population at the time end: its mean is {max(shift, 0):.0%} of the spread off, "
            f"its spread is {np.exp(ratio):.2g} times as wide, and {shares @ is_stray:.0%} of it lies far from every "
            "stream. Give all the points of that time, as a Cloud if they have weights, and select among them with "
            "values",
            stacklevel=5,
        )


def _warn_of_dead_ends(counts: np.ndarray) -> None:
    if (rows := np.flatnonzero(counts < FEWEST_DESCENDANTS)).size:
        warnings.warn(
            f"{len(rows)} of the {len(counts)} points, row {rows[0]} first, {DEAD_END}, so their fates mean nothing; "
            "weigh each point's result by its descendants",
            stacklevel=5,
        )


def _table_of(values: Any, count: int) -> Array:
    if are_labels(values):
        values = one_hot(values)[1]
        if (unlabelled := ~values.any(axis=1)).any():
            warnings.warn(
                f"{unlabelled.sum()} of the {len(values)} points of y have no label, so fates sum to less than 1; the "
                "rest is the chance of becoming one of those",
                stacklevel=5,
            )
    table = as_array(values, "values")
    if table.ndim not in (1, 2) or len(table) != count:
        raise ValueError(f"values has shape {table.shape} but y has {count} points; give a row for each")
    if is_concrete(table) and not np.isfinite(np.asarray(table)).all():
        raise ValueError("values must be finite, but holds NaN or infinity")
    return table


def expected(task: Task, flow: Flow, x: Points, later: Sample, start: Scalar, end: Scalar) -> Array:
    """The matrix of transitions if the sample has no values, and otherwise its product with them."""
    count, size = len(x), len(later.points)
    table = None if later.values is None else _table_of(later.values, size)
    if table is None:
        require_memory(3 * count * size, "transitions of n x m points (fates needs no such matrix)", (flow, x, later))
    sample = later._replace(values=None if table is None else reshaped(table, size, -1))
    if is_plain := not is_tracing((task, flow, x, sample, start, end)):
        if start == end:
            raise ValueError("start and end are the same time; give two different ones")
        warn_of_strays(question_of(task, flow, start), x)
        _warn_of_other_sample(question_of(task, flow, end), sample)
    most = size if count * size <= MOST_PAIRS else DRAWS
    question = question_of(task, flow, end, start)
    found, descendants = _expected(task._only(), question, _padded(x) if is_plain else x, sample, most)
    if is_plain:
        _warn_of_dead_ends(np.asarray(descendants)[:count])
        found = jax.device_put(np.asarray(found)[:count])
    return found[:, 0] if table is not None and table.ndim == 1 else found
