"""Solve stochastic mean-field control tasks in one pass. `__all__` is the public surface; the modules are internal."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nfist_jax import plot as plot
    from nfist_jax import reference as reference
    from nfist_jax.fitter import fit
    from nfist_jax.learning.fit import Fit
    from nfist_jax.measures import Cloud, Gaussian, Mixture
    from nfist_jax.obstacles.occupancy import Occupancy
    from nfist_jax.obstacles.polygon import Polygon
    from nfist_jax.operators.operator import Operator
    from nfist_jax.problems.bridge import Bridge
    from nfist_jax.problems.control import Control
    from nfist_jax.problems.game import Game
    from nfist_jax.problems.planning import Planning
    from nfist_jax.problems.snapshots import Snapshots
    from nfist_jax.problems.systemic_risk import SystemicRisk
    from nfist_jax.problems.user_problem import Problem
    from nfist_jax.readers.task_files import read_task
    from nfist_jax.shipped import pretrained
    from nfist_jax.solution.solution import Solution
    from nfist_jax.solver import solve
    from nfist_jax.storage.saving import load, save
    from nfist_jax.training.trainer import train

__version__ = "0.2.0"

__all__ = [
    "Bridge",
    "Cloud",
    "Control",
    "Fit",
    "Game",
    "Gaussian",
    "Mixture",
    "Occupancy",
    "Operator",
    "Planning",
    "Polygon",
    "Problem",
    "Snapshots",
    "Solution",
    "SystemicRisk",
    "fit",
    "load",
    "pretrained",
    "read_task",
    "save",
    "solve",
    "train",
]

# Imported on first use, so that `nfist --help` need not wait for JAX.
_HOMES = {
    "Bridge": "problems.bridge",
    "Cloud": "measures",
    "Control": "problems.control",
    "Game": "problems.game",
    "Gaussian": "measures",
    "Mixture": "measures",
    "Occupancy": "obstacles.occupancy",
    "Polygon": "obstacles.polygon",
    "Snapshots": "problems.snapshots",
    "read_task": "readers.task_files",
    "Operator": "operators.operator",
    "Planning": "problems.planning",
    "Problem": "problems.user_problem",
    "Solution": "solution.solution",
    "SystemicRisk": "problems.systemic_risk",
    "Fit": "learning.fit",
    "fit": "fitter",
    "load": "storage.saving",
    "pretrained": "shipped",
    "save": "storage.saving",
    "solve": "solver",
    "train": "training.trainer",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "reference"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "plot", "reference"]
