"""Tables of points, from delimited text or `.npy`. What is left out is named, and what is ambiguous is refused."""

import csv
import itertools
import unicodedata
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.readers.dialects import MISSING, Dialect, Row, looks_numeric, records, sniff
from nfist_jax.readers.text import read_text, require_size

LARGEST_TEXT_MB = 256
LARGEST_ARRAY_MB = 2048
ROWS_AT_ONCE = 20_000
INDEX_NAMES = {"", "unnamed: 0", "index", "id", "#", "no", "no.", "row"}
TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


class Table(NamedTuple):
    points: np.ndarray
    weights: np.ndarray | None
    names: list[str]


def read_points(path: Path, columns: Any = None, weights: Any = None) -> Table:
    """`columns` and `weights` are names, or positions counted from 0."""
    if columns is not None and (not isinstance(columns, list) or not columns):
        raise ValueError(f'columns must be a list such as ["x", "y"], but is {columns!r:.60}')
    if path.suffix.lower() == ".npy":
        return _read_array(path, columns, weights)
    require_size(path, LARGEST_TEXT_MB, "save the points as .npy, or use fewer")
    text = read_text(path)
    try:
        return _read_delimited(path, text, columns, weights)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _position(wanted: Any, header: list[str], width: int) -> int:
    if type(wanted) is int and 0 <= wanted < width:
        return wanted
    found = [index for index, name in enumerate(header) if name == wanted]
    found = found or [
        index for index, name in enumerate(header) if isinstance(wanted, str) and _plain(name) == _plain(wanted)
    ]
    if len(found) != 1:
        offered = (
            f"the header is {header!r:.200}"
            if header
            else f"there is no header, so give positions from 0 to {width - 1}"
        )
        raise ValueError(f"{'several columns are' if found else 'no column is'} called {wanted!r:.60}; {offered}")
    return found[0]


def _chosen(
    columns: Any, weights: Any, header: list[str], width: int, usable: list[int]
) -> tuple[list[int], list[int]]:
    weighing = [] if weights is None else [_position(weights, header, width)]
    named = [_position(name, header, width) for name in columns or ()]
    if len({*named, *weighing}) < len(named + weighing):
        raise ValueError("columns and weights name one column twice")
    chosen = named or [index for index in usable if index not in weighing]
    if not chosen:
        raise ValueError("found no column of numbers")
    return chosen, weighing


def _read_array(path: Path, columns: Any, weights: Any) -> Table:
    require_size(path, LARGEST_ARRAY_MB, "use fewer points")
    try:
        array: np.ndarray = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy's header parser raises many types.
        raise ValueError(f"{path} is not a whole .npy array of numbers: {error!s:.200}") from None
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"{path} must hold real numbers of shape (n, d) or (n,), but holds {array.dtype} {array.shape}"
        )
    array = array.reshape(len(array), -1)
    chosen, weighing = _chosen(columns, weights, [], array.shape[1], list(range(array.shape[1])))
    values = np.array(array[:, chosen + weighing])
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise ValueError(
            f"{path}: row {row}, column {(chosen + weighing)[column]} (counting from 0) is {values[row, column]}"
        )
    return Table(values[:, : len(chosen)], values[:, -1] if weighing else None, [])


def _is_index(dialect: Dialect, column: int) -> bool:
    cells = [row.cells[column].strip() for row in dialect.sample]
    if (
        column > 0
        or len(dialect.numeric) < 2
        or not all(cell.isdecimal() for cell in cells)
        or len(set(cells)) < len(cells)
    ):
        return False
    if dialect.header:
        return _plain(dialect.header[0]) in INDEX_NAMES
    return len(cells) > 4 and any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _label(dialect: Dialect, column: int) -> str:
    name = dialect.header[column] if dialect.header else ""
    return f"column {column + 1}" + (f" ({name!r:.40})" if name else "")


def _read_delimited(path: Path, text: str, columns: Any, weights: Any) -> Table:
    dialect = sniff(text, [name for name in [*(columns or ()), weights] if isinstance(name, str)])
    usable = [column for column in dialect.numeric if not _is_index(dialect, column)]
    chosen, weighing = _chosen(columns, weights, dialect.header, dialect.width, usable)
    left_out = [column for column in range(dialect.width) if column not in chosen + weighing]
    for column in left_out if columns is None else ():
        _explain_omission(path, dialect, column)

    rows = (row for row in records(text, dialect.delimiter) if row.line >= dialect.sample[0].line)
    blocks = []
    while block := list(itertools.islice(rows, ROWS_AT_ONCE)):
        blocks.append(_numbers(dialect, block, chosen + weighing))
        last = block[-1]
    if len(dialect.sample) > 1 and any(_plain(cell).rstrip(":") in TOTALS for cell in last.cells):
        raise ValueError(f"row {last.line} looks like a total, not a point; delete it")
    values = np.concatenate(blocks)
    names = [dialect.header[column] for column in chosen] if dialect.header else []
    return Table(values[:, : len(chosen)], values[:, -1] if weighing else None, names)


def _explain_omission(path: Path, dialect: Dialect, column: int) -> None:
    cells, label = [row.cells[column].strip() for row in dialect.sample], _label(dialect, column)
    if not any(cells) and not (dialect.header and dialect.header[column]):
        return
    if column not in dialect.numeric and all(looks_numeric(cell) or cell.casefold() in MISSING for cell in cells):
        index = [dialect.number(cell) for cell in cells].index(None)
        found = f"{cells[index]!r:.40}, not a plain number" if cells[index] else "empty"
        raise ValueError(f"row {dialect.sample[index].line}, {label} is {found}; correct it, or give columns")
    kind = "a row index" if column in dialect.numeric else "text"
    warnings.warn(f"{path.name}: {label} is {kind}, and is left out", stacklevel=1)


def _numbers(dialect: Dialect, rows: list[Row], columns: list[int]) -> np.ndarray:
    for line, cells in rows:
        if len(cells) != dialect.width and (len(cells) <= max(columns) or any(map(str.strip, cells[dialect.width :]))):
            raise ValueError(f"row {line} has {len(cells)} cells, but the other rows have {dialect.width} columns")
    values = np.array([[dialect.number(row.cells[column]) for row in rows] for column in columns], float).T
    for index, place in np.argwhere(~(np.abs(values) <= np.finfo(np.float32).max))[:1]:
        cell = rows[index].cells[columns[place]].strip()
        found = f"{cell!r:.40}, not a finite number" if cell else "empty"
        raise ValueError(
            f"row {rows[index].line}, {_label(dialect, columns[place])} is {found}; correct it, or delete the row"
        )
    return values
