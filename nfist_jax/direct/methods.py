"""The direct solver: it chooses how to solve a concrete task, and returns the outcome."""

from typing import Any, NamedTuple, TypeGuard, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import as_array, floats, is_key
from nfist_jax.direct import axes, bending, blanks, flows
from nfist_jax.direct.bridging import bridged
from nfist_jax.direct.following import following, has_drift
from nfist_jax.direct.outcome import Outcome
from nfist_jax.direct.scenes import scene_guess
from nfist_jax.flow.base import Flow
from nfist_jax.flow.streams import Streams
from nfist_jax.measures import Gaussian
from nfist_jax.measures.clusters import place_of
from nfist_jax.objective.estimate import exact_sampling
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import reading_of

# A task whose start lies this many of its stds from zero is solved in a frame of its own.
FAR = 200

T = TypeVar("T", Task, Flow)


class Effort(NamedTuple):
    """`steps` of `None` leaves their number to the method."""

    key: PRNGKeyArray
    steps: int | None
    progress: bool | None


def is_bridge(task: Task) -> TypeGuard[Bridge | Snapshots]:
    """Whether the control is the task's only cost, so that streams solve it without descent."""
    return isinstance(task, Bridge | Snapshots)


def is_ordinary(task: Task) -> bool:
    """Whether solving it directly is the intended way, which needs no warning."""
    return is_bridge(task) or reading_of(task).refusal() is not None


def _moved(tree: T, offset: Any) -> T:
    """A task or a flow, moved on the host, which compiles nothing."""
    on_host = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), tree)
    moved = on_host._moved(offset) if isinstance(on_host, Task) else on_host.moved(offset)
    return tree if moved is None else jax.device_put(moved)


def _reframed(outcome: Outcome, offset: np.ndarray) -> Outcome:
    """The `guess` stays in the task's own frame."""
    if not offset.any():
        return outcome
    homing = outcome.homing and outcome.homing._replace(
        corner=as_array(floats(outcome.homing.corner) + offset, "the map")
    )
    return outcome._replace(task=_moved(outcome.task, offset), flow=_moved(outcome.flow, offset), homing=homing)


def _on_flow(task: Task, flow: Flow, effort: Effort, *, exact: bool) -> Outcome:
    return flows.optimise(task, flow, flows.sampling_for(task, flow, exact=exact), **effort._asdict())


def _on_streams(outcome: Outcome, effort: Effort) -> Outcome:
    guess: Any = outcome.guess
    flow: Flow
    steps = effort.steps or bending.usual_steps(guess[0] if isinstance(guess, list) else guess)
    if isinstance(guess, list):
        flow, guess = axes.descend(outcome.task, guess, effort.key, steps, effort.progress)
    else:
        flow = (guess := bending.descend(outcome.task, guess, effort.key, steps, effort.progress)).streams
    return outcome._replace(flow=flow, guess=guess, steps=steps, is_settled=steps >= bending.FEWEST_STEPS)


def _by_affine_flow(task: Task, effort: Effort) -> Outcome | None:
    """Under quadratic costs a Gaussian stays one, and the objective has no noise. A user's costs are tested."""
    is_known = task._is_quadratic()
    may_be = is_known or reading_of(task).site_count() == 0 and task._keep_out() is None
    if not (
        may_be
        and isinstance(task.initial, Gaussian)
        and isinstance(task.target, Gaussian | None)
        and task.initial.dim <= 1024
    ):
        return None
    if not is_known and not blanks.looks_quadratic(task):
        return None
    flow = blanks.affine_stack(task, blanks.full_stack(task))
    outcome = _on_flow(task, flow, effort, exact=True)
    return outcome if is_known or flows.is_quadratic_along(task, outcome.flow) else None


def _by_couplings(task: Task, offered: Flow | None, effort: Effort) -> Outcome:
    """It starts from an operator's `offered` flow, if that has the same shape and costs less than a blank one."""
    flow: Flow = blanks.full_stack(task)
    if task.target is None and has_drift(task):
        flow = following(task, flow, effort.key)
    if offered is not None and _shapes(offered) == _shapes(flow):
        sampling = flows.sampling_for(task, flow, exact=False)
        both = flow, flow._replace(weights=offered.weights)
        flow = min(
            both, key=lambda each: np.nan_to_num(flows.appraise(task, each, sampling)[0].losses.mean(), nan=np.inf)
        )
    return _on_flow(task, flow, effort, exact=False)


def _shapes(flow: Flow) -> object:
    return jax.tree.structure(flow), [leaf.shape for leaf in jax.tree.leaves(flow)]


def _solved(task: Task, origin: np.ndarray, offered: Flow | None, effort: Effort) -> Outcome:
    if is_bridge(task):
        return bridged(task)
    if (
        isinstance(task.initial, Gaussian)
        and isinstance(task.target, Gaussian)
        and (found := _by_affine_flow(task, effort))
    ):
        return found
    if task.target is not None and (found := scene_guess(task, origin)):
        return _on_streams(found, effort)
    task = reading_of(task).smoothed()
    if found := _by_affine_flow(task, effort):
        return found
    if reading_of(task).destination() is None and task.initial.dim <= axes.MOST_AXES and blanks.looks_separable(task):
        guesses = axes.first_guesses(task, effort.key)
        return _on_streams(Outcome(task, guesses[0].streams, guess=guesses), effort)
    return _by_couplings(task, offered, effort)


def _origin(task: Task) -> np.ndarray:
    """Zero, unless the task lies so far out that float32 needs a frame of its own."""
    centre, spread = place_of(task.initial)
    is_far = np.any(np.abs(centre) > FAR * spread) and task._moved(task.initial._centre()) is not None
    return (centre * is_far).astype(task.horizon.dtype)


def solve_directly(task: Task, offered: Flow | None, effort: Effort) -> Outcome:
    origin = _origin(task)
    near = _moved(task, -origin) if origin.any() else task
    return _reframed(_solved(near, floats(origin), offered, effort), origin)._replace(origin=origin)


def improve(outcome: Outcome, effort: Effort) -> Outcome | None:
    """A further descent from an outcome, if there can be one. The caller judges whether it gained."""
    if isinstance(outcome.flow, Streams) and outcome.guess is None:
        return None
    origin = _origin(outcome.task) * outcome.flow.pointwise if outcome.origin is None else outcome.origin
    task, flow = (near := _reframed(outcome, -origin))[:2]
    if near.guess is not None:
        found = _on_streams(near, effort)
    else:
        is_gaussian = flow.is_affine and isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian | None)
        is_exact = exact_sampling(task, flow) is not None or is_gaussian and flows.is_quadratic_along(task, flow)
        found = _on_flow(task, flow, effort, exact=is_exact)
    return _reframed(found, origin)._replace(steps=outcome.steps + found.steps, origin=origin)
