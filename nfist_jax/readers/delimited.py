"""Delimited text as a table."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np

from nfist_jax.base.numerals import SPACES, parse_number
from nfist_jax.readers.cells import SAMPLE_ROWS, TEXT, Table, is_missing, looks_numeric
from nfist_jax.readers.headers import MOST_COLUMNS, Row, find_header, usual_width

CELLS_AT_ONCE = 200_000
SPACED = re.compile(rf"\d[{SPACES}'’]\d")


def _records(text: str, delimiter: str) -> Iterator[Row]:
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
    return list(itertools.islice(_records(text[: text.find("\n", 2**21) + 1 or None], delimiter), SAMPLE_ROWS))


def _is_spaced_column(text: str) -> bool:
    """Whether each row is one number such as 1 250,5, so that neither its space nor its comma separates cells."""
    lines = [";".join(row.cells).strip() for row in _head(text, ";")]
    first = next((index for index, line in enumerate(lines) if parse_number(line) is not None), len(lines))
    header, body = lines[first - 1] if first else "", [line for line in lines[first:] if not is_missing(line)]
    if "," in header or not any(map(SPACED.search, body)) or any(parse_number(line) is None for line in body):
        return False
    are_split = [" " in line for line in body]
    has_one_name, has_commas = len(header.split()) == 1, any("," in line for line in body)
    if has_one_name and all(are_split) and not has_commas:
        warnings.warn(f"{body[0]!r} is read as several columns; if it is one number, remove its spaces", stacklevel=1)
        return False
    return has_one_name or not any(are_split) or has_commas and not all(are_split)


def _require_header_for_spaces(rows: list[Row]) -> None:
    """Split at its commas, 1,5 250,5 would be three numbers. Only a header shows that it is meant so."""
    width = usual_width(rows)
    if any(len(cells) >= width and all(parse_number(cell) is None for cell in cells) for _, cells in rows):
        return
    for line, cells in rows:
        if any(re.search(r"\d \d", cell) and "," not in cell and parse_number(cell) is not None for cell in cells):
            raise ValueError(
                f"row {line}, {','.join(cells)!r:.40}, is ambiguous, since its spaces or its commas may separate the "
                "columns; separate them by semicolons, or remove the spaces"
            )


def _delimiter(text: str) -> str:
    if _is_spaced_column(text):
        return ";"
    for delimiter in "\t;|, ":
        rows = _head(text, delimiter)
        if usual_width(rows) < 2 or not any(looks_numeric(cell) for row in rows for cell in row.cells):
            continue
        if delimiter == ",":
            _require_header_for_spaces(rows)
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


def delimited(text: str, wanted: list[str]) -> Table:
    """`wanted` are the names that the header should hold."""
    delimiter = _delimiter(text)
    names, first = find_header(_head(text, delimiter), wanted)
    rows = (row for row in _records(text, delimiter) if row.line >= first)
    width, blocks, lines, ragged = len(names), [], list[int](), {}
    while block := list(itertools.islice(rows, CELLS_AT_ONCE // width)):
        for line, cells in block:
            if len(cells) < width or any(map(str.strip, cells[width:])):
                ragged[len(lines)] = len(cells)
                if len(ragged) * width > len(text) + CELLS_AT_ONCE:
                    raise ValueError(f"row {line} has {len(cells)} cells, but the other rows have {width} columns")
            cells[width:], cells[len(cells) :] = [], [""] * (width - len(cells))
            lines.append(line)
        blocks.append(np.array([row.cells for row in block], TEXT))

    def read(columns: list[int]) -> list[np.ndarray]:
        return [np.concatenate([block[:, column] for block in blocks]) for column in columns]

    return Table(names, read, lines=np.array(lines), ragged=ragged, prefers_commas=delimiter == ";")
