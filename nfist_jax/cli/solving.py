"""`nfist solve`: from a task file to a summary, a result file and a picture."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from nfist_jax.base.arrays import as_count
from nfist_jax.base.files import as_path, require_destination
from nfist_jax.base.limits import require_memory
from nfist_jax.cli.results import RESULT_SUFFIXES, write_results
from nfist_jax.measures import Cloud
from nfist_jax.readers.task_files import TaskFile, as_seed
from nfist_jax.solver import solve
from nfist_jax.storage.operators import load

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".gif")
PARTICLES = 1000
PATH_STEPS = 200


class Request(NamedTuple):
    task: Path
    out: Path | None
    plot: Path | None
    operator: Path | None
    refine: int | None
    particles: int | None
    times: int
    paths: int
    seed: int


def run(request: Request) -> dict[str, Any]:
    """Everything that can be refused is refused before the solving starts."""
    began, file = time.perf_counter(), TaskFile(request.task)
    task = file.task()
    require_destination(request.out, "--out", RESULT_SUFFIXES, file.sources)
    require_destination(request.plot, "--plot", PICTURE_SUFFIXES, file.sources)
    own_points = isinstance(task.initial, Cloud) and request.particles is None
    count = len(task.initial.points) if own_points else PARTICLES if request.particles is None else request.particles  # type: ignore[attr-defined]
    count, path_count = as_count(count, "--particles"), as_count(request.paths, "--paths", least=0)
    require_memory(
        4 * count * as_count(request.times, "--times", least=2) * task.initial.dim, "--particles x --times x dimension"
    )
    require_memory(4 * path_count * PATH_STEPS * task.initial.dim, "--paths x steps x dimension")
    solve_key, draw_key, cost_key, start_key, path_key = jax.random.split(as_seed(request.seed), 5)

    operator = None if request.operator is None else load(request.operator)
    solution = solve(task, operator=operator, refine=request.refine, key=solve_key, progress=True)
    initial = solution._task.initial
    x = task.initial.points if own_points else initial.sample(draw_key, count)  # type: ignore[attr-defined]
    times = np.linspace(0, float(task.horizon), request.times)
    with ThreadPoolExecutor() as pool:  # The two compile side by side.
        pending = pool.submit(solution.cost, cost_key)
        arrays = {"times": times} | solution.rollout(x, times)._asdict() if request.out else {}
    cost = jax.device_get(pending.result())
    arrays["cost"] = cost.total
    if path_count:
        starts = x[:path_count] if path_count <= count else initial.sample(start_key, path_count)
        paths = solution.sample_paths(path_key, starts, PATH_STEPS)
        arrays |= {"paths": paths.positions, "path_times": paths.times}
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise FloatingPointError(f"the solution's {name} came out as NaN or infinity; rescale the task's numbers")

    zones = task._zones()
    inside = 0 if zones is None else int(zones.contain(starts if path_count else x).sum())
    if inside:
        warnings.warn(f"{inside} particles start inside a keep-out zone; SDE paths steer them out", stacklevel=1)
    if request.out:
        write_results(request.out, jax.device_get(arrays))
    if request.plot:
        from nfist_jax import plot

        if request.plot.suffix.lower() == ".gif":
            plot.animate(solution, request.plot, labels=file.labels)
        else:
            plot.save(plot.overview(solution, labels=file.labels), request.plot)
    return {
        "problem": task._name,
        "dim": task.initial.dim,
        "method": "one pass" if solution.steps == 0 else "refined" if solution.in_range else "optimised directly",
        "in_range": bool(solution.in_range),
        "steps": int(solution.steps),
        "converged": bool(solution.converged),
        "cost": float(cost.total),
        "stderr": float(cost.stderr),
        "parts": {name: float(value) for name, value in cost.parts.items()},
        "terminal_kl": None if cost.terminal_kl is None else float(cost.terminal_kl),
        "started_inside": inside,
        "files": [str(as_path(path)) for path in (request.out, request.plot) if path],
        "seconds": round(time.perf_counter() - began, 2),
    }


def describe(summary: dict[str, Any]) -> str:
    steps = f", {summary['steps']} steps" if summary["steps"] else ""
    rows = [
        ("problem", f"{summary['problem']}, dimension {summary['dim']}"),
        ("solved", f"{summary['method']}{steps}{'' if summary['converged'] else ' (not to be trusted)'}"),
        ("cost", f"{summary['cost']:.5g} +- {summary['stderr']:.2g}"),
        *((f"  {name}", f"{value:.5g}") for name, value in summary["parts"].items()),
        *([] if summary["terminal_kl"] is None else [("terminal KL", f"{summary['terminal_kl']:.2g}")]),
        *(("wrote", file) for file in summary["files"]),
        ("time", f"{summary['seconds']} s, compilation included"),
    ]
    return "\n".join(f"{label:<13}{text}" for label, text in rows)
