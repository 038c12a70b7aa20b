"""The typed table that every format fills, and the numbers in its columns. Only text is ever parsed."""

import contextlib
import decimal
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.base.numerals import PLAIN_CHARACTERS, SPACES, parse_number

TEXT = np.dtypes.StringDType()
MISSING = {"", "na", "n/a", "#n/a", "nat", "null", "none", "-", "?"}
MISSING |= {sign + word for sign in ("", "+", "-", "−") for word in ("nan", "inf", "infinity", "∞")}
NUMBER_LIKE = re.compile(rf"[$€£(+−–'=\"-]*[\d.,'’{SPACES}]*\d[\d.,' ]*([eE][+−-]?\d+)?[\s%$€£)\"-]*")
SAMPLE_ROWS = 1000


class Table(NamedTuple):
    """A name for each column, empty where it has none, and a function that reads those at some positions.

    A column is an array of its own type, in which NaN, NaT, `None` or empty text is a missing value. `coordinates` are
    the columns that the format marks as points, and `aside` says why a column is no coordinate unless it is named.
    `lines` numbers the rows as an editor does, and `ragged` gives the count of cells in rows with too few or too many.
    `prefers_commas` says that 1,234 is a decimal unless something shows otherwise. If the rows are those of
    a stack of snapshots, each has `snapshot_rows` of them.
    """

    names: list[str]
    read: Callable[[list[int]], list[np.ndarray]]
    coordinates: Sequence[int] = ()
    aside: Mapping[int, str] = {}
    lines: np.ndarray | None = None
    ragged: Mapping[int, int] = {}
    prefers_commas: bool = False
    snapshot_rows: int = 0

    def label(self, column: int) -> str:
        name = f" ({self.names[column]!r:.40})" if self.names[column] else ""
        return f"column {column + (self.lines is not None)}{name}"

    def place(self, row: int, column: int) -> str:
        if self.snapshot_rows:
            snapshot, point = divmod(row, self.snapshot_rows)
            return f"snapshot {snapshot}, point {point}, {self.label(column)} (counting from 0)"
        if self.lines is None:
            return f"row {row}, {self.label(column)} (counting from 0)"
        return f"row {self.lines[row]}, {self.label(column)}"


def looks_numeric(cell: str) -> bool:
    return len(cell) < 64 and NUMBER_LIKE.fullmatch(cell.strip()) is not None


def is_missing(cell: Any) -> bool:
    return cell is None or cell != cell or isinstance(cell, str) and cell.strip().casefold() in MISSING


def number(cell: Any, marks: str = ".,") -> float | None:
    """A cell's number, if it holds one. Text is read with the first of the decimal `marks` that fits."""
    if isinstance(cell, str):
        return parse_number(cell, marks)
    is_number = isinstance(cell, int | float | decimal.Decimal | np.integer | np.floating)
    return float(cell) if is_number and not isinstance(cell, bool | np.timedelta64) else None


def distinct(column: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The different cells, and which of them each row has."""
    if column.dtype.kind in "iufbmM":
        cells, places = np.unique(column, return_inverse=True)
        return (list(cells) if column.dtype.kind in "mM" else cells.tolist()), places
    # Python holds True and 1 to be the same.
    keys = ((cell, cell is True or cell is False) for cell in column.tolist())
    seen: dict[tuple[Any, bool], int] = {}
    places = np.fromiter((seen.setdefault(key, len(seen)) for key in keys), int, len(column))
    return [cell for cell, _ in seen], places


def sampled_text(column: np.ndarray) -> list[str]:
    return [cell for cell in column[:SAMPLE_ROWS].tolist() if isinstance(cell, str)]


def numbers(column: np.ndarray, marks: str = ".,") -> np.ndarray:
    """A column as floats, with NaN where a cell holds no number. True and false are 1 and 0 only if all cells are."""
    if column.dtype.kind in "iufb":
        return column
    if column.dtype == TEXT and marks[0] == "." and np.all(np.strings.lstrip(column, PLAIN_CHARACTERS) == ""):
        with contextlib.suppress(ValueError):
            return column.astype(float)
    cells, places = distinct(column)
    if all(isinstance(cell, bool) or cell is None for cell in cells):
        return np.array(cells, float)[places]
    return np.array([number(cell, marks) for cell in cells], float)[places]
