"""The methods that descend on a coupling flow, by SOAP and in rounds, until a further round no longer helps."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Scalar, as_float64, fixed_key
from nfist_jax.base.compiling import compiled, is_storable, quickly_compiled
from nfist_jax.base.control_flow import fold_in, host_driven, map_rows
from nfist_jax.base.record import Record, static
from nfist_jax.base.tuning import FEW_DRAWS, QUICK_DRAWS
from nfist_jax.descent import step as descent
from nfist_jax.descent.soap import soap
from nfist_jax.descent.step import TrainState
from nfist_jax.direct.initial_flows import affine_stack, full_stack
from nfist_jax.direct.method import Attempt, Descent, Hints
from nfist_jax.direct.probing import looks_quadratic
from nfist_jax.direct.quadratic import as_quadratic
from nfist_jax.direct.unsteered import following, is_drifting
from nfist_jax.flow.base import Flow, TerminalSample
from nfist_jax.flow.stack import CouplingStack
from nfist_jax.measures import Gaussian
from nfist_jax.objective.control_costs import has_one_curvature
from nfist_jax.objective.estimate import ONLY_TURN, Sampling, noiseless, quadrature
from nfist_jax.objective.loss import PENALTY, draws_divergences, energy_unit, loss, needs_penalty
from nfist_jax.problems.task import Task
from nfist_jax.routes.scene import solids_of
from nfist_jax.solution.doubts import Doubt, Kind

FEWEST_STEPS = 40
# The work that a task may take by default, in microseconds of `_work`'s estimate. Counting steps keeps it repeatable.
WORK = 60e6
# Each round's share of the budget, and of the rate. Two short ones end an easy task early; the last checks a long one.
ROUNDS = ((0.08, 1.0), (0.12, 1.0), (0.68, 1.0), (0.12, 0.15))
# A round that gains less than this share of the avoidable cost shows that descent has settled.
SETTLED = {"exact": 1e-5, "random": 5e-3}
# A target that is not reached by construction must be reached to this many nats, as the mean of both divergences.
TARGET_KL = 0.25
# With more axes, a quadratic cost's matrices would take longer to apply than the task's own functions.
MOST_EXPANDED_AXES = 32


class Round(NamedTuple):
    """Its penalty for missing the target grows from `first_penalty`, since a stiff start gets stuck.

    It shows that descent has settled if it gains less than `slack` times `SETTLED`.
    """

    steps: Any
    rate: Any
    first_penalty: Any
    slack: Any


class Appraisal(NamedTuple):
    """On fixed draws, in replicates: the loss, the divergence from the target, and the cost of the bare trip."""

    losses: Any
    divergences: Any
    trips: Any


class Setting(Record):
    """The flow whose weights descend, how its cost is estimated, and a task without functions that costs the same."""

    flow: Flow
    sampling: Sampling = static()
    stand_in: Task | None = None


@quickly_compiled
def _appraised(task: Task, own: Scalar, target: Scalar, end: TerminalSample) -> tuple[Appraisal, Scalar]:
    trip, unit = (
        jnp.sum((end.points.mean(0) - task.initial.moments().mean) ** 2) / (2 * task.horizon),
        energy_unit(task),
    )
    return Appraisal(own + target, target / (2 * PENALTY * unit), trip), unit


@host_driven
def _appraisals(task: Task, flow: Flow, sampling: Sampling) -> tuple[Appraisal, Array]:
    def once(index: Array) -> tuple[Appraisal, Scalar]:
        return _appraised(task._only(), *loss(task, flow, fold_in(fixed_key(), index), sampling, PENALTY))

    return map_rows(once, np.arange(1 if sampling.scheme == "exact" else FEW_DRAWS, dtype=np.int32))


def appraise(task: Task, flow: Flow, sampling: Sampling) -> tuple[Appraisal, float]:
    """With the task's unit of cost."""
    found, units = _appraisals(task, flow, sampling)
    return Appraisal(*map(as_float64, found)), float(units[0])


def _sampling(flow: Flow, time_nodes: int) -> Sampling:
    return Sampling(QUICK_DRAWS, time_nodes if flow.time_knots is None else len(flow.time_knots) - 1)


@quickly_compiled
def _exact_times(flow: Flow, sampling: Sampling) -> Array:
    return quadrature(fixed_key(), sampling, flow.time_knots, ONLY_TURN)[0]


def is_quadratic_along(attempt: Attempt) -> bool:
    """Whether two unlike sets of points with the same mean and covariance give the same cost."""
    task, few = attempt.task, noiseless(attempt.task)
    if task.is_quadratic():
        return True
    many = few._replace(particles=2 * few.particles + 256)
    first, unit = appraise(attempt.setting and attempt.setting.stand_in or task, attempt.flow, few)
    second, _ = appraise(task, attempt.flow, many)
    return math.isclose(first.losses[0], second.losses[0], rel_tol=2e-5, abs_tol=2e-5 * unit)


def _work(task: Task, flow: Flow, sampling: Sampling) -> float:
    """Roughly the microseconds of one step, as fitted to timings on two cores."""
    dim, times = task.initial.dim, sampling.nodes + 1 + 4 * draws_divergences(task, flow)
    if not isinstance(flow, CouplingStack):
        return 1e6
    point, ridges = 0.3 + 0.02 * dim, flow.weights.ridges
    if ridges is not None:
        point += ridges.tilt[..., 0].size * (0.6 + 0.05 * (ridges.tilt.shape[-1] + min(dim, 32)))
    dense = (flow.interpolant.start_scale.ndim == 2) * (60 + dim**2 / 4 + dim**3 / 1000)
    return times * (sampling.particles * point + dense) + 2000


def _rate(task: Task, flow: Flow, sampling: Sampling) -> float:
    """The noisier the gradient, the lower."""
    if not isinstance(flow, CouplingStack):
        return 1e-4
    return 0.03 if sampling.scheme == "exact" else 0.0025 if draws_divergences(task, flow) else 0.006


def _rounds(attempt: Attempt, steps: int | None) -> list[Round]:
    """A given number of steps, or a penalty, needs one long round, which a short one checks."""
    task, flow, sampling = attempt.task, attempt.flow, attempt.setting.sampling
    usual = np.clip(WORK / _work(task, flow, sampling), 600, 4000 if sampling.scheme == "exact" else 10_000)
    total, rate = steps or int(usual), _rate(task, flow, sampling)
    if steps is None and not draws_divergences(task, flow):
        shares = [(int(share * total), pace) for share, pace in ROUNDS]
    else:
        shares = [(total - total // 8, 1.0), (total // 8, ROUNDS[-1][1])]
    slacks = [0.2] * (len(shares) - 1) + [1.0] if steps is None else [4.0, 4.0]
    return [
        Round(count, pace * rate, PENALTY if index else PENALTY / 12, slacks[index])
        for index, (count, pace) in enumerate(shares)
        if count
    ]


def _is_better(new: Appraisal, old: Appraisal) -> bool:
    """The gain must outweigh its own noise, which a rare and costly tear raises."""
    gains = old.losses - new.losses
    added_noise = max(new.losses.std() - old.losses.std(), 0) / len(gains) ** 0.5
    return not np.isfinite(old.losses).all() or bool(gains.mean() > 3 * added_noise)


def _change(new: Appraisal, old: Appraisal, unit: float) -> tuple[float, float]:
    """What a round changed beyond noise and rounding, and that noise, as shares of the avoidable cost."""
    gains, avoidable = old.losses - new.losses, abs(old.losses.mean() - old.trips.mean()) + 0.1 * unit
    noise = 2 * gains.std() / len(gains) ** 0.5
    return (abs(gains.mean()) - noise - 3e-7 * abs(old.losses.mean())) / avoidable, noise / avoidable


@quickly_compiled
def _initial_state(weights: Any) -> TrainState:
    return descent.init(weights, soap(1.0, 1))


@compiled
def _descended(
    task: Task, setting: Setting, state: TrainState, key: PRNGKeyArray, schedule: Round, count: Any
) -> TrainState:
    def step(_: Array, state: TrainState) -> TrainState:
        penalty = PENALTY * (schedule.first_penalty / PENALTY) ** (1 - state.step / schedule.steps)

        def objective(weights: Any, key: PRNGKeyArray) -> Scalar:
            own, target, _ = loss(task, setting.flow._replace(weights=weights), key, setting.sampling, penalty)
            return (own + target) / energy_unit(task)

        return descent.step(state, objective, soap(schedule.rate, schedule.steps), key)

    return jax.lax.fori_loop(0, count, step, state)


def _advance(
    task: Task, setting: Setting, state: TrainState, key: PRNGKeyArray, schedule: Round, count: int
) -> TrainState:
    """Asking the task at each of so many steps would take longer than compiling it with the flow."""
    return _descended(setting.stand_in or task, setting, state, key, schedule, np.int32(count))


def _conclude(attempt: Attempt, state: TrainState, schedule: Round) -> Attempt:
    """On fixed draws, a round's result is no worse than its start."""
    task, sampling, trial = attempt.task, attempt.setting.sampling, attempt.flow._replace(weights=state.params)
    (old, unit), (new, _) = (appraise(task, flow, sampling) for flow in (attempt.flow, trial))
    flow, best = (trial, new) if _is_better(new, old) else (attempt.flow, old)
    if not np.isfinite(best.losses).all():
        raise FloatingPointError("the objective is not finite; check the task's costs and scales")
    if needs_penalty(task, flow) and best.divergences.mean() > TARGET_KL:
        return attempt._replace(
            flow=flow, is_settled=False, doubt=Doubt(Kind.MISSED_TARGET, (best.divergences.mean(),))
        )
    (change, noise), settled = _change(new, old, unit), SETTLED[sampling.scheme]
    # A noisy round can stall by chance, so an early end needs little noise too.
    is_settled = change < schedule.slack * settled and (schedule.slack >= 1 or noise < settled)
    return attempt._replace(flow=flow, doubt=None, is_settled=is_settled and attempt.steps >= FEWEST_STEPS)


ON_FLOW = Descent(_rounds, lambda attempt: _initial_state(attempt.flow.weights), _advance, _conclude)


def _attempt(task: Task, flow: Flow, sampling: Sampling) -> Attempt:
    return Attempt(task, flow, ON_FLOW, Setting(flow, sampling))


def attempt_from(task: Task, flow: Flow, time_nodes: int) -> Attempt:
    """To descend on any flow's own weights. A noiseless estimate is used where it is right."""
    is_gaussian = flow.is_affine and all(isinstance(law, Gaussian) for law in task.laws())
    is_exact = is_gaussian and is_quadratic_along(Attempt(task, flow))
    return _attempt(task, flow, noiseless(task) if is_exact else _sampling(flow, time_nodes))


def affine_flow(task: Task, hints: Hints) -> Attempt | None:
    """Under quadratic costs a Gaussian stays one, and the objective has no noise. A user's costs are tested."""
    is_open = task.is_quadratic() or task._wells_law() is None and task.barriers() is None
    if not is_open or task.is_selfish or task.initial.dim > 1024:
        return None
    task = task._smoothed() if task.target is None else task
    if not all(isinstance(law, Gaussian) for law in task.laws()) or not (task.is_quadratic() or looks_quadratic(task)):
        return None
    flow, stand_in = affine_stack(task, hints.couplings.blank(task)), None
    if not is_storable(task) and task._dynamics().is_standard and task.initial.dim <= MOST_EXPANDED_AXES:
        stand_in = as_quadratic(task, _exact_times(flow, noiseless(task)))
    return Attempt(task, flow, ON_FLOW, Setting(flow, noiseless(task), stand_in))


def is_last_resort(task: Task, gap: float, tolerance: float) -> bool:
    """SOAP's steps know nothing of a control cost that is stiff in places."""
    return task.target is None and gap > tolerance and has_one_curvature(task)


def coupling_flow(task: Task, hints: Hints) -> Attempt | None:
    """It starts from an operator's flow, if that has the same shape and beats a blank one."""
    if task.is_selfish or solids_of(task):
        return None
    task, (blank, time_nodes, offered) = task._smoothed(), hints.couplings
    flow: Flow = full_stack(task, blank(task))
    sampling = _sampling(flow, time_nodes)
    if task.target is None and is_drifting(task):
        flow = following(task, flow, hints.key)
    if offered is not None and _shapes(offered) == _shapes(flow):
        both = flow, flow._replace(weights=offered.weights)
        flow = min(both, key=lambda one: np.nan_to_num(appraise(task, one, sampling)[0].losses.mean(), nan=np.inf))
    return _attempt(task, flow, sampling)


def _shapes(flow: Flow) -> object:
    return jax.tree.structure(flow), [leaf.shape for leaf in jax.tree.leaves(flow)]
