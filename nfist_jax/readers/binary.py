"""Matrices, data frames and AnnData as tables. Only the wanted columns are read, once their size is checked."""

import importlib
import zipfile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from nfist_jax.measures.columns import column_names
from nfist_jax.readers import hdf5
from nfist_jax.readers.cells import Table
from nfist_jax.readers.selection import Selection
from nfist_jax.readers.text import require_unpacked_size

LARGEST_ARRAY_MB = 2048
ENTRIES_AT_ONCE = 2**24


def library(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ValueError(
            f"reading .{extra} needs {package}; run pip install {package}, or install the extra [{extra}]"
        ) from None


def require_array_size(size: int) -> None:
    require_unpacked_size(size, LARGEST_ARRAY_MB)


def require_zip_size(path: Path, megabytes: int) -> None:
    """A member never unpacks to more than it declares."""
    with zipfile.ZipFile(path) as archive:
        require_unpacked_size(sum(member.file_size for member in archive.infolist()), megabytes)


def _typed(series: Any) -> np.ndarray:
    """A data frame's column, with its missing values as NaN, NaT or `None`."""
    column = np.asarray(series)
    return (
        np.where(series.isna(), np.array(None), column)
        if column.dtype == object and hasattr(series, "isna")
        else column
    )


def _dense_columns(matrix: Any, columns: list[int]) -> np.ndarray:
    """A block of rows at a time, unless the matrix is stored by columns, when any row would load the whole of it."""
    if getattr(matrix, "format", None) == "csc":
        return matrix[:, columns].toarray()
    count, width = (*matrix.shape, 1)[:2]
    step = max(1, ENTRIES_AT_ONCE // width)

    def chosen(block: Any) -> np.ndarray:
        return block[:, columns].toarray() if hasattr(block, "toarray") else block.reshape(-1, width)[:, columns]

    return np.concatenate([chosen(matrix[first : first + step]) for first in range(0, count, step)])


def with_matrix(matrix: Any, names: list[str], others: Table | None = None) -> Table:
    """A matrix of points, dense or sparse and in memory or not, and further columns after it."""
    if np.dtype(matrix.dtype).kind not in "iuf" or len(matrix.shape) not in (1, 2) or 0 in matrix.shape:
        raise ValueError(f"it must hold real numbers of shape (n, d) or (n,), but holds {matrix.dtype} {matrix.shape}")
    count, width = (*matrix.shape, 1)[:2]

    def read(columns: list[int]) -> list[np.ndarray]:
        own = [index for index in columns if index < width]
        require_array_size(8 * count * len(own))
        rest = others.read([index - width for index in columns[len(own) :]]) if others else []
        return [*(_dense_columns(matrix, own).T if own else ()), *rest]

    return Table([*(names or [""] * width), *(others.names if others else ())], read, range(width))


def of_columns(columns: dict[str, Any]) -> Table:
    listed = list(columns.values())
    return Table(list(columns), lambda wanted: [_typed(listed[index]) for index in wanted])


def with_index(table: Table, indexes: dict[str, bool], wanted: Selection) -> Table:
    """An index of floats is a coordinate, and comes first as it does in text. Any other is read only if it is named."""
    order = list(range(len(table.names)))
    if wanted.columns is None:
        order.sort(key=lambda index: not indexes.get(table.names[index], False))
    names = [table.names[index] for index in order]
    aside = {place: table.aside[index] for place, index in enumerate(order) if index in table.aside}
    aside |= {names.index(name): "a row index" for name, is_float in indexes.items() if not is_float}
    return Table(names, lambda columns: table.read([order[index] for index in columns]), (), aside)


def frame_table(frame: Any, wanted: Selection) -> Table:
    """A data frame of pandas, or of any library whose frames have `columns` and can be indexed by them."""
    if len(set(frame.columns)) < len(frame.columns):
        raise ValueError(f"several columns have one name, in {list(frame.columns)!s:.200}; rename them")
    levels = [name for name in getattr(getattr(frame, "index", None), "names", ()) if name and name not in frame]
    indexes = {str(name): frame.index.get_level_values(name) for name in levels}
    table = of_columns({str(name): frame[name] for name in frame.columns} | indexes)
    return with_index(table, {name: level.dtype.kind == "f" for name, level in indexes.items()}, wanted)


def _require_embedding(wanted: Selection, embeddings: list[str], has_matrix: bool) -> None:
    if isinstance(wanted.columns, str) and wanted.columns not in ("X", *embeddings):
        raise ValueError(f"it has no embedding {wanted.columns!r:.60}; its embeddings are {embeddings!s:.200}")
    if not has_matrix and wanted.columns in (None, "X"):
        raise ValueError(f"it holds no matrix X; give columns, one of the embeddings {embeddings!s:.200}")


def _cells(matrix: Any, genes: Any, obs: Table) -> Table:
    if matrix is None:
        return obs
    names = list(column_names(matrix)) or list(map(str, genes))
    return with_matrix(matrix.to_numpy(float) if hasattr(matrix, "columns") else matrix, names, obs)


def anndata_table(data: Any, wanted: Selection) -> Table:
    """`X`, or the embedding that `columns` names, and then `obs`."""
    _require_embedding(wanted, list(data.obsm), data.X is not None)
    obs = frame_table(data.obs, wanted._replace(columns=[]))
    if wanted.columns in list(data.obsm):
        return _cells(data.obsm[wanted.columns], (), obs)
    return _cells(data.X, data.var_names, obs)


def _stored_frame(frame: Any) -> Table:
    index, names = hdf5.index_and_columns(frame)
    aside = {} if index in ("_index", *names) else {len(names): "a row index"}
    names += [index] if aside else []

    def read(columns: list[int]) -> list[np.ndarray]:
        require_array_size(sum(hdf5.unpacked_size(frame, names[each]) for each in columns))
        return [_typed(hdf5.column(frame, names[each])) for each in columns]

    return Table(names, read, (), aside)


def h5ad(path: Path, wanted: Selection) -> Table:
    """As `anndata_table`. What is not used stays on disk, so the file may be of any size."""
    anndata, h5py = library("anndata", "h5ad"), library("h5py", "h5ad")
    file = h5py.File(path, "r")  # It closes once the table is dropped.

    def read(parent: Any, name: str) -> Any:
        require_array_size(hdf5.unpacked_size(parent, name))
        return hdf5.element(parent, name)

    if "obs" not in file:
        raise ValueError("it holds no AnnData, since it has no obs")
    obs, embeddings = _stored_frame(file["obs"]), hdf5.names_in(file.get("obsm", ()))
    _require_embedding(wanted, embeddings, "X" in file)
    if wanted.columns in embeddings:
        return _cells(read(file["obsm"], wanted.columns), (), obs)
    matrix = anndata.io.sparse_dataset(file["X"]) if isinstance(file.get("X"), h5py.Group) else file.get("X")
    return _cells(matrix, read(file["var"], hdf5.index_and_columns(file["var"])[0]), obs)
