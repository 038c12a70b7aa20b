"""Timing: medians of interleaved calls, after warm-up, with compilation apart."""

import platform
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf
from experiments.protocol import PARTICLES, TIMES
from experiments.report import cores


class Call:
    """A function in a plain `jax.jit`, as a caller would have it, compiled for its arguments."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        began = time.perf_counter()
        self.compiled = jax.jit(function).lower(*arguments).compile()
        self.compile_seconds, self.arguments = time.perf_counter() - began, arguments

    def __call__(self) -> Any:
        return self.compiled(*self.arguments)

    def gigabytes(self) -> tuple[float, float]:
        """The compiler's account of the results, and of everything else: arguments and working space."""
        memory: Any = self.compiled.memory_analysis()
        return memory.output_size_in_bytes / 1e9, (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / 1e9


def seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def median_seconds(calls: Sequence[Callable[[], Any]], rounds: int = 7) -> list[float]:
    """A short call is repeated within each round, so that the long call before it does not leave its cache cold."""
    for call in calls:
        seconds(call)
    repeats = [int(np.clip(0.3 / seconds(call), 1, 21)) for call in calls]
    times = [
        [np.median([seconds(call) for _ in range(n)]) for call, n in zip(calls, repeats, strict=True)]
        for _ in range(rounds)
    ]
    return np.median(times, axis=0).tolist()


def transport(operator: nf.Operator, task: Any, x: Any, times: Any) -> Any:
    return jax.vmap(operator(task).transport, (None, 0))(x, times)


def transport_and_score(operator: nf.Operator, task: Any, x: Any, times: Any) -> Any:
    return operator(task).rollout(x, times)[:2]


def rollout(operator: nf.Operator, task: Any, x: Any, times: Any) -> Any:
    return operator(task).rollout(x, times)


def standard_load(task: Any, particles: int = PARTICLES) -> tuple[Any, Any, Any]:
    return task, task.initial.sample(jax.random.key(0), particles), jnp.asarray(TIMES, float)


def hardware() -> str:
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = (
        f"{cores()} core(s) of {named[1] if named else platform.processor()}"
        if device.platform == "cpu"
        else device.device_kind
    )
    return f"Measured on {name} ({device.platform}), with JAX {jax.__version__}."
