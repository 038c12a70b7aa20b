"""Delimited text as a table. The delimiter is inferred, and refused if a comma could also be a decimal mark."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import Final

import numpy as np

from nfist_jax.base.numerals import SPACES, parse_number
from nfist_jax.base.warning import warn
from nfist_jax.readers.headers import MOST_TABLE_COLUMNS, TextRow, find_header, usual_width
from nfist_jax.readers.table_cells import SAMPLED_ROWS, TEXT_DTYPE, Table, is_missing, looks_numeric

# Rows are packed into arrays in blocks of this many cells, since Python's strings take far more memory.
CELLS_AT_ONCE: Final = 200_000
GROUPED_DIGITS = re.compile(rf"\d[{SPACES}'’]\d")


def _rows(text: str, delimiter: str) -> Iterator[TextRow]:
    """Yield the rows that are not blank."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    for cells in reader:
        if len(cells) > MOST_TABLE_COLUMNS:
            raise ValueError(f"row {reader.line_num} has more than the limit of {MOST_TABLE_COLUMNS} columns; use .npy")
        if any(map(str.strip, cells)):
            yield TextRow(reader.line_num, cells)


def _first_rows(text: str, delimiter: str) -> list[TextRow]:
    """Return the rows to infer the layout from, which lie within about the first two megabytes."""
    line_end = text.find("\n", 2**21)
    head = text if line_end < 0 else text[: line_end + 1]
    return list(itertools.islice(_rows(head, delimiter), SAMPLED_ROWS))


def _is_spaced_column(text: str) -> bool:
    """Return whether each row is one number such as 1 250,5, whose space and comma do not separate cells."""
    lines = [";".join(row.cells).strip() for row in _first_rows(text, ";")]
    first = next((index for index, line in enumerate(lines) if parse_number(line) is not None), len(lines))
    header = lines[first - 1] if first else ""
    body = [line for line in lines[first:] if not is_missing(line)]
    if "," in header or not any(map(GROUPED_DIGITS.search, body)) or any(parse_number(line) is None for line in body):
        return False
    have_spaces = [" " in line for line in body]
    has_one_name = len(header.split()) == 1
    has_commas = any("," in line for line in body)
    if has_one_name and all(have_spaces) and not has_commas:
        warn(f"{body[0]!r} is read as several columns; if it is one number, remove its spaces")
        return False
    return has_one_name or not any(have_spaces) or (has_commas and not all(have_spaces))


def _require_header_for_spaces(rows: list[TextRow]) -> None:
    """Refuse a row such as 1,5 250,5, unless a header shows that its commas separate three numbers."""
    width = usual_width(rows)
    if any(len(cells) >= width and all(parse_number(cell) is None for cell in cells) for _, cells in rows):
        return
    for line, cells in rows:
        if any(re.search(r"\d \d", cell) and "," not in cell and parse_number(cell) is not None for cell in cells):
            raise ValueError(
                f"row {line}, {','.join(cells)!r:.40}, is ambiguous, since its spaces or its commas may separate the "
                "columns; separate them by semicolons, or remove the spaces"
            )


def _commas_separate_columns(rows: list[TextRow]) -> bool:
    """Return whether commas are delimiters, and not the decimal marks of a single column such as 1,25."""
    decimal_like = [row for row in rows if re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", ",".join(row.cells).strip())]
    numeric = [row for row in rows if any(looks_numeric(cell) for cell in row.cells) and len(row.cells) > 1]
    if len(decimal_like) < len(numeric):
        return True
    first_line = decimal_like[0].line if decimal_like else 0
    headings = [row.cells for row in rows if row.line < first_line and not looks_numeric(row.cells[0])]
    if headings and len(headings[-1]) == 2:
        return True
    # A leading zero, or very many digits, marks the part after a decimal comma.
    if not any(re.match(r"0\d", row.cells[1]) or len(row.cells[1]) > 5 for row in decimal_like):
        line, cells = decimal_like[0]
        raise ValueError(
            f"row {line}, {','.join(cells)!r:.40}, is ambiguous: two whole numbers, or one with "
            "a decimal comma. Add a header that names both columns, or use decimal points"
        )
    return False


def _infer_delimiter(text: str) -> str:
    """Return the first delimiter that gives several columns with numbers. A single column gets the semicolon."""
    if _is_spaced_column(text):
        return ";"
    for delimiter in "\t;|, ":
        rows = _first_rows(text, delimiter)
        if usual_width(rows) < 2 or not any(looks_numeric(cell) for row in rows for cell in row.cells):
            continue
        if delimiter != ",":
            return delimiter
        _require_header_for_spaces(rows)
        return "," if _commas_separate_columns(rows) else ";"
    return ";"


def delimited_table(text: str, required_names: list[str]) -> Table:
    """Make a table of delimited text, whose header should hold the `required_names`."""
    delimiter = _infer_delimiter(text)
    names, first_line = find_header(_first_rows(text, delimiter), required_names)
    rows = (row for row in _rows(text, delimiter) if row.line >= first_line)
    width = len(names)
    blocks: list[np.ndarray] = []
    lines: list[int] = []
    ragged: dict[int, int] = {}
    while block := list(itertools.islice(rows, CELLS_AT_ONCE // width)):
        for line, cells in block:
            if len(cells) < width or any(map(str.strip, cells[width:])):
                ragged[len(lines)] = len(cells)
                if len(ragged) * width > len(text) + CELLS_AT_ONCE:
                    raise ValueError(f"row {line} has {len(cells)} cells, but the other rows have {width} columns")
            del cells[width:]
            cells += [""] * (width - len(cells))
            lines.append(line)
        blocks.append(np.array([row.cells for row in block], TEXT_DTYPE))

    def read(columns: list[int]) -> list[np.ndarray]:
        return [np.concatenate([block[:, column] for block in blocks]) for column in columns]

    return Table(names, read, lines=np.array(lines), ragged=ragged, prefers_commas=delimiter == ";")
