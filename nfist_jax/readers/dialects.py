"""How a delimited file is written: its separator, its decimal mark, its header, and which columns hold numbers."""

import collections
import csv
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

SAMPLE_ROWS = 1000
MOST_COLUMNS = 10_000
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-inf", "-", "?"}
NUMBER_LIKE = re.compile(r"[$€£(+−–'=\"-]*[\d.,' \u00a0\u202f]*\d[\d.,' ]*([eE][+-]?\d+)?[\s%$€£)\"-]*")
GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?") for mark, other in (",.", ".,")}
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#{3,}")
UNIT = re.compile(
    r"|[\[(].*[\])]|[%°-]|°[CFK]|[kcmµun]?(m|g|s|l|L|V|A|W|Hz|Pa|N|J)([²³23]|/\w+[²2]?)?|deg|rad|min|h|ft|px"
)

Number = Callable[[str], float | None]


class Row(NamedTuple):
    line: int
    cells: list[str]


class Dialect(NamedTuple):
    """`sample` is the first rows of data, padded to `width`. `header` is empty if there is none."""

    delimiter: str
    number: Number
    width: int
    header: list[str]
    numeric: list[int]
    sample: list[Row]


def looks_numeric(cell: str) -> bool:
    return len(cell) < 64 and NUMBER_LIKE.fullmatch(cell.strip()) is not None


def records(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    for cells in reader:
        if len(cells) > MOST_COLUMNS:
            raise ValueError(f"row {reader.line_num} has more than the limit of {MOST_COLUMNS} columns; use .npy")
        if any(map(str.strip, cells)):
            yield Row(reader.line_num, cells)


def _head(text: str, delimiter: str) -> list[Row]:
    return list(itertools.islice(records(text[: text.find("\n", 2**21) + 1 or None], delimiter), SAMPLE_ROWS))


def _width(rows: list[Row]) -> int:
    """The usual number of cells. Titles come first, so later rows win a tie."""
    return collections.Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0] if rows else 0


def _delimiter(text: str) -> str:
    for delimiter in "\t;|, ":
        rows = _head(text, delimiter)
        if _width(rows) < 2 or not any(looks_numeric(cell) for row in rows for cell in row.cells):
            continue
        pairs = [row for row in rows if re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", ",".join(row.cells).strip())]
        others = [row for row in rows if any(looks_numeric(cell) for cell in row.cells) and len(row.cells) > 1]
        before = [row.cells for row in rows if pairs and row.line < pairs[0].line and not looks_numeric(row.cells[0])]
        if delimiter != "," or len(pairs) < len(others) or before and len(before[-1]) == 2:
            return delimiter
        if not any(re.match(r"0\d", row.cells[1]) or len(row.cells[1]) > 5 for row in pairs):
            raise ValueError(
                f"row {pairs[0].line}, {','.join(pairs[0].cells)!r:.40}, is ambiguous: two whole numbers, or one with "
                "a decimal comma. Add a header that names both columns, or use decimal points"
            )
        break
    return ";"


def _reader(decimal: str) -> Number:
    grouping = "," if decimal == "." else "."

    def number(cell: str) -> float | None:
        if grouping in cell:
            if not GROUPED[grouping].fullmatch(cell.strip()):
                return None
            cell = cell.replace(grouping, "")
        try:
            return None if "_" in cell else float(cell.replace(decimal, ".").replace("−", "-"))
        except ValueError:
            return None

    return number


def _decimal_mark(rows: list[Row], delimiter: str) -> str:
    point, comma = _reader("."), _reader(",")
    readings = [(row.line, cell, point(cell), comma(cell)) for row in rows for cell in row.cells if looks_numeric(cell)]
    points = sum(a is not None and b is None for *_, a, b in readings)
    commas = sum(a is None and b is not None for *_, a, b in readings)
    unsure = [(line, cell) for line, cell, a, b in readings if None not in (a, b) and "," in cell]
    if points == commas and unsure and delimiter != ";":
        raise ValueError(
            f"row {unsure[0][0]}: {unsure[0][1]!r} is ambiguous, since its comma may mark decimals or thousands"
        )
    return "," if commas > points or points == commas and unsure else "."


def sniff(text: str, names: list[str], delimiter: str | None = None) -> Dialect:
    """`names` are columns that the user asked for: a row that holds them all is the header, whatever it looks like."""
    delimiter = delimiter or _delimiter(text)
    rows = _head(text, delimiter)
    number, width = _reader(_decimal_mark(rows, delimiter)), _width(rows)
    padded = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]

    def holds_numbers(column: int) -> bool:
        cells = [
            row.cells[column]
            for row in padded[len(padded) // 3 :]
            if row.cells[column].strip().casefold() not in MISSING
        ]
        return bool(cells) and 2 * sum(number(cell) is not None for cell in cells) >= len(cells)

    numeric = [column for column in range(width) if holds_numbers(column)]
    if not numeric:
        raise ValueError(
            f"found no column of plain numbers{f'; row {rows[-1].line} is {rows[-1].cells!r:.80}' if rows else ''}"
        )

    def is_data(index: int) -> bool:
        cells = [padded[index].cells[column].strip() for column in numeric]
        if (
            names
            and set(names) <= {cell.strip() for cell in rows[index].cells}
            or rows[index].cells[0].startswith("#")
            and not looks_numeric(cells[0])
            and not SPREADSHEET_ERROR.fullmatch(rows[index].cells[0].strip())
        ):
            return False
        return any(number(cell) is not None for cell in cells) or all(
            cell.casefold() in MISSING - {""} for cell in cells
        )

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
    if not (first and _header(rows[first - 1].cells, padded[first].cells, width, delimiter)):
        first += _is_header_of_numbers(padded[first:], numeric, number)
    above = [_header(row.cells, padded[first].cells, width, delimiter) for row in rows[max(first - 2, 0) : first]]
    header = above[-1] if above else []
    if len(above) == 2 and _are_units(above[0], header, numeric, names):
        warnings.warn(f"row {rows[first - 1].line} holds units, and is left out", stacklevel=1)
        header = above[0]
    sample = padded[first:]
    # In a short table, the lines above the data can outvote a column's numbers.
    whole = {column for column in range(width) if all(number(row.cells[column]) is not None for row in sample)}
    return Dialect(delimiter, number, width, header, sorted(whole.union(numeric)), sample)


def _is_header_of_numbers(rows: list[Row], numeric: list[int], number: Number) -> bool:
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


def _header(cells: list[str], below: list[str], width: int, delimiter: str) -> list[str]:
    names = [cell.strip() for cell in cells]
    if names[0].startswith("# ") or delimiter == " " and names[0] == "#":
        names = [name for name in (names[0][1:].strip(), *names[1:]) if name]
    if len(names) == width - 1 and (len(names) > 1 or not below[-1].strip()):
        # Either the rows end with a separator, or the row names have no heading, as R writes them.
        return ["", *names] if below[-1].strip() else [*names, ""]
    return names[:width] if len(names) >= width and not any(names[width:]) else []
