"""`--out cells.h5ad`: a copy of the task's AnnData, with each cell's velocity, growth and fates."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.base.categories import one_hot
from nfist_jax.base.files import as_path, atomic_replacement
from nfist_jax.cli.copies import patched
from nfist_jax.cli.patch import Patch
from nfist_jax.cli.request import Request
from nfist_jax.measures import Cloud
from nfist_jax.readers import hdf5
from nfist_jax.readers.cells import is_missing
from nfist_jax.readers.selection import Points, position
from nfist_jax.readers.task_files import TaskFile
from nfist_jax.solution.members import Solution

VELOCITY, GROWTH, FATES = "nfist_velocity", "nfist_growth", "nfist_fates"
MOST_KINDS = 200


class Cells(NamedTuple):
    """`names` are those of all the file's cells, and `used` are the task's.

    `membership` has a row for each cell of the last snapshot, and a column for each of the `kinds`.
    """

    source: Path
    version: tuple[int, ...]
    names: Any
    used: Points
    kinds: list[str]
    membership: np.ndarray


def _version(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def cells_of(request: Request, file: TaskFile) -> Cells | None:
    """`None` unless a copy of the cells is asked for."""
    if request.out is None or request.out.suffix.lower() != ".h5ad":
        if request.fates is not None:
            raise ValueError("--fates are written to a copy of the cells; give --out with a name that ends in .h5ad")
        return None
    source, used = file.sources[-1], file.long_table
    if used is None or used.times is None or source.suffix.lower() != ".h5ad":
        raise ValueError("--out can end in .h5ad only for snapshots whose points and time come from an .h5ad file")
    import h5py

    with h5py.File(source, "r") as stored:
        obs, last = stored["obs"], used.at(used.times.max())
        kinds, membership = ([], np.empty((0, 0))) if request.fates is None else _kinds(obs, request.fates, last)
        return Cells(source, _version(source), _cell_names(obs), used, kinds, membership)


def _cell_names(obs: Any) -> Any:
    """As anndata will read them, since it refuses a whole file if a frame in `obsm` has others."""
    import anndata
    import pandas as pd

    index = pd.Index(hdf5.column(obs, hdf5.index_and_columns(obs)[0]))
    with warnings.catch_warnings(action="ignore"):
        return anndata.AnnData(obs=pd.DataFrame(index=index)).obs_names


def _kinds(obs: Any, column: str, last: Points) -> tuple[list[str], np.ndarray]:
    """Those that the last snapshot holds, and which of its cells are of each."""
    index, columns = hdf5.index_and_columns(obs)
    offered = columns if index in ("_index", *columns) else [*columns, index]
    try:
        name = offered[position(column, offered)]
    except ValueError as error:
        raise ValueError(f"--fates must name a column of obs, but {error}") from None
    labels = hdf5.column(obs, name).iloc[last.rows].astype("category").cat.remove_unused_categories()
    labels = labels.cat.remove_categories([each for each in labels.cat.categories if is_missing(each)])
    if not 0 < (count := len(labels.cat.categories)) <= MOST_KINDS:
        raise ValueError(
            f"--fates needs 1 to {MOST_KINDS} kinds of cell in the last snapshot, but {column!r} has {count}"
        )
    kinds, membership = one_hot(labels)
    if (is_unlabelled := ~membership.any(axis=1)).any():
        warnings.warn(
            f"{is_unlabelled.sum():,} of the last snapshot's {len(labels):,} cells, or "
            f"{np.average(is_unlabelled, weights=last.weights):.0%} of its mass, have no label in {column!r}, so fates "
            "sum to less than 1; label them, if only as 'unknown'",
            stacklevel=1,
        )
    return _storable(kinds, reserved={"_index", index}), membership


def _storable(kinds: list[str], reserved: set[str]) -> list[str]:
    """Names that HDF5 and anndata take as keys. One that needs no change gets none, even if another would become it."""
    taken, keys = {".", *reserved, *kinds}, []
    for kind in kinds:
        key = kind
        if "/" in kind or kind in (".", *reserved):
            key = kind.replace("/", "|")
            while key in taken:
                key += "_"
            taken.add(key)
        keys.append(key)
    if changes := [f"{kind!r} as {key!r}" for kind, key in zip(kinds, keys, strict=True) if kind != key]:
        warnings.warn(f"an .h5ad file cannot take every name, so {FATES} has {', '.join(changes)}", stacklevel=1)
    return keys


def _blanks(cells: Cells) -> list[np.ndarray]:
    shapes = cells.used.points.shape[1:], (), (len(cells.kinds),)
    return [np.full((len(cells.names), *shape), np.nan, np.float32) for shape in shapes]


def _patched(
    path: Path, cells: Cells, velocity: np.ndarray, growth: np.ndarray, fates: np.ndarray
) -> contextlib.AbstractContextManager[Patch]:
    import pandas as pd

    frame = pd.DataFrame(fates, cells.names, cells.kinds) if cells.kinds else None
    return patched(cells.source, as_path(path), {GROWTH: growth}, {VELOCITY: velocity, FATES: frame})


def rehearse_cells(path: Path, cells: Cells) -> int:
    """Make every change, with blank values and in memory. Gives the size of the copy."""
    with _patched(path, cells, *_blanks(cells)) as patch:
        return patch.size


@contextlib.contextmanager
def _warning_at(time: float) -> Iterator[None]:
    """Warnings count the rows of one snapshot, so they must say which."""
    with warnings.catch_warnings(record=True) as notes:
        yield
    for note in notes:
        warnings.warn(f"among the cells at time {time:.10g}, {note.message}", note.category, stacklevel=1)


def write_cells(path: Path, cells: Cells, solution: Solution) -> None:
    """A cell that the task left out gets NaN. One of the last snapshot has its own kind as its fate."""
    assert cells.used.times is not None
    (velocity, growth, fates), times = _blanks(cells), np.unique(cells.used.times)
    last = cells.used.at(times[-1])
    for time in times:
        snapshot: Any = cells.used.at(time)
        velocity[snapshot.rows] = solution.velocity(snapshot.points, time)
        growth[snapshot.rows] = solution.growth(snapshot.points, time)
    if cells.kinds:
        with warnings.catch_warnings(action="ignore"):  # The task has warned of these cells already.
            sample = Cloud(last.points, last.weights)
        fates[last.rows] = cells.membership
        for time in times[:-1]:
            snapshot = cells.used.at(time)
            with _warning_at(time):
                found = solution.fates(snapshot.points, sample, cells.membership, start=time, end=times[-1])
            fates[snapshot.rows] = found
    with atomic_replacement(path) as draft:
        _require_unchanged(cells)
        # The rehearsal has given these warnings.
        with warnings.catch_warnings(action="ignore"), _patched(path, cells, velocity, growth, fates) as patch:
            patch.write_copy(draft)
        _require_unchanged(cells)


def _require_unchanged(cells: Cells) -> None:
    if _version(cells.source) != cells.version:
        raise ValueError(f"{cells.source} has changed since it was read, so its rows may be other cells")
