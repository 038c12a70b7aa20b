"""What a way of solving one task is: a first guess, and the descent that improves it."""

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
    """What the caller of `solve` allows and asks. `steps` of `None` leaves their number to the descent."""

    key: PRNGKeyArray
    steps: int | None = None
    progress: bool | None = None
    tolerance: float | None = None


class Couplings(NamedTuple):
    """For a method on a coupling flow: what makes an untrained one, its times for each step, and an operator's."""

    blank: Callable[[Task], CouplingStack]
    time_nodes: int
    offered: Flow | None = None


class Hints(NamedTuple):
    """For a first guess. `origin` is where the task's own frame lies, for messages."""

    origin: np.ndarray
    key: PRNGKeyArray
    couplings: Couplings


class Descent(NamedTuple):
    """How one form of flow is improved. A state has a `step`, a `loss`, a `streak` of bad steps, and `has_annealed`."""

    # A schedule for each round, with its most `steps`. They add up to exactly the steps that were asked for.
    rounds: Callable[["Attempt", int | None], Sequence[Any]]
    start: Callable[["Attempt"], Any]
    # `advance(task, setting, state, key, schedule, count)` takes so many steps. It is pure.
    advance: Callable[..., Any]
    # The attempt after a round, from its last state and its schedule.
    conclude: Callable[["Attempt", Any, Any], "Attempt"]
    # The attempt in a form that can do better, if there is one. It is told whether the gap calls for that.
    finer: Callable[["Attempt", bool], "Attempt | None"] = lambda attempt, is_rough: None
    # An answer gets a long descent more if its gap is surely over this share of the usual tolerance.
    aim: float = np.inf


class Attempt(NamedTuple):
    """An answer so far. `task` has its clouds as the flow reads them, and `setting` is what its `descent` needs.

    `is_settled` says that descent had stopped gaining, and `is_exact` that the flow is the optimum in closed form.
    """

    task: Task
    flow: Any
    descent: Descent | None = None
    setting: Any = None
    steps: int = 0
    is_settled: Any = True
    is_exact: bool = False
    homing: NavigationField | None = None
    doubt: Doubt | None = None


class Method(NamedTuple):
    # It gives `None` for a task that it does not suit.
    guess: Callable[[Task, Hints], Attempt | None]
    # Whether it is worth trying on a task after an answer with this gap, against this tolerance.
    rescues: Callable[[Task, float, float], bool] = lambda task, gap, tolerance: False
    # Whether what the guess assumed of the task has held up along the answer.
    stands_by: Callable[[Attempt], bool] = lambda attempt: True
    # The orders of dynamics that it knows.
    orders: tuple[int, ...] = (1, 2)
    # Whether it asks the dynamics for all that it needs, and so also serves those that are not standard.
    is_general: bool = False

    def knows(self, task: Task) -> bool:
        return task.order in self.orders and (self.is_general or task._dynamics().is_standard)
