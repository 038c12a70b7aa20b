"""Transition probabilities and fates: what each point at one time becomes, among a sample at another.

    transitions[i, j] = K[i, j] / sum_l K[i, l],    fates = transitions @ values

K[i, j] is how many descendants the point x_i has at the sample's point y_j, relative to the population's growth.
`streams/` computes K, or else its product with the values, for which it need not form K.
"""

from typing import Any, Final, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, Scalar, is_concrete, padded_rows, padded_size
from nfist_jax.base.categories import are_labels, one_hot
from nfist_jax.base.compiling import compiled
from nfist_jax.base.inputs import as_array, reshaped
from nfist_jax.base.limits import require_memory
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import DRAWS, RARE_FRACTION
from nfist_jax.base.warning import warn
from nfist_jax.dynamics import require_standard
from nfist_jax.flow.base import Flow
from nfist_jax.pairing.all_pairs import all_pairs_streams
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.solution.evaluation import EvaluationRequest, evaluation_request
from nfist_jax.solution.population_checks import warn_of_outlying_points, warn_of_unrepresentative_sample
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_bridges import optimal_bridges_under
from nfist_jax.streams.marginals import end_gaussians_of
from nfist_jax.streams.simulated_transitions import simulate_descendant_values
from nfist_jax.streams.transitions import ValuedSample, sum_descendant_values

# `fates` uses the whole sample up to this many pairs of points, and beyond it `DRAWS` points for each stream. The work
# grows with the pairs, while thinning adds sampling noise that a small problem need not have.
MOST_FATE_PAIRS = 2**24
# The words by which a caller can recognise the warning for such points.
NO_DESCENDANTS_TEXT: Final = "leave no descendants"


def _transition_streams(task: Task, flow: Flow) -> Streams:
    """Return the streams whose transitions stand for those of the flow."""
    require_standard(task._dynamics(), "transitions and fates")
    if flow.is_closed_form or isinstance(task, Snapshots):
        return cast(Streams, flow)
    if not isinstance(task, Bridge):
        raise ValueError(
            f"transitions and fates are for a Bridge or Snapshots, but this solves a {type(task).__name__}; "
            "use sample_paths with start"
        )
    if isinstance(flow, Streams):
        # Optimised streams pair their ends much as closed-form bridges between the same ends would.
        blocks = tuple(
            optimal_bridges_under(task._dynamics(), *end_gaussians_of(block)) for block in flow.leg_blocks(0)
        )
        return flow._replace(blocks=jax.tree.map(lambda leaf: leaf[None], blocks))
    return all_pairs_streams(task)


@compiled
def _means_and_descendants(
    task: Task, request: EvaluationRequest, x: Points, sample: ValuedSample, points_per_stream: int
) -> tuple[Float[Array, "n columns"], Float[Array, " n"]]:
    """Return the mean values of each point's descendants, and their number relative to the population's mean."""
    streams = _transition_streams(task, request.process.flow)
    assert request.start is not None
    start, end = request.phase(request.start), request.phase(request.times)
    has_one_stream = streams.log_weights.shape[1] == 1
    sum_over_descendants = (
        sum_descendant_values if streams.is_closed_form or has_one_stream else simulate_descendant_values
    )

    # A last column of ones counts the descendants.
    values = None if sample.values is None else jnp.pad(sample.values, [(0, 0), (0, 1)], constant_values=1)
    local_x = streams.to_stream_coordinates(x).T
    local_sample = ValuedSample(streams.to_stream_coordinates(sample.points).T, sample.weights, values)
    sums = sum_over_descendants(streams, local_x, local_sample, start, end, points_per_stream)
    if values is None:
        descendants = sums.sum(axis=1)
    else:
        sums, descendants = sums[:, :-1], sums[:, -1]
    return sums / descendants[:, None], descendants


def _warn_of_no_descendants(descendants: np.ndarray) -> None:
    rows = np.flatnonzero(descendants < RARE_FRACTION)
    if rows.size:
        warn(
            f"{len(rows)} of the {len(descendants)} points, row {rows[0]} first, {NO_DESCENDANTS_TEXT}, "
            "so their fates mean nothing; weigh each point's result by its descendants"
        )


def _checked_values(values: Any, sample_size: int) -> Array:
    """Return the argument `values` as numbers, with a row for each point of the sample. Labels become one-hot rows."""
    if are_labels(values):
        _, values = one_hot(values)
        is_unlabelled = ~values.any(axis=1)
        if is_unlabelled.any():
            warn(
                f"{is_unlabelled.sum()} of the {len(values)} points of y have no label, so fates sum to less than 1; "
                "the rest is the chance of becoming one of those"
            )
    table = as_array(values, "values")
    if table.ndim not in (1, 2) or len(table) != sample_size:
        raise ValueError(f"values has shape {table.shape} but y has {sample_size} points; give a row for each")
    if is_concrete(table) and not np.isfinite(np.asarray(table)).all():
        raise ValueError("values must be finite, but holds NaN or infinity")
    return table


def transitions_or_fates(
    task: Task, flow: Flow, x: Points, sample: ValuedSample, values: Any, start: Scalar, end: Scalar
) -> Array:
    """Return the transition matrix from `x` at `start` to the `sample` at `end`, times the user's `values` if given."""
    point_count, sample_size = len(x), len(sample.points)
    is_one_column = False
    if values is None:
        what = "transitions of n x m points (fates needs no such matrix)"
        require_memory(3 * point_count * sample_size, what, (flow, x, sample))
    else:
        table = _checked_values(values, sample_size)
        is_one_column = table.ndim == 1
        sample = sample._replace(values=reshaped(table, sample_size, -1))

    is_eager = not is_tracing((task, flow, x, sample, start, end))
    if is_eager:
        if start == end:
            raise ValueError("start and end are the same time; give two different ones")
        warn_of_outlying_points(evaluation_request(task, flow, start), x)
        warn_of_unrepresentative_sample(evaluation_request(task, flow, end), sample)
        x = padded_rows(x, padded_size(point_count))

    points_per_stream = sample_size if point_count * sample_size <= MOST_FATE_PAIRS else DRAWS
    request = evaluation_request(task, flow, end, start)
    means, descendants = _means_and_descendants(task._only(), request, x, sample, points_per_stream)
    if is_eager:
        _warn_of_no_descendants(np.asarray(descendants)[:point_count])
        means = jax.device_put(np.asarray(means)[:point_count])
    return means[:, 0] if is_one_column else means
