"""`Snapshots` with a drift. Each leg is an ordinary task, and their streams are put end to end."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import as_float64, on_device, on_host
from nfist_jax.base.tuning import CHEAP_AXES, COMPONENTS, DENSE_AXES, LARGE_CROWD, LONE_AXES
from nfist_jax.direct.bridging import dense_ends
from nfist_jax.direct.method import Attempt, Descent, Hints
from nfist_jax.direct.preconditioned import Schedule, State
from nfist_jax.direct.streaming import ON_STREAMS, attempt_on, leaning
from nfist_jax.objective.task_side import Agents, controls_of
from nfist_jax.pairing.drifting import Crossing, in_pieces_under, paired_under
from nfist_jax.pairing.layout import stream_count
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Population, Task
from nfist_jax.streams.flow import Streams

# Descent has at least this many streams in each leg, and takes at most this many steps unless it is asked for more.
MOST_STEPS = 192


def has_drifting_legs(task: Task) -> bool:
    return isinstance(task, Snapshots) and task._has_drift()


def _population(weights: np.ndarray, points: Any) -> Population:
    """At each time. A first guess can bear one rough log-density for all."""
    owners = np.searchsorted(np.cumsum(weights), (np.arange(LARGE_CROWD) + 0.5) / LARGE_CROWD * weights.sum())
    crowd = points[:, owners, np.arange(LARGE_CROWD) % points.shape[2]]
    levels = -np.log(2 * np.pi * np.e * crowd.var(axis=1)).sum(axis=1, keepdims=True) / 2
    return Population(crowd, levels + np.zeros(LARGE_CROWD), weights @ points.mean(axis=2) / weights.sum())


def _drifts(leg: Task, is_coupled: bool, weights: np.ndarray, times: Any, points: Any) -> np.ndarray:
    """The points are repeated up to one of a few counts, which share kernels."""
    flat = points.reshape(len(times), -1, points.shape[-1])
    count, crowd = flat.shape[1], _population(weights, points) if is_coupled else None
    rows = flat[:, np.arange(512 * 4 ** int(np.ceil(np.log2(max(count / 512, 1)) / 2))) % count]
    agents = Agents(rows, 0 * rows[..., 0] + (0 if crowd is None else crowd.log_density[:, :1]), 0 * rows)
    found = -as_float64(controls_of(leg, *on_device((times, agents, crowd))))[:, :count]
    if not np.isfinite(found).all():
        raise FloatingPointError("drift returned NaN or infinity on the way between two snapshots; make it finite")
    return found.reshape(points.shape)


def _joined(legs: Sequence[tuple[np.ndarray, Any]], times: np.ndarray, gamma: float, size: int) -> Streams:
    """Copies of the heaviest streams fill each leg up to the size, and share their weights."""

    def filled(weights: np.ndarray, curves: Any) -> tuple[np.ndarray, Any]:
        index = np.argsort(-weights)[np.arange(size) % len(weights)]
        nodes = curves.nodes[:, index]
        return np.log(weights / np.bincount(index))[index], curves._replace(nodes=nodes, stiffness=0 * nodes[..., 1:])

    log_weights, curves = jax.tree.map(lambda *leaves: np.stack(leaves), *itertools.starmap(filled, legs))
    stops, noise = (times - times[0]) / np.ptp(times), np.array(gamma * np.ptp(times))
    return Streams(log_weights, (curves,), None, stops, noise, np.zeros(curves.shape[-1]))


def _guess(task: Any, fewest: int) -> Attempt:
    if (dim := task.initial.dim) > LONE_AXES:
        raise ValueError(f"Snapshots with a drift may have {LONE_AXES} dimensions at most, but have {dim}")
    task, sides, _, doubt = dense_ends(task)
    pieces, crossings = int(COMPONENTS * min(CHEAP_AXES / dim, 1) ** 2), []
    for index, ends in enumerate(itertools.pairwise(sides)):
        leg = on_device(task.leg(index))
        crossing = Crossing(
            functools.partial(_drifts, leg, task.is_coupled()), *ends, float(task.gamma), float(leg.horizon)
        )
        crossings.append(in_pieces_under(crossing, pieces))
    intervals = max(count for _, count in crossings)
    legs = [paired_under(crossing, intervals, max(2 * pieces, 1)) for crossing, _ in crossings]
    size = max(fewest, *(len(weights) for weights, _ in legs))
    streams = _joined(legs, task.calendar(), float(task.gamma), stream_count(size, is_coarse=size > 1))
    return Attempt(*on_device((task, streams)), doubt=doubt)


def linearised(task: Task, hints: Hints) -> Attempt | None:
    """Bridges under the drift's linear fit along each, which are exact for a linear drift between Gaussians."""
    if not has_drifting_legs(task):
        return None
    try:
        with np.errstate(all="ignore"):
            return _guess(task, 1)
    except np.linalg.LinAlgError:
        raise FloatingPointError("the drift blows up between two snapshots; check it, and the units of times") from None


class States(NamedTuple):
    """That of each leg's descent."""

    legs: tuple[State, ...]

    @property
    def has_annealed(self) -> bool:
        return all(leg.has_annealed for leg in self.legs)

    @property
    def step(self) -> Any:
        return max(leg.step for leg in self.legs)

    @property
    def loss(self) -> Any:
        return sum(float(leg.loss) for leg in self.legs)

    @property
    def streak(self) -> Any:
        return max(leg.streak for leg in self.legs)


def _advance(
    task: Task, legs: Sequence[Attempt], states: States, key: PRNGKeyArray, schedule: Schedule, count: int
) -> States:
    def advanced(leg: Attempt, state: State) -> State:
        return ON_STREAMS.advance(*leg, state, key, schedule, count)

    return States(tuple(map(advanced, legs, states.legs)))


def _legs_of(attempt: Attempt) -> list[Attempt]:
    flow = on_host(attempt.flow)
    pairs = zip(attempt.setting, (flow.leg(index, in_any_axes=False) for index in itertools.count()), strict=False)
    return [Attempt(task, streams, setting=setting, steps=attempt.steps) for (task, setting), streams in pairs]


def _rounds(attempt: Attempt, steps: int | None) -> Sequence[Schedule]:
    return ON_STREAMS.rounds(_legs_of(attempt)[0], steps or MOST_STEPS)


def _start(attempt: Attempt) -> States:
    return States(tuple(map(ON_STREAMS.start, _legs_of(attempt))))


def _with_legs(attempt: Attempt, legs: Sequence[Attempt]) -> Attempt:
    parts = on_host([(leg.flow.log_weights, leg.flow.blocks) for leg in legs])
    log_weights, blocks = on_device(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))
    flow = attempt.flow._replace(log_weights=log_weights, blocks=blocks)
    setting = [(leg.task, leg.setting) for leg in legs]
    return attempt._replace(flow=flow, setting=setting, is_settled=all(leg.is_settled for leg in legs))


def _conclude(attempt: Attempt, states: States, schedule: Schedule) -> Attempt:
    pairs = zip(_legs_of(attempt), states.legs, strict=True)
    return _with_legs(attempt, [ON_STREAMS.conclude(leg, state, schedule) for leg, state in pairs])


BY_LEGS = Descent(_rounds, _start, _advance, _conclude)


def descending(task: Task, hints: Hints) -> Attempt | None:
    """For descent on each leg, where the linearised bridges are rough."""
    if not has_drifting_legs(task) or task.initial.dim > DENSE_AXES:
        return None
    guess: Any = _guess(task, COMPONENTS)
    flow, legs = on_host(guess.flow), range(len(guess.task.laws()) - 1)
    tasks = [on_device(guess.task.leg(index)) for index in legs]
    found = [attempt_on(tasks[index], leaning(flow.leg(index, in_any_axes=False))) for index in legs]
    return _with_legs(guess._replace(descent=BY_LEGS), found)


def is_rough(task: Task, gap: float, tolerance: float) -> bool:
    return has_drifting_legs(task) and gap > tolerance
