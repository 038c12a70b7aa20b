"""Rows that sum up the others, such as a total, or a mean and a standard deviation. They are no points.

A label alone proves little, since SD is also a state and Max a name. So the row's numbers are checked as well.
"""

import collections
import functools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nfist_jax.base.numerals import PLAIN_CHARACTERS
from nfist_jax.readers.cells import TEXT, Table, distinct

Statistic = Callable[..., Any]


def _standard_error(rows: np.ndarray, axis: int) -> np.ndarray:
    return np.std(rows, axis, ddof=1) / np.sqrt(len(rows))


# At the foot of a table, these need no other evidence.
TOTALS = re.compile(r"totals?|grandtotal|sum|mean|average")
# These words may stand in a longer label, as in "Site A total", and may sum up only the rows just above them.
CENTRES: dict[str, list[Statistic]] = {
    r"(sub|grand)?total[se]?|sum|summe|somme|suma|somma|gesamt\w*|ergebnis|totaal|overall|合计|合計|итого": [
        np.sum,
        np.mean,
    ],
    r"means?|averages?|avg|mittelwert|durchschnitt|moyenne|promedio|m[eé]dia|gemiddelde|平均值?|среднее": [np.mean],
    r"m[eé]dian[ae]?": [np.median],
}
# These must be the whole label, without its spaces and punctuation.
OTHERS: dict[str, list[Statistic]] = {
    r"sd|std|st(an)?d?(ard)?dev(iation)?[sp]?|stabw|standardabweichung|[eé]carttype|σ": [
        functools.partial(np.std, ddof=1),
        np.std,
    ],
    r"sem?|st(an)?d(ard)?err(or)?": [_standard_error],
    r"var(iance)?": [functools.partial(np.var, ddof=1), np.var],
    r"min(imum)?": [np.min],
    r"max(imum)?": [np.max],
    r"range": [np.ptp],
    r"n|count|anzahl": [np.size],
    r"all": [np.sum, np.mean],
}
ANY_CENTRE = re.compile(rf"\b({'|'.join(CENTRES)})\b")
ANY_OTHER = re.compile("|".join(OTHERS))
# A row without a label is checked only among the last few, and only under so many others.
FOOT_ROWS, FEWEST_ABOVE = 4, 3
MOST_LABELLED = 1000


def _bare(label: str) -> str:
    return re.sub(r"\(.*\)|[\W_]", "", label)


def _labels(column: np.ndarray) -> dict[int, str]:
    """By row, those that name a statistic. If every row has one, they are the table's subject."""
    rows = np.arange(len(column))
    if column.dtype == TEXT:
        rows = rows[np.strings.lstrip(column, PLAIN_CHARACTERS + ",") != ""]
    seen, places = distinct(column[rows])
    texts = [cell.strip().casefold() if isinstance(cell, str) else "" for cell in seen]
    is_named = np.array([bool(ANY_CENTRE.search(text) or ANY_OTHER.fullmatch(_bare(text))) for text in texts], bool)
    found = np.flatnonzero(is_named[places])
    return {int(rows[each]): texts[places[each]] for each in found} if len(found) < len(column) else {}


def _agrees(row: np.ndarray, others: np.ndarray, statistics: list[Statistic], *, is_rounded: bool = True) -> bool:
    """Whether the row is one of the statistics of the others, to its last digit. Its empty cells do not count."""
    is_filled = np.isfinite(row)
    if not statistics or len(others) < 2 or not is_filled.any():
        return False
    row, others = row[is_filled], others[:, is_filled]
    slack = 1e-9 * np.abs(row)
    if is_rounded:
        decimals = np.array([len(np.format_float_positional(value).partition(".")[2]) for value in row])
        slack += np.minimum(0.999 * 10.0**-decimals, 0.1 * others.std(axis=0))
    return any(np.all(np.abs(statistic(others, axis=0) - row) <= slack) for statistic in statistics)


def _labelled_summaries(labels: dict[int, str], values: np.ndarray) -> Iterator[int]:
    """The rows that are what their labels say."""
    points = np.delete(np.arange(len(values)), list(labels))
    whole, counts, start = values[points], collections.Counter(labels.values()), 0
    for row, label in list(labels.items())[:MOST_LABELLED]:
        if row - 1 not in labels:
            run = values[start:row]
        start, is_unique = row + 1, counts[label] == 1
        centres = [each for words, listed in CENTRES.items() if re.search(rf"\b({words})\b", label) for each in listed]
        others = [each for words, listed in OTHERS.items() if re.fullmatch(words, _bare(label)) for each in listed]
        of_whole = centres if points[0] < row < points[-1] else centres + others
        is_total = row > points[-1] and TOTALS.fullmatch(_bare(label))
        if is_total or _agrees(values[row], run, centres) or is_unique and _agrees(values[row], whole, of_whole):
            yield row


def _check_labelled_rows(column: np.ndarray, lines: np.ndarray, values: np.ndarray) -> None:
    labels = _labels(column)
    doubtful = [row for row, label in labels.items() if ANY_CENTRE.fullmatch(_bare(label))]
    for row in _labelled_summaries(labels, values) if labels else ():
        may_be_chance = values.shape[1] == 1 and values[row, 0] % 1 == 0 and not ANY_CENTRE.search(labels[row])
        if not may_be_chance:
            raise ValueError(
                f"row {lines[row]}, {column[row]!r:.40}, looks like a total or another summary of the rows, not a "
                "point; delete all such rows"
            )
        doubtful.append(row)
    for row in doubtful[:1]:
        warnings.warn(
            f"row {lines[row]}, {column[row]!r:.40}, is read as a point; delete it if it sums up others", stacklevel=1
        )


def _check_foot(lines: np.ndarray, values: np.ndarray) -> None:
    for row in range(max(len(values) - FOOT_ROWS, FEWEST_ABOVE), len(values)):
        # Among whole numbers, or about a centre of zero, a point is often the mean by chance.
        statistics: list[Statistic] = [np.sum] if np.all(values[row] % 1 == 0) else [np.sum, np.mean]
        stands_out = np.any(values[row]) and np.any(values[row] != values[row - 1])
        if stands_out and _agrees(values[row], values[:row], statistics, is_rounded=False):
            warnings.warn(
                f"row {lines[row]} is the sum or the mean of the rows above it, and is read as a point; delete it if "
                "it is none",
                stacklevel=1,
            )
            return


def require_no_summary(table: Table, rows: np.ndarray, values: np.ndarray, columns: list[int]) -> None:
    """`values` are the coordinates in the `rows` of a text table or a sheet. A label may be in any of `columns`."""
    assert table.lines is not None
    for index in columns:
        _check_labelled_rows(table.read([index])[0][rows], table.lines[rows], values)
    _check_foot(table.lines[rows], values)
