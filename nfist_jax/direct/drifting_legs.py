"""The methods for `Snapshots` with a drift. Each leg is an ordinary task, and their streams are put end to end."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import as_float64, on_device, on_host
from nfist_jax.base.tuning import CHEAP_AXES, COMPONENTS, DENSE_AXES, LARGE_CROWD, LONE_AXES
from nfist_jax.direct.bridging import heaviest_first_copies
from nfist_jax.direct.fitted_laws import fit_dense_laws
from nfist_jax.direct.method import Attempt, Descent, Hints
from nfist_jax.direct.preconditioned import StreamsContext, StreamsState
from nfist_jax.direct.step_size import StepSizeSchedule
from nfist_jax.direct.stream_descent import STREAMS_DESCENT, break_symmetry, streams_attempt
from nfist_jax.objective.task_side import Agents, controls_from_drifts
from nfist_jax.pairing.legs import padded_stream_count
from nfist_jax.pairing.under_drift import DriftLeg, cut_under_drift, pair_under_drift
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Population, Task
from nfist_jax.streams.flow import Streams

# The length of a descent on the legs, unless the caller gives one. It is short because every leg pays for each step,
# and the linearised bridges are a close start.
LEG_DESCENT_STEPS = 192


def has_drifting_legs(task: Task) -> bool:
    """Return whether the task is `Snapshots` with a drift."""
    return isinstance(task, Snapshots) and task._has_drift()


def _population(weights: np.ndarray, points: Any) -> Population:
    """Return a crowd at each time, from `points` of shape `(times, components, draws, d)` and the components' weights.

    All its agents get the mean log-density of a Gaussian with the crowd's variances, which is enough for a first guess.
    """
    components = np.searchsorted(np.cumsum(weights), (np.arange(LARGE_CROWD) + 0.5) / LARGE_CROWD * weights.sum())
    crowd = points[:, components, np.arange(LARGE_CROWD) % points.shape[2]]
    log_density = -np.log(2 * np.pi * np.e * crowd.var(axis=1)).sum(axis=1, keepdims=True) / 2
    return Population(crowd, log_density + np.zeros(LARGE_CROWD), weights @ points.mean(axis=2) / weights.sum())


def _evaluate_drift(leg: Task, is_coupled: bool, weights: np.ndarray, times: Any, points: Any) -> np.ndarray:
    """Return the leg's own drift at the points. They are repeated up to one of a few counts, which share kernels."""
    flat = points.reshape(len(times), -1, points.shape[-1])
    count = flat.shape[1]
    padded_count = 512 * 4 ** int(np.ceil(np.log2(max(count / 512, 1)) / 2))
    x = flat[:, np.arange(padded_count) % count]
    crowd = _population(weights, points) if is_coupled else None
    log_density = 0 * x[..., 0] + (0 if crowd is None else crowd.log_density[:, :1])
    # The control that keeps an agent still is minus its own drift.
    drifts = -as_float64(controls_from_drifts(leg, *on_device((times, Agents(x, log_density, 0 * x), crowd))))[
        :, :count
    ]
    if not np.isfinite(drifts).all():
        raise FloatingPointError("drift returned NaN or infinity on the way between two snapshots; make it finite")
    return drifts.reshape(points.shape)


def _join_legs(legs: Sequence[tuple[np.ndarray, Any]], times: np.ndarray, gamma: float, count: int) -> Streams:
    """Return one flow from each leg's weights and curves. Copies fill each leg up to `count` streams."""

    def fill(weights: np.ndarray, curves: Any) -> tuple[np.ndarray, Any]:
        indices, weights = heaviest_first_copies(weights, count)
        nodes = curves.nodes[:, indices]
        return np.log(weights), curves._replace(nodes=nodes, stiffness=0 * nodes[..., 1:])

    log_weights, curves = jax.tree.map(lambda *leaves: np.stack(leaves), *itertools.starmap(fill, legs))
    stops, noise = (times - times[0]) / np.ptp(times), np.array(gamma * np.ptp(times))
    return Streams(log_weights, (curves,), None, stops, noise, np.zeros(curves.shape[-1]))


def _linearised_bridges(task: Any, fewest_streams: int) -> Attempt:
    dim = task.initial.dim
    if dim > LONE_AXES:
        raise ValueError(f"Snapshots with a drift may have {LONE_AXES} dimensions at most, but have {dim}")
    task, mixtures, _, doubt = fit_dense_laws(task)
    pieces = int(COMPONENTS * min(CHEAP_AXES / dim, 1) ** 2)
    drift_legs, intervals = [], 0
    for index, (start, end) in enumerate(itertools.pairwise(mixtures)):
        leg = on_device(task.leg(index))
        drift = functools.partial(_evaluate_drift, leg, task.is_coupled())
        drift_leg, leg_intervals = cut_under_drift(
            DriftLeg(drift, start, end, float(task.gamma), float(leg.horizon)), pieces
        )
        drift_legs.append(drift_leg)
        intervals = max(intervals, leg_intervals)
    legs = [pair_under_drift(drift_leg, intervals, max(2 * pieces, 1)) for drift_leg in drift_legs]
    count = max(fewest_streams, *(len(weights) for weights, _ in legs))
    streams = _join_legs(legs, task.calendar(), float(task.gamma), padded_stream_count(count, is_coarse=count > 1))
    return Attempt(*on_device((task, streams)), doubt=doubt)


def linearised_legs(task: Task, hints: Hints) -> Attempt | None:
    """Guess bridges under the drift's linear fit along each, which are exact for a linear drift between Gaussians."""
    if not has_drifting_legs(task):
        return None
    try:
        with np.errstate(all="ignore"):
            return _linearised_bridges(task, fewest_streams=1)
    except np.linalg.LinAlgError:
        raise FloatingPointError("the drift blows up between two snapshots; check it, and the units of times") from None


class LegsState(NamedTuple):
    """The state of each leg's descent, with the totals that the driver reads."""

    legs: tuple[StreamsState, ...]

    @property
    def has_annealed(self) -> bool:
        return all(leg.has_annealed for leg in self.legs)

    @property
    def step(self) -> Any:
        return max(leg.step for leg in self.legs)

    @property
    def loss(self) -> float:
        return sum(float(leg.loss) for leg in self.legs)

    @property
    def streak(self) -> Any:
        return max(leg.streak for leg in self.legs)


def _split_into_legs(attempt: Attempt) -> list[Attempt]:
    """Return an attempt for each leg. The whole attempt's context holds each leg's task and context."""
    flow = on_host(attempt.flow)
    return [
        Attempt(task, flow.leg(index, in_any_axes=False), context=context, steps=attempt.steps)
        for index, (task, context) in enumerate(attempt.context)
    ]


def _merge_legs(attempt: Attempt, legs: Sequence[Attempt]) -> Attempt:
    """Return the whole attempt with these legs. It is the inverse of `_split_into_legs`."""
    parameters = on_host([(leg.flow.log_weights, leg.flow.blocks) for leg in legs])
    log_weights, blocks = on_device(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parameters))
    flow = attempt.flow._replace(log_weights=log_weights, blocks=blocks)
    context = [(leg.task, leg.context) for leg in legs]
    return attempt._replace(flow=flow, context=context, is_settled=all(leg.is_settled for leg in legs))


def _schedules(attempt: Attempt, steps: int | None) -> Sequence[StepSizeSchedule]:
    return STREAMS_DESCENT.schedules(_split_into_legs(attempt)[0], steps or LEG_DESCENT_STEPS)


def _init(attempt: Attempt) -> LegsState:
    return LegsState(tuple(map(STREAMS_DESCENT.init, _split_into_legs(attempt))))


def _advance(
    task: Task,
    context: Sequence[tuple[Task, StreamsContext]],
    state: LegsState,
    key: PRNGKeyArray,
    schedule: StepSizeSchedule,
    count: int,
) -> LegsState:
    states = [
        STREAMS_DESCENT.advance(leg, leg_context, leg_state, key, schedule, count)
        for (leg, leg_context), leg_state in zip(context, state.legs, strict=True)
    ]
    return LegsState(tuple(states))


def _finish(attempt: Attempt, state: LegsState, schedule: StepSizeSchedule) -> Attempt:
    legs = zip(_split_into_legs(attempt), state.legs, strict=True)
    return _merge_legs(attempt, [STREAMS_DESCENT.finish(leg, leg_state, schedule) for leg, leg_state in legs])


LEGS_DESCENT = Descent(_schedules, _init, _advance, _finish)


def optimised_legs(task: Task, hints: Hints) -> Attempt | None:
    """Guess streams for descent on each leg: the linearised bridges, with enough copies to take any shape."""
    if not has_drifting_legs(task) or task.initial.dim > DENSE_AXES:
        return None
    guess = _linearised_bridges(task, fewest_streams=COMPONENTS)
    assert isinstance(guess.task, Snapshots)
    flow = on_host(guess.flow)
    legs = [
        streams_attempt(on_device(guess.task.leg(index)), break_symmetry(flow.leg(index, in_any_axes=False)))
        for index in range(len(guess.task.laws()) - 1)
    ]
    return _merge_legs(guess._replace(descent=LEGS_DESCENT), legs)


def legs_need_descent(task: Task, gap: float, tolerance: float) -> bool:
    """Return whether linearised bridges that left this gap are worth improving by descent."""
    return has_drifting_legs(task) and gap > tolerance
