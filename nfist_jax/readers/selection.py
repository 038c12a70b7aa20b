"""Which columns and rows of a table are wanted. What is left out is named, and what is ambiguous is refused."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.base.numerals import decimal_comma_votes
from nfist_jax.base.time_labels import parse_date, parse_duration, parse_times
from nfist_jax.measures.columns import normalised_name
from nfist_jax.readers import cells
from nfist_jax.readers.cells import SAMPLE_ROWS, Table, is_missing
from nfist_jax.readers.summaries import require_no_summary

IDENTIFIER = re.compile(r"|#|frame|unnamed: ?\d+|__index_level_\d+__|(.*[\W_])?(id|idx|index)|id[\W_].*", re.IGNORECASE)
ROW_NUMBER = re.compile(r"no\.?|nr\.?|row|.*[a-z]I[Dd]|No\.?|Nr\.?|Row")


class Points(NamedTuple):
    """What was selected, with the table's `rows` that it came from. A `Cloud` takes it as it takes a data frame."""

    points: np.ndarray
    names: list[str]
    rows: np.ndarray
    weights: np.ndarray | None = None
    times: np.ndarray | None = None
    # The times as the table writes them, or as numbers if it takes the other columns to tell what they mean.
    labels: np.ndarray | None = None

    def at(self, time: float) -> "Points":
        kept = self.times == time
        weights = None if self.weights is None else self.weights[kept]
        return Points(self.points[kept], self.names, self.rows[kept], weights)

    @property
    def columns(self) -> list[str]:
        return self.names

    def toarray(self) -> np.ndarray:
        return self.points


class Selection(NamedTuple):
    """Columns are names, or positions counted from 0. `where` gives a column's values in the rows to keep."""

    columns: Any = None
    weights: Any = None
    where: Any = None
    time: Any = None
    sheet: Any = None

    def names(self) -> list[str]:
        """Those that a header must hold. A key of `where` is always text, so digits there may be a position."""
        listed = self.columns if isinstance(self.columns, list) else []
        keys = [key for key in self.where or () if not str(key).isdecimal()]
        return [name for name in [*listed, self.weights, self.time, *keys] if isinstance(name, str)]


def position(wanted: Any, names: Sequence[str]) -> int:
    """Text is a name before it is a position, and a whole number is a position before it is a name."""
    text = str(wanted)
    found = [index for index, name in enumerate(names) if name == text]
    found = found or [index for index, name in enumerate(names) if normalised_name(name) == normalised_name(text)]
    if not isinstance(wanted, str):
        found = found or [index for index, name in enumerate(names) if name == f"{text}.0"]
    if re.fullmatch(r"[0-9]{1,9}", text) and int(text) < len(names) and not (found and isinstance(wanted, str)):
        if found and int(text) not in found:
            warnings.warn(
                f"{text} is taken as a position, counted from 0, and so means {names[int(text)]!r:.40}; for the one "
                f'called {text}, write "{names[found[0]]}" in quotes',
                stacklevel=1,
            )
        return int(text)
    if len(found) != 1:
        offered = (
            f"the header is {list(names)!r:.200}" if any(names) else "there is no header, so give positions from 0"
        )
        raise ValueError(f"{'several columns are' if found else 'no column is'} called {wanted!r:.60}; {offered}")
    return found[0]


def _positions(wanted: list[Any], names: Sequence[str]) -> list[int]:
    """If one of several numbers can only be a name, and all are names, then all are meant as names."""
    numbers = [each for each in wanted if isinstance(each, int | np.integer)]
    labelled = {cells.number(name): name for name in names if re.fullmatch(r"-?[0-9]+(\.0)?", name)}
    if any(not 0 <= each < len(names) for each in numbers) and all(each in labelled for each in numbers):
        wanted = [labelled[int(each)] if each in numbers else each for each in wanted]
    return [position(each, names) for each in wanted]


def _matches(cell: Any, value: Any, marks: str) -> bool:
    """Text is compared without its case and spaces, and numbers to float32's precision. Nothing matches no value."""
    if cell is None or cell != cell:
        return False
    if normalised_name(str(cell)) == normalised_name(str(value)):
        return True
    if any(kind(cell) is not None and kind(cell) == kind(value) for kind in (parse_date, parse_duration)):
        return True
    ours = float(cell) if isinstance(cell, bool) else cells.number(cell, marks)
    theirs = float(value) if isinstance(value, bool) else cells.number(value, ".")
    if ours is None or theirs is None or isinstance(cell, str) and isinstance(value, str):
        return False
    return abs(ours - theirs) <= (0 if ours % 1 == 0 else 2e-7 * abs(theirs))


def _kept_rows(where: dict[Any, Any], columns: list[np.ndarray], count: int) -> np.ndarray:
    is_kept = np.ones(count, bool)
    for (name, wanted), column in zip(where.items(), columns, strict=True):
        (seen, places), values = cells.distinct(column), wanted if isinstance(wanted, list | tuple) else [wanted]
        marks = ",." if decimal_comma_votes(cells.sampled_text(column))[0] > 0 else ".,"
        is_kept &= np.array([any(_matches(cell, value, marks) for value in values) for cell in seen], bool)[places]
        if not is_kept.any():
            held = sorted(str(cell).strip() for cell in seen if not is_missing(cell))[:12]
            raise ValueError(f"no row matches where = {where!r:.100}; {name!r} holds {held!s:.200}")
    return np.flatnonzero(is_kept)


def _is_counter(name: str | None, values: np.ndarray) -> bool:
    """Whether a column only numbers or identifies its rows."""
    if not (np.isfinite(values).all() and np.all(values % 1 == 0)):
        return False
    counts = values[0] in (0, 1) and np.all(np.diff(values) == 1)
    if name is None:
        return bool(counts and len(values) > 4)
    is_row_number = ROW_NUMBER.fullmatch(name.strip()) and len(np.unique(values)) == len(values)
    return bool(IDENTIFIER.fullmatch(name.strip()) or is_row_number or counts and len(values) >= 20)


def _kind(table: Table, index: int, column: np.ndarray) -> str:
    """What a column holds, by its first rows."""
    sample = column[:SAMPLE_ROWS]
    shown = [cell for cell in (sample if sample.dtype.kind in "mM" else sample.tolist()) if not is_missing(cell)]
    if not shown and not table.names[index]:
        return "blank"
    if shown and all(parse_date(cell, day_first=True) or parse_duration(cell) is not None for cell in shown):
        return "dates or durations"
    found = sum(cells.number(cell) is not None for cell in shown)
    is_numeric = 2 * found >= len(shown) or all(isinstance(cell, str) and cells.looks_numeric(cell) for cell in shown)
    return "numbers" if is_numeric else "text"


def _coordinates(table: Table, read: dict[int, np.ndarray], taken: list[int]) -> list[int]:
    """Every column of numbers that has no other role, and does not merely count the rows."""
    kinds = {index: _kind(table, index, column) for index, column in read.items()}
    numeric = [index for index, kind in kinds.items() if kind == "numbers"]
    for index in numeric if len(numeric) > 1 else ():
        if _is_counter(table.names[index] if any(table.names) else None, cells.numbers(read[index][:SAMPLE_ROWS])):
            kinds[index] = "a row index"
    kinds = {index: kind for index, kind in sorted((kinds | dict(table.aside)).items()) if index not in taken}
    for index, kind in kinds.items():
        if kind not in ("numbers", "blank"):
            warnings.warn(f"{table.label(index)} is {kind}, and is left out", stacklevel=1)
    return [index for index, kind in kinds.items() if kind == "numbers"]


def _decimal_marks(table: Table, used: dict[int, np.ndarray]) -> dict[int, str]:
    """Each column's own cells decide. Only where they cannot do the other columns in use have a say."""
    votes = {index: decimal_comma_votes(cells.sampled_text(column)) for index, column in used.items()}
    overall, marks = sum(own for own, _ in votes.values()), {}
    for index, (own, unsure) in votes.items():
        has_commas = any("," in cell for cell in unsure)
        if not own and not overall and has_commas and not table.prefers_commas:
            raise ValueError(
                f"{table.label(index)}: {unsure[0]!r} is ambiguous, since its comma may mark decimals or thousands"
            )
        marks[index] = "," if (own or overall or has_commas) > 0 else "."
        if own or not unsure:
            continue
        value = cells.number(unsure[0], marks[index]) or 0
        beside_hundreds = any(re.fullmatch(r"[+-]?\d{3}", str(cell)) for cell in used[index][:SAMPLE_ROWS])
        if (abs(value) < 1000) == beside_hundreds:
            warnings.warn(
                f"{table.label(index)} has {unsure[0]!r}, read as {value:g}; its mark may be a decimal one or one that "
                "groups thousands, so save the table without the latter",
                stacklevel=1,
            )
    return marks


def _require_finite(table: Table, index: int, column: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    for row in rows[~(np.abs(values) <= np.finfo(np.float32).max)][:1]:
        text = "" if column[row] is None else str(column[row]).strip()
        fault = f"{text!r:.40}, not a {'finite' if is_missing(text) else 'plain'} number" if text else "empty"
        raise ValueError(f"{table.place(row, index)} is {fault}; correct it, delete the row, or give other columns")


def _times(table: Table, index: int, column: np.ndarray, rows: np.ndarray, mark: str) -> np.ndarray:
    seen, places = cells.distinct(column[rows])
    for row in rows[np.array([is_missing(cell) for cell in seen])[places]][:1]:
        raise ValueError(f"{table.place(row, index)} is empty, but every row needs a time; give it one, or delete it")
    found = [cells.number(cell, mark) for cell in seen]
    try:
        return parse_times(seen if None in found else found, has_decimal_commas=mark == ",")[places]
    except ValueError as error:
        raise ValueError(f"in {table.label(index)}, {error}") from None


def _require_whole_rows(table: Table, rows: np.ndarray, last_column: int) -> None:
    if table.lines is None:
        return
    for row in rows[np.isin(rows, list(table.ragged))]:
        if not last_column < (count := table.ragged[row]) <= len(table.names):
            raise ValueError(
                f"row {table.lines[row]} has {count} cells, but the other rows have {len(table.names)} columns"
            )


def select(table: Table, wanted: Selection) -> Points:
    """The points of a table, with their weights and times."""
    given = {role: name for role in ("weights", "time") if (name := getattr(wanted, role)) is not None}
    listed = wanted.columns if isinstance(wanted.columns, list) else []
    places = iter(_positions([*given.values(), *(wanted.where or ()), *listed], table.names))
    roles, filters = {role: next(places) for role in given}, [next(places) for _ in wanted.where or ()]
    taken = [*roles.values(), *filters]
    chosen = list(places) if isinstance(wanted.columns, list) else [i for i in table.coordinates if i not in taken]
    if len({*chosen, *roles.values()}) < len(chosen) + len(roles):
        raise ValueError("columns, weights and time name one column twice")

    needed = sorted({*taken, *(chosen or set(range(len(table.names))) - set(table.aside))})
    read = dict(zip(needed, table.read(needed), strict=True))
    if not read or not (count := len(read[needed[0]])):
        raise ValueError("it has no rows of numbers")
    if not (chosen := chosen or _coordinates(table, read, taken)):
        raise ValueError("found no column of numbers")
    rows = _kept_rows(wanted.where or {}, [read[index] for index in filters], count)
    _require_whole_rows(table, rows, max(*chosen, *roles.values(), 0))

    marks = _decimal_marks(table, {index: read[index] for index in [*chosen, *roles.values()]})
    points = np.stack([cells.numbers(read[index][rows], marks[index]) for index in chosen], axis=1)
    if table.lines is not None and count > 1:
        require_no_summary(table, rows, points, sorted(set(range(len(table.names))) - {*table.aside, *filters}))
    for index, values in zip(chosen, points.T, strict=True):
        _require_finite(table, index, read[index], rows, values)
    weights = times = labels = None
    if (column := roles.get("weights")) is not None:
        weights = cells.numbers(read[column][rows], marks[column])
        _require_finite(table, column, read[column], rows, weights)
    if (column := roles.get("time")) is not None:
        times = _times(table, column, read[column], rows, marks[column])
        _, unsure = decimal_comma_votes(cells.sampled_text(read[column]))
        labels = times if unsure else read[column][rows]
    names = [table.names[index] for index in chosen]
    return Points(points, names if all(names) else [], rows, weights, times, labels)
