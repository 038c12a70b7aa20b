"""The interface between the driver and a method of solving one task.

The driver does this for a `Method`, with a `schedule` for each round of descent:

    attempt = method.guess(task, hints)
    for schedule in attempt.descent.schedules(attempt, steps):
        state = attempt.descent.init(attempt)
        state = attempt.descent.advance(task, attempt.context, state, key, schedule, count)  # until the round ends
        attempt = attempt.descent.finish(attempt, state, schedule)
    verdict = judge(attempt, key, tolerance)

To add a method, write its `guess` and list it in `driver.METHODS`. A guess that builds streams can return
`streams_attempt(task, streams)`, and one that builds a coupling flow `flow_attempt(task, flow, time_nodes)`. Only a new
kind of flow needs a new `Descent`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.flow.base import Flow
from nfist_jax.flow.stack import CouplingStack
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.solution.doubts import Doubt


class Budget(NamedTuple):
    """The options that the caller gave to `solve`.

    Attributes:
        key: The seed of the descent and of the checks.
        steps: The exact number of steps to take, which is `solve`'s `refine`. `None` descends until settled.
        progress: Whether to show a progress bar. `None` shows one in a terminal.
        tolerance: The largest `gap.relative` to accept. `None` applies the default test in `checks.py`.
    """

    key: PRNGKeyArray
    steps: int | None = None
    progress: bool | None = None
    tolerance: float | None = None


class CouplingHints(NamedTuple):
    """What a method needs in order to descend on a coupling flow.

    Attributes:
        untrained_flow: Returns the untrained flow for a task, with couplings at the task's sites.
        time_nodes: The number of times at which a step samples the running cost, if the flow has no knots of its own.
        operator_flow: An operator's answer to the task, if there is one. It may be a better start, even out of range.
    """

    untrained_flow: Callable[[Task], CouplingStack]
    time_nodes: int
    operator_flow: Flow | None = None


class Hints(NamedTuple):
    """What a first guess may use besides the task.

    Attributes:
        origin: The origin of the task's local coordinates. Add it to any position that a message quotes.
        key: The seed of any simulation that the guess runs.
        couplings: What the methods on a coupling flow need. The others ignore it.
    """

    origin: np.ndarray
    key: PRNGKeyArray
    couplings: CouplingHints


class Descent(NamedTuple):
    """An optimiser for one kind of flow, as functions that the driver calls.

    Each descent has its own types of schedule and state. A schedule is a named tuple of numbers, one of which is the
    round's most `steps`. A state has its `step`, its `loss`, its `streak` of steps that were not finite, and
    `has_annealed`, which lets the driver end a round early.

    Attributes:
        schedules: `(attempt, steps)` returns a schedule for each round. Unless `steps` is `None`, theirs add up to it.
        init: `(attempt)` returns the state at the start of a round.
        advance: `(task, context, state, key, schedule, count)` returns the state after `count` more steps. It must be
            pure, since it is precompiled and may be traced.
        finish: `(attempt, state, schedule)` returns the attempt with the round's final flow, and with `is_settled` set.
        subdivide: `(attempt, is_gap_large)` returns the attempt with a finer flow, such as one of more streams, or
            `None` if that is not possible or not needed.
        accepted_gap: If the caller gave no tolerance, an answer gets one long descent more when its gap is reliable
            and above this fraction of the cost scale. By default it never does.
    """

    schedules: Callable[["Attempt", int | None], Sequence[Any]]
    init: Callable[["Attempt"], Any]
    advance: Callable[..., Any]
    finish: Callable[["Attempt", Any, Any], "Attempt"]
    subdivide: Callable[["Attempt", bool], "Attempt | None"] = lambda attempt, is_gap_large: None
    accepted_gap: float = np.inf


class Attempt(NamedTuple):
    """An answer so far, with all that is needed to improve it and to judge it.

    Attributes:
        task: The task as the flow solves it. Its clouds may have been thinned, or replaced by fitted mixtures.
        flow: The answer, which is a `Flow` of the kind that `descent` works on.
        descent: The optimiser that improves the flow. With `None`, the first guess is final.
        context: What that optimiser needs and does not change. The driver only passes it on to `descent.advance`.
        steps: The steps of descent that have been spent so far.
        is_settled: Whether descent had stopped gaining when it ended. Under a trace it is an array.
        is_exact: Whether the flow is the optimum in closed form, so that it needs no checks.
        navigation: The navigation field that guides paths among the task's solids, if it has any.
        doubt: A doubt that the guess or the descent itself raised. It is reported before those of the checks.
    """

    task: Task
    flow: Any
    descent: Descent | None = None
    context: Any = None
    steps: int = 0
    is_settled: Any = True
    is_exact: bool = False
    navigation: NavigationField | None = None
    doubt: Doubt | None = None


class Method(NamedTuple):
    """One way of solving a task: a first guess, and the conditions under which the driver uses it.

    Attributes:
        guess: `(task, hints)` returns the first `Attempt`, or `None` if the method does not suit the task.
        may_improve: `(task, gap, tolerance)` says whether to try this method although an earlier one has answered,
            with that gap. The better answer is kept. By default a method runs only if no earlier one has answered.
        assumptions_hold: `(attempt)` says, after descent, whether what the guess assumed of the task is true along the
            answer. If it is not, the answer is discarded.
        orders: The orders of dynamics that the method solves: 1 steers the velocity, and 2 the acceleration.
        allows_any_dynamics: Whether the method takes all that it needs from the task's `Dynamics`. Otherwise it is
            used only if those are standard.
    """

    guess: Callable[[Task, Hints], Attempt | None]
    may_improve: Callable[[Task, float, float], bool] = lambda task, gap, tolerance: False
    assumptions_hold: Callable[[Attempt], bool] = lambda attempt: True
    orders: tuple[int, ...] = (1, 2)
    allows_any_dynamics: bool = False

    def supports_dynamics(self, task: Task) -> bool:
        """Return whether the method can solve a task with this one's order and kind of dynamics."""
        return task.order in self.orders and (self.allows_any_dynamics or task._dynamics().is_standard)
