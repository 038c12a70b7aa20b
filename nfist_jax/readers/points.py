"""Take the selected points from a table. What is left out is named, and what is ambiguous is refused."""

import re
from typing import NamedTuple

import numpy as np

from nfist_jax.base.numerals import decimal_comma_votes
from nfist_jax.base.time_labels import parse_date, parse_duration, parse_times
from nfist_jax.base.warning import warn
from nfist_jax.readers.selection import Selection, find_indices, matching_rows
from nfist_jax.readers.summaries import require_no_summary
from nfist_jax.readers.table_cells import (
    SAMPLED_ROWS,
    Table,
    cell_number,
    column_numbers,
    distinct_cells,
    is_missing,
    looks_numeric,
    sampled_text,
)

IDENTIFIER_NAME = re.compile(
    r"|#|frame|unnamed: ?\d+|__index_level_\d+__|(.*[\W_])?(id|idx|index)|id[\W_].*", re.IGNORECASE
)
ROW_NUMBER_NAME = re.compile(r"no\.?|nr\.?|row|.*[a-z]I[Dd]|No\.?|Nr\.?|Row")


class SelectedPoints(NamedTuple):
    """The points of a table, with the `rows` that they came from. A `Cloud` takes it as it takes a data frame."""

    points: np.ndarray
    names: list[str]
    rows: np.ndarray
    weights: np.ndarray | None = None
    times: np.ndarray | None = None
    # The times as the table writes them, or as numbers if it takes the other columns to tell what they mean.
    labels: np.ndarray | None = None

    def at(self, time: float) -> "SelectedPoints":
        """Return the points of one snapshot."""
        kept = self.times == time
        weights = None if self.weights is None else self.weights[kept]
        return SelectedPoints(self.points[kept], self.names, self.rows[kept], weights)

    @property
    def columns(self) -> list[str]:
        return self.names

    def toarray(self) -> np.ndarray:
        return self.points


def _is_counter(name: str | None, values: np.ndarray) -> bool:
    """Return whether a column only numbers or identifies its rows. `name` is `None` if the table has no header."""
    if not (np.isfinite(values).all() and np.all(values % 1 == 0)):
        return False
    counts_up = values[0] in (0, 1) and np.all(np.diff(values) == 1)
    if name is None:
        return bool(counts_up and len(values) > 4)
    is_row_number = ROW_NUMBER_NAME.fullmatch(name.strip()) and len(np.unique(values)) == len(values)
    return bool(IDENTIFIER_NAME.fullmatch(name.strip()) or is_row_number or (counts_up and len(values) >= 20))


def _column_kind(table: Table, index: int, column: np.ndarray) -> str:
    """Say what a column holds, judging by its first rows."""
    sample = column[:SAMPLED_ROWS]
    cells = [cell for cell in (sample if sample.dtype.kind in "mM" else sample.tolist()) if not is_missing(cell)]
    if not cells and not table.names[index]:
        return "blank"
    if cells and all(parse_date(cell, day_first=True) or parse_duration(cell) is not None for cell in cells):
        return "dates or durations"
    number_count = sum(cell_number(cell) is not None for cell in cells)
    is_numeric = 2 * number_count >= len(cells) or all(isinstance(cell, str) and looks_numeric(cell) for cell in cells)
    return "numbers" if is_numeric else "text"


def _infer_coordinates(table: Table, columns: dict[int, np.ndarray], reserved: list[int]) -> list[int]:
    """Return every column of numbers that is not `reserved` for another role, and does not merely count the rows."""
    kinds = {index: _column_kind(table, index, column) for index, column in columns.items()}
    numeric = [index for index, kind in kinds.items() if kind == "numbers"]
    if len(numeric) > 1:
        for index in numeric:
            name = table.names[index] if any(table.names) else None
            if _is_counter(name, column_numbers(columns[index][:SAMPLED_ROWS])):
                kinds[index] = "a row index"
    kinds = {index: kind for index, kind in sorted((kinds | dict(table.excluded)).items()) if index not in reserved}
    for index, kind in kinds.items():
        if kind not in ("numbers", "blank"):
            warn(f"{table.column_label(index)} is {kind}, and is left out")
    return [index for index, kind in kinds.items() if kind == "numbers"]


def _decimal_marks(table: Table, columns: dict[int, np.ndarray]) -> dict[int, str]:
    """Return each column's decimal mark.

    A column's own cells vote, for a comma if the sum is positive. Only where they cannot decide, as with 1,234, do the
    other columns in use have a say.
    """
    votes = {index: decimal_comma_votes(sampled_text(column)) for index, column in columns.items()}
    total_vote = sum(vote for vote, _ in votes.values())
    marks = {}
    for index, (vote, ambiguous) in votes.items():
        label = table.column_label(index)
        has_commas = any("," in cell for cell in ambiguous)
        if not vote and not total_vote and has_commas and not table.prefers_commas:
            raise ValueError(f"{label}: {ambiguous[0]!r} is ambiguous, since its comma may mark decimals or thousands")
        deciding_vote = vote or total_vote
        is_comma = deciding_vote > 0 if deciding_vote else has_commas
        marks[index] = "," if is_comma else "."
        if vote or not ambiguous:
            continue
        value = cell_number(ambiguous[0], marks[index]) or 0
        beside_hundreds = any(re.fullmatch(r"[+-]?\d{3}", str(cell)) for cell in columns[index][:SAMPLED_ROWS])
        if (abs(value) < 1000) == beside_hundreds:
            warn(
                f"{label} has {ambiguous[0]!r}, read as {value:g}; its mark may be a decimal one or one that "
                "groups thousands, so save the table without the latter"
            )
    return marks


def _require_finite(table: Table, index: int, column: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    bad_rows = rows[~(np.abs(values) <= np.finfo(np.float32).max)]
    if len(bad_rows):
        row = bad_rows[0]
        text = "" if column[row] is None else str(column[row]).strip()
        expected = "finite" if is_missing(text) else "plain"
        fault = f"{text!r:.40}, not a {expected} number" if text else "empty"
        raise ValueError(
            f"{table.cell_label(row, index)} is {fault}; correct it, delete the row, or give other columns"
        )


def _row_times(table: Table, index: int, column: np.ndarray, rows: np.ndarray, mark: str) -> np.ndarray:
    cells, inverse = distinct_cells(column[rows])
    empty_rows = rows[np.array([is_missing(cell) for cell in cells])[inverse]]
    if len(empty_rows):
        cell_label = table.cell_label(empty_rows[0], index)
        raise ValueError(f"{cell_label} is empty, but every row needs a time; give it one, or delete it")
    values = [cell_number(cell, mark) for cell in cells]
    try:
        return parse_times(cells if None in values else values, has_decimal_commas=mark == ",")[inverse]
    except ValueError as error:
        raise ValueError(f"in {table.column_label(index)}, {error}") from None


def _require_whole_rows(table: Table, rows: np.ndarray, last_column: int) -> None:
    """Refuse a row that has too many cells, or that ends before the last column in use."""
    if table.lines is None:
        return
    for row in rows[np.isin(rows, list(table.ragged))]:
        count = table.ragged[row]
        if not last_column < count <= len(table.names):
            raise ValueError(
                f"row {table.lines[row]} has {count} cells, but the other rows have {len(table.names)} columns"
            )


def select_points(table: Table, selection: Selection) -> SelectedPoints:
    """Return the selected points of a table, with their weights and times."""
    role_names = {"weights": selection.weights, "time": selection.time}
    role_names = {role: name for role, name in role_names.items() if name is not None}
    where = selection.where or {}
    # All are looked up together, since each may show whether the others' numbers are names.
    indices = iter(find_indices([*role_names.values(), *where, *selection.listed_columns()], table.names))
    roles = {role: next(indices) for role in role_names}
    filter_columns = [next(indices) for _ in where]
    reserved = [*roles.values(), *filter_columns]
    if isinstance(selection.columns, list):
        coordinates = list(indices)
    else:
        coordinates = [index for index in table.coordinates if index not in reserved]
    if len({*coordinates, *roles.values()}) < len(coordinates) + len(roles):
        raise ValueError("columns, weights and time name one column twice")

    all_columns = set(range(len(table.names)))
    candidates = coordinates or all_columns - set(table.excluded)
    needed = sorted({*reserved, *candidates})
    columns = dict(zip(needed, table.read(needed), strict=True))
    count = len(columns[needed[0]]) if columns else 0
    if not count:
        raise ValueError("it has no rows of numbers")
    coordinates = coordinates or _infer_coordinates(table, columns, reserved)
    if not coordinates:
        raise ValueError("found no column of numbers")
    rows = matching_rows(where, [columns[index] for index in filter_columns], count)
    _require_whole_rows(table, rows, max(*coordinates, *roles.values(), 0))

    marks = _decimal_marks(table, {index: columns[index] for index in [*coordinates, *roles.values()]})
    points = np.stack([column_numbers(columns[index][rows], marks[index]) for index in coordinates], axis=1)
    if table.lines is not None and count > 1:
        require_no_summary(table, rows, points, sorted(all_columns - {*table.excluded, *filter_columns}))
    for index, values in zip(coordinates, points.T, strict=True):
        _require_finite(table, index, columns[index], rows, values)
    weights = times = labels = None
    if (column := roles.get("weights")) is not None:
        weights = column_numbers(columns[column][rows], marks[column])
        _require_finite(table, column, columns[column], rows, weights)
    if (column := roles.get("time")) is not None:
        times = _row_times(table, column, columns[column], rows, marks[column])
        _, ambiguous = decimal_comma_votes(sampled_text(columns[column]))
        labels = times if ambiguous else columns[column][rows]
    names = [table.names[index] for index in coordinates]
    return SelectedPoints(points, names if all(names) else [], rows, weights, times, labels)
