"""The typed table that every format fills, and the numbers in its columns. Only text is ever parsed."""

import contextlib
import decimal
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

TEXT = np.dtypes.StringDType()
MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "inf", "-inf", "-", "?"}
NUMBER_LIKE = re.compile(r"[$€£(+−–'=\"-]*[\d.,' \u00a0\u202f]*\d[\d.,' ]*([eE][+-]?\d+)?[\s%$€£)\"-]*")
GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?") for mark, other in (",.", ".,")}
SAMPLE_ROWS = 1000


class Table(NamedTuple):
    """A name for each column, empty where it has none, and a function that reads those at some positions.

    A column is an array of its own type, in which NaN, NaT, `None` or empty text is a missing value. `coordinates` are
    the columns that the format marks as points, and `aside` says why a column is no coordinate unless it is named.
    `lines` numbers the rows as an editor does, and `ragged` gives the count of cells in rows with too few or too many.
    `prefers_commas` says that 1,234 is a decimal unless something shows otherwise.
    """

    names: list[str]
    read: Callable[[list[int]], list[np.ndarray]]
    coordinates: Sequence[int] = ()
    aside: Mapping[int, str] = {}
    lines: np.ndarray | None = None
    ragged: Mapping[int, int] = {}
    prefers_commas: bool = False

    def label(self, column: int) -> str:
        name = f" ({self.names[column]!r:.40})" if self.names[column] else ""
        return f"column {column + (self.lines is not None)}{name}"

    def place(self, row: int, column: int) -> str:
        if self.lines is None:
            return f"row {row}, {self.label(column)} (counting from 0)"
        return f"row {self.lines[row]}, {self.label(column)}"


def looks_numeric(cell: str) -> bool:
    return len(cell) < 64 and NUMBER_LIKE.fullmatch(cell.strip()) is not None


def is_missing(cell: Any) -> bool:
    return cell is None or cell != cell or isinstance(cell, str) and cell.strip().casefold() in MISSING


def number(cell: Any, marks: str = ".,") -> float | None:
    """A cell's number, if it holds one. Text is read with the first of the decimal `marks` that fits."""
    if not isinstance(cell, str):
        is_number = isinstance(cell, int | float | decimal.Decimal | np.integer | np.floating)
        return float(cell) if is_number and not isinstance(cell, np.timedelta64) else None
    for mark in marks if "_" not in cell else "":
        grouping = "," if mark == "." else "."
        if grouping not in cell or GROUPED[grouping].fullmatch(cell.strip()):
            with contextlib.suppress(ValueError):
                return float(cell.replace(grouping, "").replace(mark, ".").replace("−", "-"))
    return None


def distinct(column: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The different cells, and which of them each row has."""
    if column.dtype.kind in "iufbmM":
        cells, places = np.unique(column, return_inverse=True)
        return (list(cells) if column.dtype.kind in "mM" else cells.tolist()), places
    seen: dict[Any, int] = {}
    places = np.fromiter((seen.setdefault(cell, len(seen)) for cell in column.tolist()), int, len(column))
    return list(seen), places


def comma_votes(column: np.ndarray) -> tuple[int, list[str]]:
    """How many more cells need a decimal comma than need a point, and the cells that either would fit."""
    cells = [cell for cell in column[:SAMPLE_ROWS].tolist() if isinstance(cell, str) and looks_numeric(cell)]
    readings = [(cell, number(cell, "."), number(cell, ",")) for cell in cells]
    unsure = [cell for cell, point, comma in readings if None not in (point, comma) and point != comma]
    return sum((point is None) - (comma is None) for _, point, comma in readings), unsure


def numbers(column: np.ndarray, marks: str = ".,") -> np.ndarray:
    """A column as floats, with NaN where a cell holds no number."""
    if column.dtype.kind in "iufb":
        return column
    if column.dtype == TEXT and marks[0] == "." and np.all(np.strings.find(column, "_") < 0):
        with contextlib.suppress(ValueError):
            return column.astype(float)
    cells, places = distinct(column)
    return np.array([number(cell, marks) for cell in cells], float)[places]
