"""Points from a table in any format, in a file or in memory."""

import csv
import os
import warnings
from pathlib import Path
from typing import Any, Final

from nfist_jax.base.files import as_path
from nfist_jax.base.warning import warn
from nfist_jax.readers.anndata_tables import anndata_table, h5ad_table
from nfist_jax.readers.arrays import npy_table, npz_table
from nfist_jax.readers.binary import frame_table
from nfist_jax.readers.delimited import delimited_table
from nfist_jax.readers.parquet import parquet_table
from nfist_jax.readers.points import SelectedPoints, select_points
from nfist_jax.readers.selection import Selection
from nfist_jax.readers.sheets import sheet_table
from nfist_jax.readers.table_cells import Table
from nfist_jax.readers.text import read_gzip, read_text, require_file, require_file_size

LARGEST_TEXT_MB: Final = 256
SIZE_ADVICE = "save the points as .npy, or use fewer"
BINARY_READERS = {".npy": npy_table, ".npz": npz_table, ".parquet": parquet_table, ".h5ad": h5ad_table}


def _open_table(source: Any, selection: Selection) -> Table:
    if not isinstance(source, Path):
        if hasattr(source, "obsm"):
            return anndata_table(source, selection)
        if hasattr(source, "columns"):
            return frame_table(source, selection)
        raise ValueError(f"it must be an AnnData, a data frame or a path, but is {source!r:.60}")
    suffix = source.suffix.lower()
    if source.is_dir() and (suffix == ".parquet" or any(source.rglob("*.parquet"))):
        return parquet_table(source, selection)
    if suffix in BINARY_READERS:
        require_file(source)
        return BINARY_READERS[suffix](source, selection)
    require_file_size(source, LARGEST_TEXT_MB, SIZE_ADVICE)
    if suffix == ".xlsx":
        return sheet_table(source, selection, LARGEST_TEXT_MB)
    raw = read_gzip(source, LARGEST_TEXT_MB, SIZE_ADVICE) if suffix == ".gz" else None
    return delimited_table(read_text(source, raw), selection.column_names())


def read_points(source: Any, *arguments: Any, **keywords: Any) -> SelectedPoints:
    """Read points from a path, a data frame or an AnnData. The other arguments are those of a `Selection`."""
    selection = Selection(*arguments, **keywords)
    if not isinstance(selection.columns, str | None) and hasattr(selection.columns, "__len__"):
        selection = selection._replace(columns=list(selection.columns))
    if selection.where is not None and not isinstance(selection.where, dict):
        raise ValueError(f"where must be a table such as {{ day = 3 }}, but is {selection.where!r:.60}")
    source = as_path(source) if isinstance(source, str | os.PathLike) else source
    name = str(source) if isinstance(source, Path) else "the table"
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            table = _open_table(source, selection)
            is_matrix = isinstance(selection.columns, str) and table.coordinates and not name.endswith(".npy")
            if selection.columns is not None and not is_matrix and not selection.listed_columns():
                raise ValueError(f'columns must be a list such as ["x", "y"], but is {selection.columns!r:.60}')
            selected = select_points(table, selection)
    except Exception as error:  # Each library has its own types for a damaged file.
        is_explained = type(error) in (ValueError, csv.Error)
        if not is_explained and (isinstance(error, MemoryError) or not isinstance(source, Path)):
            raise
        fault = str(error) if is_explained else f"it is not a whole {source.suffix.lower()} file: {error!s:.200}"
        raise ValueError(fault if fault.startswith(name) else f"{name}: {fault}") from None
    for warning in caught:
        if warning.category is UserWarning:
            warn(f"{Path(name).name}: {warning.message}")
    return selected
