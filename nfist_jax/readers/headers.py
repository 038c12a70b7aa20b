"""Where a table starts among the rows of a text file or a sheet, and what its columns are called."""

import collections
import re
from collections.abc import Iterable
from typing import Final, NamedTuple

import numpy as np

from nfist_jax.base.warning import warn
from nfist_jax.readers.table_cells import MISSING_WORDS, cell_number, looks_numeric

MOST_TABLE_COLUMNS: Final = 10_000
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#{3,}")
UNIT_PATTERN = re.compile(
    r"|[\[(].*[\])]|[%°-]|°[CFK]|[kcmµun]?(m|g|s|l|L|V|A|W|Hz|Pa|N|J)([²³23]|/\w+[²2]?)?|deg|rad|min|h|ft|px"
)


class TextRow(NamedTuple):
    """The cells of one row, and its line number as an editor counts it."""

    line: int
    cells: list[str]


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not SPREADSHEET_ERROR.fullmatch(cells[0].strip())


def _cannot_be_name(cell: str) -> bool:
    return cell.casefold() in {*MISSING_WORDS, "true", "false"} or SPREADSHEET_ERROR.fullmatch(cell) is not None


def usual_width(rows: list[TextRow]) -> int:
    """Return the commonest number of cells outside comments. Titles come first, so later rows win a tie."""
    counts = collections.Counter(len(row.cells) for row in reversed(rows) if not _is_comment(row.cells))
    if counts:
        return counts.most_common(1)[0][0]
    return len(rows[-1].cells) if rows else 0


def _holds_all(cells: Iterable[str], required_names: list[str]) -> bool:
    """Return whether some names are required, and all of them are among the cells."""
    return bool(required_names) and set(required_names) <= set(cells)


def find_header(rows: list[TextRow], required_names: list[str]) -> tuple[list[str], int]:
    """Return the columns' names and the first line of data. A row with all the `required_names` is the header."""
    width = usual_width(rows)
    padded = [TextRow(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    body = [row.cells for row in padded if not _is_comment(row.cells)] or [row.cells for row in padded]

    def holds_numbers(column: int) -> bool:
        cells = [row[column] for row in body[len(body) // 3 :] if row[column].strip().casefold() not in MISSING_WORDS]
        return bool(cells) and 2 * sum(cell_number(cell) is not None for cell in cells) >= len(cells)

    numeric = [column for column in range(width) if holds_numbers(column)]
    if not numeric:
        last = f"; row {rows[-1].line} is {rows[-1].cells!r:.80}" if rows else ""
        raise ValueError(f"found no column of plain numbers{last}")

    def is_data(index: int) -> bool:
        whole_row = rows[index].cells
        cells = [padded[index].cells[column].strip() for column in numeric]
        if _holds_all(map(str.strip, whole_row), required_names):
            return False
        if _is_comment(whole_row) and not looks_numeric(cells[0]):
            return False
        is_blank = all(cell.casefold() in MISSING_WORDS - {""} for cell in cells)
        return is_blank or any(cell_number(cell) is not None for cell in cells)

    def is_heading(index: int) -> bool:
        """Return whether a row lies above the data.

        A row with a number in it may still be a title, if a whole header follows before any whole row of numbers.
        """
        for later in range(index, min(index + 10, len(rows))):
            if all(cell_number(padded[later].cells[column]) is not None for column in numeric) and is_data(later):
                return False
            if not is_data(later):
                return later == index or all(padded[later].cells[column].strip() for column in numeric[1:])
        return False

    first = next((index for index in range(len(rows)) if not is_heading(index)), None)
    if first is None:
        raise ValueError("found no row of numbers")
    # A row of data with no number in it must not pass for the header above it.
    while first > 1 and all(_cannot_be_name(padded[first - 1].cells[column].strip()) for column in numeric):
        if not all(padded[first - 2].cells[column].strip() for column in numeric):
            break
        first -= 1
    has_header = first > 0 and bool(_header_names(rows[first - 1].cells, padded[first].cells, width))
    if not has_header and _is_header_of_numbers(padded[first:], numeric):
        first += 1
    above = [_header_names(row.cells, padded[first].cells, width) for row in rows[max(first - 2, 0) : first]]
    header = above[-1] if above else []
    if len(above) == 2 and _are_units(above[0], header, numeric, required_names):
        warn(f"row {rows[first - 1].line} holds units, and is left out")
        header = above[0]
    return header or [""] * width, rows[first].line


def _is_header_of_numbers(rows: list[TextRow], numeric: list[int]) -> bool:
    """Return whether the first row names the columns, as years or pandas's 0, 1, 2 do. Warn if it is unclear."""
    line = rows[0].line
    stripped = [rows[0].cells[column].strip() for column in numeric]
    cells = [cell for cell in stripped if cell]
    if len(rows) <= 2 or not cells or not all(cell.isdecimal() for cell in cells):
        return False
    first = np.array(cells, float)
    rest = np.array([[cell_number(row.cells[column]) for column in numeric[-len(cells) :]] for row in rows[1:]], float)
    rest_is_fractional = not any(row.cells[numeric[-1]].strip().lstrip("-").isdecimal() for row in rows[1:])
    if cells == [str(index) for index in range(len(cells))] and (rest_is_fractional or len(cells) > 2):
        warn(f"row {line} only numbers the columns, and is read as the header")
        return True
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    is_outlier = len(rest) > 5 and np.all((first > 2 * high - low) | (first < 2 * low - high))
    has_row_labels = not rows[0].cells[0].strip() and all(row.cells[0].strip() for row in rows[1:])
    if has_row_labels or (is_outlier and rest_is_fractional and len(set(cells)) == len(cells)):
        warn(f"row {line}, {', '.join(cells):.60}, is unlike the rest, and is read as the header")
        return True
    is_increasing = len(cells) > 1 and np.all(np.diff(first) > 0)
    if is_outlier or (is_increasing and (rest_is_fractional or first[-1] == len(first) - 1)):
        warn(f"row {line}, {', '.join(cells):.60}, is read as a point; if it is a header, give columns")
    return False


def _are_units(upper: list[str], lower: list[str], numeric: list[int], required_names: list[str]) -> bool:
    """Return whether `lower` is a row of units under the header `upper`."""
    if not upper or not lower or _holds_all(lower, required_names):
        return False
    names, units = ([row[column] for column in numeric] for row in (upper, lower))
    is_header = all(names) and len(set(names)) == len(names)
    look_like_units = len(set(units)) < len(units) or all(map(UNIT_PATTERN.fullmatch, units))
    return is_header and (_holds_all(upper, required_names) or look_like_units)


def _header_names(cells: list[str], below: list[str], width: int) -> list[str]:
    """Return the `width` names that a row gives to the columns of the row `below`, or none if it does not fit."""
    names = [cell.strip() for cell in cells]
    if names[0].startswith("#") and (names[0] != "#" or len(names) > width):
        # A comment need not use the rows' own separator.
        words = [name for name in (names[0].lstrip("# "), *names[1:]) if name]
        splits = [words, *(re.split(separator, "\t".join(words)) for separator in (r"\s*[,;\t]\s*", r"[\s,;]+"))]
        names = next((split for split in splits if len(split) == width), words or [""])
    if len(names) == width - 1 and (len(names) > 1 or not below[-1].strip()):
        # Either the rows end with a separator, or the row names have no heading, as R writes them.
        return ["", *names] if below[-1].strip() else [*names, ""]
    return names[:width] if len(names) >= width and not any(names[width:]) else []
