"""Matrices and data frames as tables. Only the wanted columns are read, once their size is checked."""

import importlib
import zipfile
from pathlib import Path
from types import ModuleType
from typing import Any, Final

import numpy as np

from nfist_jax.readers.selection import Selection
from nfist_jax.readers.table_cells import Table
from nfist_jax.readers.text import require_unpacked_size

LARGEST_ARRAY_MB: Final = 2048
# A matrix that stays on disk is read in blocks of this many entries.
ENTRIES_AT_ONCE: Final = 2**24


def import_optional(name: str, extra: str) -> ModuleType:
    """Import the module that a format needs, or say which of the package's extras installs it."""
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
    """Refuse an archive that unpacks beyond the limit. A member never unpacks to more than it declares."""
    with zipfile.ZipFile(path) as archive:
        require_unpacked_size(sum(member.file_size for member in archive.infolist()), megabytes)


def as_column(series: Any) -> np.ndarray:
    """Return a data frame's column as an array, with its missing values as NaN, NaT or `None`."""
    column = np.asarray(series)
    if column.dtype == object and hasattr(series, "isna"):
        return np.where(series.isna(), np.array(None), column)
    return column


def _dense_columns(matrix: Any, columns: list[int]) -> np.ndarray:
    """Read some columns in blocks of rows, unless the matrix is stored by columns, when a row would load it all."""
    if getattr(matrix, "format", None) == "csc":
        # On disk, AnnData reads only the columns of a mask. For a list of them, some versions read the whole matrix.
        wanted, order = np.unique(columns, return_inverse=True)
        return matrix[:, np.isin(np.arange(matrix.shape[1]), wanted)].toarray()[:, order]
    count, width = (*matrix.shape, 1)[:2]
    block_rows = max(1, ENTRIES_AT_ONCE // width)

    def columns_of(block: Any) -> np.ndarray:
        return block[:, columns].toarray() if hasattr(block, "toarray") else block.reshape(-1, width)[:, columns]

    return np.concatenate([columns_of(matrix[first : first + block_rows]) for first in range(0, count, block_rows)])


def matrix_table(matrix: Any, names: list[str], others: Table | None = None) -> Table:
    """Make a table of a matrix of points, dense or sparse and in memory or not, followed by the `others`."""
    if np.dtype(matrix.dtype).kind not in "iuf" or len(matrix.shape) not in (1, 2) or 0 in matrix.shape:
        raise ValueError(f"it must hold real numbers of shape (n, d) or (n,), but holds {matrix.dtype} {matrix.shape}")
    count, width = (*matrix.shape, 1)[:2]

    def read(columns: list[int]) -> list[np.ndarray]:
        in_matrix = [index for index in columns if index < width]
        require_array_size(8 * count * len(in_matrix))
        from_others = others.read([index - width for index in columns[len(in_matrix) :]]) if others else []
        return [*(_dense_columns(matrix, in_matrix).T if in_matrix else ()), *from_others]

    return Table([*(names or [""] * width), *(others.names if others else ())], read, range(width))


def columns_table(columns: dict[str, Any]) -> Table:
    listed = list(columns.values())
    return Table(list(columns), lambda indices: [as_column(listed[index]) for index in indices])


def with_row_indexes(table: Table, indexes: dict[str, bool], selection: Selection) -> Table:
    """Mark a data frame's row indexes among a table's columns. `indexes` says whether each holds floats.

    An index of floats is a coordinate, and comes first as it does in text. Any other is read only if it is named.
    """
    order = list(range(len(table.names)))
    if selection.columns is None:
        order.sort(key=lambda index: not indexes.get(table.names[index], False))
    names = [table.names[index] for index in order]
    excluded = {new_index: table.excluded[index] for new_index, index in enumerate(order) if index in table.excluded}
    excluded |= {names.index(name): "a row index" for name, is_float in indexes.items() if not is_float}
    return Table(names, lambda columns: table.read([order[index] for index in columns]), (), excluded)


def frame_table(frame: Any, selection: Selection) -> Table:
    """Make a table of a data frame: that of pandas, or any that has `columns` and can be indexed by them."""
    if len(set(frame.columns)) < len(frame.columns):
        raise ValueError(f"several columns have one name, in {list(frame.columns)!s:.200}; rename them")
    index_names = getattr(getattr(frame, "index", None), "names", ())
    levels = [name for name in index_names if name and name not in frame]
    indexes = {str(name): frame.index.get_level_values(name) for name in levels}
    table = columns_table({str(name): frame[name] for name in frame.columns} | indexes)
    return with_row_indexes(table, {name: level.dtype.kind == "f" for name, level in indexes.items()}, selection)
