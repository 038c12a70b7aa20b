"""Check this device against a CPU's answers, time it, and write both tables: `python -m benchmarks.device`."""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.device.answers import ANSWERS
from benchmarks.device.timings import timed_rows
from experiments.report import ROOT, table
from experiments.timing import hardware

STORED = Path(__file__).with_name("cpu_answers.json")
REPORT = ROOT / "out" / "device.md"
# Only the command line, maps and pictures need these, and a machine with an accelerator may lack them.
UNWANTED = {"cyclopts", "shapely", "PIL", "matplotlib"}


def _difference(ours: Any, stored: list[float]) -> float:
    """The largest difference, relative to the largest stored number."""
    return float(np.max(np.abs(np.ravel(ours).astype(float) - stored)) / np.max(np.abs(stored)))


def _checked_rows(is_full: bool) -> list[list[Any]]:
    stored, rows = json.loads(STORED.read_text(encoding="utf-8")), []
    for name, answer in ANSWERS.items():
        began, cases = time.perf_counter(), answer.compute(is_full)
        worst = np.max([_difference(values, stored[name][case]) for case, values in cases.items()])
        verdict = "yes" if worst <= answer.tolerance else "NO"
        rows.append([name, len(cases), f"{worst:.1e}", answer.tolerance, f"{time.perf_counter() - began:.0f}", verdict])
        print(*rows[-1], sep=" | ", flush=True)
    return rows


def _store() -> None:
    def rounded(values: Any) -> list[float]:
        return [float(f"{value:.7g}") for value in np.ravel(values).astype(float)]

    stored = {name: jax.tree.map(rounded, answer.compute(True)) for name, answer in ANSWERS.items()}
    STORED.write_text(json.dumps(stored).replace("], ", "],\n") + "\n", encoding="utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="use an accelerator's sizes, even on a CPU")
    parser.add_argument("--store", action="store_true", help="replace the stored answers by this CPU's")
    options, is_cpu = parser.parse_args(), jax.default_backend() == "cpu"
    warnings.filterwarnings("ignore", ".*optimised directly")
    if options.store:
        if not is_cpu:
            parser.error("the stored answers must be a CPU's; set JAX_PLATFORMS=cpu")
        _store()
        return 0

    began, is_full = time.perf_counter(), options.full or not is_cpu
    checks, timings = _checked_rows(is_full), list(timed_rows(is_full))
    report = "\n\n".join(
        [
            table(["check", "cases", "difference from a CPU", "tolerance", "seconds", "agrees"], checks),
            table(["call", "compiling, s", "running, ms", "memory, GB"], timings),
            f"{hardware()} It took {time.perf_counter() - began:.0f} s in all.\n",
        ]
    )
    REPORT.parent.mkdir(exist_ok=True)
    REPORT.write_text(report, encoding="utf-8")
    print(f"\n{report}\nWritten to {REPORT.relative_to(ROOT)}")
    if imported := UNWANTED & sys.modules.keys():
        print(f"It should not have imported {', '.join(sorted(imported))}")
    return int(bool(imported) or any(row[-1] != "yes" for row in checks))


if __name__ == "__main__":
    sys.exit(main())
