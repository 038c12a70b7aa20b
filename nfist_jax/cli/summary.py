"""The summary that `nfist solve` prints, as JSON or as text."""

from typing import Any

import numpy as np

from nfist_jax.base.warning import warn
from nfist_jax.problems.task import Task
from nfist_jax.readers.task_files import TaskFile
from nfist_jax.routes.rasters import room_at
from nfist_jax.solution.solution import Solution


def _method_in_words(solution: Solution) -> str:
    if solution.method == "operator":
        return "one pass"
    return "refined" if solution.in_range else "optimised directly"


def _finite_or_none(value: Any) -> Any:
    return value.item() if np.isfinite(value) else None


def summarise(
    task_file: TaskFile, task: Task, solution: Solution, cost: Any, gap: Any, starts: np.ndarray
) -> dict[str, Any]:
    """Return the summary, as values that JSON can hold. `starts` are checked against the keep-out zones."""
    keep_out = task.padded().barriers()
    inside = int(np.sum(room_at(keep_out, starts) <= 0)) if keep_out else 0
    if inside:
        warn(f"{inside} particles start inside a keep-out zone; SDE paths steer them out")
    return {
        "problem": task.name,
        "dim": task.initial.dim,
        "columns": task_file.columns,
        "method": _method_in_words(solution),
        "in_range": bool(solution.in_range),
        "steps": int(solution.steps),
        "converged": bool(solution.converged),
        "checked": bool(solution.checked),
        "cost": float(cost.total),
        "stderr": float(cost.stderr),
        "parts": {name: float(value) for name, value in cost.parts.items()},
        "terminal_kl": None if cost.terminal_kl is None else float(cost.terminal_kl),
        "gap": None if gap is None else {name: _finite_or_none(value) for name, value in gap._asdict().items()},
        "started_inside": inside,
    }


def _gap_in_words(gap: dict[str, Any]) -> str:
    if gap["relative"] is None:
        return "cannot be estimated for this task"
    caveat = "" if gap["reliable"] else " (may read low)"
    return f"{gap['excess']:.2g} above the optimum, or {gap['relative']:.2%}{caveat}"


def format_summary(summary: dict[str, Any]) -> str:
    """Lay the summary out as a table of two columns."""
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
        *(("wrote", task_file) for task_file in summary["files"]),
        ("time", f"{summary['seconds']} s, compilation included"),
    ]
    return "\n".join(f"{label:<13}{text}" for label, text in rows)
