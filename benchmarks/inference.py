"""`rollout` against the paper's architecture, and how it grows with the load: `python -m benchmarks.inference`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf
from experiments import protocol, timing
from experiments.report import publish, table, verdict
from experiments.timing import Call, median_seconds, standard_load

BATCH = 1024


def loads() -> dict[str, tuple[Any, int]]:
    """Each task, with the speed-up that is aimed for."""
    random = protocol.generator("speed")
    return {
        "single well, d = 2": (protocol.single_well(random, 2, 1.0), 300),
        "bridge, d = 2": (protocol.bridge(random, 2, 1.0), 300),
        "systemic risk": (protocol.systemic_risk(random, "c"), 300),
        "3 wells, d = 2": (protocol.multi_well(random, 2), 100),
        "15 wells, d = 14": (protocol.multi_well(random, 14), 25),
        "planning": (protocol.planning(random, 0.1), 25),
    }


def paper_operator(task: Any) -> nf.Operator:
    """Untrained, which costs the same to run as trained."""
    return nf.train(lambda key: task, key=jax.random.key(0), steps=0, architecture="paper")


def against_paper(name: str, task: Any, aim: int) -> list[str]:
    operator, load = nf.pretrained(task._name), standard_load(task)
    calls = [
        Call(function, operator, *load) for function in (timing.rollout, timing.transport, timing.transport_and_score)
    ]
    # The baseline is compiled as JAX does by default, which suits its large products better than our options do.
    calls.append(Call(timing.transport_and_score, paper_operator(task), *load, options={}))
    whole, alone, scored, paper = median_seconds(calls, rounds=3)

    def batched(operator: nf.Operator, tasks: Any, x: Any, times: Any) -> Any:
        return jax.vmap(timing.rollout, (None, 0, None, None))(operator, tasks, x, times)

    tasks = jax.tree.map(lambda leaf: jnp.stack([leaf] * BATCH), task)
    rate = BATCH / timing.seconds(Call(batched, operator, tasks, *load[1:]))
    ratios = (
        f"{paper / whole:,.0f} ({aim}: {verdict(paper / whole >= aim)})",
        f"{scored / alone:.1f} (3: {verdict(scored / alone <= 3)})",
    )
    return [
        name,
        f"{1e3 * whole:.2f}",
        f"{1e3 * paper:,.0f}",
        *ratios,
        f"{rate:,.0f}",
        f"{calls[0].compile_seconds:.1f}",
    ]


def _growth(sizes: list[int], calls: list[Call], what: str) -> str:
    times = median_seconds(calls, rounds=2)
    rows = [
        [
            f"{size:,}",
            f"{1e3 * each:,.1f}",
            f"{1e6 * each / size:.2f}",
            *(f"{1e3 * gigabytes:,.1f}" for gigabytes in call.gigabytes()),
        ]
        for size, each, call in zip(sizes, times, calls, strict=True)
    ]
    return table([what, "ms", "µs each", "result, MB", "other memory, MB"], rows)


def main() -> None:
    header = [
        "task",
        "`rollout`, ms",
        "the paper's network, ms",
        "speed-up (target)",
        "with scores / without (target)",
        "tasks a second under `vmap`",
        "compile, s",
    ]
    rows = [against_paper(name, *load) for name, load in loads().items()]
    publish("performance", "inference", f"{table(header, rows)}\n\n{timing.hardware()}")

    task, sizes = loads()["3 wells, d = 2"][0], [10_000, 100_000, 1_000_000]
    calls = [
        Call(timing.rollout, nf.pretrained("control"), *standard_load(task, size)[:2], jnp.linspace(0, 1, 4))
        for size in sizes
    ]
    publish("performance", "particles", _growth(sizes, calls, "particles"))

    sizes, random = [1000, 10_000, 100_000], protocol.generator("clouds")
    clouds = [
        random.choice(np.asarray(task.wells), size) + protocol.WELL_STD * random.normal(size=(size, 2))
        for size in sizes
    ]
    tasks = [
        nf.Control(nf.Cloud(random.normal(size=each.shape)), nf.Cloud(each), 0.5, well_std=protocol.WELL_STD)
        for each in clouds
    ]
    calls = [Call(lambda operator, task: operator(task), nf.pretrained("control"), each) for each in tasks]
    publish("performance", "clouds", _growth(sizes, calls, "points in each cloud"))


if __name__ == "__main__":
    main()
