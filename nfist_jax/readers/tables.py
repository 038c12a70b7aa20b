"""Points from a table in any format, in a file or in memory."""

import csv
import os
import warnings
from pathlib import Path
from typing import Any

from nfist_jax.base.files import as_path
from nfist_jax.readers import arrays, binary
from nfist_jax.readers.cells import Table
from nfist_jax.readers.delimited import delimited
from nfist_jax.readers.parquet import parquet
from nfist_jax.readers.selection import Points, Selection, select
from nfist_jax.readers.sheets import sheet_table
from nfist_jax.readers.text import gunzipped, read_text, require_file, require_size

LARGEST_TEXT_MB = 256
TOO_LARGE = "save the points as .npy, or use fewer"
READERS = {".npy": arrays.npy, ".npz": arrays.npz, ".parquet": parquet, ".h5ad": binary.h5ad}


def _opened(source: Any, wanted: Selection) -> Table:
    if not isinstance(source, Path):
        if not hasattr(source, "obsm") and not hasattr(source, "columns"):
            raise ValueError(f"it must be an AnnData, a data frame or a path, but is {source!r:.60}")
        return (binary.anndata_table if hasattr(source, "obsm") else binary.frame_table)(source, wanted)
    suffix = source.suffix.lower()
    if source.is_dir() and (suffix == ".parquet" or any(source.rglob("*.parquet"))):
        return parquet(source, wanted)
    if suffix in READERS:
        require_file(source)
        return READERS[suffix](source, wanted)
    require_size(source, LARGEST_TEXT_MB, TOO_LARGE)
    if suffix == ".xlsx":
        return sheet_table(source, wanted, LARGEST_TEXT_MB)
    raw = gunzipped(source, LARGEST_TEXT_MB, TOO_LARGE) if suffix == ".gz" else None
    return delimited(read_text(source, raw), wanted.names())


def read_points(source: Any, *choices: Any, **named: Any) -> Points:
    """`source` is a path, a data frame or an AnnData. The other arguments are those of a `Selection`."""
    wanted = Selection(*choices, **named)
    if not isinstance(wanted.columns, str | None) and hasattr(wanted.columns, "__len__"):
        wanted = wanted._replace(columns=list(wanted.columns))
    if wanted.where is not None and not isinstance(wanted.where, dict):
        raise ValueError(f"where must be a table such as {{ day = 3 }}, but is {wanted.where!r:.60}")
    source = as_path(source) if isinstance(source, str | os.PathLike) else source
    name = str(source) if isinstance(source, Path) else "the table"
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notes:
            table = _opened(source, wanted)
            is_matrix = isinstance(wanted.columns, str) and table.coordinates and not name.endswith(".npy")
            if not (wanted.columns is None or is_matrix or isinstance(wanted.columns, list) and wanted.columns):
                raise ValueError(f'columns must be a list such as ["x", "y"], but is {wanted.columns!r:.60}')
            found = select(table, wanted)
    except Exception as error:  # Each library has its own types for a damaged file.
        is_ours = type(error) in (ValueError, csv.Error)
        if not is_ours and (isinstance(error, MemoryError) or not isinstance(source, Path)):
            raise
        fault = str(error) if is_ours else f"it is not a whole {source.suffix.lower()} file: {error!s:.200}"
        raise ValueError(fault if fault.startswith(name) else f"{name}: {fault}") from None
    for note in notes:
        if note.category is UserWarning:
            warnings.warn(f"{Path(name).name}: {note.message}", stacklevel=2)
    return found
