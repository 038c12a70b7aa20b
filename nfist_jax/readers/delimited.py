"""Points from delimited text. What is left out is named, and what is ambiguous is refused."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np

from nfist_jax.measures.columns import plain
from nfist_jax.readers.dialects import GROUPED, MISSING, Dialect, Row, looks_numeric, records, sniff
from nfist_jax.readers.selection import Selection, Table, is_counter, matches

ROWS_AT_ONCE = 20_000
TOTALS = {"total", "totals", "grandtotal", "sum", "mean", "average"}


def _label(dialect: Dialect, column: int) -> str:
    name = dialect.header[column] if dialect.header else ""
    return f"column {column + 1}" + (f" ({name!r:.40})" if name else "")


def _is_counter(dialect: Dialect, column: int) -> bool:
    values = np.array([dialect.number(row.cells[column]) for row in dialect.sample], float)
    return len(dialect.numeric) > 1 and is_counter(dialect.header[column] if dialect.header else None, values)


def read_delimited(path: Path, text: str, wanted: Selection, delimiter: str | None = None) -> Table:
    dialect = sniff(text, wanted.names(), delimiter)
    usable = [column for column in dialect.numeric if not _is_counter(dialect, column)]
    chosen, extras, filters = wanted.positions(dialect.header, dialect.width, usable)
    taken = [*chosen, *extras.values()]
    for column in range(dialect.width) if wanted.columns is None else ():
        if column not in [*taken, *filters]:
            _explain_omission(path, dialect, column)
    for column in chosen:
        _doubt_thousands(path, dialect, column)

    def is_wanted(row: Row) -> bool:
        cells = row.cells + [""] * (dialect.width - len(row.cells))
        return all(matches(cells[column], dialect.number(cells[column]), values) for column, values in filters.items())

    rows = (row for row in records(text, dialect.delimiter) if row.line >= dialect.sample[0].line)
    wanted_rows, blocks = filter(is_wanted, rows) if filters else rows, []
    while block := list(itertools.islice(wanted_rows, ROWS_AT_ONCE)):
        blocks.append(_numbers(dialect, block, taken))
        last = block[-1]
    if not blocks:
        raise wanted.no_rows([row.cells[next(iter(filters))].strip() for row in dialect.sample])
    if len(dialect.sample) > 1 and any(plain(cell).rstrip(":") in TOTALS for cell in last.cells):
        raise ValueError(f"row {last.line} looks like a total, not a point; delete it")
    return Table.of(np.concatenate(blocks), chosen, extras, dialect.header)


def _doubt_thousands(path: Path, dialect: Dialect, column: int) -> None:
    """1.200 beside 980 is more likely twelve hundred than 1.2."""
    cells = [row.cells[column].strip() for row in dialect.sample]
    marked = [cell for cell in cells if not re.fullmatch(r"[+-]?\d{1,3}", cell)]
    is_grouped = marked and any(all(map(pattern.fullmatch, marked)) for pattern in GROUPED.values())
    if (
        is_grouped
        and abs(dialect.number(marked[0]) or 0) < 1000
        and any(re.fullmatch(r"[+-]?\d{3}", cell) for cell in cells)
    ):
        warnings.warn(
            f"{path.name}: {_label(dialect, column)} has {marked[0]!r}, read as {dialect.number(marked[0])}, "
            "beside whole hundreds; if that mark groups thousands, save the table without it",
            stacklevel=1,
        )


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
