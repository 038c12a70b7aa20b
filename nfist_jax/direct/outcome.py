"""What solving one task directly gives."""

from typing import NamedTuple

import numpy as np

from nfist_jax.direct.bending import Guess
from nfist_jax.flow.base import Flow
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.problems.task import Task


class Outcome(NamedTuple):
    """`task` has its clouds as the flow reads them. `doubt` says why the flow is not to be trusted, if it is not.

    `is_settled` says that descent had stopped gaining, and `is_exact` that the flow is the optimum in closed form.
    `guess` is what a further descent on streams starts from, if one can: one, or one for each axis.
    It is in the frame with this `origin`.
    """

    task: Task
    flow: Flow
    steps: int = 0
    doubt: str | None = None
    is_settled: bool = True
    is_exact: bool = False
    homing: Homing | None = None
    guess: Guess | list[Guess] | None = None
    origin: np.ndarray | None = None
