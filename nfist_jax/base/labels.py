"""Times as people write them: numbers, labels such as `E7.5`, dates and durations. All become float64."""

import contextlib
import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

DAY = datetime.timedelta(days=1)
CLOCK = re.compile(r"(?:(-?\d{1,6}) days?,? \+?)?(\d{1,6}):(\d\d)(?::(\d\d(?:\.\d+)?))?")
DATE = re.compile(r"(\d{1,4})([-./])(\d{1,2})\2(\d{1,4})(?:,?[ T](.+))?")
# A hyphen after a letter is read as a sign only if the labels would otherwise differ, as D-1 and D0 do.
LABELS = [re.compile(rf"(\D*?)({sign}\d+(?:[.,]\d+)?)(\D*)") for sign in (r"(?:(?<!\w)-)?", "-?")]
ADVICE = "give numbers, dates, or labels that differ only in one number, such as 'day 3' and 'day 10'"


def date_of(cell: Any, *, day_first: bool | None = None) -> datetime.datetime | None:
    """The moment in UTC that a cell names, if it names one. 03/04/2024 needs `day_first`; 03.04.2024 does not."""
    if isinstance(cell, np.datetime64):
        cell = cell.astype("M8[us]").item()
    elif isinstance(cell, str) and (parts := DATE.fullmatch(cell.strip())):
        first, mark, second, third, clock = parts.groups()
        if len(first) < 4 and mark != "." and day_first is None and max(int(first), int(second)) <= 12:
            return None
        is_day_first = mark == "." or (int(first) > 12 if day_first is None else day_first)
        day, month = (first, second) if is_day_first else (second, first)
        year, month, day = (first, second, third) if len(first) == 4 else (third, month, day)
        with contextlib.suppress(ValueError):
            cell = datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2} {(clock or '00:00').zfill(5)}")
    if isinstance(cell, datetime.datetime):
        return cell.astimezone(datetime.UTC).replace(tzinfo=None) if cell.tzinfo else cell
    return datetime.datetime(cell.year, cell.month, cell.day) if isinstance(cell, datetime.date) else None


def duration_of(cell: Any) -> datetime.timedelta | None:
    """The length of time that a cell names, if it names one. A time of day counts from midnight."""
    if isinstance(cell, np.timedelta64):
        cell = cell.astype("m8[us]").item()
    if isinstance(cell, str | datetime.time) and (parts := CLOCK.fullmatch(str(cell).strip())):
        days, hours, minutes, seconds = (float(each or 0) for each in parts.groups())
        return datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    return cell if isinstance(cell, datetime.timedelta) else None


def _dates(cells: Sequence[Any]) -> list[Any] | None:
    readings = [[date_of(cell, day_first=order) for cell in cells] for order in (True, False)]
    whole = [dates for dates in readings if None not in dates]
    if len(whole) == 2 and whole[0] != whole[1]:
        raise ValueError(f"{cells[0]!r:.40} may have its day or its month first; write dates as 2024-12-31")
    return whole[0] if whole else None


def _numbers_in(labels: list[str]) -> list[float]:
    for pattern in LABELS:
        found = {label: pattern.fullmatch(label.strip().replace("−", "-")) for label in labels}
        # Neither case, spaces nor a plural make another unit.
        texts = {
            re.sub(r"\s|(?<=[a-z]{3})s\b", "", f"{parts[1]}|{parts[3]}".casefold()): label
            for label, parts in found.items()
            if parts
        }
        for label in (label for label, parts in found.items() if not parts):
            raise ValueError(f"the time {label!r:.40} does not hold one number; {ADVICE}")
        if len(texts) == 1:
            return [float(parts[2].replace(",", ".")) for parts in map(found.get, labels) if parts]
    one, other, *_ = texts.values()
    raise ValueError(f"the times {one!r:.40} and {other!r:.40} are in different units; {ADVICE}")


def times_of(cells: Sequence[Any], *, is_whole: bool = True) -> np.ndarray:
    """Numbers stay as they are, a label gives its number, and dates and durations become days from the earliest.

    So those are refused unless the cells are the whole of the times.

    >>> times_of(["E10.5", "E7.5"]).tolist(), times_of(["2024-03-08", "2024-03-03"]).tolist()
    ([10.5, 7.5], [5.0, 0.0])
    """
    if all(isinstance(cell, numbers.Real) and not isinstance(cell, np.timedelta64) for cell in cells):
        return np.array(cells, float)
    moments: Any = _dates(cells) or [duration_of(cell) for cell in cells]
    if None not in moments:
        if not is_whole:
            raise ValueError(f"a solution takes times as numbers, not as {cells[0]!s:.40}; give days from the first")
        first = min(moments)
        return np.array([(moment - first) / DAY for moment in moments])
    with contextlib.suppress(ValueError, TypeError):
        return np.array([float(cell) for cell in cells])
    return np.array(_numbers_in([str(cell) for cell in cells]))
