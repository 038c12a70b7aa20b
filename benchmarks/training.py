"""How long training takes from scratch: `python -m benchmarks.training`."""

import multiprocessing
import time
from typing import Any

import jax

import nfist_jax as nf
from experiments import families
from experiments.report import publish, short, table
from experiments.rows import Case, case_of, measure, paper_errors, paper_rows

# The family, the paper's row, and the steps.
RUNS: dict[str, tuple[Any, Case, int]] = {
    "single well, d = 2": (families.single_well, Case("single-well", 2, 1.0), 500),
    "bridge, d = 1": (families.bridge, Case("bridge", 1, 1.0), 500),
    "systemic risk": (families.systemic_risk, Case("systemic-risk", 1, swept="c"), 500),
    "multi-well, d = 2": (families.multi_well, Case("multi-well", 2, 0.5), 1200),
}


def from_scratch(name: str) -> list[Any]:
    jax.config.update("jax_enable_compilation_cache", False)
    family, case, steps = RUNS[name]
    began = time.perf_counter()
    operator = nf.train(family, key=jax.random.key(0), steps=steps)
    seconds, errors = time.perf_counter() - began, measure(case, count=8, operator=operator)["parametric"].mean(0)[:2]
    paper = next(paper_errors(row) for row in paper_rows() if case_of(row) == case)
    return [
        name,
        steps,
        f"{seconds:.0f}",
        short(*errors),
        short(*paper),
    ]


def main() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(from_scratch, RUNS, chunksize=1)
    publish(
        "performance",
        "from scratch",
        table(["family", "steps", "seconds", "trajectory / score", "the paper's"], rows),
    )


if __name__ == "__main__":
    main()
