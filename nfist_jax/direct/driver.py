"""The one driver: it runs a method's rounds, and goes down the table of methods until an answer is good enough."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import on_device, on_host
from nfist_jax.base.compiling import compiled
from nfist_jax.descent.loop import require_finite
from nfist_jax.descent.progress import progress_bar
from nfist_jax.direct.axes import ByAxes
from nfist_jax.direct.bridging import BentBridge, ClosedForm
from nfist_jax.direct.fan import LoneStream
from nfist_jax.direct.flows import AffineFlow, CouplingFlow
from nfist_jax.direct.method import Attempt, Effort, Hints, Method
from nfist_jax.direct.scenes import FreeEnd, Scene
from nfist_jax.direct.verdict import LIMITS, Verdict, judge
from nfist_jax.flow.base import Flow
from nfist_jax.measures.clusters import place_of
from nfist_jax.problems.task import Task

METHODS: tuple[Method, ...] = (
    ClosedForm(),
    BentBridge(),
    AffineFlow(),
    LoneStream(),
    Scene(),
    ByAxes(),
    FreeEnd(),
    CouplingFlow(),
)
# The steps between two reports of progress.
CHUNK = 24
# A task whose start lies this many of its stds from zero is solved in a frame of its own.
FAR = 200
# To meet a tolerance, each further descent takes this many times the steps so far, within these bounds.
GROWTH, MOST_DESCENTS, FEWEST_STEPS, MOST_STEPS = 2, 3, 1000, 12_000


@functools.partial(compiled, static_argnums=(0,))
def advance(
    step: Callable[..., Any], task: Task, setting: Any, state: Any, key: PRNGKeyArray, plan: Any, stop: Any
) -> Any:
    """Steps up to the number `stop`. That is data, so every chunk shares one compilation."""
    return jax.lax.while_loop(
        lambda state: state.step < stop, lambda state: step(task, setting, state, key, plan), state
    )


def descend(attempt: Attempt, effort: Effort) -> Attempt:
    """Exactly `effort.steps` steps, or else until the method has settled."""
    method, task = attempt.method, attempt.task.in_the_open()
    plans, first = method.rounds(attempt, effort.steps), attempt.steps
    with progress_bar("Optimising", sum(plan.steps for plan in plans), effort.progress if plans else False) as report:
        for plan in plans:
            state, numbers, done = method.start(attempt), on_device(jax.tree.map(np.asarray, plan)), 0
            key = jax.random.fold_in(effort.key, attempt.steps)
            while done < plan.steps and not (effort.steps is None and method.has_settled(state)):
                done = min(done + CHUNK, plan.steps)
                state = advance(method.step, task, attempt.setting, state, key, numbers, np.int32(done))
                report(attempt.steps - first + done, f"loss {float(state.loss):.5g}")
                require_finite(state)
            attempt = method.conclude(attempt._replace(steps=attempt.steps + done), state, plan)
            if effort.steps is None and attempt.is_settled:
                break
    return attempt


def further(verdict: Verdict, effort: Effort) -> Verdict:
    """After one more descent, whichever is better."""
    found = judge(descend(verdict.attempt, effort), effort.key, effort.tolerance)
    return (
        found if found.beats(verdict) else verdict._replace(attempt=verdict.attempt._replace(steps=found.attempt.steps))
    )


def held_to_tolerance(verdict: Verdict, effort: Effort) -> Verdict:
    """Without a tolerance of the caller's, streams that surely miss their method's aim get one more descent."""
    attempt, evidence = verdict.attempt, verdict.evidence
    if effort.steps is not None or evidence is None or not attempt.method.rounds(attempt, 1):
        return verdict
    descents = MOST_DESCENTS if effort.tolerance else int(attempt.flow.kind == "streams" and evidence.gap.reliable)
    for _ in range(descents):
        if not verdict.gap > (effort.tolerance or attempt.method.aim * LIMITS.tolerance):
            break
        steps = int(np.clip(GROWTH * verdict.attempt.steps, FEWEST_STEPS, MOST_STEPS))
        verdict = further(verdict, effort._replace(steps=steps))
    return verdict


def _is_wanted(method: Method, best: Verdict | None, effort: Effort) -> bool:
    """Steps that were asked for are spent on one method, and any method may rescue an answer that took none."""
    if best is None:
        return True
    if best.evidence is None or best.attempt.steps == effort.steps:
        return False
    gap = best.gap if effort.steps is None and np.isfinite(best.evidence.cost.total) else np.inf
    return method.rescues(best.attempt.task, gap, effort.tolerance or LIMITS.tolerance)


def search(task: Task, hints: Hints, effort: Effort) -> Verdict:
    """The best answer of the first method that suits the task, and of any that may rescue a rough one."""
    best = None
    for method in METHODS:
        if not (method.suits(task) and _is_wanted(method, best, effort)):
            continue
        attempt = method.guess(task, hints)
        if attempt is None or not method.stands_by(attempt := descend(attempt, effort)):
            continue
        verdict = held_to_tolerance(judge(attempt, effort.key, effort.tolerance), effort)
        if best is None or verdict.beats(best):
            best = verdict
        elif effort.steps:
            best = best._replace(attempt=best.attempt._replace(steps=effort.steps))
    if best is None:
        raise ValueError(f"no method can solve this {type(task).__name__} in {task.initial.dim} dimensions")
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
    centre, spread = place_of(task.initial)
    is_far = np.any(np.abs(centre) > FAR * spread) and task.moved(task.initial.centre()) is not None
    return (centre * (is_far and (flow is None or flow.pointwise))).astype(task.horizon.dtype)
