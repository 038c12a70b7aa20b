"""A dry run of each output of `nfist solve`. It finds errors before the solve, and leaves nothing behind."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.destinations import dry_run, require_destination, require_disk_space, require_distinct_paths
from nfist_jax.cli.error_messages import error_message
from nfist_jax.cli.options import SolveOptions
from nfist_jax.cli.results import RESULT_SUFFIXES, result_size
from nfist_jax.cli.single_cell import AnnDataCells, dry_run_cells
from nfist_jax.problems.task import Task
from nfist_jax.readers.task_files import TaskFile
from nfist_jax.solution.sde_paths import DEFAULT_PATH_STEPS
from nfist_jax.storage import folders

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".gif")
# The disk space that a picture is taken to need. It is on the low side, so as not to refuse one that would fit.
SMALL_PICTURE_BYTES = 20_000


def dry_run_outputs(
    options: SolveOptions, task_file: TaskFile, task: Task, particles: int, cells: AnnDataCells | None
) -> None:
    """Refuse any output that cannot be written, or that the disk has no room for."""
    outputs = options.outputs()
    require_destination(options.out, "--out", RESULT_SUFFIXES, task_file.sources)
    require_destination(options.plot, "--plot", PICTURE_SUFFIXES, task_file.sources)
    require_distinct_paths(outputs, "--save")
    sizes = {}
    for option, path in outputs.items():
        try:
            if option == "--save":
                sizes[option] = _dry_run_save(path, task)
            elif option == "--plot":
                sizes[option] = _dry_run_picture(path)
            elif cells:
                sizes[option] = dry_run_cells(path, cells)
            else:
                counts = options.times, particles, options.paths * DEFAULT_PATH_STEPS, task.initial.dim
                sizes[option] = result_size(path, *counts, jnp.result_type(float).itemsize)
        except Exception as error:  # Each library has its own types, and may fail even to be imported.
            cause = error_message(error)
            raise ValueError(cause if str(path) in cause else f"{option} {path} cannot be written: {cause}") from None
    require_disk_space({option: (outputs[option], size) for option, size in sizes.items()})


def _dry_run_save(path: Path, task: Task) -> int:
    """Write a stand-in for the solution. Return the task's size in bytes, which the solution's will exceed."""
    folders.require_writable(path, "solution")
    with dry_run(path / folders.MANIFEST if path.is_dir() else path, "--save") as stand_in:
        folders.write(stand_in, "solution", {}, {"blank": np.zeros(1)})
    return sum(leaf.nbytes for leaf in jax.tree.leaves(task))


def _dry_run_picture(path: Path) -> int:
    """Write a stand-in for the picture, and return the bytes that a small one takes."""
    from matplotlib.figure import Figure

    from nfist_jax import plot

    figure = Figure(figsize=(1, 1))
    figure.suptitle("t")
    with dry_run(path, "--plot") as stand_in:
        plot.save(figure, stand_in)
    return SMALL_PICTURE_BYTES
