"""The memory of `nfist solve --out copy.h5ad --fates kind` beside a large unused matrix: `python -m benchmarks.copies`.

It runs on Linux, and needs twice the matrix's size in the temporary folder.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anndata
import cyclopts
import h5py
import numpy as np

from benchmarks.cells import DAYS, DIM, invented
from experiments import timing
from experiments.report import table

TASK = 'problem = "snapshots"\npoints = "cells.h5ad"\ncolumns = "X_pca"\ntime = "day"\n'
# The options of `ulimit`.
CAPS = {"none": None, "data": "-d", "address space": "-v"}
ENTRIES_AT_ONCE = 2**22


def write_input(path: Path, cells: int, gigabytes: float) -> None:
    """The matrix is written a block at a time, since a child's peak memory starts from that of its parent."""
    data = invented(cells)
    genes = max(1, round(gigabytes * 1e9 / 4 / data.n_obs))
    anndata.AnnData(obs=data.obs, var={"gene": np.arange(genes)}, obsm=dict(data.obsm)).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        matrix, step = file.create_dataset("X", (data.n_obs, genes), np.float32), max(1, ENTRIES_AT_ONCE // genes)
        matrix.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        for first in range(0, data.n_obs, step):
            matrix[first : first + step] = np.ones((min(step, data.n_obs - first), genes), np.float32)


def measured(folder: Path, option: str | None, cap: float) -> list[str]:
    """The exit status, seconds, peak resident memory and the output's size."""
    command = [sys.executable, "-m", "nfist_jax", "solve", "task.toml", "--out", "copy.h5ad", "--fates", "kind"]
    if option:
        command = ["bash", "-c", f'ulimit {option} {int(cap * 1e9 / 1024)}; exec "$@"', "-", *command]
    began, out = time.perf_counter(), folder / "copy.h5ad"
    child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode, seconds = os.waitstatus_to_exitcode(status), time.perf_counter() - began
    size = f"{out.stat().st_size / 1e9:.3f}" if out.exists() else "none"
    out.unlink(missing_ok=True)
    return [str(child.returncode), f"{seconds:.0f}", f"{usage.ru_maxrss * 1024 / 1e9:.2f}", size]


def main(*, cells: int = 20_000, gigabytes: float = 5.0, cap: float = 2.0) -> None:
    """The first run, without a cap, also compiles whatever is not yet stored.

    Args:
        cells: At each of five times.
        gigabytes: The size of the unused matrix.
        cap: The limit on memory, in GB.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        if shutil.disk_usage(folder).free < 2.2e9 * gigabytes:
            raise SystemExit(f"{folder} needs {2.2 * gigabytes:.0f} GB free; set TMPDIR, or lower --gigabytes")
        write_input(folder / "cells.h5ad", cells, gigabytes)
        (folder / "task.toml").write_text(TASK)
        size = (folder / "cells.h5ad").stat().st_size / 1e9
        print(f"{DAYS} × {cells:,} cells in {DIM} dimensions, in a file of {size:.3f} GB", flush=True)
        for label, option in CAPS.items():
            rows.append([label, *measured(folder, option, cap)])
    header = [f"cap of {cap:g} GB", "exit status", "seconds", "peak resident memory, GB", "output, GB"]
    print(f"{table(header, rows)}\n\n{timing.hardware()}")


if __name__ == "__main__":
    cyclopts.run(main)
