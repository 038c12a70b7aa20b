"""The paper's architecture against the default, trained briefly from scratch: `python -m experiments.ablation`."""

import time
from typing import Any

import jax
import numpy as np

import nfist_jax as nf
from experiments import families, protocol
from experiments.report import in_parallel, publish, short, table
from experiments.rows import Case, judge, through_clouds

TASKS = 32
# The paper's batch of 16 tasks by 100 particles takes half a minute a step on a CPU. A higher rate suits few steps.
PAPER = {"architecture": "paper", "batch": 2, "particles": 8, "learning_rate": 5e-4}
# The penalty for missing a target makes the gradient noisier.
PAPER_BRIDGE = PAPER | {"batch": 4, "learning_rate": 2e-4}

# The default's steps are set so that it trains for at most about as long as the paper's architecture.
RUNS: list[tuple[str, Any, Case | None, dict[str, Any]]] = [
    ("single well, d = 2", families.single_well, Case("single-well", 2, 1.0), PAPER | {"steps": 80}),
    ("single well, d = 2", families.single_well, Case("single-well", 2, 1.0), {"steps": 8000}),
    ("multi-well, d = 2", families.multi_well, Case("multi-well", 2, 0.5), PAPER | {"steps": 80}),
    ("multi-well, d = 2", families.multi_well, Case("multi-well", 2, 0.5), {"steps": 1000}),
    (
        "single well from clouds, d = 1",
        families.single_well_1d,
        Case("single-well", 1, 1.0),
        PAPER | {"steps": 600, "cloud_points": 100, "learning_rate": 2e-4},
    ),
    ("bridge, d = 1", families.bridge, Case("bridge", 1, 1.0), PAPER_BRIDGE | {"steps": 600}),
    ("bridge, means within ±1", families.near_bridge, None, PAPER_BRIDGE | {"steps": 300}),
    ("systemic risk", families.systemic_risk, Case("systemic-risk", 1, swept="c"), PAPER | {"steps": 50}),
]


def _errors(operator: nf.Operator, family: Any, case: Case | None, clouds: bool) -> str:
    """On a row of the protocol, or without one on fresh draws of the family."""
    found = []
    for index in range(TASKS):
        random = protocol.generator("architectures", *case or (), index)
        task = case.task(random) if case else family(jax.random.key(random.integers(2**31)))
        solution = operator(through_clouds(task, random, initial_is_known=False)[0] if clouds else task)
        found.append(judge(task, protocol.draw(random, task.initial), {"": solution._replace(_task=task)})[""])
    return short(*np.mean(found, axis=0)[:2])


def row(index: int) -> list[Any]:
    name, family, case, settings = RUNS[index]
    began = time.perf_counter()
    trained = nf.train(family, key=jax.random.key(0), **settings)
    seconds = time.perf_counter() - began
    untrained = nf.train(family, key=jax.random.key(0), **dict[str, Any](settings, steps=0))
    errors = (_errors(operator, family, case, "cloud_points" in settings) for operator in (untrained, trained))
    return [name, settings.get("architecture", "default"), settings["steps"], f"{seconds:.0f}", *errors]


def main() -> None:
    rows = in_parallel(row, [(index,) for index in range(len(RUNS))])
    publish("results", "ablation", table(["family", "architecture", "steps", "seconds", "untrained", "trained"], rows))


if __name__ == "__main__":
    main()
