"""The driver, which goes down the table of methods and runs each one's descent until an answer is good enough."""

import contextlib
from collections.abc import Callable
from typing import Any, Final

import numpy as np

from nfist_jax.base.arrays import on_device
from nfist_jax.base.control_flow import fold_in, precompile
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import SHAPING_STEPS, SMALL_GAP
from nfist_jax.descent.loop import require_finite
from nfist_jax.descent.progress import progress_bar
from nfist_jax.direct import axes, bridging, drifting_legs, fan, flow_descent, scenes
from nfist_jax.direct.evidence import DEFAULT_GAP_TOLERANCE, precompile_evidence
from nfist_jax.direct.method import Attempt, Budget, Descent, Hints, Method
from nfist_jax.direct.step_size import WINDOW_STEPS
from nfist_jax.direct.verdict import Verdict, judge
from nfist_jax.problems.task import Task

# The first method whose guess suits a task answers it. A later one runs only if its `may_improve` says so.
METHODS: Final = (
    # A `Bridge` or `Snapshots` without a drift: closed-form bridges between Gaussian components, and no descent.
    Method(bridging.closed_form_bridges),
    # A `Bridge` on which those left a large gap: descent on streams, starting from them.
    Method(bridging.optimised_bridge, may_improve=bridging.needs_descent),
    # `Snapshots` with a drift: bridges under the linearised drift, and no descent.
    Method(drifting_legs.linearised_legs),
    # `Snapshots` on which those left a large gap: descent on the streams of each leg.
    Method(drifting_legs.optimised_legs, may_improve=drifting_legs.legs_need_descent),
    # Gaussian ends and quadratic costs: descent on an affine flow, whose objective has no noise.
    Method(
        flow_descent.affine_flow,
        assumptions_hold=flow_descent.is_still_quadratic,
        orders=(1,),
        allows_any_dynamics=True,
    ),
    # A game or a task with momentum, with Gaussian ends and quadratic costs: descent on one stream.
    Method(fan.single_stream),
    # Any other task with a target: descent on streams, along the routes that a graph search finds.
    Method(scenes.routes_to_target, may_improve=scenes.only_seemed_quadratic),
    # A free end and costs that are a sum over the axes: descent on streams, for each axis by itself.
    Method(axes.streams_by_axis, orders=(1,)),
    # Any other task with a free end: descent on streams, along routes to the minima of the terminal cost.
    Method(scenes.routes_to_free_end, may_improve=scenes.only_seemed_quadratic),
    # What is left, such as a task with too many axes for streams: descent on a coupling flow.
    Method(
        flow_descent.coupling_flow, may_improve=flow_descent.needs_coupling_flow, orders=(1,), allows_any_dynamics=True
    ),
)
# To meet a tolerance there are at most so many further descents, each of this many times the steps so far. Lengths
# that grow geometrically need few restarts, and a gap that survives them is unlikely to come from too few steps.
MOST_FURTHER_DESCENTS, FURTHER_STEPS_FACTOR = 3, 2
# The bounds on the steps of one further descent: long enough to anneal slowly, and short enough to wait for.
FEWEST_FURTHER_STEPS, MOST_FURTHER_STEPS = 1000, 12_000


def _run_round(
    attempt: Attempt, descent: Descent, schedule: Any, budget: Budget, report: Callable[[int, str], None]
) -> Attempt:
    """Run one round. A trace takes all its steps in one loop. The host takes them in chunks, and may stop early."""
    task, context = attempt.task.in_the_open(), attempt.context
    state = descent.init(attempt)
    key = fold_in(budget.key, np.int32(attempt.steps))
    # As arrays, a schedule's numbers are data, so all schedules share their kernels.
    device_schedule = on_device(schedule._make(map(np.asarray, schedule)))
    if is_tracing():
        state = descent.advance(task, context, state, key, device_schedule, schedule.steps)
        return descent.finish(attempt._replace(steps=attempt.steps + schedule.steps), state, schedule)

    precompile(descent.advance, task, context, state, key, device_schedule, 1)
    precompile_evidence(attempt, budget.key, budget.tolerance)
    done, may_stop_early = 0, budget.steps is None
    while done < schedule.steps and not (may_stop_early and state.has_annealed):
        # Each look at the state waits for the device, so the host looks once in a cycle of draws, which is two windows.
        count = min(2 * WINDOW_STEPS, schedule.steps - done)
        state = descent.advance(task, context, state, key, device_schedule, count)
        done += count
        report(attempt.steps + done, f"loss {np.asarray(state.loss).sum():.5g}")
        require_finite(state, "Check the task's costs and scales")
    return descent.finish(attempt._replace(steps=attempt.steps + done), state, schedule)


def descend(attempt: Attempt, budget: Budget) -> Attempt:
    """Take exactly `budget.steps` steps, or else descend until settled. Only the former can be traced."""
    descent, earlier_steps = attempt.descent, attempt.steps
    if descent is None or budget.steps == 0:
        return attempt
    schedules = descent.schedules(attempt, budget.steps)
    with progress_bar("Optimising", sum(schedule.steps for schedule in schedules), budget.progress) as show:

        def report(steps: int, note: str) -> None:
            show(steps - earlier_steps, note)

        for schedule in schedules:
            attempt = _run_round(attempt, descent, schedule, budget, report)
            if budget.steps is None and attempt.is_settled:
                break
    return attempt


def _with_steps(verdict: Verdict, steps: int) -> Verdict:
    """Return the verdict with another count of steps, since those spent on a discarded answer count too."""
    return verdict._replace(attempt=verdict.attempt._replace(steps=steps))


def descend_again(verdict: Verdict, budget: Budget, start: Attempt | None = None) -> Verdict:
    """Descend once more, from `start` or else from the verdict's attempt, and return the better of the two verdicts."""
    new = judge(descend(start or verdict.attempt, budget), budget.key, budget.tolerance)
    return new if new.beats(verdict) else _with_steps(verdict, new.attempt.steps)


def _subdivided_attempt(verdict: Verdict, budget: Budget) -> Attempt | None:
    """Return the attempt with a finer flow, if its descent has one and finds it needed."""
    descent = verdict.attempt.descent
    if descent is None:
        return None
    largest_gap = budget.tolerance or (SMALL_GAP + verdict.usual_filter_cost)
    return descent.subdivide(verdict.attempt, verdict.gap > largest_gap)


def improve_to_tolerance(verdict: Verdict, budget: Budget) -> Verdict:
    """Subdivide an answer whose gap is large, and then descend further while the gap is above the tolerance.

    Without a tolerance from the caller there is at most one further descent, and only if the gap is reliable.
    """
    descent, evidence = verdict.attempt.descent, verdict.evidence
    if budget.steps is not None or evidence is None or descent is None:
        return verdict
    if budget.tolerance:
        descents, largest_gap = MOST_FURTHER_DESCENTS, budget.tolerance
    else:
        descents = 1 if evidence.gap.reliable else 0
        largest_gap = descent.accepted_gap
    with contextlib.suppress(FloatingPointError):  # If one of these diverges, the answer so far stands as judged.
        if subdivided := _subdivided_attempt(verdict, budget):
            verdict = descend_again(verdict, budget, subdivided)
        for _ in range(descents):
            if not verdict.gap > largest_gap:
                break
            steps = int(np.clip(FURTHER_STEPS_FACTOR * verdict.attempt.steps, FEWEST_FURTHER_STEPS, MOST_FURTHER_STEPS))
            verdict = descend_again(verdict, budget._replace(steps=steps))
    return verdict


def _run_method(method: Method, attempt: Attempt, budget: Budget) -> Verdict | None:
    """Improve a method's first guess and judge it. Return `None` if the method's assumptions prove false.

    If the caller asked for many steps on streams, most are kept until it is known whether to subdivide those.
    """
    later_steps = 0
    if budget.steps is not None and budget.steps >= 2 * SHAPING_STEPS and attempt.flow.kind == "streams":
        later_steps = budget.steps - SHAPING_STEPS
    attempt = descend(attempt, budget._replace(steps=SHAPING_STEPS) if later_steps else budget)
    if not method.assumptions_hold(attempt):
        return None
    verdict = judge(attempt, budget.key, budget.tolerance)
    if later_steps and attempt.descent:
        return descend_again(verdict, budget._replace(steps=later_steps), _subdivided_attempt(verdict, budget))
    return improve_to_tolerance(verdict, budget)


def methods_for(task: Task) -> list[Method]:
    """Return the methods that support the task's dynamics, in the order in which they are tried."""
    return [method for method in METHODS if method.supports_dynamics(task)]


def _should_try(method: Method, best: Verdict | None, budget: Budget) -> bool:
    """Return whether to run a method, given the best answer so far.

    Steps that the caller asked for are spent on one method. An answer that has not taken them counts as having an
    infinite gap, so that a method which can take them gets to run.
    """
    if best is None:
        return True
    if best.evidence is None or best.attempt.steps == budget.steps:
        return False
    gap = best.gap if budget.steps is None and np.isfinite(best.evidence.cost.total) else np.inf
    return method.may_improve(best.attempt.task, gap, budget.tolerance or DEFAULT_GAP_TOLERANCE)


def try_methods(task: Task, hints: Hints, budget: Budget) -> Verdict:
    """Return the best answer of the first method that suits the task, and of any later one that may improve on it."""
    best: Verdict | None = None
    for method in methods_for(task):
        if not _should_try(method, best, budget):
            continue
        attempt = method.guess(task, hints)
        verdict = None if attempt is None else _run_method(method, attempt, budget)
        if verdict is None:
            continue
        if best is None or verdict.beats(best):
            best = verdict
        elif budget.steps:
            best = _with_steps(best, budget.steps)
    if best is None:
        dynamics = "" if task._dynamics().is_standard else f", with {type(task._dynamics()).__name__} dynamics"
        raise ValueError(
            f"no method can solve this {type(task).__name__} of order {task.order} in {task.initial.dim} "
            f"dimensions{dynamics}"
        )
    return best
