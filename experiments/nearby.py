"""Solving from a nearby solution, and operators that answer with streams: `python -m experiments.nearby`."""

import functools
import time
from typing import Any

import cyclopts
import jax
import numpy as np

import nfist_jax as nf
from experiments import protocol
from experiments.own_families import FAMILIES, Family, judged_cost
from experiments.report import in_parallel, publish, record, table, timed_solve
from experiments.timing import seconds

TASKS, KEY = 16, jax.random.key(11)
STEPS = {"two hills": 1000, "moving cup": 3000, "docks": 2000}


def _error(found: Any, truth: np.ndarray, kept: Any = slice(None)) -> float:
    return float(np.linalg.norm((np.asarray(found) - truth)[kept]) / np.linalg.norm(truth[kept]))


def _height(grid: Any) -> float:
    """The mean of y at t = 1/2."""
    return float(np.average(grid.y, weights=grid.density[len(grid.times) // 2].sum(axis=0)))


def _direct_slope(family: Family, numbers: np.ndarray) -> np.ndarray:
    """Among solids the grid is too slow and too coarse to differentiate, so this differences direct solves."""
    steps = 0.1 * np.diag(family.spans)
    costs = [
        [timed_solve(family.task(numbers + sign * step), refine=200)[0].cost(KEY).total for sign in (1, -1)]
        for step in steps
    ]
    return -np.diff(costs)[:, 0] / 0.2


def measure(name: str, slopes: int) -> list[dict[str, Any]]:
    """The first `slopes` tasks have their gradients checked. The docks are judged against a direct solve."""
    family, began = FAMILIES[name](), time.perf_counter()
    operator = nf.train(family.sample, key=KEY, steps=STEPS[name])
    training, base, rows = time.perf_counter() - began, timed_solve(family.task(family.middle))[0], []
    ways = {"near": lambda x: nf.solve(family.task(x), near=base), "operator": lambda x: operator(family.task(x))}
    answers = {way: jax.jit(solve) for way, solve in ways.items()}
    gradients = {way: jax.jit(jax.grad(lambda x, solve=solve: solve(x).cost(KEY).total)) for way, solve in ways.items()}
    x0 = np.asarray(base._task.initial.sample(KEY, 512))
    lift = jax.jit(jax.grad(lambda x: ways["operator"](x).transport(x0, 0.5)[:, 1].mean()))
    for index, numbers in enumerate(family.unseen(TASKS, f"unseen {name}")):
        task, varies = family.task(numbers), family.high > family.low
        direct, direct_seconds = timed_solve(task)
        grid = None if name == "docks" else family.grid(numbers, True)
        least = judged_cost(direct, task)[0] if grid is None else grid.cost
        truth = None if index >= slopes else _direct_slope(family, numbers) if grid is None else family.slope(numbers)
        row: dict[str, Any] = {
            "family": name,
            "training": training,
            "direct gap": judged_cost(direct, task)[0] / least - 1,
        }
        for way, answer in answers.items():
            cost, touches = judged_cost(solution := answer(numbers), task)
            row |= {
                f"{way} gap": cost / least - 1,
                f"{way} touches": touches,
                f"{way} converged": bool(solution.converged),
            }
            row[f"{way} time"] = seconds(functools.partial(answer, numbers)) / direct_seconds
            if truth is not None:
                row[f"{way} slope"] = _error(gradients[way](numbers) * family.spans, truth, varies | (way == "near"))
        if name == "two hills" and grid is not None:
            middle = grid.density[len(grid.times) // 2].sum(axis=0)
            points = direct.transport(task.initial.sample(KEY, 4096), 0.5)
            row["share"] = abs(
                float(np.mean(points[:, 1] > numbers[0])) - middle[grid.y > numbers[0]].sum() / middle.sum()
            )
            if truth is not None:
                row["height slope"] = _error(lift(numbers) * family.spans, family.slope(numbers, _height), varies)
        rows.append(row)
    return rows


def planning_slopes(count: int) -> list[dict[str, Any]]:
    """The gradient in the ends' means and stds, the obstacles' centres and gamma, each scaled by its range."""
    spans, rows = np.r_[4, 4, 0.3, 0.3, np.full(6, 4), 0.1], []

    def build(numbers: Any, covs: Any) -> nf.Planning:
        start, end = (
            nf.Gaussian(jax.numpy.stack([x, numbers[i]]), std=numbers[2 + i]) for i, x in enumerate((-4.0, 4.0))
        )
        obstacles = [nf.Gaussian(mean, cov=cov) for mean, cov in zip(numbers[4:10].reshape(3, 2), covs, strict=True)]
        return nf.Planning(start, end, obstacles, numbers[10], entropy_weight=0, keep_out=0)

    ways = {"one pass": None, "`refine=200`": 200}
    slope = jax.jit(
        jax.grad(lambda x, covs, steps: nf.solve(build(x, covs), refine=steps).cost(KEY).total), static_argnums=2
    )
    for index in range(count):
        task: Any = protocol.planning(protocol.generator("planning slopes", index), 0.0)
        ends, covs = (task.initial, task.target), np.array([each.cov for each in task.obstacles])
        numbers = np.r_[
            [end.mean[1] for end in ends],
            [end.std for end in ends],
            np.ravel([each.mean for each in task.obstacles]),
            0.1,
        ]
        settings: Any = {"spacing": 0.08, "steps": 30, "tolerance": 1e-7, "bounds": [(-7, -5), (7, 5)]}
        costs = [
            [nf.reference.grid_optimum(build(numbers + sign * step, covs), **settings).cost for sign in (1, -1)]
            for step in 0.005 * np.diag(spans)
        ]
        rows.append(
            {
                way: _error(slope(numbers, covs, steps) * spans, -np.diff(costs)[:, 0] / 0.01)
                for way, steps in ways.items()
            }
        )
    return rows


def _job(name: str, slopes: int) -> list[dict[str, Any]]:
    return planning_slopes(slopes) if name == "planning" else measure(name, slopes)


def _spread(rows: list[dict[str, Any]], name: str, middle: Any = np.median, digits: int = 1) -> str:
    values = [row[name] for row in rows if name in row]
    return f"{middle(values):.{digits}%} / {max(values):.{digits}%}"


def main(*, slopes: int = TASKS) -> None:
    """Each family runs on one core.

    Args:
        slopes: How many of each family's tasks have their gradients checked, which takes most of the time.
    """
    *groups, planning = in_parallel(_job, [(name, slopes) for name in (*FAMILIES, "planning")])
    record("nearby", [row for rows in groups for row in rows])
    for way in ("near", "operator"):
        lines = [
            [
                rows[0]["family"]
                + f", {STEPS[rows[0]['family']]:,} steps in {rows[0]['training']:.0f} s" * (way == "operator"),
                _spread(rows, f"{way} gap", np.mean, 2),
                f"{sum(row[f'{way} converged'] for row in rows)} of {len(rows)}",
                f"{np.median([row[f'{way} time'] for row in rows]):.2g}",
                _spread(rows, f"{way} slope"),
            ]
            for rows in groups
        ]
        header = ["family", "gap: mean / worst", "converged", "time, over a direct solve's", "gradient: median / worst"]
        touches = sum(row[f"{way} touches"] for rows in groups for row in rows)
        more = f"The gradient of the mean height at t = ½ on two hills is off by {_spread(groups[0], 'height slope')}."
        if way == "near":
            more = f"On two hills, a direct solve's share on each side is off by {_spread(groups[0], 'share')}."
        notes = f"Gradients are of {slopes} tasks a family. {touches} segments of paths touch a wall. {more}"
        publish("results", way, f"{table(header, lines)}\n\n{notes}")
    lines = [
        [way, *(f"{np.quantile([row[way] for row in planning], share):.1%}" for share in (0.5, 0.9))]
        for way in planning[0]
    ]
    publish("results", "planning slopes", table([f"{len(planning)} tasks", "median", "9 in 10"], lines))


if __name__ == "__main__":
    cyclopts.run(main)
