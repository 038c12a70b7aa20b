"""Tables of points, in any format."""

import csv
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.readers import binary
from nfist_jax.readers.delimited import read_delimited
from nfist_jax.readers.selection import Selection, Table, is_counter, matches
from nfist_jax.readers.text import gunzipped, read_text, require_size

LARGEST_TEXT_MB = 256
TOO_LARGE = "save the points as .npy, or use fewer"


def read_points(path: Path, columns: Any = None, weights: Any = None, where: Any = None, time: Any = None) -> Table:
    wanted, suffix = Selection(columns, weights, where, time).checked(), path.suffix.lower()
    require_size(path, binary.LARGEST_ARRAY_MB if suffix in binary.READERS else LARGEST_TEXT_MB, TOO_LARGE)
    try:
        if suffix in binary.READERS:
            return _selected(path, _opened(binary.READERS[suffix], path, wanted), wanted)
        if suffix == ".xlsx":
            return read_delimited(path, _opened(binary.sheet_as_text, path, LARGEST_TEXT_MB), wanted, "\t")
        return read_delimited(
            path, read_text(path, gunzipped(path, LARGEST_TEXT_MB, TOO_LARGE) if suffix == ".gz" else None), wanted
        )
    except (ValueError, csv.Error) as error:
        raise ValueError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None


def _opened(reader: Any, path: Path, *arguments: Any) -> Any:
    try:
        return reader(path, *arguments)
    except Exception as error:  # Each library has its own types for a damaged file.
        if type(error) is ValueError:
            raise
        raise ValueError(f"it is not a whole {path.suffix.lower()} file: {error!s:.200}") from None


def _number(cell: Any) -> float | None:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def _numbers(column: np.ndarray, rows: np.ndarray, label: str) -> np.ndarray:
    if column.dtype.kind in "mM":
        raise ValueError(f"column {label} holds dates or durations; give numbers, such as days from the first")
    cells = column[rows]
    values = cells if cells.dtype.kind in "iufb" else np.array([_number(cell) for cell in cells], float)
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"row {rows[index]}, column {label} (counting from 0) is {cells[index]!s:.40}, not a finite number"
        )
    return values


def _usable(path: Path, found: binary.Columns, taken: list[str]) -> list[int]:
    usable = []
    for index, (name, column) in enumerate(zip(found.names, found.values, strict=True)):
        is_numeric = column.dtype.kind in "iuf"
        if is_numeric and not (len(found.names) > 1 and len(column) and is_counter(name, column)):
            usable.append(index)
        elif name not in taken:
            warnings.warn(
                f"{path.name}: column {name!r:.40} is {'a row index' if is_numeric else 'text'}, and is left out",
                stacklevel=1,
            )
    return usable


def _selected(path: Path, found: binary.Columns, wanted: Selection) -> Table:
    if isinstance(wanted.columns, str) and found.coordinates and path.suffix.lower() != ".npy":
        wanted = wanted._replace(columns=None)
    usable = found.coordinates or ([] if wanted.columns else _usable(path, found, wanted.names()))
    chosen, extras, filters = wanted.positions(found.names, len(found.values), usable)
    is_kept = np.ones(len(found.values[0]), bool)
    for column, values in filters.items():
        cells, places = np.unique(found.values[column].astype(str), return_inverse=True)
        is_kept &= np.array([matches(cell, _number(cell), values) for cell in cells], bool)[places]
    if not is_kept.any():
        raise wanted.no_rows(found.values[next(iter(filters))][:10_000]) if filters else ValueError("it has no rows")
    rows, names = np.flatnonzero(is_kept), found.names or [""] * len(found.values)
    columns = [
        _numbers(found.values[each], rows, repr(names[each]) if names[each] else str(each))
        for each in [*chosen, *extras.values()]
    ]
    return Table.of(np.stack(columns, axis=1), chosen, extras, names if all(names[each] for each in chosen) else [])
