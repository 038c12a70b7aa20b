"""How long `fit` takes, and how it grows: `python -m benchmarks.fits [FOLDER]`, with the public data in it."""

import multiprocessing
import os
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import cyclopts
import numpy as np

import nfist_jax as nf
from experiments import protocol, timing
from experiments.dynamics.judging import published_data, published_task, timed_fit
from experiments.dynamics.systems import PUBLISHED, SPLITTING
from experiments.report import publish, table

SIZES = [(6, 800), (11, 800), (21, 800), (41, 800), (6, 8000), (6, 80_000), (6, 800_000)]


def _public(folder: Path, name: str) -> nf.Snapshots:
    return published_task(name, published_data(folder, name, None)[0], None, has_equations=name in PUBLISHED)


def _toggle_switch(snapshots: int, points: int) -> nf.Snapshots:
    """Over the same time, however many snapshots there are."""
    system = SPLITTING["toggle switch"]
    system = system._replace(times=np.linspace(0, system.times[-1], snapshots))
    return system.task(system.snapshots(protocol.generator("fits", snapshots, points), points), np.ones(3))


def _figures(build: Any, *arguments: Any) -> list[str]:
    task = build(*arguments)
    first, *again = (timed_fit(task)[1]["seconds"] for _ in range(4))
    return [
        f"{first:.0f}",
        f"{np.median(again):.1f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}",
    ]


def _from_cold(*job: Any) -> list[str]:
    with tempfile.TemporaryDirectory() as store:
        os.environ["NFIST_CACHE"] = store
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_figures, *job).result()


def main(folder: Path | None = None, /) -> None:
    rows = [[name, *_from_cold(_public, folder, name)] for name in (*PUBLISHED, "gulf") if folder]
    rows += [[f"toggle switch, {size[0]} × {size[1]:,} points", *_from_cold(_toggle_switch, *size)] for size in SIZES]
    header = ["`fit`", "first call, s", "again, s", "the process's peak, GB"]
    publish("performance", "fits", f"{table(header, rows)}\n\n{timing.hardware()}")


if __name__ == "__main__":
    cyclopts.run(main)
