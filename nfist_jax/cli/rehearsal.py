"""Every output of `nfist solve` is tried before the solve, and nothing of the trial is left."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.destinations import dry_run, require_destination, require_disk_space, require_distinct_paths
from nfist_jax.cli.causes import cause_of
from nfist_jax.cli.cells import Cells, rehearse_cells
from nfist_jax.cli.request import Request
from nfist_jax.cli.results import RESULT_SUFFIXES, result_size
from nfist_jax.problems.task import Task
from nfist_jax.readers.task_files import TaskFile
from nfist_jax.solution.motion import USUAL_STEPS
from nfist_jax.storage import folders

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".gif")
SMALL_PICTURE_BYTES = 20_000


def rehearse(request: Request, file: TaskFile, task: Task, particles: int, cells: Cells | None) -> None:
    outputs = request.outputs()
    require_destination(request.out, "--out", RESULT_SUFFIXES, file.sources)
    require_destination(request.plot, "--plot", PICTURE_SUFFIXES, file.sources)
    require_distinct_paths(outputs, "--save")
    sizes = {}
    for option, path in outputs.items():
        try:
            if option == "--save":
                sizes[option] = _rehearse_saving(path, task)
            elif option == "--plot":
                sizes[option] = _rehearse_picture(path)
            elif cells:
                sizes[option] = rehearse_cells(path, cells)
            else:
                counts = request.times, particles, request.paths * USUAL_STEPS, task.initial.dim
                sizes[option] = result_size(path, *counts, jnp.result_type(float).itemsize)
        except Exception as error:  # Each library has its own types, and may fail even to be imported.
            cause = cause_of(error)
            raise ValueError(cause if str(path) in cause else f"{option} {path} cannot be written: {cause}") from None
    require_disk_space({option: (outputs[option], size) for option, size in sizes.items()})


def _rehearse_saving(path: Path, task: Task) -> int:
    """Gives the size of the task, which is a part of the saved solution."""
    folders.require_writable(path, "solution")
    with dry_run(path / folders.MANIFEST if path.is_dir() else path, "--save") as stand_in:
        folders.write(stand_in, "solution", {}, {"blank": np.zeros(1)})
    return sum(leaf.nbytes for leaf in jax.tree.leaves(task))


def _rehearse_picture(path: Path) -> int:
    from matplotlib.figure import Figure

    from nfist_jax import plot

    figure = Figure(figsize=(1, 1))
    figure.suptitle("t")
    with dry_run(path, "--plot") as stand_in:
        plot.save(figure, stand_in)
    return SMALL_PICTURE_BYTES
