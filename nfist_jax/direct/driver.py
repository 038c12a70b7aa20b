"""The one driver: it runs a descent's rounds, and goes down the table of methods until an answer is good enough."""

import contextlib
from typing import Any

import numpy as np

from nfist_jax.base.arrays import on_device, on_host
from nfist_jax.base.control_flow import fold_in, precompile
from nfist_jax.base.tracing import is_tracing
from nfist_jax.descent.loop import require_finite
from nfist_jax.descent.progress import progress_bar
from nfist_jax.direct import axes, bridging, fan, flows, legs, scenes
from nfist_jax.direct.checks import TOLERANCE
from nfist_jax.direct.evidence import prepare
from nfist_jax.direct.method import Attempt, Budget, Descent, Hints, Method
from nfist_jax.direct.verdict import Verdict, judge
from nfist_jax.flow.base import Flow
from nfist_jax.measures.host import position_and_stds
from nfist_jax.problems.task import Task

METHODS = (
    Method(bridging.closed_form),
    Method(bridging.bent_bridge, bridging.is_rough),
    Method(legs.linearised),
    Method(legs.descending, legs.is_rough),
    Method(flows.affine_flow, stands_by=flows.is_quadratic_along, orders=(1,), is_general=True),
    Method(fan.lone_stream),
    Method(scenes.to_target, scenes.only_seemed_quadratic),
    Method(axes.by_axes, orders=(1,)),
    Method(scenes.to_free_end, scenes.only_seemed_quadratic),
    Method(flows.coupling_flow, flows.is_last_resort, orders=(1,), is_general=True),
)
# The steps between two reports of progress.
CHUNK = 24
# A task whose start lies this many of its stds from zero is solved in a frame of its own.
FAR = 200
# An answer is made finer if its gap is over this share of the yardstick, which so many steps are enough to show.
FINE, FIRST_STEPS = 0.007, 144
# To meet a tolerance, each further descent takes this many times the steps so far, within these bounds.
GROWTH, MOST_DESCENTS, FEWEST_STEPS, MOST_STEPS = 2, 3, 1000, 12_000


def _round(attempt: Attempt, descent: Descent, schedule: Any, budget: Budget, report: Any) -> Attempt:
    """A trace takes all the steps in one loop. The host takes them in chunks, and looks at each."""
    task, setting, state, done = attempt.task.in_the_open(), attempt.setting, descent.start(attempt), 0
    key, numbers = fold_in(budget.key, np.int32(attempt.steps)), on_device(schedule._make(map(np.asarray, schedule)))
    if is_tracing():
        state, done = descent.advance(task, setting, state, key, numbers, schedule.steps), schedule.steps
    else:
        precompile(descent.advance, task, setting, state, key, numbers, 1)
        prepare(attempt, budget.key, budget.tolerance)
    while done < schedule.steps and not (budget.steps is None and state.has_annealed):
        count = min(CHUNK, schedule.steps - done)
        state, done = descent.advance(task, setting, state, key, numbers, count), done + count
        report(attempt.steps + done, f"loss {np.asarray(state.loss).sum():.5g}")
        require_finite(state, "Check the task's costs and scales")
    return descent.conclude(attempt._replace(steps=attempt.steps + done), state, schedule)


def descend(attempt: Attempt, budget: Budget) -> Attempt:
    """Exactly `budget.steps` steps, or else until it has settled. With a number of steps, it can be traced."""
    if attempt.descent is None or budget.steps == 0:
        return attempt
    descent, schedules, first = attempt.descent, attempt.descent.rounds(attempt, budget.steps), attempt.steps
    with progress_bar("Optimising", sum(schedule.steps for schedule in schedules), budget.progress) as report:
        for schedule in schedules:
            attempt = _round(attempt, descent, schedule, budget, lambda steps, text: report(steps - first, text))
            if budget.steps is None and attempt.is_settled:
                break
    return attempt


def further(verdict: Verdict, budget: Budget, start: Attempt | None = None) -> Verdict:
    """After one more descent, from `start` if there is one: whichever is better."""
    found = judge(descend(start or verdict.attempt, budget), budget.key, budget.tolerance)
    return (
        found if found.beats(verdict) else verdict._replace(attempt=verdict.attempt._replace(steps=found.attempt.steps))
    )


def _finer(verdict: Verdict, budget: Budget) -> Attempt | None:
    descent, most = verdict.attempt.descent, budget.tolerance or FINE + verdict.usual_hindrance
    return descent.finer(verdict.attempt, verdict.gap > most) if descent else None


def to_tolerance(verdict: Verdict, budget: Budget) -> Verdict:
    """A rough answer is made finer. Without a tolerance, one that still surely misses its aim gets one descent more."""
    attempt, evidence = verdict.attempt, verdict.evidence
    if budget.steps is not None or evidence is None or attempt.descent is None:
        return verdict
    with contextlib.suppress(FloatingPointError):  # If one of these diverges, the answer so far stands as judged.
        if finer := _finer(verdict, budget):
            verdict = further(verdict, budget, finer)
        for _ in range(MOST_DESCENTS if budget.tolerance else int(evidence.gap.reliable)):
            if not verdict.gap > (budget.tolerance or attempt.descent.aim * TOLERANCE):
                break
            steps = int(np.clip(GROWTH * verdict.attempt.steps, FEWEST_STEPS, MOST_STEPS))
            verdict = further(verdict, budget._replace(steps=steps))
    return verdict


def _solved(method: Method, attempt: Attempt, budget: Budget) -> Verdict | None:
    """Of many steps that were asked for on streams, most are kept until it is known whether to make those finer."""
    is_split = budget.steps is not None and budget.steps >= 2 * FIRST_STEPS and attempt.flow.kind == "streams"
    attempt = descend(attempt, budget._replace(steps=FIRST_STEPS) if is_split else budget)
    if not method.stands_by(attempt):
        return None
    verdict = judge(attempt, budget.key, budget.tolerance)
    if is_split and budget.steps and attempt.descent:
        return further(verdict, budget._replace(steps=budget.steps - FIRST_STEPS), _finer(verdict, budget))
    return to_tolerance(verdict, budget)


def methods_for(task: Task) -> list[Method]:
    return [method for method in METHODS if method.knows(task)]


def _is_wanted(method: Method, best: Verdict | None, budget: Budget) -> bool:
    """Steps that were asked for are spent on one method, and any method may rescue an answer that took none."""
    if best is None:
        return True
    if best.evidence is None or best.attempt.steps == budget.steps:
        return False
    gap = best.gap if budget.steps is None and np.isfinite(best.evidence.cost.total) else np.inf
    return method.rescues(best.attempt.task, gap, budget.tolerance or TOLERANCE)


def search(task: Task, hints: Hints, budget: Budget) -> Verdict:
    """The best answer of the first method that suits the task, and of any that may rescue a rough one."""
    best = None
    for method in methods_for(task):
        attempt = method.guess(task, hints) if _is_wanted(method, best, budget) else None
        if attempt is None or (verdict := _solved(method, attempt, budget)) is None:
            continue
        if best is None or verdict.beats(best):
            best = verdict
        elif budget.steps:
            best = best._replace(attempt=best.attempt._replace(steps=budget.steps))
    if best is None:
        unusual = "" if task._dynamics().is_standard else f", with {type(task._dynamics()).__name__} dynamics"
        raise ValueError(f"no method can solve this {type(task).__name__} in {task.initial.dim} dimensions{unusual}")
    return best


def moved(tree: Any, offset: np.ndarray) -> Any:
    """A task, a flow or a way home, moved on the host, which compiles nothing."""
    if not offset.any():
        return tree
    found = on_host(tree).moved(offset)
    return tree if found is None else on_device(found)


def reframed(attempt: Attempt, offset: np.ndarray) -> Attempt:
    homing = attempt.homing and moved(attempt.homing, offset)
    return attempt._replace(task=moved(attempt.task, offset), flow=moved(attempt.flow, offset), homing=homing)


def own_origin(task: Task, flow: Flow | None = None) -> np.ndarray:
    """Zero, unless the task lies so far out that float32 needs a frame of its own."""
    centre, spread = position_and_stds(task.initial)
    centre = task._dynamics().at_rest(centre)
    is_far = np.any(np.abs(centre) > FAR * spread) and on_host(task).moved(centre) is not None
    return (centre * (is_far and (flow is None or flow.pointwise))).astype(task.horizon.dtype)
