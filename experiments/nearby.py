"""Solving from a nearby solution, and operators that answer with streams: `python -m experiments.nearby`."""

import functools
import time
from collections.abc import Callable
from typing import Any

import cyclopts
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

import nfist_jax as nf
from experiments.own_families import FAMILIES, Family, differences, judged_cost
from experiments.report import in_parallel, publish, record, table, timed_solve
from experiments.timing import median_seconds

Row = dict[str, Any]
KEY = jax.random.key(11)
STEPS = {"two hills": 1000, "moving cup": 3000, "docks": 2000}
WAYS = ("near", "operator")


def _error(found: Any, truth: np.ndarray, kept: Any) -> float:
    return float(np.linalg.norm((np.asarray(found) - truth)[kept]) / np.linalg.norm(truth[kept]))


def _heights(grid: Any) -> np.ndarray:
    """The law of y at t = 1/2."""
    masses = grid.density[len(grid.times) // 2].sum(axis=0)
    return masses / masses.sum()


def _true_slopes(family: Family, numbers: np.ndarray, direct: nf.Solution) -> np.ndarray:
    """Of the cost, and of the mean height. Without a grid, only of the cost of long descents from `direct`."""
    if family.grid is not None:
        return family.slope(numbers, lambda grid: (grid.cost, grid.y @ _heights(grid))).T

    def cost(numbers: np.ndarray) -> Any:
        return timed_solve(family.task(numbers), near=direct, refine=240)[0].cost(KEY, 2**14).total

    return differences(cost, numbers, family.spans, 0.05)[None]


def _mean_heights(solution: nf.Solution, starts: Any) -> Any:
    """The mean of y at t = 1/2 twice: differentiable by the density, and by `transport`."""
    places = solution.transport(starts, 0.5)
    logs = solution.log_density(stop_gradient(places), 0.5)
    by_density = jnp.average(stop_gradient(places[:, 1]), weights=jnp.exp(logs - stop_gradient(logs)))
    return jnp.stack([by_density, places[:, 1].mean()])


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
    starts, varies = family.task(family.middle).initial.sample(KEY, 4096), family.high > family.low
    lifts = jax.jit(jax.jacrev(lambda numbers: _mean_heights(answers["operator"](numbers), starts)))

    def row_for(numbers: np.ndarray) -> Row:
        task = family.task(numbers)
        direct, grid = timed_solve(task)[0], family.grid and family.grid(numbers, True)
        direct_cost, truth = judged_cost(direct, task)[0], _true_slopes(family, numbers, direct)
        least = grid.cost if grid else direct_cost
        calls = [functools.partial(answer, numbers) for answer in answers.values()]
        direct_seconds, *times = median_seconds([lambda: timed_solve(task)[0], *calls], rounds=1)
        row = {"family": name, "training": training, "direct gap": direct_cost / least - 1}
        for way, seconds in zip(WAYS, times, strict=True):
            solution = answers[way](numbers)
            cost, touches = judged_cost(solution, task)
            error = _error(slopes[way](numbers) * family.spans, truth[0], varies | (way == "near"))
            found = {"gap": cost / least - 1, "touches": touches, "converged": bool(solution.converged)}
            found |= {"time": seconds / direct_seconds, "slope": error}
            row |= {f"{way} {what}": value for what, value in found.items()}
        if name == "two hills":
            above = float(np.mean(direct.transport(starts, 0.5)[:, 1] > numbers[0]))
            row["share"] = abs(above - _heights(grid)[grid.y > numbers[0]].sum())
            errors = (_error(each * family.spans, truth[1], varies) for each in lifts(numbers))
            row |= dict(zip(("height slope, by density", "height slope, by transport"), errors, strict=True))
        print(row, flush=True)
        return row

    return [row_for(numbers) for numbers in family.unseen(count, f"test {name}")]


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


def main(*, tasks: int = 16) -> None:
    """Each family runs on one core.

    Args:
        tasks: How many of each family.
    """
    hills, *_ = groups = in_parallel(measure, [(name, tasks) for name in FAMILIES])
    record("nearby", [row for rows in groups for row in rows])
    header = ["family", "gap: mean / worst", "converged", "time, over a direct solve's", "gradient: median / worst"]
    notes = {
        "near": f"On two hills, a direct solve's share on each side is off by {_spread(hills, 'share')}.",
        "operator": "On two hills, the gradient of the mean height at t = ½, from 4,096 points, is off by "
        f"{_spread(hills, 'height slope, by density')} by `log_density`, and by "
        f"{_spread(hills, 'height slope, by transport')} by `transport`.",
    }
    for way in WAYS:
        touches = sum(row[f"{way} touches"] for rows in groups for row in rows)
        lines = table(header, [_line(rows, way) for rows in groups])
        publish("results", way, f"{lines}\n\n{touches} segments of paths touch a wall. {notes[way]}")


if __name__ == "__main__":
    cyclopts.run(main)
