"""Solving from a nearby solution, and operators that answer with streams: `python -m experiments.nearby`."""

import functools
import time
from collections.abc import Callable
from typing import Any

import cyclopts
import jax
import numpy as np

import nfist_jax as nf
from experiments import readings
from experiments.own_families import FAMILIES, Family, differences, judged_cost
from experiments.readings import relative_error
from experiments.report import in_parallel, publish, record, table, timed_solve
from experiments.timing import median_seconds

Row = dict[str, Any]
KEY = jax.random.key(11)
STEPS = {"two hills": 1000, "moving cup": 3000, "docks": 2000}
WAYS = ("near", "operator")


def _level(name: str, numbers: np.ndarray) -> float:
    """The height that parts the two sides."""
    return float(numbers[0]) if name == "two hills" else 0.0


def _true_slopes(family: Family, numbers: np.ndarray, level: float, direct: nf.Solution) -> np.ndarray:
    """Of the `readings`. Without a grid, only of the cost of long descents from `direct`."""
    if family.grid is not None:
        return family.gradient(numbers, lambda grid: readings.of_grid(grid, level)).T

    def cost(numbers: np.ndarray) -> Any:
        return timed_solve(family.task(numbers), near=direct, refine=240)[0].cost(KEY, 2**14).total

    return differences(cost, numbers, family.spans, 0.05)[None]


def _weighted_slopes(solve: Callable[[Any], nf.Solution]) -> Any:
    return jax.jit(jax.jacrev(lambda numbers, *others: readings.of_paths(solve(numbers), *others), has_aux=True))


def _cost_slope(solve: Callable[[Any], nf.Solution]) -> Any:
    return jax.jit(jax.grad(lambda numbers: solve(numbers).cost(KEY).total))


def measure(name: str, count: int) -> list[Row]:
    """The docks are judged against a direct solve."""
    family, began = FAMILIES[name](), time.perf_counter()
    operator = nf.train(family.sample, key=KEY, steps=STEPS[name])
    training, base = time.perf_counter() - began, timed_solve(family.task(family.middle))[0]
    answers = {
        "near": jax.jit(lambda numbers: nf.solve(family.task(numbers), near=base)),
        "operator": jax.jit(lambda numbers: operator(family.task(numbers))),
    }
    slopes = {way: _cost_slope(answer) for way, answer in answers.items()}
    weighted = {way: _weighted_slopes(answer) for way, answer in answers.items()}

    def row_for(index: int, numbers: np.ndarray) -> Row:
        task, level = family.task(numbers), _level(name, numbers)
        direct, grid = timed_solve(task)[0], family.grid and family.grid(numbers, True)
        direct_cost, truth = judged_cost(direct, task)[0], _true_slopes(family, numbers, level, direct)
        least = grid.cost if grid else direct_cost
        calls = [functools.partial(answer, numbers) for answer in answers.values()]
        direct_seconds, *times = median_seconds([lambda: timed_solve(task)[0], *calls], rounds=1)
        row = {"family": name, "training": training, "direct gap": direct_cost / least - 1}
        for way, seconds in zip(WAYS, times, strict=True):
            solution, varies = answers[way](numbers), (family.high > family.low) | (way == "near")
            cost, touches = judged_cost(solution, task)
            error = relative_error((slopes[way](numbers) * family.spans)[varies], truth[0, varies])
            found = {"gap": cost / least - 1, "touches": touches, "converged": bool(solution.converged)}
            found |= {"time": seconds / direct_seconds, "slope": error}
            if grid:
                ours, (optimum, effective, reliable) = weighted[way](numbers, jax.random.fold_in(KEY, index), level)
                ours = ours * family.spans[None]
                found |= {part: relative_error(ours[rows], truth[rows]) for part, rows in readings.PARTS.items()}
                found |= {"optimum": abs(float(optimum) / least - 1), "effective": float(effective)}
                found |= {"reliable": bool(reliable), "above": readings.of_grid(grid, level)[-1]}
            row |= {f"{way} {what}": value for what, value in found.items()}
        print(row, flush=True)
        return row

    return [row_for(*each) for each in enumerate(family.unseen(count, f"test {name}"))]


def _spread(rows: list[Row], name: str, middle: Any = np.median, digits: int = 1) -> str:
    values = [row[name] for row in rows]
    return f"{middle(values):.{digits}%} / {max(values):.{digits}%}"


def _line(rows: list[Row], way: str) -> list[str]:
    name = rows[0]["family"]
    return [
        name if way == "near" else f"{name}, {STEPS[name]:,} steps in {rows[0]['training']:.0f} s",
        _spread(rows, f"{way} gap", np.mean, 2),
        f"{sum(row[f'{way} converged'] for row in rows)} of {len(rows)}",
        f"{np.median([row[f'{way} time'] for row in rows]):.2g}",
        _spread(rows, f"{way} slope"),
    ]


def _weighted_line(rows: list[Row], way: str) -> list[str]:
    reliable = f"{sum(row[f'{way} reliable'] for row in rows)} of {len(rows)}"
    errors = (_spread(rows, f"{way} {part}") for part in readings.PARTS)
    return [f"{rows[0]['family']}, {way}", reliable, _spread(rows, f"{way} optimum", digits=2), *errors]


def report(groups: list[list[Row]]) -> None:
    record("nearby", [row for rows in groups for row in rows])
    header = [
        "family",
        "gap: mean / worst",
        "converged",
        "time, relative to a direct solve",
        "gradient: median / worst",
    ]
    for way in WAYS:
        touches = sum(row[f"{way} touches"] for rows in groups for row in rows)
        lines = table(header, [_line(rows, way) for rows in groups])
        publish("results", way, f"{lines}\n\n{touches} segments of paths touch a wall.")
    header = ["family, from", "reliable", "`optimal_cost`", "its gradient", "the mean position's", "the fraction's"]
    weighed = [_weighted_line(rows, way) for rows in groups if "near optimum" in rows[0] for way in WAYS]
    publish("results", "weighted paths", table(header, weighed))


def main(*, tasks: int = 16) -> None:
    """Each family runs on one core.

    Args:
        tasks: How many of each family.
    """
    report(in_parallel(measure, [(name, tasks) for name in FAMILIES]))


if __name__ == "__main__":
    cyclopts.run(main)
