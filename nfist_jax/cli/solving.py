"""`nfist solve`: from a task file to a summary, a result file and a picture."""

import time
from pathlib import Path
from typing import Any, Final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.inputs import as_count
from nfist_jax.base.limits import require_memory
from nfist_jax.base.timeline import display_times
from nfist_jax.cli.dry_run import dry_run_outputs
from nfist_jax.cli.options import SolveOptions
from nfist_jax.cli.output_steps import OutputSteps
from nfist_jax.cli.results import write_results
from nfist_jax.cli.seeds import key_from_seed
from nfist_jax.cli.single_cell import cells_to_annotate, write_cells
from nfist_jax.cli.summary import summarise
from nfist_jax.measures import Cloud
from nfist_jax.problems.scaling_advice import rounding_advice
from nfist_jax.problems.task import Task
from nfist_jax.readers.task_files import TaskFile
from nfist_jax.solution.sde_paths import DEFAULT_PATH_STEPS
from nfist_jax.solution.solution import Solution
from nfist_jax.solver import solve
from nfist_jax.storage.folders import read
from nfist_jax.storage.operators import deserialise_operator
from nfist_jax.storage.saving import save

DEFAULT_PARTICLES: Final = 1000
# At least this many SDE paths are simulated. A picture simulates as many, so that the two share their compiled code.
FEWEST_RESULT_PATHS: Final = 64
# A task is solved in float64 if float32 would round its positions by more than this fraction of a law's std. Coarser
# rounding would show in the results, and a stricter limit would send ordinary tasks to the slower type.
FLOAT64_ROUNDING_THRESHOLD = 1e-3


def run(options: SolveOptions) -> tuple[dict[str, Any], Exception | None]:
    """Return the summary, which is empty if it could not be made, and any error from after the solve.

    A task that float32 cannot hold, such as one in map coordinates, is solved in float64.
    """
    began = time.perf_counter()
    task_file = TaskFile(options.task)
    with jax.enable_x64(True):
        task = task_file.task()
    is_x64 = jnp.result_type(float) == np.float64
    with jax.enable_x64(is_x64 or bool(rounding_advice(task, np.float32, FLOAT64_ROUNDING_THRESHOLD))):
        task = jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)), task)
        task._check()
        summary, failure = _solve_and_write(options, task_file, task)
    if summary:
        summary["seconds"] = round(time.perf_counter() - began, 2)
    return summary, failure


def _particle_count(options: SolveOptions, task: Task) -> int:
    """Return how many particles to follow, once they and the SDE paths are known to fit in memory."""
    default = len(task.initial.points) if isinstance(task.initial, Cloud) else DEFAULT_PARTICLES
    count = as_count(default if options.particles is None else options.particles, "--particles")
    times = as_count(options.times, "--times", least=2)
    require_memory(4 * count * times * task.initial.dim, "--particles x --times x dimension")
    paths = as_count(options.paths, "--paths", least=0)
    require_memory(4 * paths * DEFAULT_PATH_STEPS * task.initial.dim, "--paths x steps x dimension")
    return count


def _solve_and_write(options: SolveOptions, task_file: TaskFile, task: Task) -> tuple[dict[str, Any], Exception | None]:
    """Refuse all that can be refused before the solve, and let no failure after it lose the solution."""
    count = _particle_count(options, task)
    cells = cells_to_annotate(options, task_file)
    solve_key, draw_key, cost_key, start_key, path_key = _split_seed(key_from_seed(options.seed))
    operator = None if options.operator is None else deserialise_operator(*read(options.operator, "operator"))
    dry_run_outputs(options, task_file, task, count, cells)
    solution = solve(
        task, operator=operator, refine=options.refine, key=solve_key, progress=True, tolerance=options.tolerance
    )

    steps = OutputSteps(options, solution)
    summary = {}
    # The solution is saved first, since the other outputs may go into its folder.
    if options.save:
        with steps.attempt("--save"):
            save(solution, options.save)
    with steps.attempt("the summary"):
        if isinstance(task.initial, Cloud) and options.particles is None:
            x = np.asarray(task.initial.points)
        else:
            x = np.asarray(solution._draw_starts(draw_key, count))
        reuses_particles = options.paths <= count
        starts = x[: options.paths] if reuses_particles else np.asarray(solution._draw_starts(start_key, options.paths))
        cost = jax.device_get(solution.cost(cost_key))
        _require_finite({"cost": cost.total})
        gap = jax.device_get(solution.gap(solve_key)) if options.gap or options.tolerance is not None else None
        summary = summarise(task_file, task, solution, cost, gap, starts if options.paths else x)
    if not summary:
        return summary, steps.combined_error()

    if options.out:
        with steps.attempt("--out"):
            if cells:
                write_cells(options.out, cells, solution)
            else:
                arrays = _result_arrays(solution, x, options.times, starts, path_key)
                write_results(options.out, arrays | {"cost": cost.total})
    if options.plot:
        with steps.attempt("--plot"):
            _draw(solution, options.plot, task_file.labels)
    return summary | {"files": steps.written_paths()}, steps.combined_error()


@quickly_compiled
def _split_seed(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(key, 5))


def _require_finite(arrays: dict[str, Any]) -> None:
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise FloatingPointError(f"the solution's {name} came out as NaN or infinity; rescale the task's numbers")


def _result_arrays(
    solution: Solution, x: np.ndarray, count: int, starts: np.ndarray, key: PRNGKeyArray
) -> dict[str, Any]:
    """Return the flow from `x` at `count` times, and SDE paths from `starts`."""
    times = display_times(solution._task.calendar(), count)
    arrays = {"times": times} | solution.rollout(x, times)._asdict()
    if len(starts):
        rows = np.arange(max(len(starts), FEWEST_RESULT_PATHS)) % len(starts)
        paths = solution.sample_paths(key, starts[rows])
        arrays |= {"paths": np.asarray(paths.positions)[:, : len(starts)], "path_times": paths.times}
    _require_finite(arrays)
    return jax.device_get(arrays)


def _draw(solution: Solution, path: Path, labels: list[str]) -> None:
    from nfist_jax import plot

    if path.suffix.lower() == ".gif":
        plot.animate(solution, path, labels=labels)
    else:
        plot.save(plot.overview(solution, labels=labels), path)
