"""`nfist solve`: from a task file to a summary, a result file and a picture."""

import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import as_count
from nfist_jax.base.compiling import brief
from nfist_jax.base.files import as_path, require_apart, require_creatable, require_destination
from nfist_jax.base.limits import require_memory
from nfist_jax.base.timeline import moments
from nfist_jax.cli.cells import cell_kinds, write_cells
from nfist_jax.cli.results import RESULT_SUFFIXES, write_results
from nfist_jax.measures import Cloud
from nfist_jax.problems.precision import coarseness
from nfist_jax.problems.task import Task
from nfist_jax.readers.task_files import TaskFile, as_seed
from nfist_jax.routes.rasters import room_at
from nfist_jax.solution.members import Solution
from nfist_jax.solution.motion import USUAL_STEPS
from nfist_jax.solver import solve
from nfist_jax.storage.folders import read, require_writable
from nfist_jax.storage.operators import restored_operator
from nfist_jax.storage.saving import save

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".gif")
PARTICLES = 1000
DRAWN_PATHS = 64
# Float32 may round positions by this share of a law's std.
FINEST_ROUNDING = 1e-3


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
    tolerance: float | None
    gap: bool
    save: Path | None
    fates: str | None


def run(request: Request) -> dict[str, Any]:
    """A task that float32 cannot hold, such as one in map coordinates, is solved in float64."""
    began, file = time.perf_counter(), TaskFile(request.task)
    with jax.enable_x64(True):
        task = file.task()
    with jax.enable_x64(jnp.result_type(float) == np.float64 or bool(coarseness(task, np.float32, FINEST_ROUNDING))):
        task = jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)), task)
        task._check()
        return _run(request, file, task) | {"seconds": round(time.perf_counter() - began, 2)}


def _particle_count(request: Request, file: TaskFile, task: Task) -> int:
    """Everything that can be refused is refused here, before the solving starts."""
    require_destination(request.out, "--out", RESULT_SUFFIXES, file.sources)
    require_destination(request.plot, "--plot", PICTURE_SUFFIXES, file.sources)
    require_apart({"--out": request.out, "--plot": request.plot, "--save": request.save}, "--save")
    if request.save:
        require_creatable(as_path(request.save), "--save")
        require_writable(as_path(request.save), "solution")
    usual = len(task.initial.points) if isinstance(task.initial, Cloud) else PARTICLES
    count, dim = as_count(usual if request.particles is None else request.particles, "--particles"), task.initial.dim
    require_memory(4 * count * as_count(request.times, "--times", least=2) * dim, "--particles x --times x dimension")
    require_memory(4 * as_count(request.paths, "--paths", least=0) * USUAL_STEPS * dim, "--paths x steps x dimension")
    return count


def _run(request: Request, file: TaskFile, task: Task) -> dict[str, Any]:
    count, kinds = _particle_count(request, file, task), cell_kinds(file, request.out, request.fates)
    solve_key, draw_key, cost_key, start_key, path_key = _keys(as_seed(request.seed))
    operator = None if request.operator is None else restored_operator(*read(request.operator, "operator"))
    solution = solve(
        task, operator=operator, refine=request.refine, key=solve_key, progress=True, tolerance=request.tolerance
    )

    own = task.initial if isinstance(task.initial, Cloud) and request.particles is None else None
    x = np.asarray(solution._starts(draw_key, count) if own is None else own.points)
    starts = x[: request.paths] if request.paths <= count else np.asarray(solution._starts(start_key, request.paths))
    cost = jax.device_get(solution.cost(cost_key))
    gap = jax.device_get(solution.gap(solve_key)) if request.gap or request.tolerance is not None else None
    _write(request, solution, x, starts, path_key, cost.total, file, kinds)
    keep_out = task.padded().barriers()
    inside = int(np.sum(room_at(keep_out, starts if request.paths else x) <= 0)) if keep_out else 0
    if inside:
        warnings.warn(f"{inside} particles start inside a keep-out zone; SDE paths steer them out", stacklevel=1)
    return {
        "problem": task.name,
        "dim": task.initial.dim,
        "columns": file.columns,
        "method": "one pass"
        if solution.method == "operator"
        else "refined"
        if solution.in_range
        else "optimised directly",
        "in_range": bool(solution.in_range),
        "steps": int(solution.steps),
        "converged": bool(solution.converged),
        "checked": bool(solution.checked),
        "cost": float(cost.total),
        "stderr": float(cost.stderr),
        "parts": {name: float(value) for name, value in cost.parts.items()},
        "terminal_kl": None if cost.terminal_kl is None else float(cost.terminal_kl),
        "gap": gap and {name: value.item() if np.isfinite(value) else None for name, value in gap._asdict().items()},
        "started_inside": inside,
        "files": [str(as_path(path)) for path in (request.out, request.plot, request.save) if path],
    }


@brief
def _keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(key, 5))


def _write(
    request: Request,
    solution: Solution,
    x: np.ndarray,
    starts: np.ndarray,
    key: PRNGKeyArray,
    cost: Any,
    file: TaskFile,
    kinds: dict[str, np.ndarray],
) -> None:
    task, is_cells = solution._task, request.out is not None and request.out.suffix.lower() == ".h5ad"
    times = moments(task.calendar(), request.times)
    arrays = {"times": times} | solution.rollout(x, times)._asdict() if request.out and not is_cells else {}
    arrays["cost"] = cost
    if request.paths:
        # A picture draws this many paths too, so that the two share their compiled code.
        paths = solution.sample_paths(key, starts[np.arange(max(len(starts), DRAWN_PATHS)) % len(starts)])
        arrays |= {"paths": np.asarray(paths.positions)[:, : len(starts)], "path_times": paths.times}
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise FloatingPointError(f"the solution's {name} came out as NaN or infinity; rescale the task's numbers")
    # First, since the other outputs may go into its folder.
    if request.save:
        save(solution, request.save)
    if request.out and is_cells:
        write_cells(request.out, file, solution, kinds)
    elif request.out:
        write_results(request.out, jax.device_get(arrays))
    if request.plot:
        from nfist_jax import plot

        if request.plot.suffix.lower() == ".gif":
            plot.animate(solution, request.plot, labels=file.labels)
        else:
            plot.save(plot.overview(solution, labels=file.labels), request.plot)


def _gap_in_words(gap: dict[str, Any]) -> str:
    if gap["relative"] is None:
        return "cannot be estimated for this task"
    return (
        f"{gap['excess']:.2g} above the optimum, or {gap['relative']:.2%}{'' if gap['reliable'] else ' (may read low)'}"
    )


def describe(summary: dict[str, Any]) -> str:
    steps = f", {summary['steps']} steps" if summary["steps"] else ""
    method = "directly" if summary["method"] == "optimised directly" and not steps else summary["method"]
    rows = [
        ("problem", f"{summary['problem']}, dimension {summary['dim']}"),
        *(("columns", f"{table}: {', '.join(names):.200}") for table, names in summary["columns"].items()),
        ("solved", f"{method}{steps}{'' if summary['converged'] else ' (not to be trusted)'}"),
        ("cost", f"{summary['cost']:.5g} +- {summary['stderr']:.2g}"),
        *((f"  {name}", f"{value:.5g}") for name, value in summary["parts"].items()),
        *([] if summary["terminal_kl"] is None else [("terminal KL", f"{summary['terminal_kl']:.2g}")]),
        *([("gap", _gap_in_words(summary["gap"]))] if summary["gap"] else []),
        *(("wrote", file) for file in summary["files"]),
        ("time", f"{summary['seconds']} s, compilation included"),
    ]
    return "\n".join(f"{label:<13}{text}" for label, text in rows)
