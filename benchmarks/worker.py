"""Timings of whichever nfist-jax is first on the path, by its public interface. It prints them as one JSON object."""

import functools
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


def first_calls(_: bool) -> Timings:
    """In CPU seconds."""
    x = np.random.default_rng(0).normal(size=(100, 2)).astype(np.float32)
    found = {"first `solve` with `rollout`": _seconds(lambda: nf.solve(_wells()).rollout(x, TIMES), time.process_time)}
    slope = functools.partial(jax.jit(jax.grad(lambda task: nf.solve(task).cost(KEY).total)), _wells())
    found["first gradient of `cost`"] = _seconds(slope, time.process_time)
    return found | {"later gradients of `cost`": _warm(slope)}


def _solves(name: str, tasks: list[Any]) -> Timings:
    first, second = (_seconds(functools.partial(nf.solve, task)) for task in tasks)
    return {f"{name}, first solve": first, f"{name}, next solve": second}


def clouds(_: bool) -> Timings:
    from experiments.single_tasks import moons

    return _solves("moons", [moons(np.random.default_rng(seed))[0] for seed in range(2)])


def scene(_: bool) -> Timings:
    low, high = jnp.array([[0.5, -2], [-1.5, 1.4], [-1.5, -2]]), jnp.array([[1.1, 2], [1.1, 2], [1.1, -1.4]])

    def cost(x: Any, control: Any, *_: Any) -> Any:
        return control @ control / 2 + 2000 * jnp.sum(
            jnp.prod(jax.nn.sigmoid((x - low) / 0.08) * jax.nn.sigmoid((high - x) / 0.08), axis=1)
        )

    ends = [(nf.Gaussian([-4, y], std=0.4), nf.Gaussian([4, 0], std=0.4)) for y in (0.3, -0.5)]
    return _solves("the cup", [nf.Problem(start, 0.2, target=end, running_cost=cost) for start, end in ends])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2] == "jit")))
