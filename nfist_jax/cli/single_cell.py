"""`--out cells.h5ad`: a copy of the task's AnnData, with each biological cell's velocity, growth and fates."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np

from nfist_jax.base.categories import one_hot
from nfist_jax.base.files import as_path, atomic_replacement
from nfist_jax.base.warning import warn
from nfist_jax.cli.file_overlay import FileOverlay
from nfist_jax.cli.h5ad_copy import edited_copy
from nfist_jax.cli.options import SolveOptions
from nfist_jax.measures import Cloud
from nfist_jax.readers import hdf5
from nfist_jax.readers.points import SelectedPoints
from nfist_jax.readers.selection import find_index
from nfist_jax.readers.table_cells import is_missing
from nfist_jax.readers.task_files import TaskFile
from nfist_jax.solution.solution import Solution

VELOCITY_KEY: Final = "nfist_velocity"
GROWTH_KEY: Final = "nfist_growth"
FATES_KEY: Final = "nfist_fates"
MOST_CELL_TYPES: Final = 200


class AnnDataCells(NamedTuple):
    """The cells of the `.h5ad` file that a task was read from.

    Attributes:
        source: The file.
        stamp: Its size and time of modification when it was read.
        names: The names of all its cells.
        selected: The cells that the task uses.
        cell_types: The labels that fates are found for, if any.
        membership: Whether each cell of the last snapshot is of each type.
    """

    source: Path
    stamp: tuple[int, ...]
    names: Any
    selected: SelectedPoints
    cell_types: list[str]
    membership: np.ndarray


def _file_stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def cells_to_annotate(options: SolveOptions, task_file: TaskFile) -> AnnDataCells | None:
    """Return the task's cells if `--out` asks for a copy of them, or else `None`."""
    if options.out is None or options.out.suffix.lower() != ".h5ad":
        if options.fates is not None:
            raise ValueError("--fates are written to a copy of the cells; give --out with a name that ends in .h5ad")
        return None
    source, selected = task_file.sources[-1], task_file.long_table
    if selected is None or selected.times is None or source.suffix.lower() != ".h5ad":
        raise ValueError("--out can end in .h5ad only for snapshots whose points and time come from an .h5ad file")
    import h5py

    with h5py.File(source, "r") as stored:
        obs = stored["obs"]
        cell_types, membership = list[str](), np.empty((0, 0))
        if options.fates is not None:
            cell_types, membership = _final_cell_types(obs, options.fates, selected.at(selected.times.max()))
        return AnnDataCells(source, _file_stamp(source), _cell_names(obs), selected, cell_types, membership)


def _cell_names(obs: Any) -> Any:
    """Return the cells' names as anndata reads them. It refuses a whole file if a frame in `obsm` has others."""
    import anndata
    import pandas as pd

    index = pd.Index(hdf5.read_column(obs, hdf5.index_and_columns(obs)[0]))
    with warnings.catch_warnings(action="ignore"):
        return anndata.AnnData(obs=pd.DataFrame(index=index)).obs_names


def _final_cell_types(obs: Any, column: str, last: SelectedPoints) -> tuple[list[str], np.ndarray]:
    """Return the labels that `column` holds in the last snapshot, and which of its cells have each."""
    index, columns = hdf5.index_and_columns(obs)
    offered = columns if index in ("_index", *columns) else [*columns, index]
    try:
        name = offered[find_index(column, offered)]
    except ValueError as error:
        raise ValueError(f"--fates must name a column of obs, but {error}") from None
    labels = hdf5.read_column(obs, name).iloc[last.rows].astype("category").cat.remove_unused_categories()
    labels = labels.cat.remove_categories([label for label in labels.cat.categories if is_missing(label)])
    count = len(labels.cat.categories)
    if not 0 < count <= MOST_CELL_TYPES:
        raise ValueError(
            f"--fates needs 1 to {MOST_CELL_TYPES} kinds of cell in the last snapshot, but {column!r} has {count}"
        )
    cell_types, membership = one_hot(labels)
    is_unlabelled = ~membership.any(axis=1)
    if is_unlabelled.any():
        warn(
            f"{is_unlabelled.sum():,} of the last snapshot's {len(labels):,} cells, or "
            f"{np.average(is_unlabelled, weights=last.weights):.0%} of its mass, have no label in {column!r}, so fates "
            "sum to less than 1; label them, if only as 'unknown'"
        )
    return _storable_names(cell_types, reserved={"_index", index}), membership


def _storable_names(cell_types: list[str], reserved: set[str]) -> list[str]:
    """Return names that HDF5 and anndata take as keys. A valid name is kept, even if another would become it."""
    keys_in_use = {".", *reserved, *cell_types}
    keys = []
    for cell_type in cell_types:
        key = cell_type
        if "/" in cell_type or cell_type in (".", *reserved):
            key = cell_type.replace("/", "|")
            while key in keys_in_use:
                key += "_"
            keys_in_use.add(key)
        keys.append(key)
    changes = [f"{name!r} as {key!r}" for name, key in zip(cell_types, keys, strict=True) if name != key]
    if changes:
        warn(f"an .h5ad file cannot take every name, so {FATES_KEY} has {', '.join(changes)}")
    return keys


def _nan_annotations(cells: AnnDataCells) -> list[np.ndarray]:
    """Return arrays of NaN for every cell's velocity, growth and fates."""
    shapes = cells.selected.points.shape[1:], (), (len(cells.cell_types),)
    return [np.full((len(cells.names), *shape), np.nan, np.float32) for shape in shapes]


def _annotated_copy(
    path: Path, cells: AnnDataCells, velocity: np.ndarray, growth: np.ndarray, fates: np.ndarray
) -> contextlib.AbstractContextManager[FileOverlay]:
    import pandas as pd

    frame = pd.DataFrame(fates, cells.names, cells.cell_types) if cells.cell_types else None
    return edited_copy(cells.source, as_path(path), {GROWTH_KEY: growth}, {VELOCITY_KEY: velocity, FATES_KEY: frame})


def dry_run_cells(path: Path, cells: AnnDataCells) -> int:
    """Make every change in memory, with NaN for the values, and return the copy's size in bytes."""
    with _annotated_copy(path, cells, *_nan_annotations(cells)) as overlay:
        return overlay.size


@contextlib.contextmanager
def _warnings_with_time(time: float) -> Iterator[None]:
    """Add the snapshot's time to any warning within, since warnings count the rows of one snapshot."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for warning in caught:
        warn(f"among the cells at time {time:.10g}, {warning.message}")


def write_cells(path: Path, cells: AnnDataCells, solution: Solution) -> None:
    """Write the copy. A cell that the task left out gets NaN, and one of the last snapshot has its type as fate."""
    assert cells.selected.times is not None
    velocity, growth, fates = _nan_annotations(cells)
    times = np.unique(cells.selected.times)
    last = cells.selected.at(times[-1])
    for time in times:
        snapshot: Any = cells.selected.at(time)
        velocity[snapshot.rows] = solution.velocity(snapshot.points, time)
        growth[snapshot.rows] = solution.growth(snapshot.points, time)
    if cells.cell_types:
        with warnings.catch_warnings(action="ignore"):  # The task has warned of these cells already.
            sample = Cloud(last.points, last.weights)
        fates[last.rows] = cells.membership
        for time in times[:-1]:
            snapshot = cells.selected.at(time)
            with _warnings_with_time(time):
                snapshot_fates = solution.fates(snapshot.points, sample, cells.membership, start=time, end=times[-1])
            fates[snapshot.rows] = snapshot_fates
    with atomic_replacement(path) as draft:
        _require_unchanged(cells)
        # The dry run has given these warnings.
        with warnings.catch_warnings(action="ignore"), _annotated_copy(path, cells, velocity, growth, fates) as overlay:
            overlay.write_copy(draft)
        _require_unchanged(cells)


def _require_unchanged(cells: AnnDataCells) -> None:
    if _file_stamp(cells.source) != cells.stamp:
        raise ValueError(f"{cells.source} has changed since it was read, so its rows may be other cells")
