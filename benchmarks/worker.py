"""Timings of whichever nfist-jax is first on the path, by its public interface. It prints them as one JSON object."""

import functools
import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import nfist_jax as nf

KEY, TIMES = jax.random.key(0), np.linspace(0, 1, 32, dtype=np.float32)
Timings = dict[str, float]


def _seconds(call: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> float:
    began = clock()
    jax.block_until_ready(call())
    return clock() - began


def _warm(call: Callable[[], Any]) -> float:
    _seconds(call)
    return float(np.median([_seconds(call) for _ in range(int(np.clip(0.4 / _seconds(call), 3, 50)))]))


def _wells(angle: Any = 0.0) -> nf.Control:
    wells = np.array([[4.0, 0.0], [-2.0, 3.5], [-2.0, -3.5]]) + angle * np.array([[0, 1], [0, 0], [0, 0]])
    return nf.Control(nf.Gaussian([0.0, 0.0], std=1.0), wells, 0.5)


def members(is_jitted: bool) -> Timings:
    solution = nf.solve(_wells())
    few, many = (
        jax.device_put(np.random.default_rng(0).normal(size=(count, 2)).astype(np.float32)) for count in (100, 4096)
    )
    fields = ("transport", "inverse", "log_det", "log_density", "score", "velocity", "drift", "control")
    calls: dict[str, tuple[Any, ...]] = dict.fromkeys(fields, (many, jax.device_put(np.float32(0.5))))
    calls |= {"rollout": (few, jax.device_put(TIMES)), "sample_paths": (KEY, few), "cost": (KEY,)}
    wrap: Any = jax.jit if is_jitted else lambda function: function
    return {
        name: _warm(functools.partial(wrap(getattr(nf.Solution, name)), solution, *arguments))
        for name, arguments in calls.items()
    }


def training(_: bool) -> Timings:
    """Timed between the lines of progress, which leaves out the compilation."""

    def family(key: Any) -> nf.Control:
        return _wells(jax.random.uniform(key))

    marks: list[float] = []

    class Clock:
        def write(self, text: str) -> None:
            marks.extend([time.perf_counter()] * ("step" in text))

        def __getattr__(self, name: str) -> Any:
            return getattr(sys.__stderr__, name) if name != "isatty" else lambda: False

    sys.stderr = Clock()
    nf.train(family, key=KEY, steps=250, progress=True)
    return {"a step of `train`": float(np.median(np.diff(marks))) / 25}


def two_hills(_: bool) -> Timings:
    """With its compilation."""

    def running_cost(x: Any, control: Any, t: Any, population: Any, hill: Any) -> Any:
        first = hill[2] * jax.numpy.exp(-((x[0] - 0.3) ** 2 + (x[1] - hill[0]) ** 2) / (2 * hill[1] ** 2))
        return control @ control / 2 + first + 150 * jax.numpy.exp(-2 * ((x[0] + 1.8) ** 2 + (x[1] + 1.2) ** 2))

    def family(key: Any) -> nf.Problem:
        hill = np.array([-0.4, 0.45, 100]) + np.array([1, 0.3, 200]) * jax.random.uniform(key, (3,))
        start, end = (nf.Gaussian([x, 0.0], std=0.5) for x in (-4.0, 4.0))
        return nf.Problem(start, 0.3, target=end, running_cost=running_cost, params=hill)

    return {"1,000 steps of `train` on two hills": _seconds(lambda: nf.train(family, key=KEY, steps=1000))}


def first_calls(_: bool) -> Timings:
    """In CPU seconds."""
    x = np.random.default_rng(0).normal(size=(100, 2)).astype(np.float32)
    found = {"first `solve` with `rollout`": _seconds(lambda: nf.solve(_wells()).rollout(x, TIMES), time.process_time)}
    slope = functools.partial(jax.jit(jax.grad(lambda task: nf.solve(task).cost(KEY).total)), _wells())
    found["first gradient of `cost`"] = _seconds(slope, time.process_time)
    return found | {"later gradients of `cost`": _warm(slope)}


def near(_: bool) -> Timings:
    """In CPU seconds, after the solve that it starts from."""

    def running_cost(x: Any, control: Any, t: Any, population: Any, hill: Any) -> Any:
        return control @ control / 2 + 40 * jax.numpy.exp(-(x - hill) @ (x - hill))

    def task(hill: Any) -> nf.Problem:
        start, end = (nf.Gaussian([x, 0.0], std=0.5) for x in (-4.0, 4.0))
        return nf.Problem(start, 0.3, target=end, running_cost=running_cost, params=hill)

    first = nf.solve(task(np.array([0.0, 0.1])))
    gradient = jax.jit(jax.grad(lambda hill: nf.solve(task(hill), near=first).cost(KEY).total))
    call = functools.partial(gradient, np.array([0.0, 0.4], np.float32))
    return {"first gradient from `near`": _seconds(call, time.process_time), "later ones": _warm(call)}


def _solves(name: str, tasks: list[Any]) -> Timings:
    first, second = (_seconds(functools.partial(nf.solve, task)) for task in tasks)
    return {f"{name}, first solve": first, f"{name}, next solve": second}


def clouds(_: bool) -> Timings:
    from experiments.single_tasks import moons

    return _solves("moons", [moons(np.random.default_rng(seed))[0] for seed in range(2)])


def _later(tasks: list[Any]) -> float:
    """The mean time of a solve whose code is already compiled."""
    seen, times = set(), []
    for task in tasks:
        if (shapes := (jax.tree.structure(task), *map(np.shape, jax.tree.leaves(task)))) not in seen:
            seen.add(shapes)
            nf.solve(task)
        times.append(_seconds(functools.partial(nf.solve, task, key=jax.random.key(1))))
    return float(np.mean(times))


def scene(_: bool, name: str, maps: str) -> Timings:
    from experiments import scenes

    task = getattr(scenes, name)(*[Path(maps)] * (name in ("maze", "rooms"))).task()
    return _solves(name, [task, task])


def trips(_: bool, maps: str) -> Timings:
    from experiments import walls

    tasks = [walls.map_trip(Path(maps) / f"{name}.map", index).task for name in walls.MAPS for index in range(3)]
    first, second = (_seconds(functools.partial(nf.solve, task)) for task in (tasks[0], tasks[6]))
    later = _later(tasks + [trip.task for trip in walls.polygon_trips()])
    return {"a first map": first, "a second map of another size": second, "15 trips, a later solve": later}


def sharp_wells(_: bool) -> Timings:
    task = nf.Control(nf.Gaussian([0.0, 0.0], std=1.0), [(4, 0), (-2, 3.5), (-2, -3.5)], 0.1, well_std=0.707)
    return _solves("sharp wells", [task, task])


def wide_clouds(_: bool) -> Timings:
    def task(seed: int) -> nf.Bridge:
        random = np.random.default_rng(seed)
        start, noise = random.normal(size=(2, 8000, 50))
        return nf.Bridge(
            nf.Cloud(start), nf.Cloud(random.choice(random.normal(size=(4, 50)) * 0.6, 8000) + 0.6 * noise), 0.5
        )

    found = _solves("50-D clouds", [task(0), task(1)])
    return found | {"50-D clouds, once compiled": _later([task(0), task(1)])}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2] == "jit", *sys.argv[3:])))
