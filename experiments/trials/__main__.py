"""Is `converged` right on random tasks? `python -m experiments.trials [--count 300] [--order 2]`."""

from collections.abc import Callable
from typing import Any

import cyclopts
import numpy as np

from experiments.report import in_parallel, publish, record, table
from experiments.trials.judging import judged

Row = dict[str, Any]
# Fresh processes take each round of so many trials, or their compiled code would use up the memory maps.
ROUND = 50
GROUPS: dict[str, Callable[[Row], str]] = {
    "all": lambda row: "all",
    "dim": lambda row: "on a line" if row["dim"] == 1 else "in the plane",
    "agents": lambda row: "a game" if row["is_game"] else "a planner",
    "control": lambda row: f"control cost {row['control']}",
    "end": lambda row: f"{row['end']} end",
    "drift": lambda row: "a drift" if row["has_drift"] else "no drift",
    "reward": lambda row: {"none": "no reward", "near": "a near reward", "far": "a far reward"}[row["reward"]],
}


def _line(name: str, rows: list[Row]) -> list[Any]:
    excess, converged, checked = (np.array([row[key] for row in rows]) for key in ("excess", "converged", "checked"))
    worst = " / ".join(f"{excess[flags].max():.1%}" if flags.any() else "none" for flags in (converged, checked))
    good = excess < 0.02
    verdicts = [good.sum(), np.sum(good & checked), np.sum(good & ~converged)]
    return [name, len(rows), np.sum(excess < 0.05), np.sum(~converged), worst, *verdicts]


def summary(rows: list[Row]) -> str:
    header = [
        "trials",
        "count",
        "under 5%",
        "not converged",
        "worst: converged / checked",
        "under 2%",
        "of those, checked",
        "of those, not converged",
    ]
    groups = [(name, of) for of in GROUPS.values() for name in sorted(set(map(of, rows)))]
    return table(header, [_line(name, [row for row in rows if of(row) == name]) for name, of in groups])


def main(*, count: int = 300, order: int = 1) -> None:
    """Solve each trial with default settings, and judge it by a grid.

    Args:
        count: How many trials. `NFIST_SEED` chooses which.
        order: With 2, the agents have momentum.
    """
    rounds = ([(index, order) for index in range(first, min(first + ROUND, count))] for first in range(0, count, ROUND))
    rows = [row for jobs in rounds for row in in_parallel(judged, jobs)]
    record(name := "trials" if order == 1 else "trials_with_momentum", rows)
    publish("results", name.replace("_", " "), summary(rows))


if __name__ == "__main__":
    cyclopts.run(main)
