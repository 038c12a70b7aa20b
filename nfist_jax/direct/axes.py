"""A task with a free end that is a sum over its axes, solved one axis at a time by streams."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_float64, on_device
from nfist_jax.base.control_flow import map_rows, numpy_if_eager
from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import COMPONENTS, THIN_LAYER, TIME_NODES
from nfist_jax.direct.method import Attempt, Descent, Hints
from nfist_jax.direct.preconditioned import Schedule, Setting, State
from nfist_jax.direct.probing import looks_separable
from nfist_jax.direct.scenes import places_of
from nfist_jax.direct.streaming import FINER_STREAMS, ON_STREAMS, concrete_ties, has_settled
from nfist_jax.direct.unsteered import is_drifting
from nfist_jax.measures.gaussian import unchecked_gaussian
from nfist_jax.measures.host import host_mixture
from nfist_jax.objective.control_costs import has_one_curvature
from nfist_jax.objective.idle import PHASES, idle_paths
from nfist_jax.objective.task_side import control_curvature
from nfist_jax.pairing.cutting import can_be_cut, in_finer_pieces
from nfist_jax.problems.task import Costs, Outlook, Task
from nfist_jax.routes.itineraries import find_routes
from nfist_jax.routes.scene import scene_of
from nfist_jax.routes.survey import survey_of
from nfist_jax.streams.curves import Curves, node_times
from nfist_jax.streams.ends import Ties
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.product import Product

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
        rest = self.whole.initial.reference_point()
        points, mean, agents = (
            self._lifted(some, rest) for some in (population.points, population.mean, population.agents)
        )
        return Outlook(points, population.log_density, mean, agents, population.log_density_here)

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        drift = self.whole.own_drift(
            self._lifted(x, self.whole.initial.reference_point()), self._everyone(population), t
        )
        return jnp.sum(self._lifted(drift, 0.0), axis=1, keepdims=True)

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        return self.whole.running_costs(self._everyone(population), self._lifted(control, 0.0), t)

    def terminal_costs(self, population: Outlook) -> Costs:
        return self.whole.terminal_costs(self._everyone(population))

    def is_coupled(self, part: str | None = None) -> bool:
        return self.whole.is_coupled(part)

    def _has_drift(self) -> bool:
        return self.whole._has_drift()

    def _only(self, *names: Any) -> Self:
        return self._replace(whole=self.whole._only(*names))


def axis_of(task: Any, index: Any) -> Axis:
    initial = numpy_if_eager(task.initial)
    mean, std = initial.mean, initial.std + 0 * initial.mean
    return Axis(unchecked_gaussian(mean[index][None], std=std[index]), task.horizon, task.gamma, task, index)  # type: ignore[call-arg]


def _detours(axis: Axis, means: np.ndarray, stds: np.ndarray, phases: np.ndarray, *, drifts: bool) -> np.ndarray:
    """Moves that share out the streams, in their order, among the routes that the search finds.

    Under a drift only every other stream goes, and only on routes that no agent would take unsteered.
    """
    places = places_of(survey := survey_of(axis), [host_mixture(axis.initial)])
    going = np.arange(0, COMPONENTS, 1 + drifts)
    routes, copies, _ = find_routes(scene_of(survey, places, np.eye(1), np.zeros(1)), len(going))
    tracks = np.array([route.path.at(phases)[:, 0] for route in routes])
    is_beyond = np.any(np.clip(tracks, (means - stds).min(axis=0), (means + stds).max(axis=0)) != tracks, axis=1)
    taken, moves = np.argsort(tracks.mean(axis=1)), np.zeros_like(means)
    for route, rows in zip(taken, np.split(going, np.cumsum(copies[taken])[:-1]), strict=True):
        moves[rows] = (is_beyond[route] or not drifts) * (tracks[route] - means[rows].mean(axis=0))
    return moves


def _line(axis: Axis, key: PRNGKeyArray, knots: np.ndarray, *, drifts: bool) -> Streams:
    """Each stream follows one slice of the population as it moves unsteered, so each basin of a drift has some."""
    law = host_mixture(axis.initial)
    (first,), (early,), noise = law.means, law.variances, float(axis.gamma) * float(axis.horizon)
    phases, paths = PHASES[1:], as_float64(idle_paths(axis, key))
    still = first + np.sqrt(early) * np.random.default_rng(0).normal(size=paths.shape[:2])
    paths = paths[..., 0] if np.isfinite(paths).all() else still
    slices = np.array_split(np.sort(paths, axis=1), COMPONENTS, axis=1)
    centre, spread = paths.mean(axis=1), paths.var(axis=1)
    # The streams start as one, and part as the law spreads.
    parted = np.clip(np.maximum(1 - early / spread, phases / 2), 0, 0.99)
    means = np.array([np.r_[first, centre + np.sqrt(parted) * (some.mean(axis=1) - centre)] for some in slices])
    stds = np.sqrt([np.r_[early, (1 - parted) * spread + parted * some.var(axis=1)] for some in slices])
    means += _detours(axis, means, stds, np.r_[0, phases], drifts=drifts)
    frames = [[np.interp(node_times(knots), np.r_[0, phases], row) for row in rows] for rows in (means, stds)]
    nodes = np.transpose(frames)[None, :, :, None, None]
    curves = Curves._make([nodes, knots[None], 0 * nodes[..., 1:]])
    log_weights = np.full((1, COMPONENTS), -np.log(COMPONENTS))
    return Streams(log_weights, (curves,), None, np.array([0.0, 1.0]), np.array(noise), np.zeros(1))


def _start(attempt: Attempt) -> State:
    return map_rows(lambda line: ON_STREAMS.start(attempt._replace(flow=line)), attempt.flow.weights)


def _advance(task: Task, setting: Setting, state: State, key: PRNGKeyArray, schedule: Schedule, count: int) -> State:
    def along(row: tuple[Array, Scalar, Ties, State]) -> State:
        axis, own = on_device((axis_of(task, row[0]), setting._replace(curvature=row[1], ties=row[2])))
        return ON_STREAMS.advance(axis, own, row[3], key, schedule, count)

    return map_rows(along, (np.arange(task.initial.dim, dtype=np.int32), setting.curvature, setting.ties, state))


def _conclude(attempt: Attempt, state: State, schedule: Schedule) -> Attempt:
    return attempt._replace(flow=on_device(Product(state.streams)), is_settled=has_settled(state, schedule))


def _of_lines(task: Task, lines: Sequence[Streams]) -> Attempt:
    """Their ties are filled up to one size."""
    ties = [concrete_ties(task, line) for line in lines]
    most = max(len(each.shares) for each in ties)
    ties = [
        Ties._make(np.concatenate([leaf, np.zeros((most - len(leaf), *leaf.shape[1:]))]) for leaf in each)
        for each in ties
    ]
    weights, stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *zip(lines, ties, strict=True))
    return attempt_by_axes(task, Product(weights), stacked)


def _finer(attempt: Attempt, is_rough: bool) -> Attempt | None:
    if not is_rough:
        return None
    lines = [
        jax.tree.map(lambda leaf, i=i: as_float64(leaf)[i], attempt.flow.weights)
        for i in range(attempt.task.initial.dim)
    ]
    if not any(can_be_cut(line, FINER_STREAMS, has_free_end=True) for line in lines):
        return None
    finer = _of_lines(attempt.task, [in_finer_pieces(line, FINER_STREAMS, has_free_end=True) for line in lines])
    return attempt._replace(flow=finer.flow, setting=finer.setting)


# Under a stiff drift, noise ends the first descent early, some percent above the optimum.
ON_AXES = Descent(ON_STREAMS.rounds, _start, _advance, _conclude, _finer, aim=0.2)


def attempt_by_axes(task: Task, flow: Product, ties: Ties, *, is_warm: bool = False) -> Attempt:
    running, indices = task._only("drift", "running"), np.arange(task.initial.dim, dtype=np.int32)
    curvatures = map_rows(lambda index: control_curvature(axis_of(running, index)), indices)
    return Attempt(
        task, on_device(flow), ON_AXES, Setting(on_device(ties), None, curvatures, has_one_curvature(task), is_warm)
    )


def by_axes(task: Task, hints: Hints) -> Attempt | None:
    """For a free end whose costs are a sum over the axes. Wells that tie the axes together are not."""
    if task.target or task._wells_law() or task.is_selfish or task.barriers() or task.initial.dim > MOST_AXES:
        return None
    task = task._smoothed()
    if not looks_separable(task):
        return None
    doubling = host_mixture(task.initial).variances.min() / (2 * float(task.gamma) * float(task.horizon) + 1e-30)
    knots, drifts = graded_knots(TIME_NODES, min(doubling, THIN_LAYER), THIN_LAYER), is_drifting(task)
    lines = [
        _line(axis_of(task, np.int32(index)), hints.key, knots, drifts=drifts) for index in range(task.initial.dim)
    ]
    return _of_lines(task, lines)
