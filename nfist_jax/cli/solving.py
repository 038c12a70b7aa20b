"""`nfist solve`: from a task file to a summary, a result file and a picture."""

import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.inputs import as_count
from nfist_jax.base.limits import require_memory
from nfist_jax.base.timeline import display_times
from nfist_jax.cli.cells import cells_of, write_cells
from nfist_jax.cli.delivery import Delivery
from nfist_jax.cli.rehearsal import rehearse
from nfist_jax.cli.request import Request
from nfist_jax.cli.results import write_results
from nfist_jax.measures import Cloud
from nfist_jax.problems.precision import coarseness
from nfist_jax.problems.task import Task
from nfist_jax.readers.task_files import TaskFile, as_seed
from nfist_jax.routes.rasters import room_at
from nfist_jax.solution.members import Solution
from nfist_jax.solution.motion import USUAL_STEPS
from nfist_jax.solver import solve
from nfist_jax.storage.folders import read
from nfist_jax.storage.operators import restored_operator
from nfist_jax.storage.saving import save

PARTICLES = 1000
DRAWN_PATHS = 64
# Float32 may round positions by this share of a law's std.
FINEST_ROUNDING = 1e-3


def run(request: Request) -> tuple[dict[str, Any], Exception | None]:
    """The summary, which is empty if it could not be made, and what failed after the solve.

    A task that float32 cannot hold, such as one in map coordinates, is solved in float64.
    """
    began, file = time.perf_counter(), TaskFile(request.task)
    with jax.enable_x64(True):
        task = file.task()
    with jax.enable_x64(jnp.result_type(float) == np.float64 or bool(coarseness(task, np.float32, FINEST_ROUNDING))):
        task = jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)), task)
        task._check()
        summary, failure = _run(request, file, task)
    if summary:
        summary["seconds"] = round(time.perf_counter() - began, 2)
    return summary, failure


def _particle_count(request: Request, task: Task) -> int:
    usual = len(task.initial.points) if isinstance(task.initial, Cloud) else PARTICLES
    count, dim = as_count(usual if request.particles is None else request.particles, "--particles"), task.initial.dim
    require_memory(4 * count * as_count(request.times, "--times", least=2) * dim, "--particles x --times x dimension")
    require_memory(4 * as_count(request.paths, "--paths", least=0) * USUAL_STEPS * dim, "--paths x steps x dimension")
    return count


def _run(request: Request, file: TaskFile, task: Task) -> tuple[dict[str, Any], Exception | None]:
    """All that can be refused is refused before the solve, and nothing that fails after it loses the solution."""
    count, cells = _particle_count(request, task), cells_of(request, file)
    solve_key, draw_key, cost_key, start_key, path_key = _keys(as_seed(request.seed))
    operator = None if request.operator is None else restored_operator(*read(request.operator, "operator"))
    rehearse(request, file, task, count, cells)
    solution = solve(
        task, operator=operator, refine=request.refine, key=solve_key, progress=True, tolerance=request.tolerance
    )

    delivery, summary = Delivery(request, solution), {}
    # First, since the other outputs may go into its folder.
    if request.save:
        with delivery.attempt("--save"):
            save(solution, request.save)
    with delivery.attempt("the summary"):
        own = task.initial if isinstance(task.initial, Cloud) and request.particles is None else None
        x = np.asarray(solution._starts(draw_key, count) if own is None else own.points)
        starts = np.asarray(
            x[: request.paths] if request.paths <= count else solution._starts(start_key, request.paths)
        )
        cost = jax.device_get(solution.cost(cost_key))
        _require_finite({"cost": cost.total})
        gap = jax.device_get(solution.gap(solve_key)) if request.gap or request.tolerance is not None else None
        summary = _summary(file, task, solution, cost, gap, starts if request.paths else x)
    if not summary:
        return summary, delivery.failure()

    if request.out:
        with delivery.attempt("--out"):
            if cells:
                write_cells(request.out, cells, solution)
            else:
                arrays = _particles(solution, x, request.times, starts, path_key)
                write_results(request.out, arrays | {"cost": cost.total})
    if request.plot:
        with delivery.attempt("--plot"):
            _draw(solution, request.plot, file.labels)
    return summary | {"files": delivery.written()}, delivery.failure()


def _summary(file: TaskFile, task: Task, solution: Solution, cost: Any, gap: Any, starts: np.ndarray) -> dict[str, Any]:
    keep_out = task.padded().barriers()
    inside = int(np.sum(room_at(keep_out, starts) <= 0)) if keep_out else 0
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
    }


@quickly_compiled
def _keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(key, 5))


def _require_finite(arrays: dict[str, Any]) -> None:
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise FloatingPointError(f"the solution's {name} came out as NaN or infinity; rescale the task's numbers")


def _particles(solution: Solution, x: np.ndarray, count: int, starts: np.ndarray, key: PRNGKeyArray) -> dict[str, Any]:
    """The flow from `x` at `count` times, and SDE paths from `starts`."""
    times = display_times(solution._task.calendar(), count)
    arrays = {"times": times} | solution.rollout(x, times)._asdict()
    if len(starts):
        # A picture draws this many paths too, so that the two share their compiled code.
        paths = solution.sample_paths(key, starts[np.arange(max(len(starts), DRAWN_PATHS)) % len(starts)])
        arrays |= {"paths": np.asarray(paths.positions)[:, : len(starts)], "path_times": paths.times}
    _require_finite(arrays)
    return jax.device_get(arrays)


def _draw(solution: Solution, path: Path, labels: list[str]) -> None:
    from nfist_jax import plot

    if path.suffix.lower() == ".gif":
        plot.animate(solution, path, labels=labels)
    else:
        plot.save(plot.overview(solution, labels=labels), path)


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
