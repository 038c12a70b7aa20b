"""What a way of solving one task is: whether it suits the task, a first guess, and a pure step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.direct.doubts import Doubt
from nfist_jax.flow.base import Flow
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.problems.task import Task


class Effort(NamedTuple):
    """What the caller of `solve` allows and asks. `steps` of `None` leaves their number to the method."""

    key: PRNGKeyArray
    steps: int | None = None
    progress: bool | None = None
    tolerance: float | None = None


class Hints(NamedTuple):
    """For a first guess: where the task's own frame lies, for messages; an operator's flow, if any; and a seed."""

    origin: np.ndarray
    offered: Flow | None
    key: PRNGKeyArray


class Attempt(NamedTuple):
    """A method's answer so far. `task` has its clouds as the flow reads them, and `setting` is what its steps need.

    `is_settled` says that descent had stopped gaining, and `is_exact` that the flow is the optimum in closed form.
    """

    task: Task
    flow: Any
    method: "Method"
    setting: Any = None
    steps: int = 0
    is_settled: Any = True
    is_exact: bool = False
    homing: Homing | None = None
    doubt: Doubt | None = None


class Method:
    """A method without `rounds` has only its guess. A state has a `step`, a `loss` and a `streak`."""

    # Its streams get one more descent if their gap is surely over this share of the usual tolerance.
    aim = 1.0

    def suits(self, task: Task) -> bool:
        """A quick test. The guess may still find that it does not."""
        return True

    def rescues(self, task: Task, gap: float, tolerance: float) -> bool:
        """Whether it is worth trying after an earlier method's answer with this gap."""
        return False

    def guess(self, task: Task, hints: Hints) -> Attempt | None:
        raise NotImplementedError

    def rounds(self, attempt: Attempt, steps: int | None) -> Sequence[Any]:
        """A plan for each round, with its most `steps`. They add up to exactly the steps that were asked for."""
        return ()

    def start(self, attempt: Attempt) -> Any:
        raise NotImplementedError

    @staticmethod
    def step(task: Task, setting: Any, state: Any, key: PRNGKeyArray, plan: Any) -> Any:
        raise NotImplementedError

    def has_settled(self, state: Any) -> bool:
        """Whether a round may end early."""
        return False

    def conclude(self, attempt: Attempt, state: Any, plan: Any) -> Attempt:
        """The attempt after a round."""
        raise NotImplementedError

    def stands_by(self, attempt: Attempt) -> bool:
        """Whether what the method assumed of the task has held up along its answer."""
        return True
