"""A trial's excess: its answer's cost above the optimum, over the optimum's control cost plus `2 gamma`.

In a game the optimum is one agent's best response to the answer's population.
"""

from typing import Any

import jax
import numpy as np

from experiments import protocol
from experiments.report import timed_solve
from experiments.trials import grid, tasks


def trial_number(index: int, order: int = 1) -> tasks.Trial:
    return tasks.drawn(protocol.generator("trials" if order == 1 else "trials with momentum", index), order)


def crowd_of(trial: tasks.Trial, solution: Any) -> grid.Crowd:
    n, unit = trial.numbers, tasks.unit_of_states(*trial)

    def crowd(points: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(False):
            logs = [solution.log_density(n["shift"] + unit * points, n["time"] * t) for t in times]
        densities = np.exp(np.array(logs, float)) * unit.prod()
        return densities, densities @ points / densities.sum(axis=1, keepdims=True)

    return crowd


def excess_of(trial: tasks.Trial, solution: Any) -> dict[str, float]:
    """With its uncertainties, from sampling and from the grid."""
    optimum = grid.optimum_of(trial, crowd_of(trial, solution) if trial.kind.is_game else None)
    cost, cost_scale = solution.cost(jax.random.key(1), 2**14), optimum.control_cost + 2 * trial.numbers["gamma"]
    return {
        "excess": (tasks.in_own_units(trial, cost.total) - optimum.cost) / cost_scale,
        "stderr": float(cost.stderr) / trial.numbers["cost unit"] / cost_scale,
        "grid error": optimum.error / cost_scale,
    }


def judged(index: int, order: int = 1) -> dict[str, Any]:
    """A task that is refused counts as flagged, with an infinite excess."""
    trial = trial_number(index, order)
    row = {"trial": index, **trial.kind._asdict(), "reward": trial.reward, "gamma": trial.numbers["gamma"]}
    try:
        solution, seconds = timed_solve(tasks.task_of(trial))
    except (ValueError, FloatingPointError):
        return row | {"converged": False, "checked": False, "excess": np.inf}
    row |= {"converged": bool(solution.converged), "checked": bool(solution.checked)} | excess_of(trial, solution)
    return row | {"method": solution.method, "seconds": seconds}
