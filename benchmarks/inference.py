"""`rollout` against the paper's architecture, and how it grows with the load: `python -m benchmarks.inference`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf
from experiments import protocol, timing
from experiments.report import publish, table
from experiments.timing import Call, median_seconds, standard_load


def loads() -> dict[str, Any]:
    random = protocol.generator("speed")
    return {
        "single well, d = 2": protocol.single_well(random, 2, 1.0),
        "3 wells, d = 2": protocol.multi_well(random, 2),
        "planning": protocol.planning(random, 0.1),
        "15 wells, d = 14": protocol.multi_well(random, 14),
    }


def paper_operator(task: Any) -> nf.Operator:
    """Untrained, which costs the same to run as trained."""
    return nf.train(lambda key: task, key=jax.random.key(0), steps=0, architecture="paper")


def _plain(task: Any, x: Any, times: Any) -> Any:
    return nf.solve(task).rollout(x, times)


def against_paper() -> str:
    """All the calls take turns. The paper's network costs about the same for every task in the plane."""
    tasks, calls = loads(), list[Any]()
    for task in tasks.values():
        operator, load = nf.pretrained(task.name), standard_load(task)
        calls += [
            Call(function, operator, *load)
            for function in (timing.rollout, timing.transport, timing.transport_and_score)
        ]
        calls.append(functools.partial(_plain, *load))
    bases = {
        dim: Call(timing.transport_and_score, paper_operator(task), *standard_load(task))
        for dim, task in ((2, tasks["single well, d = 2"]), (14, tasks["15 wells, d = 14"]))
    }
    times = median_seconds([*calls, *bases.values()], rounds=3)
    paper = dict(zip(bases, times[len(calls) :], strict=True))
    rows = [
        [
            name,
            f"{1e3 * whole:.2g}",
            f"{paper[task.initial.dim] / whole:,.0f}",
            f"{scored / alone:.1f}",
            f"{plain / whole:.1f}",
        ]
        for (name, task), (whole, alone, scored, plain) in zip(
            tasks.items(), np.reshape(times[: len(calls)], (-1, 4)), strict=True
        )
    ]
    header = ["task", "`rollout`, ms", "speed-up", "with scores / without", "no `jit` / `jit`"]
    note = f"The paper's network takes {paper[2]:.2f} s at d = 2, and {paper[14]:.2f} s at d = 14."
    return f"{table(header, rows)}\n\n{note}"


def _growth(sizes: list[int], calls: list[Call], what: str) -> str:
    rows = [
        [f"{size:,}", f"{1e6 * each / size:.2f}", *(f"{1e3 * gigabytes:,.1f}" for gigabytes in call.gigabytes())]
        for size, each, call in zip(sizes, median_seconds(calls, rounds=1), calls, strict=True)
    ]
    return table([what, "µs each", "result, MB", "other memory, MB"], rows)


def gap_against_paths() -> str:
    rows, key = [], jax.random.key(0)
    for name in ("3 wells, d = 2", "planning"):
        solution = nf.solve(task := loads()[name])
        gap = Call(lambda solution: solution.gap(key, 2048), solution)
        paths = Call(lambda solution, x: solution.sample_paths(key, x), solution, task.initial.sample(key, 2048))
        first, second = median_seconds([gap, paths], rounds=3)
        rows.append([name, f"{first:.2f}", f"{first / second:.1f}", f"{1e3 * sum(gap.gigabytes()):.0f}"])
    return table(["task", "`gap`, s", "relative to `sample_paths`", "memory, MB"], rows)


def main() -> None:
    publish("performance", "inference", f"{against_paper()} {timing.hardware()}")
    task, sizes = loads()["3 wells, d = 2"], [10_000, 1_000_000]
    calls = [
        Call(timing.rollout, nf.pretrained("control"), *standard_load(task, size)[:2], jnp.linspace(0, 1, 4))
        for size in sizes
    ]
    publish("performance", "particles", _growth(sizes, calls, "particles"))
    publish("performance", "gap", gap_against_paths())


if __name__ == "__main__":
    main()
