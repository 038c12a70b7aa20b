"""The `Descent` on a coupling flow, and its two methods. It runs SOAP in rounds, until a round no longer helps."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Scalar, fixed_key
from nfist_jax.base.compiling import compiled, is_storable, quickly_compiled
from nfist_jax.base.record import Record, static
from nfist_jax.base.tuning import QUICK_DRAWS
from nfist_jax.descent import step as descent
from nfist_jax.descent.soap import soap
from nfist_jax.descent.step import TrainState
from nfist_jax.direct.initial_flows import affine_stack, fit_to_uncontrolled, full_stack
from nfist_jax.direct.loss_replicates import evaluate_loss, is_quadratic_along
from nfist_jax.direct.method import Attempt, Descent, Hints
from nfist_jax.direct.probing import has_gaussian_laws, looks_quadratic
from nfist_jax.direct.quadratic import as_quadratic
from nfist_jax.direct.uncontrolled import has_nonzero_drift
from nfist_jax.flow.base import Flow
from nfist_jax.flow.stack import CouplingStack
from nfist_jax.objective.control_costs import has_one_curvature
from nfist_jax.objective.estimate import SINGLE_SHIFT, SamplingRule, noiseless_sampling, time_quadrature
from nfist_jax.objective.loss import TARGET_PENALTY, energy_unit, flow_loss, needs_penalty, samples_both_laws
from nfist_jax.problems.task import Task
from nfist_jax.routes.scene import solids_of
from nfist_jax.solution.doubts import Doubt, Kind

# A descent of fewer steps never counts as settled, since it changes little wherever it starts.
FEWEST_SETTLED_STEPS = 40
# The work that a task may take by default, by the estimate of `_step_microseconds`: a minute, which a user will wait.
# It is turned into a count of steps, so the answer does not depend on the machine's speed.
FLOW_WORK_MICROSECONDS = 60e6
# Each round's fraction of the steps, and of the learning rate. Two short rounds end an easy task early, and the last
# checks the long one at a rate that adds little noise.
FLOW_ROUNDS = ((0.08, 1.0), (0.12, 1.0), (0.68, 1.0), (0.12, 0.15))
# For each scheme of sampling: a round that changes the avoidable cost by less than this fraction shows that descent has
# settled. Each is about the least that the scheme can resolve, through rounding or through noise.
SETTLED_ROUND_GAIN = {"exact": 1e-5, "random": 5e-3}
# A target that is not reached by construction must be reached to this many nats, as the mean of both divergences. A
# penalty never takes them to zero, and a mode that is missed adds far more.
MOST_TARGET_NATS = 0.25
# With more axes, a quadratic cost's matrices would take longer to apply than the task's own functions.
MOST_EXPANDED_AXES = 32


class RoundSchedule(NamedTuple):
    """The schedule of one round of SOAP.

    Attributes:
        steps: The round's steps.
        learning_rate: SOAP's peak learning rate.
        initial_penalty: The penalty for missing the target grows from this, since a stiff start gets stuck.
        gain_factor: The round shows that descent has settled if it gains less than this times `SETTLED_ROUND_GAIN`.
    """

    steps: Any
    learning_rate: Any
    initial_penalty: Any
    gain_factor: Any


class FlowContext(Record):
    """The flow whose weights descend, how its cost is sampled, and any quadratic expansion that replaces the task."""

    flow: Flow
    sampling: SamplingRule = static()
    expansion: Task | None = None


def _step_microseconds(task: Task, flow: Flow, sampling: SamplingRule) -> float:
    """Return roughly how long one step takes, by a formula that was fitted to timings on two cores."""
    if not isinstance(flow, CouplingStack):
        return 1e6
    dim, ridges = task.initial.dim, flow.weights.ridges
    times = sampling.nodes + (5 if samples_both_laws(task, flow) else 1)
    per_point = 0.3 + 0.02 * dim
    if ridges is not None:
        per_point += ridges.tilt[..., 0].size * (0.6 + 0.05 * (ridges.tilt.shape[-1] + min(dim, 32)))
    is_dense = flow.interpolant.start_scale.ndim == 2
    per_time = 60 + dim**2 / 4 + dim**3 / 1000 if is_dense else 0.0
    return times * (sampling.particles * per_point + per_time) + 2000


def _learning_rate(task: Task, flow: Flow, sampling: SamplingRule) -> float:
    """Return the learning rate, which is lower where the gradient is noisier."""
    if not isinstance(flow, CouplingStack):
        return 1e-4
    if sampling.scheme == "exact":
        return 0.03
    return 0.0025 if samples_both_laws(task, flow) else 0.006


def _schedules(attempt: Attempt, steps: int | None) -> list[RoundSchedule]:
    """Return the rounds. A given number of steps, or a penalty, needs one long round, which a short one checks."""
    context: FlowContext = attempt.context
    task, flow, sampling = attempt.task, attempt.flow, context.sampling
    affordable = FLOW_WORK_MICROSECONDS / _step_microseconds(task, flow, sampling)
    total = steps or int(np.clip(affordable, 600, 4000 if sampling.scheme == "exact" else 10_000))
    learning_rate = _learning_rate(task, flow, sampling)
    if steps is None and not samples_both_laws(task, flow):
        rounds = [(int(fraction * total), rate_factor) for fraction, rate_factor in FLOW_ROUNDS]
    else:
        rounds = [(total - total // 8, 1.0), (total // 8, FLOW_ROUNDS[-1][1])]
    # An early end needs a stricter test than the last round does. The caller's own steps get a lenient one.
    gain_factors = [0.2] * (len(rounds) - 1) + [1.0] if steps is None else [4.0, 4.0]
    return [
        RoundSchedule(
            count, rate_factor * learning_rate, TARGET_PENALTY if index else TARGET_PENALTY / 12, gain_factors[index]
        )
        for index, (count, rate_factor) in enumerate(rounds)
        if count
    ]


@quickly_compiled
def _initial_state(weights: Any) -> TrainState:
    return descent.init(weights, soap(1.0, 1))


def _init(attempt: Attempt) -> TrainState:
    return _initial_state(attempt.flow.weights)


@compiled
def _take_steps(
    task: Task, context: FlowContext, state: TrainState, key: PRNGKeyArray, schedule: RoundSchedule, count: Any
) -> TrainState:
    def step(_: Array, state: TrainState) -> TrainState:
        penalty = TARGET_PENALTY * (schedule.initial_penalty / TARGET_PENALTY) ** (1 - state.step / schedule.steps)

        def objective(weights: Any, key: PRNGKeyArray) -> Scalar:
            flow = context.flow._replace(weights=weights)
            task_cost, target_cost, _ = flow_loss(task, flow, key, context.sampling, penalty)
            return (task_cost + target_cost) / energy_unit(task)

        return descent.step(state, objective, soap(schedule.learning_rate, schedule.steps), key)

    return jax.lax.fori_loop(0, count, step, state)


def _advance(
    task: Task, context: FlowContext, state: TrainState, key: PRNGKeyArray, schedule: RoundSchedule, count: int
) -> TrainState:
    """Take the steps in one kernel. Calling the task at each of so many would take longer than compiling it in."""
    return _take_steps(context.expansion or task, context, state, key, schedule, np.int32(count))


def _finish(attempt: Attempt, state: TrainState, schedule: RoundSchedule) -> Attempt:
    """Keep the round's result only if it is better than its start on fixed draws, and decide whether it has settled."""
    context: FlowContext = attempt.context
    task, sampling = attempt.task, context.sampling
    new_flow = attempt.flow._replace(weights=state.params)
    old, unit = evaluate_loss(task, attempt.flow, sampling)
    new, _ = evaluate_loss(task, new_flow, sampling)
    flow, best = (new_flow, new) if new.is_better_than(old) else (attempt.flow, old)
    if not np.isfinite(best.losses).all():
        raise FloatingPointError("the objective is not finite; check the task's costs and scales")
    if needs_penalty(task, flow) and best.divergences.mean() > MOST_TARGET_NATS:
        doubt = Doubt(Kind.MISSED_TARGET, (best.divergences.mean(),))
        return attempt._replace(flow=flow, is_settled=False, doubt=doubt)

    change, noise = new.change_from(old, unit)
    threshold = SETTLED_ROUND_GAIN[sampling.scheme]
    # A noisy round can stall by chance, so an early end needs little noise too.
    is_conclusive = schedule.gain_factor >= 1 or noise < threshold
    is_settled = change < schedule.gain_factor * threshold and is_conclusive and attempt.steps >= FEWEST_SETTLED_STEPS
    return attempt._replace(flow=flow, doubt=None, is_settled=is_settled)


FLOW_DESCENT = Descent(_schedules, _init, _advance, _finish)


def _random_sampling(flow: Flow, time_nodes: int) -> SamplingRule:
    return SamplingRule(QUICK_DRAWS, time_nodes if flow.time_knots is None else len(flow.time_knots) - 1)


def flow_attempt(task: Task, flow: Flow, time_nodes: int) -> Attempt:
    """Return an attempt that descends on this flow's weights, with a noiseless objective where that is exact."""
    is_exact = flow.is_affine and has_gaussian_laws(task) and is_quadratic_along(task, flow)
    sampling = noiseless_sampling(task) if is_exact else _random_sampling(flow, time_nodes)
    return Attempt(task, flow, FLOW_DESCENT, FlowContext(flow, sampling))


@quickly_compiled
def _quadrature_phases(flow: Flow, sampling: SamplingRule) -> Array:
    return time_quadrature(fixed_key(), sampling, flow.time_knots, SINGLE_SHIFT)[0]


def affine_flow(task: Task, hints: Hints) -> Attempt | None:
    """Guess an affine flow for Gaussian ends and quadratic costs, under which a Gaussian stays one.

    A user's costs are probed to see whether they are quadratic, and `is_still_quadratic` tests them again afterwards.
    """
    may_be_quadratic = task.is_quadratic() or (task._wells_law() is None and task.barriers() is None)
    if not may_be_quadratic or task.is_selfish or task.initial.dim > 1024:
        return None
    if task.target is None:
        task = task._smoothed()
    if not has_gaussian_laws(task) or not (task.is_quadratic() or looks_quadratic(task)):
        return None
    flow, sampling = affine_stack(task, hints.couplings.untrained_flow(task)), noiseless_sampling(task)
    expansion = None
    if not is_storable(task) and task._dynamics().is_standard and task.initial.dim <= MOST_EXPANDED_AXES:
        expansion = as_quadratic(task, _quadrature_phases(flow, sampling))
    return Attempt(task, flow, FLOW_DESCENT, FlowContext(flow, sampling, expansion))


def is_still_quadratic(attempt: Attempt) -> bool:
    """Return whether the costs are quadratic along the answer that descent found from `affine_flow`."""
    context: FlowContext = attempt.context
    return is_quadratic_along(attempt.task, attempt.flow, context.expansion)


def _structure_and_shapes(flow: Flow) -> object:
    return jax.tree.structure(flow), [leaf.shape for leaf in jax.tree.leaves(flow)]


def coupling_flow(task: Task, hints: Hints) -> Attempt | None:
    """Guess a full coupling flow. It takes an operator's weights, if those have the same shape and a lower loss."""
    if task.is_selfish or solids_of(task):
        return None
    task, operator_flow = task._smoothed(), hints.couplings.operator_flow
    flow: Flow = full_stack(task, hints.couplings.untrained_flow(task))
    sampling = _random_sampling(flow, hints.couplings.time_nodes)
    if task.target is None and has_nonzero_drift(task):
        flow = fit_to_uncontrolled(task, flow, hints.key)

    def mean_loss(candidate: Flow) -> float:
        return np.nan_to_num(evaluate_loss(task, candidate, sampling)[0].losses.mean(), nan=np.inf)

    if operator_flow is not None and _structure_and_shapes(operator_flow) == _structure_and_shapes(flow):
        flow = min(flow, flow._replace(weights=operator_flow.weights), key=mean_loss)
    return Attempt(task, flow, FLOW_DESCENT, FlowContext(flow, sampling))


def needs_coupling_flow(task: Task, gap: float, tolerance: float) -> bool:
    """Return whether to try a coupling flow after streams have missed the tolerance on a task with a free end.

    The control cost must have one curvature, since SOAP's steps know nothing of one that is stiff in places.
    """
    return task.target is None and gap > tolerance and has_one_curvature(task)
