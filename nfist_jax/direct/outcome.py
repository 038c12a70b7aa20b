"""What solving one task directly gives."""

from typing import NamedTuple

from nfist_jax.direct.bending import Guess
from nfist_jax.flow.base import Flow
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.problems.task import Task


class Outcome(NamedTuple):
    """`task` has its clouds as the flow reads them. `doubt` says why the flow is not to be trusted, and what would help.

    `guess` is what a further descent on streams starts from, if one can.
    """

    task: Task
    flow: Flow
    steps: int = 0
    doubt: str | None = None
    homing: Homing | None = None
    guess: Guess | None = None
