"""Agents with momentum: `python -m experiments.momentum [--maps FOLDER]`."""

import functools
from pathlib import Path
from typing import Any

import cyclopts
import numpy as np

from experiments.momentum import tasks
from experiments.momentum.judging import docks_errors, drones_error, gate_row, gaussian_error, trip_row
from experiments.report import in_parallel, publish, record, table, timed_solve
from experiments.timing import median_seconds

VARIATIONS, TRIPS = 10, 10


def _publish_trips(rows: list[dict[str, Any]]) -> None:
    def line(name: str, rows: list[dict[str, Any]]) -> list[Any]:
        touches, arrived, gaps, flags = (
            [row[key] for row in rows] for key in ("touches", "arrived", "gap", "converged")
        )
        gap = f"{np.median(gaps):.1%} / {max(gaps):.1%}"
        return [name, sum(touches), f"{min(arrived):.1%}", gap, f"{sum(flags)} of {len(rows)}"]

    record("carts", rows)
    header = ["carts", "segments that touch", "arrive, worst", "`gap`: median / worst", "converged"]
    publish("results", "carts", table(header, [line("the small warehouse", rows[:1]), line("four maps", rows[1:])]))


def times(maps: Path | None) -> str:
    """Of a warm solve, over that of the same task in first order."""
    builders: dict[str, Any] = {"gate": functools.partial(tasks.gate, None), "eight docks": tasks.eight_docks}
    builders |= {"drones": tasks.drones} | ({"carts": functools.partial(tasks.carts, maps)} if maps else {})

    def ratio(build: Any) -> float:
        second, first = median_seconds([functools.partial(timed_solve, build(order)) for order in (2, 1)], rounds=3)
        return second / first

    return ", ".join(f"{name} {ratio(build):.1f}" for name, build in builders.items())


def main(*, maps: Path | None = None) -> None:
    """Solve each task with default settings.

    Args:
        maps: The folder of the public maps. Without it, the carts are left out.
    """
    gate, *others = rows = in_parallel(gate_row, [(index,) for index in (None, *range(VARIATIONS))])
    record("gates", rows)
    gaps, (fractions, moments) = [row["gap"] for row in others], docks_errors()
    lines = [
        [
            "Gaussians, 1, 3 and 20 axes of position",
            "the closed form",
            f"the cost: {max(map(gaussian_error, (1, 3, 20))):.0e}",
        ],
        ["drones", "Riccati's equation", f"the control: {drones_error():.2%}"],
        ["gate", "a grid", f"the cost: {gate['gap']:.1%}, which `gap` puts at {gate['estimate']:.1%}"],
        [f"{VARIATIONS} variations of it", "a grid", f"the cost: {np.median(gaps):.1%}, and {max(gaps):.1%} at worst"],
        [
            "eight docks",
            "the target",
            f"a dock's fraction: {fractions:.3f}; the worst of 64 moments: {moments:.1f} standard errors",
        ],
    ]
    if maps:
        _publish_trips(in_parallel(trip_row, [(maps, index) for index in (None, *range(TRIPS))]))
    timing = f"A compiled solve's time, relative to the same task in first order: {times(maps)}."
    publish("results", "momentum", f"{table(['task', 'truth', 'error'], lines)}\n\n{timing}")


if __name__ == "__main__":
    cyclopts.run(main)
