"""The typed table that every format is read into, and the numbers in its cells. Only text is ever parsed."""

import contextlib
import decimal
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.base.numerals import PLAIN_CHARACTERS, SPACES, parse_number

TEXT_DTYPE = np.dtypes.StringDType()
MISSING_WORDS = {"", "na", "n/a", "#n/a", "nat", "null", "none", "-", "?"}
MISSING_WORDS |= {sign + word for sign in ("", "+", "-", "−") for word in ("nan", "inf", "infinity", "∞")}
NUMBER_LIKE = re.compile(rf"[$€£(+−–'=\"-]*[\d.,'’{SPACES}]*\d[\d.,' ]*([eE][+−-]?\d+)?[\s%$€£)\"-]*")
# A table's delimiter, header, column types and decimal marks are inferred from this many of its first rows. A few rows
# could all be titles or gaps, and parsing every row in Python would make large files slow.
SAMPLED_ROWS = 1000


class Table(NamedTuple):
    """A table whose columns are read on demand.

    Attributes:
        names: Each column's name, which is empty if it has none.
        read: Returns the columns at some indices. Each is an array of its own type, in which NaN, NaT, `None` or empty
            text is a missing value.
        coordinates: The columns that the format itself marks as points.
        excluded: For each column that is no coordinate unless it is named, the reason.
        lines: Each row's number in an editor, for text and sheets.
        ragged: The number of cells in each row that has too few or too many.
        prefers_commas: Whether 1,234 is a decimal unless something shows otherwise.
        snapshot_rows: The rows in each snapshot, if the table is a stack of snapshots.
    """

    names: list[str]
    read: Callable[[list[int]], list[np.ndarray]]
    coordinates: Sequence[int] = ()
    excluded: Mapping[int, str] = {}
    lines: np.ndarray | None = None
    ragged: Mapping[int, int] = {}
    prefers_commas: bool = False
    snapshot_rows: int = 0

    def column_label(self, column: int) -> str:
        """Name a column for a message. Text and sheets count from 1, as editors do, and arrays from 0."""
        name = f" ({self.names[column]!r:.40})" if self.names[column] else ""
        first = 0 if self.lines is None else 1
        return f"column {first + column}{name}"

    def cell_label(self, row: int, column: int) -> str:
        """Say where a cell is, for a message."""
        if self.snapshot_rows:
            snapshot, point = divmod(row, self.snapshot_rows)
            return f"snapshot {snapshot}, point {point}, {self.column_label(column)} (counting from 0)"
        if self.lines is None:
            return f"row {row}, {self.column_label(column)} (counting from 0)"
        return f"row {self.lines[row]}, {self.column_label(column)}"


def looks_numeric(cell: str) -> bool:
    """Return whether text resembles a number, even one with a currency or percent sign that cannot be read."""
    return len(cell) < 64 and NUMBER_LIKE.fullmatch(cell.strip()) is not None


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().casefold() in MISSING_WORDS
    return cell is None or cell != cell


def cell_number(cell: Any, marks: str = ".,") -> float | None:
    """Return a cell's number, if it holds one. Text is read with the first of the decimal `marks` that fits."""
    if isinstance(cell, str):
        return parse_number(cell, marks)
    is_number = isinstance(cell, int | float | decimal.Decimal | np.integer | np.floating)
    return float(cell) if is_number and not isinstance(cell, bool | np.timedelta64) else None


def distinct_cells(column: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Return a column's different cells, and for each row the index of its cell among them."""
    if column.dtype.kind in "iufbmM":
        cells, inverse = np.unique(column, return_inverse=True)
        return (list(cells) if column.dtype.kind in "mM" else cells.tolist()), inverse
    # Python holds True and 1 to be the same.
    keys = ((cell, cell is True or cell is False) for cell in column.tolist())
    seen: dict[tuple[Any, bool], int] = {}
    inverse = np.fromiter((seen.setdefault(key, len(seen)) for key in keys), int, len(column))
    return [cell for cell, _ in seen], inverse


def sampled_text(column: np.ndarray) -> list[str]:
    """Return the cells that hold text, among a column's first rows."""
    return [cell for cell in column[:SAMPLED_ROWS].tolist() if isinstance(cell, str)]


def column_numbers(column: np.ndarray, marks: str = ".,") -> np.ndarray:
    """Return a column as numbers, with NaN where a cell has none. Booleans count only if all cells are booleans."""
    if column.dtype.kind in "iufb":
        return column
    if column.dtype == TEXT_DTYPE and marks[0] == "." and np.all(np.strings.lstrip(column, PLAIN_CHARACTERS) == ""):
        with contextlib.suppress(ValueError):
            return column.astype(float)
    cells, inverse = distinct_cells(column)
    if all(isinstance(cell, bool) or cell is None for cell in cells):
        return np.array(cells, float)[inverse]
    return np.array([cell_number(cell, marks) for cell in cells], float)[inverse]
