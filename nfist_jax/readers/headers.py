"""Where a table starts among the rows of a text file or a sheet, and what its columns are called."""

import collections
import re
import warnings
from typing import NamedTuple

import numpy as np

from nfist_jax.readers.cells import MISSING, looks_numeric, number

MOST_COLUMNS = 10_000
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#{3,}")
UNIT = re.compile(
    r"|[\[(].*[\])]|[%°-]|°[CFK]|[kcmµun]?(m|g|s|l|L|V|A|W|Hz|Pa|N|J)([²³23]|/\w+[²2]?)?|deg|rad|min|h|ft|px"
)


class Row(NamedTuple):
    line: int
    cells: list[str]


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not SPREADSHEET_ERROR.fullmatch(cells[0].strip())


def _is_no_name(cell: str) -> bool:
    return cell.casefold() in {*MISSING, "true", "false"} or SPREADSHEET_ERROR.fullmatch(cell) is not None


def usual_width(rows: list[Row]) -> int:
    """The usual number of cells outside comments. Titles come first, so later rows win a tie."""
    counts = collections.Counter(len(row.cells) for row in reversed(rows) if not _is_comment(row.cells))
    return counts.most_common(1)[0][0] if counts else len(rows[-1].cells) if rows else 0


def find_header(rows: list[Row], wanted: list[str]) -> tuple[list[str], int]:
    """The columns' names, and the line of the first row of data. A row with all the `wanted` names is the header."""
    width = usual_width(rows)
    padded = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    body = [row.cells for row in padded if not _is_comment(row.cells)] or [row.cells for row in padded]

    def holds_numbers(column: int) -> bool:
        cells = [row[column] for row in body[len(body) // 3 :] if row[column].strip().casefold() not in MISSING]
        return bool(cells) and 2 * sum(number(cell) is not None for cell in cells) >= len(cells)

    numeric = [column for column in range(width) if holds_numbers(column)]
    if not numeric:
        last = f"; row {rows[-1].line} is {rows[-1].cells!r:.80}" if rows else ""
        raise ValueError(f"found no column of plain numbers{last}")

    def is_data(index: int) -> bool:
        cells, row = [padded[index].cells[column].strip() for column in numeric], rows[index].cells
        if wanted and set(wanted) <= set(map(str.strip, row)) or _is_comment(row) and not looks_numeric(cells[0]):
            return False
        is_blank = all(cell.casefold() in MISSING - {""} for cell in cells)
        return is_blank or any(number(cell) is not None for cell in cells)

    def is_heading(index: int) -> bool:
        """A row with a number in it may still be a title, if a whole header follows before any whole row of numbers."""
        for later in range(index, min(index + 10, len(rows))):
            if all(number(padded[later].cells[column]) is not None for column in numeric) and is_data(later):
                return False
            if not is_data(later):
                return later == index or all(padded[later].cells[column].strip() for column in numeric[1:])
        return False

    first = next((index for index in range(len(rows)) if not is_heading(index)), None)
    if first is None:
        raise ValueError("found no row of numbers")
    # A row of data with no number in it must not pass for the header above it.
    while first > 1 and all(_is_no_name(padded[first - 1].cells[column].strip()) for column in numeric):
        if not all(padded[first - 2].cells[column].strip() for column in numeric):
            break
        first -= 1
    if not (first and _header(rows[first - 1].cells, padded[first].cells, width)):
        first += _is_header_of_numbers(padded[first:], numeric)
    above = [_header(row.cells, padded[first].cells, width) for row in rows[max(first - 2, 0) : first]]
    header = above[-1] if above else []
    if len(above) == 2 and _are_units(above[0], header, numeric, wanted):
        warnings.warn(f"row {rows[first - 1].line} holds units, and is left out", stacklevel=1)
        header = above[0]
    return header or [""] * width, rows[first].line


def _is_header_of_numbers(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row names the columns, as years, wavelengths or pandas's 0, 1, 2 do. A doubt is told."""
    cells, line = [cell for column in numeric if (cell := rows[0].cells[column].strip())], rows[0].line
    if len(rows) <= 2 or not cells or not all(cell.isdecimal() for cell in cells):
        return False
    first = np.array(cells, float)
    rest = np.array([[number(row.cells[column]) for column in numeric[-len(cells) :]] for row in rows[1:]], float)
    is_fractional = not any(row.cells[numeric[-1]].strip().lstrip("-").isdecimal() for row in rows[1:])
    if cells == [str(index) for index in range(len(cells))] and (is_fractional or len(cells) > 2):
        warnings.warn(f"row {line} only numbers the columns, and is read as the header", stacklevel=1)
        return True
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    is_apart = len(rest) > 5 and np.all((first > 2 * high - low) | (first < 2 * low - high))
    has_labels = not rows[0].cells[0].strip() and all(row.cells[0].strip() for row in rows[1:])
    if has_labels or is_apart and is_fractional and len(set(cells)) == len(cells):
        warnings.warn(
            f"row {line}, {', '.join(cells):.60}, is unlike the rest, and is read as the header", stacklevel=1
        )
        return True
    if is_apart or len(cells) > 1 and np.all(np.diff(first) > 0) and (is_fractional or first[-1] == len(first) - 1):
        warnings.warn(
            f"row {line}, {', '.join(cells):.60}, is read as a point; if it is a header, give columns", stacklevel=1
        )
    return False


def _are_units(upper: list[str], lower: list[str], numeric: list[int], wanted: list[str]) -> bool:
    """Whether `lower` is a row of units under the header `upper`."""
    if not upper or not lower or wanted and set(wanted) <= set(lower):
        return False
    names, units = ([row[column] for column in numeric] for row in (upper, lower))
    is_header = all(names) and len(set(names)) == len(names)
    return is_header and (
        bool(wanted) and set(wanted) <= set(upper) or len(set(units)) < len(units) or all(map(UNIT.fullmatch, units))
    )


def _header(cells: list[str], below: list[str], width: int) -> list[str]:
    names = [cell.strip() for cell in cells]
    if names[0].startswith("#") and (names[0] != "#" or len(names) > width):
        # A comment need not use the rows' own separator.
        words = [name for name in (names[0].lstrip("# "), *names[1:]) if name]
        splits = [words, *(re.split(marks, "\t".join(words)) for marks in (r"\s*[,;\t]\s*", r"[\s,;]+"))]
        names = next((each for each in splits if len(each) == width), words or [""])
    if len(names) == width - 1 and (len(names) > 1 or not below[-1].strip()):
        # Either the rows end with a separator, or the row names have no heading, as R writes them.
        return ["", *names] if below[-1].strip() else [*names, ""]
    return names[:width] if len(names) >= width and not any(names[width:]) else []
