"""From an AnnData to every cell's fates, beside moscot: `python -m benchmarks.cells [--cells N] [--no-peer]`.

It needs moscot, whose pins may want an environment of their own.
"""

import itertools
import resource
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
    """Four lineages that drift side by side, and keep their shares. A cell's true fate is its own lineage."""
    random = protocol.generator("cells")
    starts, drifts = random.normal(size=(2, KINDS, DIM)) * np.reshape([1.5, 0.3], (2, 1, 1))
    days, kinds = np.repeat(np.arange(DAYS), count), random.choice(KINDS, DAYS * count, p=[0.4, 0.3, 0.2, 0.1])
    points = starts[kinds] + days[:, None] * drifts[kinds] + random.normal(size=(len(days), DIM))
    obs = pd.DataFrame({"day": days, "kind": kinds}).rename(index=str)
    return anndata.AnnData(np.zeros((len(days), 1), np.float32), obs, obsm={"X_pca": points.astype(np.float32)})


def ours(data: Any, last: np.ndarray) -> list[Any]:
    solution = nf.solve(nf.Snapshots.from_table(data, time="day", columns="X_pca"))
    *earlier, y = (data.obsm["X_pca"][data.obs.day == day] for day in range(DAYS))
    return [np.asarray(solution.fates(x, y, last, start=day, end=DAYS - 1)) for day, x in enumerate(earlier)]


def moscots(data: Any, last: np.ndarray) -> list[Any]:
    from moscot.problems.time import TemporalProblem

    problem = TemporalProblem(data).prepare("day", joint_attr="X_pca").solve(epsilon=0.05, scale_cost="mean")
    fates = [last]
    for pair in reversed(list(itertools.pairwise(range(DAYS)))):
        pulled = np.asarray(problem.solutions[pair].pull(fates[0]))
        fates.insert(0, pulled / pulled.sum(axis=1, keepdims=True))
    return fates[:-1]


def main(*, cells: int = 20_000, peer: bool = True) -> None:
    """Ours goes first, so the peak memory in its row is its own.

    Args:
        cells: At each of five times.
        peer: Whether to run moscot, and publish the table.
    """
    data, rows = invented(cells), []
    truth = np.eye(KINDS, dtype=np.float32)[data.obs.kind]
    for name, way in (("`solve` and `fates`", ours), ("moscot, at epsilon 0.05", moscots))[: 1 + peer]:
        began = time.perf_counter()
        error = np.abs(np.concatenate(way(data, truth[-cells:])) - truth[:-cells]).sum(axis=1).mean() / 2
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append([name, f"{time.perf_counter() - began:.0f}", f"{error:.2%}", f"{peak:.1f}"])
        print(rows[-1], flush=True)
    if peer:
        header = [f"{DAYS} × {cells:,} cells in {DIM} dimensions", "seconds", "error", "peak memory, GB"]
        publish("performance", "cells", f"{table(header, rows)}\n\n{timing.hardware()}")


if __name__ == "__main__":
    cyclopts.run(main)
