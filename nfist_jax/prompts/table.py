"""The table that ties each problem to its reading."""

from typing import Any

from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.control import Control
from nfist_jax.problems.custom import Problem
from nfist_jax.problems.planning import Planning
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.systemic_risk import SystemicRisk
from nfist_jax.problems.task import Task
from nfist_jax.prompts.bridge import BridgeReading
from nfist_jax.prompts.control import ControlReading
from nfist_jax.prompts.custom import ProblemReading
from nfist_jax.prompts.planning import PlanningReading
from nfist_jax.prompts.reading import Reading
from nfist_jax.prompts.snapshots import SnapshotsReading
from nfist_jax.prompts.systemic_risk import RiskReading

READINGS: dict[type[Task], type[Reading[Any]]] = {
    Bridge: BridgeReading,
    Control: ControlReading,
    Planning: PlanningReading,
    Problem: ProblemReading,
    Snapshots: SnapshotsReading,
    SystemicRisk: RiskReading,
}


def reading_of(task: Task) -> Reading[Any]:
    return next((READINGS[kind] for kind in type(task).__mro__ if kind in READINGS), Reading)(task)
