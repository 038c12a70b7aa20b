"""First answers, by whichever nfist-jax is first on the path. `benchmarks.versions` runs it, and reads its JSON.

A visit is `solve`, `cost`, `gap`, `transport` and `sample_paths`. Each task has editions, which differ in its cost
or its clouds. Imports are not timed.
"""

import importlib
import json
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
KEY = jax.random.key(0)
START, TARGET = nf.Gaussian([-3.0, 1.0], std=0.4), nf.Gaussian([3.5, -0.5], std=0.6)


def _reef(edition: float) -> Callable[..., Any]:
    def running_cost(x: Any, control: Any, *_: Any) -> Any:
        across = x[0] - 0.5 * jnp.sin(x[1] + edition)
        return control @ control / 2 + (60 + 7 * edition) * jnp.exp(-4 * across**2) * jnp.cos(x[1]) ** 2

    return running_cost


def reef(edition: float) -> nf.Problem:
    return nf.Problem(START, 0.25, running_cost=_reef(edition), target=TARGET)


def harbours(edition: int) -> nf.Problem:
    def terminal_cost(population: Any, _: Any) -> Any:
        squares = jnp.sum((population.points[:, None] - jnp.array([[3.0, 3.0], [3.0, -2.0]])) ** 2, axis=-1)
        return 4 * jnp.mean(squares.min(axis=1))

    return nf.Problem(START, 0.25, running_cost=_reef(edition), terminal_cost=terminal_cost)


def crowded_reef(edition: int) -> nf.Game:
    def running_cost(x: Any, control: Any, t: Any, population: Any, _: Any) -> Any:
        return _reef(edition)(x, control) + 0.3 * population.log_density_here

    return nf.Game(START, 0.25, running_cost=running_cost, target=TARGET)


def regulator(edition: int) -> nf.Problem:
    def running_cost(x: Any, control: Any, *_: Any) -> Any:
        return control @ control / 2 + (1 + edition) * (x[0] - x[1]) ** 2

    return nf.Problem(START, 0.25, running_cost=running_cost, target=TARGET)


def spirals(edition: int) -> nf.Bridge:
    random, count = np.random.default_rng(edition), 1700 + 900 * edition
    turns, noise = random.uniform(1, 6, size=(2, count)), 0.2 * random.normal(size=(2, count, 2))
    start, end = turns[..., None] * np.stack([np.cos(turns + edition), np.sin(turns + edition)], axis=-1) + noise
    return nf.Bridge(nf.Cloud(start), nf.Cloud(3 - end[: count - 150]), 0.3)


def _timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(call(*arguments)), time.perf_counter() - began


def visit(task: Any, count: int = 100) -> dict[str, float]:
    x = np.random.default_rng(0).normal(size=(count, 2)) * 0.4 + [-3.0, 1.0]
    solution, solving = _timed(nf.solve, task)
    calls = {"cost": (KEY,), "gap": (KEY,), "transport": (x, 0.5), "sample_paths": (KEY, x)}
    seconds = {"solve": solving} | {name: _timed(getattr(solution, name), *given)[1] for name, given in calls.items()}
    return seconds | {"visit": sum(seconds.values())}


def visits(name: str, edition: str) -> dict[str, float]:
    """A process's first visit and `overview`. Edition 0 goes on to an edit, and to the best of five warm visits."""
    task, overview = globals()[name], nf.plot.overview
    first = visit(task(int(edition)))
    found = {"first solve": first["solve"], "first visit": first["visit"]}
    found["first overview"] = _timed(overview, nf.solve(task(int(edition))))[1]
    if int(edition):
        return found
    edited = task(1)
    found["visit after an edit"] = visit(edited, 90)["visit"]
    warm = [visit(edited, 90) for _ in range(5)]
    return found | {f"warm {call}": min(each[call] for each in warm) for call in first}


def maps(folder: str) -> dict[str, float]:
    """Three maps, of other sizes and with other trips. Each is solved twice."""
    trips = {
        EXAMPLES / "warehouse" / "floor.yaml": ([3.0, 10.0], [33.0, 4.5], 60),
        Path(folder, "small_warehouse.yaml"): ([-5.9, -9.0], [1.2, 7.1], 40),
        Path(folder, "warehouse-10-20-10-2-2.map"): ([8.0, 9.0], [160.0, 70.0], 200),
    }
    found: dict[str, float] = {}
    for path, (start, end, horizon) in trips.items():
        ends = {name: {"mean": mean, "std": 0.15} for name, mean in (("initial", start), ("target", end))}
        rest = {"gamma": 0.01, "clearance": 0.25, "horizon": horizon, "obstacles": [{"map": str(path.resolve())}]}
        with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
            print(json.dumps({"problem": "planning"} | ends | rest), file=file, flush=True)
            task = nf.read_task(file.name)
        found |= {f"{path.stem}, {turn}": _timed(nf.solve, task)[1] for turn in ("first", "again")}
    return found


def memory(count: str) -> dict[str, float]:
    """The process's peak, in MB, as it solves ever new costs."""
    found = {}
    for done in range(1, int(count) + 1):
        nf.solve(reef(done / int(count)), refine=2)
        if done % (int(count) // 5) == 0:
            found[f"after {done} solves"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for module in ("ndimage", "spatial", "sparse.csgraph"):
        importlib.import_module(f"scipy.{module}")
    _ = nf.solve, nf.Problem, nf.Game  # The library imports them on first use.
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
