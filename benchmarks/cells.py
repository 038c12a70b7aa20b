"""From an AnnData to every cell's fates, beside moscot: `python -m benchmarks.cells [SIZES] [--no-peer]`.

It needs moscot. Each run has a process of its own, and starts with no stored kernels.
"""

import functools
import itertools
import multiprocessing
import os
import resource
import tempfile
import time
from typing import Any

import anndata
import cyclopts
import numpy as np
import pandas as pd

import nfist_jax as nf
from experiments import protocol, timing
from experiments.report import publish, table

DAYS, DIM, KINDS = 5, 30, 4


def invented(count: int) -> Any:
    """Four lineages that drift side by side, and keep their fractions. A cell's true fate is its own lineage."""
    random = protocol.generator("cells")
    starts, drifts = random.normal(size=(2, KINDS, DIM)) * np.reshape([1.5, 0.3], (2, 1, 1))
    days, kinds = np.repeat(np.arange(DAYS), count), random.choice(KINDS, DAYS * count, p=[0.4, 0.3, 0.2, 0.1])
    points = starts[kinds] + days[:, None] * drifts[kinds] + random.normal(size=(len(days), DIM))
    obs = pd.DataFrame({"day": days, "kind": kinds}).rename(index=str)
    return anndata.AnnData(np.zeros((len(days), 1), np.float32), obs, obsm={"X_pca": points.astype(np.float32)})


def ours(data: Any, last: np.ndarray, *, grows: bool) -> list[Any]:
    masses = np.ones(DAYS) if grows else None
    solution = nf.solve(nf.Snapshots.from_table(data, time="day", columns="X_pca", masses=masses))
    *earlier, y = (data.obsm["X_pca"][data.obs.day == day] for day in range(DAYS))
    return [np.asarray(solution.fates(x, y, last, start=day, end=DAYS - 1)) for day, x in enumerate(earlier)]


def moscots(data: Any, last: np.ndarray, *, tau: float) -> list[Any]:
    from moscot.problems.time import TemporalProblem

    problem = TemporalProblem(data).prepare("day", joint_attr="X_pca")
    problem, fates = problem.solve(epsilon=0.05, scale_cost="mean", tau_a=tau, tau_b=tau), [last]
    for pair in reversed(list(itertools.pairwise(range(DAYS)))):
        pulled = np.asarray(problem.solutions[pair].pull(fates[0]))
        fates.insert(0, pulled / pulled.sum(axis=1, keepdims=True))
    return fates[:-1]


WAYS = {
    "`solve` and `fates`": functools.partial(ours, grows=False),
    "the same with equal `masses`": functools.partial(ours, grows=True),
    "moscot": functools.partial(moscots, tau=1.0),
    "moscot, unbalanced": functools.partial(moscots, tau=0.9),
}


def measure(name: str, cells: int) -> list[str]:
    data = invented(cells)
    truth, began = np.eye(KINDS, dtype=np.float32)[data.obs.kind], time.perf_counter()
    error = np.abs(np.concatenate(WAYS[name](data, truth[-cells:])) - truth[:-cells]).sum(axis=1).mean() / 2
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [f"{cells:,}", name, f"{time.perf_counter() - began:.0f}", f"{error:.2%}", f"{peak:.1f}"]


def main(sizes: tuple[int, ...] = (2000, 10_000, 200_000), /, *, peer: bool = True) -> None:
    """moscot is left out above 10,000 cells a time.

    Args:
        sizes: The cells at each of five times.
        peer: Whether to run moscot, and publish the table.
    """
    rows = []
    for cells in sizes:
        for name in list(WAYS)[: None if peer and cells <= 10_000 else 2]:
            with tempfile.TemporaryDirectory() as store:
                os.environ["NFIST_CACHE"] = store
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    rows.append(pool.apply(measure, (name, cells)))
            print(rows[-1], flush=True)
    if peer:
        header = ["cells a time", "method", "seconds", "error", "peak memory, GB"]
        publish("performance", "cells", f"{table(header, rows)}\n\n{timing.hardware()}")


if __name__ == "__main__":
    cyclopts.run(main)
