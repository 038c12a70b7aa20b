"""First answers, by whichever nfist-jax is first on the path. `benchmarks.versions` runs it, and reads its JSON.

A visit is `solve`, `cost`, `gap`, `transport` and `sample_paths`. Each task has editions, which differ in its cost,
its clouds or its map.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf

KEY = jax.random.key(0)
START, TARGET = nf.Gaussian([-3.0, 1.0], std=0.4), nf.Gaussian([3.5, -0.5], std=0.6)


def _reef(edition: int) -> Callable[..., Any]:
    def running_cost(x: Any, control: Any, *_: Any) -> Any:
        across = x[0] - 0.5 * jnp.sin(x[1] + edition)
        return control @ control / 2 + (60 + 7 * edition) * jnp.exp(-4 * across**2) * jnp.cos(x[1]) ** 2

    return running_cost


def reef(edition: int) -> nf.Problem:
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


def main(name: str, edition: int) -> dict[str, float]:
    """The first visit of a process, the first `overview`, a visit after an edit, and the best of five warm ones."""
    task = globals()[name]
    first, overview = visit(task(edition)), nf.plot.overview
    found = {"first solve": first["solve"], "first visit": first["visit"]}
    found["first overview"] = _timed(overview, nf.solve(task(edition)))[1]
    found["visit after an edit"] = visit(task(edition + 1), 90)["visit"]
    warm = [visit(task(edition + 1), 90) for _ in range(5)]
    return found | {f"warm {call}": min(each[call] for each in warm) for call in first}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(main(sys.argv[1], int(sys.argv[2]))))
