"""How long training takes, where a step's time goes, and the command's cold start: `python -m benchmarks.training`."""

import collections
import functools
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.profiler import ProfileData

import nfist_jax as nf
from experiments import families, timing
from experiments.recipes import control
from experiments.report import ROOT, publish, short, table, verdict
from experiments.rows import Case, measure
from experiments.tables import case_of, paper_errors, paper_rows
from experiments.timing import Call, median_seconds
from nfist_jax.descent import step
from nfist_jax.descent.soap import REFRESH_EVERY, soap
from nfist_jax.objective.estimate import Sampling
from nfist_jax.prompts.table import reading_of
from nfist_jax.training.critic import blank_critic
from nfist_jax.training.families import CRITIC, Family, mean_objective

# The family, the paper's row, the steps, and the seconds aimed for.
RUNS: dict[str, tuple[Any, Case, int, int]] = {
    "single well, d = 2": (families.single_well, Case("single-well", 2, 1.0), 500, 60),
    "bridge, d = 1": (families.bridge, Case("bridge", 1, 1.0), 500, 60),
    "systemic risk": (families.systemic_risk, Case("systemic-risk", 1, swept="c"), 500, 60),
    "multi-well, d = 2": (families.multi_well, Case("multi-well", 2, 0.5), 1200, 180),
}


def from_scratch(name: str) -> list[Any]:
    jax.config.update("jax_enable_compilation_cache", False)
    family, case, steps, aim = RUNS[name]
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
        f"{aim} s: {verdict(seconds < aim and all(errors <= paper))}",
    ]


def arithmetic(jaxpr: Jaxpr) -> float:
    """Operations in the program: two for each term of a product, and one for each number of any other result."""
    total, free = (
        0.0,
        ("reshape", "broadcast", "squeeze", "transpose", "slice", "concatenate", "pad", "convert", "stack", "split"),
    )
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, [arithmetic(each) for each in jaxprs_in_params(equation.params)]
        shapes: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if inner:
            total += max(inner) * equation.params.get("length", 1)
        elif name == "dot_general":
            total += (
                2
                * shapes[-1].size
                * np.prod([shapes[0].shape[axis] for axis in equation.params["dimension_numbers"][0][0]])
            )
        elif not any(word in name for word in free):
            total += max(shape.size for shape in shapes)
    return total


def _profile(call: Call) -> str:
    """The share of time in each kind of kernel."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(call())
        planes = ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb")))).planes
        events = [
            (event.name, event.duration_ns)
            for plane in planes
            for line in plane.lines
            for event in line.events
            if "hlo_op" in dict(event.stats)
        ]
    kinds = {
        "matrix products": "dot|gemm",
        "reductions": "reduce",
        "moving data": "copy|slice|concatenate|transpose|pad",
        "elementwise": "",
    }
    spent = collections.Counter[str]()
    kernels = [(name, nanoseconds) for name, nanoseconds in events if not re.match("while|cond|call|end:", name)]
    for name, nanoseconds in kernels:
        spent[next(kind for kind, pattern in kinds.items() if re.search(pattern, name))] += int(nanoseconds)
    return f"{len(kernels):,} kernels: " + ", ".join(
        f"{kind} {each / spent.total():.0%}" for kind, each in spent.most_common()
    )


def step_rows() -> list[list[str]]:
    operator, optimiser = nf.pretrained("control"), soap(1e-3, 1000)
    recipe = [
        Family(control.FAMILIES[0], control.BATCH[0], Sampling(control.PARTICLES, reading_of(nf.Control).time_nodes))
    ]
    objective = functools.partial(mean_objective, operator._design, recipe, None)

    def one_step(state: step.State) -> step.State:
        return step.step(
            state, lambda params, key: objective(operator.params | params, key), optimiser, jax.random.key(0)
        )

    state = step.init({"sites": operator.params["sites"], CRITIC: blank_critic()}, optimiser)
    with ThreadPoolExecutor() as pool:
        tuned, plain = pool.map(lambda options: Call(one_step, state, options=options), (None, {}))
    tuned.arguments = plain.arguments = (tuned(),)
    times = median_seconds([tuned, plain, Call(jnp.matmul, *jnp.ones((2, 2048, 2048)), options={})])
    rate, peak = arithmetic(jax.make_jaxpr(one_step)(state).jaxpr) / times[0], 2 * 2048**3 / times[2]
    return [
        [f"a step, without the eigenvectors that one in {REFRESH_EVERY} updates", f"{1e3 * times[0]:.0f} ms"],
        ["with XLA's default options", f"{times[1] / times[0]:.1f} times as long"],
        ["arithmetic rate", f"{rate / 1e9:.1f} GFLOP/s, {rate / peak:.0%} of a float32 matmul's {peak / 1e9:.0f}"],
        ["where the time goes", _profile(tuned)],
    ]


def cold_start() -> list[list[str]]:
    command = [sys.executable, "-m", "nfist_jax", "solve", str(ROOT / "docs" / "examples" / "three_wells.toml")]
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
            run = functools.partial(
                subprocess.run, command, env=environment | {"XDG_CACHE_HOME": cache}, check=True, capture_output=True
            )
            times.append([timing.seconds(run), timing.seconds(run)])
    first, later = np.median(times, axis=0)
    return [[f"{first:.1f} s: {verdict(first <= 10)}", f"{later:.1f} s"]]


def main() -> None:
    publish("performance", "cold start", table(["with an empty compilation cache", "later runs"], cold_start()))
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(from_scratch, RUNS, chunksize=1)
    publish(
        "performance",
        "from scratch",
        table(["family", "steps", "seconds", "trajectory / score", "the paper's", "target"], rows),
    )
    publish("performance", "step", f"{table(['', 'measured'], step_rows())}\n\n{timing.hardware()}")


if __name__ == "__main__":
    main()
