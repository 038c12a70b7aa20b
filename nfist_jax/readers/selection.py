"""Which columns and rows of a table are wanted, and how their names and values are matched."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.base.numerals import decimal_comma_votes
from nfist_jax.base.time_labels import parse_date, parse_duration
from nfist_jax.base.tuning import MOST_NAMED
from nfist_jax.base.warning import warn
from nfist_jax.measures.columns import normalised_name
from nfist_jax.readers.table_cells import (
    cell_number,
    distinct_cells,
    is_missing,
    sampled_text,
)


class Selection(NamedTuple):
    """The columns and rows to read. A column is a name or an index from 0, and `where` gives values to match."""

    columns: Any = None
    weights: Any = None
    where: Any = None
    time: Any = None
    sheet: Any = None

    def listed_columns(self) -> list[Any]:
        """Return `columns` if it is a list. It may also be the name of a whole matrix, or `None`."""
        return self.columns if isinstance(self.columns, list) else []

    def column_names(self) -> list[str]:
        """Return the names that a header must hold. A key of `where` is always text, so its digits may be an index."""
        keys = [key for key in self.where or () if not str(key).isdecimal()]
        return [name for name in [*self.listed_columns(), self.weights, self.time, *keys] if isinstance(name, str)]


def find_index(wanted: Any, names: Sequence[str]) -> int:
    """Return the index that `wanted` means. Text is first tried as a name, and a whole number first as an index."""
    text = str(wanted)
    matches = [index for index, name in enumerate(names) if name == text]
    matches = matches or [index for index, name in enumerate(names) if normalised_name(name) == normalised_name(text)]
    if not isinstance(wanted, str):
        matches = matches or [index for index, name in enumerate(names) if name == f"{text}.0"]
    is_valid_index = re.fullmatch(r"[0-9]{1,9}", text) and int(text) < len(names)
    is_matching_text = matches and isinstance(wanted, str)
    if is_valid_index and not is_matching_text:
        if matches and int(text) not in matches:
            warn(
                f"{text} is taken as a position, counted from 0, and so means {names[int(text)]!r:.40}; for the one "
                f'called {text}, write "{names[matches[0]]}" in quotes'
            )
        return int(text)
    if len(matches) != 1:
        offered = (
            f"the header is {list(names)!r:.200}" if any(names) else "there is no header, so give positions from 0"
        )
        raise ValueError(f"{'several columns are' if matches else 'no column is'} called {wanted!r:.60}; {offered}")
    return matches[0]


def find_indices(wanted: list[Any], names: Sequence[str]) -> list[int]:
    """Return the index of each. If one number can only be a name, and all are names, all are taken as names."""
    integers = [item for item in wanted if isinstance(item, int | np.integer)]
    numeric_names = {cell_number(name): name for name in names if re.fullmatch(r"-?[0-9]+(\.0)?", name)}
    if any(not 0 <= item < len(names) for item in integers) and all(item in numeric_names for item in integers):
        wanted = [numeric_names[int(item)] if item in integers else item for item in wanted]
    return [find_index(item, names) for item in wanted]


def _cell_matches(cell: Any, value: Any, marks: str) -> bool:
    """Compare text without its case and spaces, and numbers to float32's precision. A missing cell never matches."""
    if cell is None or cell != cell:
        return False
    if normalised_name(str(cell)) == normalised_name(str(value)):
        return True
    if any(parse(cell) is not None and parse(cell) == parse(value) for parse in (parse_date, parse_duration)):
        return True
    actual = float(cell) if isinstance(cell, bool) else cell_number(cell, marks)
    expected = float(value) if isinstance(value, bool) else cell_number(value, ".")
    if actual is None or expected is None or (isinstance(cell, str) and isinstance(value, str)):
        return False
    return abs(actual - expected) <= (0 if actual % 1 == 0 else 2e-7 * abs(expected))


def matching_rows(where: dict[Any, Any], columns: list[np.ndarray], count: int) -> np.ndarray:
    """Return the rows in which each of the `columns` has one of the values that `where` gives for it."""
    is_kept = np.ones(count, bool)
    for (name, wanted), column in zip(where.items(), columns, strict=True):
        cells, inverse = distinct_cells(column)
        values = wanted if isinstance(wanted, list | tuple) else [wanted]
        marks = ",." if decimal_comma_votes(sampled_text(column))[0] > 0 else ".,"
        is_kept &= np.array([any(_cell_matches(cell, value, marks) for value in values) for cell in cells], bool)[
            inverse
        ]
        if not is_kept.any():
            present = sorted(str(cell).strip() for cell in cells if not is_missing(cell))[:MOST_NAMED]
            raise ValueError(f"no row matches where = {where!r:.100}; {name!r} holds {present!s:.200}")
    return np.flatnonzero(is_kept)
