"""Times as people write them: numbers, labels such as `E7.5`, dates and durations. All become float64."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import Any, Final

import numpy as np

from nfist_jax.base.numerals import NUMERAL, decimal_comma_votes, parse_number
from nfist_jax.base.warning import warn

DAY: Final = datetime.timedelta(days=1)
CLOCK = re.compile(r"(?:(-?\d{1,6}) days?,? \+?)?(\d{1,6}):(\d\d)(?::(\d\d(?:\.\d+)?))?")
TWELVE_HOUR_CLOCK = re.compile(r"(0?[1-9]|1[0-2])(:[\d:.]+)\s*([ap])\.?m\.?", re.IGNORECASE)
DATE = re.compile(r"(\d{1,4})([-./])(\d{1,2})\2(\d{1,4})(?:,?[ T](.+))?")
COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
# A hyphen after a letter is read as a sign only if the labels would otherwise differ, as D-1 and D0 do.
LABEL_PATTERNS = [re.compile(rf"(\D*?)({sign}{NUMERAL})(\D*)") for sign in (r"(?:(?<!\w)-)?", "-?")]
ADVICE = "give numbers, dates, or labels that differ only in one number, such as 'day 3' and 'day 10'"


def _in_24_hours(text: str) -> str:
    """Rewrite a time of day for the 24-hour clock, with two digits for the hour."""
    if match := TWELVE_HOUR_CLOCK.fullmatch(text):
        hour, rest, half = match.groups()
        offset = 12 if half in "pP" else 0
        return f"{int(hour) % 12 + offset:02}{rest}"
    return f"0{text}" if text[1:2] == ":" else text


def parse_date(cell: Any, *, day_first: bool | None = None) -> datetime.datetime | None:
    """Return the instant in UTC that a cell names, or `None`. 03/04/2024 needs `day_first`; 03.04.2024 does not."""
    if isinstance(cell, np.datetime64):
        cell = cell.astype("M8[us]").item()
    elif isinstance(cell, str) and (match := DATE.fullmatch(cell.strip())):
        first, mark, second, third, clock = match.groups()
        if len(first) < 4 and mark != "." and day_first is None and max(int(first), int(second)) <= 12:
            return None
        is_day_first = mark == "." or (int(first) > 12 if day_first is None else day_first)
        day, month = (first, second) if is_day_first else (second, first)
        year, month, day = (first, second, third) if len(first) == 4 else (third, month, day)
        with contextlib.suppress(ValueError):
            cell = datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2} {_in_24_hours(clock or '00:00')}")
    if isinstance(cell, datetime.datetime):
        return cell.astimezone(datetime.UTC).replace(tzinfo=None) if cell.tzinfo else cell
    return datetime.datetime(cell.year, cell.month, cell.day) if isinstance(cell, datetime.date) else None


def parse_duration(cell: Any) -> datetime.timedelta | None:
    """Return the length of time that a cell names, or `None`. A time of day counts from midnight."""
    if isinstance(cell, np.timedelta64):
        cell = cell.astype("m8[us]").item()
    if isinstance(cell, str | datetime.time) and (match := CLOCK.fullmatch(_in_24_hours(str(cell).strip()))):
        days, hours, minutes, seconds = (float(group or 0) for group in match.groups())
        return datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    return cell if isinstance(cell, datetime.timedelta) else None


def _parse_dates(cells: Sequence[Any]) -> list[Any] | None:
    """Return the cells as dates, with the day and the month in the one order that fits all, or `None`."""
    readings = [[parse_date(cell, day_first=day_first) for cell in cells] for day_first in (True, False)]
    complete = [dates for dates in readings if None not in dates]
    if len(complete) == 2 and complete[0] != complete[1]:
        raise ValueError(f"{cells[0]!r:.40} may have its day or its month first; write dates as 2024-12-31")
    return complete[0] if complete else None


def _numerals_in(labels: list[str], patterns: list[re.Pattern[str]] = LABEL_PATTERNS) -> list[str]:
    """Return the part of each label that is a number. The rest, its unit, must be the same in all."""
    for pattern in patterns:
        numerals, units = [], {}
        for label in labels:
            match = pattern.fullmatch(re.sub(r"^[-−–]\s*|[−–]", "-", label.strip()))
            # A sign such as ½ or ² would go on with the number.
            if not match or parse_number(match[2]) is None or match[3].lstrip()[:1].isnumeric():
                raise ValueError(f"the time {label!r:.40} does not hold one number; {ADVICE}")
            prefix, numeral, suffix = match.groups()
            numerals.append(numeral)
            # Neither case, spaces nor a plural make another unit.
            units[re.sub(r"\s|(?<=[a-z]{3})s\b", "", f"{prefix}|{suffix}".casefold())] = label
        if len(units) == 1:
            if len(labels) > 1:
                _check_order(labels, numerals, next(iter(units)))
            return numerals
    one, other, *_ = units.values()
    raise ValueError(f"the times {one!r:.40} and {other!r:.40} are in different units; {ADVICE}")


def _check_order(labels: list[str], numerals: list[str], unit: str) -> None:
    """Refuse or warn of labels whose numbers may not be in the order of their times. `unit` is `prefix|suffix`."""
    if "12" in numerals and re.fullmatch(r"\|[ap]\.?m\.?", unit):
        raise ValueError("12 AM and 12 PM come before 1; write times of day as 12:00 PM or as 13:00")
    values = np.array([parse_number(numeral) for numeral in numerals], float)
    if re.search(r"\w-\|", unit) and np.all(np.diff(values) < 0):
        warn(
            f"the hyphen in {labels[0]!r:.40} is not read as a minus, since every label has one, so the times "
            "run against their order here; if it is a minus, give the times as numbers"
        )


def _ambiguity_error(numeral: str) -> ValueError:
    whole, decimal = (re.sub("[.,]", mark, numeral.strip()) for mark in ("", "."))
    return ValueError(
        f"the time {numeral.strip()!r} is ambiguous, since its mark may be a decimal one or group thousands; write it "
        f"as {whole}, or as {decimal}0"
    )


def _as_decimals(numerals: list[str], ambiguous: list[str], *, has_decimal_commas: bool) -> list[float | None]:
    """Read an ambiguous numeral such as 1.250 as a decimal. Warn or refuse if the times' order depends on that."""
    for numeral in ambiguous:
        if "," in numeral and not has_decimal_commas:
            raise _ambiguity_error(numeral)
    decimals = [parse_number(text.replace(",", ".") if text in ambiguous else text) for text in numerals]
    thousands = [parse_number(re.sub("[.,]", "", text) if text in ambiguous else text) for text in numerals]
    small, large = np.array(decimals), np.array(thousands)
    if np.any(np.diff(large[np.argsort(small)]) < 0):
        # Someone who writes 500 without decimals does not write one and a half as 1.500.
        for numeral in ambiguous:
            if numeral.rstrip().endswith("0") and np.abs(small).max() >= 100:
                raise _ambiguity_error(numeral)
        warn(
            f"the time {ambiguous[0]!r} is read as a decimal; if its mark groups thousands, the times are out of "
            "order, so write them without it"
        )
    return decimals


def _parse_texts(texts: list[str], known: list[float], *, has_decimal_commas: bool) -> list[Any]:
    """Return the numbers that plain numerals or labels write. A mark is settled if it gives `known` times."""
    are_plain = all(parse_number(text) is not None for text in texts)
    numerals = texts if are_plain else _numerals_in([*texts, *map(str, known)])
    votes, ambiguous = decimal_comma_votes(numerals)
    fitting = [marks for marks in (".,", ",.") if all(parse_number(numeral, marks) in known for numeral in ambiguous)]
    if fitting:
        return [parse_number(numeral, fitting[0]) for numeral in numerals]
    for numeral in ambiguous:
        if "." in numeral and votes > 0 and not are_plain:
            raise _ambiguity_error(numeral)
    if votes:
        return [parse_number(numeral, ",." if votes > 0 else ".,") for numeral in numerals]
    return _as_decimals(numerals, ambiguous, has_decimal_commas=has_decimal_commas)


def _typed_number(cell: Any) -> float | None:
    """Return the cell's value if it is a number already, and not text, a date or a duration."""
    if isinstance(cell, str | np.timedelta64 | np.datetime64):
        return None
    with contextlib.suppress(TypeError, ValueError):
        return float(cell)
    return None


def parse_times(cells: Sequence[Any], *, has_decimal_commas: bool = False) -> np.ndarray:
    """Return a time for each cell. A label gives its number, and dates and durations become days from the earliest.

    `has_decimal_commas` says that 1,250 is a decimal unless the cells show otherwise.

    >>> parse_times(["E10.5", "E7.5"]).tolist(), parse_times(["2024-03-08", "2024-03-03"]).tolist()
    ([10.5, 7.5], [5.0, 0.0])
    """
    cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells]
    if 0 < sum(isinstance(cell, bool | np.bool_) for cell in cells) < len(cells):
        raise ValueError(f"true and false are no times; {ADVICE}")
    typed = [_typed_number(cell) for cell in cells]
    if None not in typed:
        if typed and all(re.fullmatch(COMPACT_DATE, f"{number:.10g}") for number in typed):
            warn(f"the time {typed[0]:.0f} is read as a number; write a date as 2024-12-31")
        return np.array(typed, float)
    instants: Any = _parse_dates(cells) or [parse_duration(cell) for cell in cells]
    if None not in instants:
        first = min(instants)
        return np.array([(instant - first) / DAY for instant in instants])
    texts = [str(cell) for cell, number in zip(cells, typed, strict=True) if number is None]
    known = [number for number in typed if number is not None]
    parsed = iter(_parse_texts(texts, known, has_decimal_commas=has_decimal_commas))
    return np.array([next(parsed) if number is None else number for number in typed], float)


def parse_time_among(cell: Any, times: np.ndarray) -> float:
    """Return the time that one cell writes. Where its marks are ambiguous, the snapshots' `times` settle them.

    >>> parse_time_among("1,000 h", np.array([500, 2000])), parse_time_among("day-3", np.array([0, 7]))
    (1000.0, 3.0)
    """
    number = _typed_number(cell)
    if number is not None and not isinstance(cell, bytes):
        return number
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    if parse_date(text, day_first=True) or parse_duration(text) is not None:
        raise ValueError(f"a solution takes times as numbers, not as {text!s:.40}; give days from the first")
    text = str(text)
    is_plain = parse_number(text) is not None
    numerals = [text] if is_plain else [_numerals_in([text], [pattern])[0] for pattern in LABEL_PATTERNS]
    candidates = [parse_number(numeral, mark) for numeral in numerals for mark in ".,"]
    readings = np.unique([candidate for candidate in candidates if candidate is not None])
    is_snapshot = np.isclose(readings[:, None], times, rtol=1e-6, atol=0).any(axis=1)
    # The first of these tests that any reading passes decides.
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
