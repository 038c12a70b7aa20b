"""A task with a free end that is a sum over its axes, solved one axis at a time by streams."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, floats, on_device, on_host
from nfist_jax.base.compiling import compiled
from nfist_jax.base.timeline import knots_for
from nfist_jax.direct import bending
from nfist_jax.direct.destinations import destinations
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.probing import looks_separable
from nfist_jax.direct.streaming import OnStreams, concrete_ties
from nfist_jax.direct.unsteered import has_drift
from nfist_jax.measures.clusters import Law, law_of
from nfist_jax.measures.gaussian import unchecked
from nfist_jax.objective.idle import idle
from nfist_jax.problems.task import Costs, Outlook, Task
from nfist_jax.prompts.table import reading_of
from nfist_jax.streams.curves import Curves, node_times
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.product import Product

STREAMS, INTERVALS = 24, 32
# The thickest layer that the splines resolve at each end. Under a stiff drift, the control acts only at the last.
LAYER = 0.01
# The share of the horizon in which a stream is first made to cross into another basin of a drift.
CROSSING = 0.4
# Each axis has a descent of its own, so more than this would take too long.
MOST_AXES = 32


class Axis(Task):
    """One axis of the `whole` task, with every other coordinate at rest at its initial mean."""

    gamma: Scalar
    whole: Task
    index: Int[Array, ""]

    def _lifted(self, x: Array, others: Array | float) -> Array:
        return jnp.where(jnp.arange(self.whole.initial.dim) == self.index, x, others)

    def _everyone(self, population: Outlook) -> Outlook:
        rest = self.whole.initial.centre()
        points, mean, agents = (
            self._lifted(each, rest) for each in (population.points, population.mean, population.agents)
        )
        return Outlook(points, population.log_density, mean, agents, population.log_density_here)

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        drift = self.whole.own_drift(self._lifted(x, self.whole.initial.centre()), self._everyone(population), t)
        return jnp.sum(self._lifted(drift, 0.0), axis=1, keepdims=True)

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        return self.whole.running_costs(self._everyone(population), self._lifted(control, 0.0), t)

    def terminal_costs(self, population: Outlook) -> Costs:
        return self.whole.terminal_costs(self._everyone(population))

    def is_coupled(self, part: str | None = None) -> bool:
        return self.whole.is_coupled(part)


def axis_of(task: Any, index: Any) -> Axis:
    """It takes NumPy's arrays or JAX's."""
    mean, std = task.initial.mean, task.initial.std + 0 * task.initial.mean
    return Axis(unchecked(mean[index][None], std=std[index]), task.horizon, task.gamma, task, index)  # type: ignore[call-arg]


_idle = compiled(idle)


def _shifts(wells: Law, ends: np.ndarray) -> np.ndarray:
    """What shares out the streams' sorted `ends` among the wells."""
    order = np.argsort(wells.means[:, 0])
    bounds = np.cumsum(wells.weights[order] / wells.weights.sum() + 1 / len(order)) / 2
    chosen = order[np.searchsorted(bounds, (np.arange(len(ends)) + 0.5) / len(ends))]
    return wells.means[chosen, 0] - np.bincount(chosen, ends)[chosen] / np.bincount(chosen)[chosen]


def _detours(axis: Axis, ends: np.ndarray, phases: np.ndarray, *, is_drifting: bool) -> np.ndarray:
    """Moves, for each stream and time, into the wells of the terminal cost, however far those lie.

    Under a drift only every other stream goes, each at its own time, and only where none would end unsteered.
    """
    wells = destinations(axis, law_of(axis.initial))
    if not is_drifting:
        return np.outer(_shifts(wells, ends), phases)
    moves, is_beyond = np.zeros((STREAMS, len(phases))), np.clip(wells.means[:, 0], *ends[[0, -1]]) != wells.means[:, 0]
    if is_beyond.any():
        leaving = np.random.default_rng(0).permutation(np.linspace(0, 1 - CROSSING, STREAMS // 2))[:, None]
        shifts = _shifts(Law(*(each[is_beyond] for each in wells)), ends[::2])
        moves[::2] = shifts[:, None] * np.clip((phases - leaving) / CROSSING, 0, 1)
    return moves


def _line(axis: Axis, key: PRNGKeyArray, knots: np.ndarray, *, is_drifting: bool) -> Streams:
    """Each stream follows one slice of the population as it moves unsteered, so each basin of a drift has some."""
    (_, (first,), (early,)), noise = law_of(axis.initial), float(axis.gamma) * float(axis.horizon)
    phases, paths = (floats(each) for each in _idle(axis, key)[:2])
    still = first + np.sqrt(early) * np.random.default_rng(0).normal(size=paths.shape[:2])
    paths = paths[..., 0] if np.isfinite(paths).all() else still
    slices = np.array_split(np.sort(paths, axis=1), STREAMS, axis=1)
    centre, spread = paths.mean(axis=1), paths.var(axis=1)
    # The streams start as one, and part as the law spreads.
    parted = np.clip(np.maximum(1 - early / spread, phases / 2), 0, 0.99)
    means = np.array([np.r_[first, centre + np.sqrt(parted) * (each.mean(axis=1) - centre)] for each in slices])
    means += _detours(axis, means[:, -1], np.r_[0, phases], is_drifting=is_drifting)
    stds = [np.sqrt(np.r_[early, (1 - parted) * spread + parted * each.var(axis=1)]) for each in slices]
    frames = [[np.interp(node_times(knots), np.r_[0, phases], row) for row in rows] for rows in (means, stds)]
    nodes = np.transpose(frames)[None, :, :, None, None]
    parts: Any = np.array([0.0, 1.0]), np.array(noise), np.zeros(1), None
    curves = Curves._make([nodes, knots[None], 0 * nodes[..., 1:]])
    return Streams(np.full((1, STREAMS), -np.log(STREAMS)), (curves,), None, *parts)  # type: ignore[arg-type]


class Lines(NamedTuple):
    """The state of a descent on each axis."""

    each: bending.State
    step: Array
    loss: Scalar
    streak: Array


class ByAxes(OnStreams):
    """For a free end whose costs are a sum over the axes. Wells that tie the axes together are not."""

    # Under a stiff drift, noise ends the first descent early, some percent above the optimum.
    aim = 0.2

    def suits(self, task: Task) -> bool:
        is_plain = task.target is None and reading_of(task).destination() is None and not task.is_selfish
        return is_plain and task.initial.dim <= MOST_AXES

    def guess(self, task: Task, hints: Hints) -> Attempt | None:
        task = reading_of(task).smoothed()
        if not looks_separable(task):
            return None
        law = law_of(task.initial)
        doubling = law.variances.min() / (2 * float(task.gamma) * float(task.horizon) + 1e-30)
        knots = knots_for(INTERVALS, min(doubling, LAYER), LAYER)
        axes = [axis_of(on_host(task), np.int32(index)) for index in range(task.initial.dim)]
        lines = [_line(axis, hints.key, knots, is_drifting=bool(has_drift(task))) for axis in axes]
        setting = bending.Setting(concrete_ties(task, lines[0]), None)
        return Attempt(
            task, on_device(Product(jax.tree.map(lambda *each: np.stack(each), *lines))), self, on_device(setting)
        )

    def start(self, attempt: Attempt) -> Lines:
        return _start(attempt.flow)

    @staticmethod
    def step(task: Task, setting: bending.Setting, state: Lines, key: PRNGKeyArray, plan: bending.Plan) -> Lines:  # type: ignore[override]
        def one(line: tuple[Array, bending.State]) -> bending.State:
            return bending.step(axis_of(task, line[0]), setting, line[1], key, plan)

        each = jax.lax.map(one, (jnp.arange(task.initial.dim), state.each))
        return Lines(each, state.step + 1, each.loss.sum(), each.streak.max())

    def has_settled(self, state: Lines) -> bool:
        return super().has_settled(state.each)

    def conclude(self, attempt: Attempt, state: Lines, plan: bending.Plan) -> Attempt:
        is_settled = bending.is_steady(on_host(state.each.progress)) if plan.is_counted else self.has_settled(state)
        return attempt._replace(flow=Product(state.each.streams), is_settled=is_settled)


def start(flow: Any) -> Lines:
    each = jax.vmap(bending.start)(flow.weights)
    return Lines(each, each.step[0], each.loss[0], each.streak[0])


_start = compiled(start, use="brief")
