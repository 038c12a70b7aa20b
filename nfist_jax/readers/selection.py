"""Which columns and rows of a table are wanted, whatever its format."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.measures.columns import plain

IDENTIFIER = re.compile(r"|#|unnamed: ?\d+|__index_level_\d+__|(.*[\W_])?(id|idx|index)|id[\W_].*", re.IGNORECASE)
ROW_NUMBER = re.compile(r"no\.?|nr\.?|row|.*[a-z]I[Dd]|No\.?|Nr\.?|Row")


class Table(NamedTuple):
    points: np.ndarray
    weights: np.ndarray | None
    names: list[str]
    times: np.ndarray | None = None

    @classmethod
    def of(cls, values: np.ndarray, chosen: list[int], extras: dict[str, int], header: Sequence[str]) -> "Table":
        """`values` holds the chosen columns, and then the extras."""
        further = dict(zip(extras, values[:, len(chosen) :].T, strict=True))
        names = [header[column] for column in chosen] if header else []
        return cls(values[:, : len(chosen)], further.get("weights"), names, further.get("time"))

    def rows(self, kept: np.ndarray) -> "Table":
        return Table(self.points[kept], None if self.weights is None else self.weights[kept], self.names)


class Frame:
    """Points with named columns, as a `Cloud` takes them."""

    def __init__(self, points: np.ndarray, columns: Sequence[str]) -> None:
        self.points, self.columns = points, columns

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.points


class Selection(NamedTuple):
    """Columns are names, or positions counted from 0. `where` gives a column's values in the rows to keep."""

    columns: Any = None
    weights: Any = None
    where: Any = None
    time: Any = None

    def checked(self) -> "Selection":
        if self.columns is not None and (not isinstance(self.columns, list | str) or not self.columns):
            raise ValueError(f'columns must be a list such as ["x", "y"], but is {self.columns!r:.60}')
        if self.where is not None and not isinstance(self.where, dict):
            raise ValueError(f"where must be a table such as {{ day = 3 }}, but is {self.where!r:.60}")
        return self

    def names(self) -> list[str]:
        return [
            name
            for name in [*(self.columns or ()), self.weights, self.time, *(self.where or ())]
            if isinstance(name, str)
        ]

    def positions(
        self, header: Sequence[str], width: int, usable: list[int]
    ) -> tuple[list[int], dict[str, int], dict[int, list[Any]]]:
        """The coordinates' columns, those of the weights and the time, and the values that each filter keeps."""
        if isinstance(self.columns, str):
            raise ValueError(f'columns must be a list such as ["x", "y"], but is {self.columns!r:.60}')
        given = {"weights": self.weights, "time": self.time}
        extras = {role: position(name, header, width) for role, name in given.items() if name is not None}
        filters = {
            position(name, header, width): value if isinstance(value, list) else [value]
            for name, value in (self.where or {}).items()
        }
        named = [position(name, header, width) for name in self.columns or ()]
        if len({*named, *extras.values()}) < len(named) + len(extras):
            raise ValueError("columns, weights and time name one column twice")
        chosen = named or [column for column in usable if column not in [*extras.values(), *filters]]
        if not chosen:
            raise ValueError("found no column of numbers")
        return chosen, extras, filters

    def no_rows(self, seen: Iterable[Any]) -> ValueError:
        values = list(dict.fromkeys(map(str, seen)))[:12]
        return ValueError(
            f"no row matches where = {self.where!r:.100}; {next(iter(self.where))!r} holds {values!s:.200}"
        )


def position(wanted: Any, header: Sequence[str], width: int) -> int:
    if type(wanted) is int and 0 <= wanted < width:
        return wanted
    found = [index for index, name in enumerate(header) if name == wanted]
    found = found or [
        index for index, name in enumerate(header) if isinstance(wanted, str) and plain(name) == plain(wanted)
    ]
    if len(found) != 1:
        offered = (
            f"the header is {list(header)!r:.200}"
            if header
            else f"there is no header, so give positions from 0 to {width - 1}"
        )
        raise ValueError(f"{'several columns are' if found else 'no column is'} called {wanted!r:.60}; {offered}")
    return found[0]


def matches(text: str, number: float | None, values: list[Any]) -> bool:
    """Text is compared without its case and spaces, and numbers to float32's precision."""
    return any(
        plain(text) == plain(str(value))
        or type(value) in (int, float)
        and number is not None
        and abs(number - value) <= (0 if number % 1 == 0 else 2e-7 * abs(value))
        for value in values
    )


def is_counter(name: str | None, values: np.ndarray) -> bool:
    """Whether a column only numbers or identifies its rows."""
    if not (np.isfinite(values).all() and np.all(values % 1 == 0)):
        return False
    counts = values[0] in (0, 1) and np.all(np.diff(values) == 1)
    if name is None:
        return bool(counts and len(values) > 4)
    is_unique = len(np.unique(values)) == len(values)
    return bool(
        IDENTIFIER.fullmatch(name.strip())
        or ROW_NUMBER.fullmatch(name.strip())
        and is_unique
        or counts
        and len(values) >= 20
    )
