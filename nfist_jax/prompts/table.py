"""The table of each problem's encoder."""

from typing import Any

from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.control import Control
from nfist_jax.problems.planning import Planning
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.systemic_risk import SystemicRisk
from nfist_jax.problems.task import Task
from nfist_jax.problems.user_problem import Problem
from nfist_jax.prompts.bridge import BridgeEncoder
from nfist_jax.prompts.control import ControlEncoder
from nfist_jax.prompts.custom import ProblemEncoder
from nfist_jax.prompts.encoder import PromptEncoder
from nfist_jax.prompts.planning import PlanningEncoder
from nfist_jax.prompts.snapshots import SnapshotsEncoder
from nfist_jax.prompts.systemic_risk import SystemicRiskEncoder

ENCODERS: dict[type[Task], type[PromptEncoder[Any]]] = {
    Bridge: BridgeEncoder,
    Control: ControlEncoder,
    Planning: PlanningEncoder,
    Problem: ProblemEncoder,
    Snapshots: SnapshotsEncoder,
    SystemicRisk: SystemicRiskEncoder,
}


def encoder_for(task: Task) -> PromptEncoder[Any]:
    """Return the task's encoder: that of its nearest listed class, or else the base class."""
    for problem in type(task).__mro__:
        if problem in ENCODERS:
            return ENCODERS[problem](task)
    return PromptEncoder(task)
