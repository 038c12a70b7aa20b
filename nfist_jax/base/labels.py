"""Times as people write them: numbers, labels such as `E7.5`, dates and durations. All become float64."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from nfist_jax.base.numerals import NUMERAL, comma_votes, number_in

DAY = datetime.timedelta(days=1)
CLOCK = re.compile(r"(?:(-?\d{1,6}) days?,? \+?)?(\d{1,6}):(\d\d)(?::(\d\d(?:\.\d+)?))?")
HALF_DAY = re.compile(r"(0?[1-9]|1[0-2])(:[\d:.]+)\s*([ap])\.?m\.?", re.IGNORECASE)
DATE = re.compile(r"(\d{1,4})([-./])(\d{1,2})\2(\d{1,4})(?:,?[ T](.+))?")
COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
# A hyphen after a letter is read as a sign only if the labels would otherwise differ, as D-1 and D0 do.
LABELS = [re.compile(rf"(\D*?)({sign}{NUMERAL})(\D*)") for sign in (r"(?:(?<!\w)-)?", "-?")]
ADVICE = "give numbers, dates, or labels that differ only in one number, such as 'day 3' and 'day 10'"


def _clock(text: str) -> str:
    """A time of day in 24 hours, with two digits for the hour."""
    if parts := HALF_DAY.fullmatch(text):
        hour, rest, half = parts.groups()
        return f"{int(hour) % 12 + 12 * (half in 'pP'):02}{rest}"
    return f"0{text}" if text[1:2] == ":" else text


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
            cell = datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2} {_clock(clock or '00:00')}")
    if isinstance(cell, datetime.datetime):
        return cell.astimezone(datetime.UTC).replace(tzinfo=None) if cell.tzinfo else cell
    return datetime.datetime(cell.year, cell.month, cell.day) if isinstance(cell, datetime.date) else None


def duration_of(cell: Any) -> datetime.timedelta | None:
    """The length of time that a cell names, if it names one. A time of day counts from midnight."""
    if isinstance(cell, np.timedelta64):
        cell = cell.astype("m8[us]").item()
    if isinstance(cell, str | datetime.time) and (parts := CLOCK.fullmatch(_clock(str(cell).strip()))):
        days, hours, minutes, seconds = (float(each or 0) for each in parts.groups())
        return datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    return cell if isinstance(cell, datetime.timedelta) else None


def _dates(cells: Sequence[Any]) -> list[Any] | None:
    readings = [[date_of(cell, day_first=order) for cell in cells] for order in (True, False)]
    whole = [dates for dates in readings if None not in dates]
    if len(whole) == 2 and whole[0] != whole[1]:
        raise ValueError(f"{cells[0]!r:.40} may have its day or its month first; write dates as 2024-12-31")
    return whole[0] if whole else None


def _numerals_in(labels: list[str], patterns: list[re.Pattern[str]] = LABELS) -> list[str]:
    """The part of each label that is a number. The rest must be the same in all."""
    for pattern in patterns:
        numerals, units = [], {}
        for label in labels:
            parts = pattern.fullmatch(re.sub(r"^[-−–]\s*|[−–]", "-", label.strip()))
            # A sign such as ½ or ² would go on with the number.
            if not parts or number_in(parts[2]) is None or parts[3].lstrip()[:1].isnumeric():
                raise ValueError(f"the time {label!r:.40} does not hold one number; {ADVICE}")
            numerals.append(parts[2])
            # Neither case, spaces nor a plural make another unit.
            units[re.sub(r"\s|(?<=[a-z]{3})s\b", "", f"{parts[1]}|{parts[3]}".casefold())] = label
        if len(units) == 1:
            if len(labels) > 1 and "12" in numerals and re.fullmatch(r"\|[ap]\.?m\.?", next(iter(units))):
                raise ValueError("12 AM and 12 PM come before 1; write times of day as 12:00 PM or as 13:00")
            values = np.array([number_in(each) for each in numerals], float)
            if len(labels) > 1 and re.search(r"\w-\|", next(iter(units))) and np.all(np.diff(values) < 0):
                warnings.warn(
                    f"the hyphen in {labels[0]!r:.40} is not read as a minus, since every label has one, so the times "
                    "run against their order here; if it is a minus, give the times as numbers",
                    stacklevel=1,
                )
            return numerals
    one, other, *_ = units.values()
    raise ValueError(f"the times {one!r:.40} and {other!r:.40} are in different units; {ADVICE}")


def _ambiguous(numeral: str) -> ValueError:
    whole, decimal = (re.sub("[.,]", mark, numeral.strip()) for mark in ("", "."))
    return ValueError(
        f"the time {numeral.strip()!r} is ambiguous, since its mark may be a decimal one or group thousands; write it "
        f"as {whole}, or as {decimal}0"
    )


def _as_decimals(numerals: list[str], unsure: list[str], *, has_decimal_commas: bool) -> list[float | None]:
    """Where nothing settles it, 1.250 is a decimal, but not if the order of the times hangs on that."""
    for numeral in unsure:
        if "," in numeral and not has_decimal_commas:
            raise _ambiguous(numeral)
    decimals = [number_in(each.replace(",", ".") if each in unsure else each) for each in numerals]
    thousands = [number_in(re.sub("[.,]", "", each) if each in unsure else each) for each in numerals]
    small, large = np.array(decimals), np.array(thousands)
    if np.any(np.diff(large[np.argsort(small)]) < 0):
        # Who writes 500 without decimals does not write one and a half as 1.500.
        for numeral in unsure:
            if numeral.rstrip().endswith("0") and np.abs(small).max() >= 100:
                raise _ambiguous(numeral)
        warnings.warn(
            f"the time {unsure[0]!r} is read as a decimal; if its mark groups thousands, the times are out of order, "
            "so write them without it",
            stacklevel=1,
        )
    return decimals


def _from_texts(texts: list[str], known: list[float], *, has_decimal_commas: bool) -> list[Any]:
    """The numbers that plain numerals or labels write. A reading is settled if it gives times that are `known`."""
    are_plain = all(number_in(text) is not None for text in texts)
    numerals = texts if are_plain else _numerals_in([*texts, *map(str, known)])
    votes, unsure = comma_votes(numerals)
    fitting = [marks for marks in (".,", ",.") if all(number_in(each, marks) in known for each in unsure)]
    if fitting:
        return [number_in(each, fitting[0]) for each in numerals]
    for numeral in unsure:
        if "." in numeral and votes > 0 and not are_plain:
            raise _ambiguous(numeral)
    if votes:
        return [number_in(each, ",." if votes > 0 else ".,") for each in numerals]
    return _as_decimals(numerals, unsure, has_decimal_commas=has_decimal_commas)


def _typed_number(cell: Any) -> float | None:
    if isinstance(cell, str | np.timedelta64 | np.datetime64):
        return None
    with contextlib.suppress(TypeError, ValueError):
        return float(cell)
    return None


def times_of(cells: Sequence[Any], *, has_decimal_commas: bool = False) -> np.ndarray:
    """Numbers stay as they are, a label gives its number, and dates and durations become days from the earliest.

    `has_decimal_commas` says that 1,250 is a decimal unless the cells show otherwise.

    >>> times_of(["E10.5", "E7.5"]).tolist(), times_of(["2024-03-08", "2024-03-03"]).tolist()
    ([10.5, 7.5], [5.0, 0.0])
    """
    cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells]
    if 0 < sum(isinstance(cell, bool | np.bool_) for cell in cells) < len(cells):
        raise ValueError(f"true and false are no times; {ADVICE}")
    typed = [_typed_number(cell) for cell in cells]
    if None not in typed:
        if typed and all(re.fullmatch(COMPACT_DATE, f"{number:.10g}") for number in typed):
            warnings.warn(f"the time {typed[0]:.0f} is read as a number; write a date as 2024-12-31", stacklevel=1)
        return np.array(typed, float)
    moments: Any = _dates(cells) or [duration_of(cell) for cell in cells]
    if None not in moments:
        first = min(moments)
        return np.array([(moment - first) / DAY for moment in moments])
    texts = [str(cell) for cell, number in zip(cells, typed, strict=True) if number is None]
    known = [number for number in typed if number is not None]
    read = iter(_from_texts(texts, known, has_decimal_commas=has_decimal_commas))
    return np.array([next(read) if number is None else number for number in typed], float)


def time_among(cell: Any, times: np.ndarray) -> float:
    """One time, without the other labels that would settle its marks. The snapshots' `times` settle them instead.

    >>> time_among("1,000 h", np.array([500, 2000])), time_among("day-3", np.array([0, 7]))
    (1000.0, 3.0)
    """
    if (number := _typed_number(cell)) is not None and not isinstance(cell, bytes):
        return number
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    if date_of(text, day_first=True) or duration_of(text) is not None:
        raise ValueError(f"a solution takes times as numbers, not as {text!s:.40}; give days from the first")
    is_plain = number_in(text := str(text)) is not None
    numerals = [text] if is_plain else [_numerals_in([text], [pattern])[0] for pattern in LABELS]
    readings = np.unique([each for one in numerals for mark in ".," if (each := number_in(one, mark)) is not None])
    is_snapshot = np.isclose(readings[:, None], times, rtol=1e-6, atol=0).any(axis=1)
    for is_likely in (
        is_snapshot,
        (readings >= times[0]) & (readings <= times[-1]),
        readings >= times[0],
        readings == readings[-1],
    ):
        if is_likely.sum() > 1:
            one, other, *_ = readings[is_likely]
            raise ValueError(f"the time {text!r:.40} is ambiguous, since it may be {one:g} or {other:g}; give a number")
        if is_likely.any():
            break
    return float(readings[is_likely][0])
