"""Scenes with soft and solid walls, against the grid optimum: `python -m experiments.routes [--maps FOLDER]`."""

from pathlib import Path
from typing import Any

import cyclopts
import jax
import numpy as np

from experiments import protocol, scenes, walls
from experiments.report import in_parallel, publish, record, table, timed_solve

KEYS, TRIPS, PARTINGS = 5, 3, 6
# GSBM's own costs with the mean-field terms, from a later paper's table. It estimates entropy by a kernel.
GSBM = {"tunnel": 460.9, "neck": 155.5, "four_to_eight": 229.1}


def _solved(name: str, task: Any, optimum: float, key: int) -> dict[str, Any]:
    solution, seconds = timed_solve(task, key=jax.random.key(protocol.SEED + key))
    cost = jax.device_get(solution.cost(jax.random.key(100 + key)))
    found = {
        "cost": float(cost.total),
        "gap": float(cost.total / optimum - 1),
        "stderr": float(cost.stderr / cost.total),
    }
    print(name, found, seconds, flush=True)
    return {"scene": name, "key": protocol.SEED + key} | found | {"converged": bool(solution.converged)}


def soft_rows(name: str, arguments: tuple[Any, ...], keys: int, mean_field: bool = False) -> list[dict[str, Any]]:
    scene = getattr(scenes, name)(*arguments)
    label = name.replace("_", " ") + {"crowd": ", d = {}", "parting": " {}"}.get(name, "").format(*arguments)
    rows = [_solved(label, scene.task(mean_field=mean_field), scene.optimum, key) for key in range(keys)]
    return [row | {"gap": None, "GSBM": GSBM[name]} if mean_field else row for row in rows]


def solid_rows(maps: Path | None, name: str | None) -> list[dict[str, Any]]:
    trips = (
        walls.polygon_trips()
        if maps is None
        else (walls.map_trip(maps / f"{name}.map", index) for index in range(TRIPS))
    )
    rows = []
    for trip in trips:
        solution, seconds = timed_solve(trip.task)
        touches, arrived, cost = walls.simulated(solution, trip.task)
        optimum, gap = walls.optimum(trip), solution.gap(jax.random.key(4))
        found = {"touches": touches, "arrived": arrived, "gap": cost / optimum - 1}
        found |= {"estimate": float(gap.excess / optimum), "reliable": bool(gap.reliable)}
        rows.append({"scene": trip.name} | found | {"converged": bool(solution.converged)})
        print(rows[-1], seconds, flush=True)
    return rows


def _column(rows: list[dict[str, Any]], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows])


def _publish_soft(groups: list[list[dict[str, Any]]]) -> None:
    record("scenes", [row for rows in groups for row in rows])
    plain = [
        [
            rows[0]["scene"],
            f"{_column(rows, 'gap').mean():.2%} / {_column(rows, 'gap').max():.2%}",
            f"{_column(rows, 'stderr').max():.2%}",
            f"{_column(rows, 'converged').sum()} of {len(rows)}",
        ]
        for rows in groups
        if "GSBM" not in rows[0]
    ]
    publish("results", "scenes", table(["scene", "gap: mean / worst", "`stderr`, worst", "converged"], plain))
    crowded = [
        [row["scene"], f"{row['cost']:.1f}", row["GSBM"], "yes" if row["converged"] else "no"]
        for row, *_ in groups
        if "GSBM" in row
    ]
    publish("results", "mean field", table(["scene", "cost", "GSBM's", "converged"], crowded))


def _is_well_estimated(row: dict[str, Any]) -> bool:
    gap, estimate = row["gap"], row["estimate"]
    return row["reliable"] and (gap / 2 < estimate < 2 * gap or abs(estimate - gap) < 0.005)


def _publish_solid(groups: list[list[dict[str, Any]]], names: list[str]) -> None:
    record("walls", [row for rows in groups for row in rows])
    lines = [
        [
            name,
            _column(rows, "touches").sum(),
            f"{_column(rows, 'arrived').min():.1%}",
            f"{_column(rows, 'gap').mean():.1%} / {_column(rows, 'gap').max():.1%}",
            f"{sum(map(_is_well_estimated, rows))} of {len(rows)}",
            f"{_column(rows, 'converged').sum()} of {len(rows)}",
        ]
        for name, rows in zip(names, groups, strict=True)
    ]
    publish(
        "results",
        "walls",
        table(
            ["solids", "segments that touch", "arrive, worst", "gap: mean / worst", "`gap` is right", "converged"],
            lines,
        ),
    )


def main(*, maps: Path | None = None, solids: bool = True, soft: bool = True) -> None:
    """Solve each scene with default settings.

    Args:
        maps: The folder of the MovingAI maps. Without it, the scenes on maps are left out.
        solids: Whether to measure the scenes with solid walls.
        soft: Whether to measure those with soft walls.
    """
    if soft:
        jobs: list[tuple[Any, ...]] = [(name, (), KEYS) for name in (*GSBM, "cup")]
        jobs += [(name, (maps,), KEYS) for name in ("maze", "rooms") if maps]
        jobs += [("parting", (index,), 1) for index in range(PARTINGS)]
        jobs += [("crowd", (dim,), 1) for dim in (2, 10, 50, 100)]
        _publish_soft(in_parallel(soft_rows, [(*job, False) for job in jobs] + [(name, (), 1, True) for name in GSBM]))
    if solids:
        names = list(walls.MAPS) if maps else []
        _publish_solid(in_parallel(solid_rows, [*((maps, name) for name in names), (None, None)]), [*names, "polygons"])


if __name__ == "__main__":
    cyclopts.run(main)
