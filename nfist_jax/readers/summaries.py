"""Find rows that summarise the others, such as a total or a mean, so that they are not read as points.

A label alone proves little, since SD is also a state and Max a name. So the row's numbers are checked as well.
"""

import collections
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, Final

import numpy as np

from nfist_jax.base.numerals import PLAIN_CHARACTERS
from nfist_jax.base.warning import warn
from nfist_jax.readers.table_cells import SAMPLED_ROWS, TEXT_DTYPE, Table, distinct_cells

Statistic = Callable[..., Any]


def _standard_error(rows: np.ndarray, axis: int) -> np.ndarray:
    return np.std(rows, axis, ddof=1) / np.sqrt(len(rows))


# At the foot of a table, these need no other evidence.
TOTAL_LABEL = re.compile(r"totals?|grandtotal|sum|mean|average")
# These words may stand in a longer label, as in "Site A total", and may sum up only the rows just above them.
CENTRE_STATISTICS: Final[dict[str, list[Statistic]]] = {
    r"(sub|grand)?total[se]?|sum|summe|somme|suma|somma|gesamt\w*|ergebnis|totaal|overall|合计|合計|итого": [
        np.sum,
        np.mean,
    ],
    r"means?|averages?|avg|mittelwert|durchschnitt|moyenne|promedio|m[eé]dia|gemiddelde|平均值?|среднее": [np.mean],
    r"m[eé]dian[ae]?": [np.median],
}
# These must be the whole label, without its spaces and punctuation.
OTHER_STATISTICS: Final[dict[str, list[Statistic]]] = {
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
CENTRE_LABEL = re.compile(rf"\b({'|'.join(CENTRE_STATISTICS)})\b")
OTHER_LABEL = re.compile("|".join(OTHER_STATISTICS))
# A row without a label is checked only if it is among this many last rows, where a few summaries would stand. Checking
# more would find more agreements by chance.
FOOTER_ROWS = 4
# It must also lie under this many others, since a row is too often the sum or the mean of one or two by chance.
FEWEST_ROWS_ABOVE = 3


def _bare_label(label: str) -> str:
    """Drop a label's spaces, punctuation and anything in brackets."""
    return re.sub(r"\(.*\)|[\W_]", "", label)


def _statistic_labels(column: np.ndarray) -> dict[int, str]:
    """Return the labels that name a statistic, by row. If every row has one, they are data, and none is returned."""
    rows = np.arange(len(column))
    if column.dtype == TEXT_DTYPE:
        rows = rows[np.strings.lstrip(column, PLAIN_CHARACTERS + ",") != ""]
    cells, inverse = distinct_cells(column[rows])
    texts = [cell.strip().casefold() if isinstance(cell, str) else "" for cell in cells]
    names_statistic = np.array(
        [bool(CENTRE_LABEL.search(text) or OTHER_LABEL.fullmatch(_bare_label(text))) for text in texts], bool
    )
    labelled = np.flatnonzero(names_statistic[inverse])
    return {int(rows[index]): texts[inverse[index]] for index in labelled} if len(labelled) < len(column) else {}


def _equals_statistic(
    row: np.ndarray, others: np.ndarray, statistics: list[Statistic], *, is_rounded: bool = True
) -> bool:
    """Return whether a row is one of the statistics of the others, to its last digit. Empty cells do not count."""
    is_filled = np.isfinite(row)
    if not statistics or len(others) < 2 or not is_filled.any():
        return False
    row, others = row[is_filled], others[:, is_filled]
    tolerance = 1e-9 * np.abs(row)
    if is_rounded:
        decimals = np.array([len(np.format_float_positional(value).partition(".")[2]) for value in row])
        tolerance += np.minimum(0.999 * 10.0**-decimals, 0.1 * others.std(axis=0))
    return any(np.all(np.abs(statistic(others, axis=0) - row) <= tolerance) for statistic in statistics)


def _statistics_named(label: str) -> tuple[list[Statistic], list[Statistic]]:
    """Return the statistics that a label may mean: the sums and centres, and the others."""
    centres, others = list[Statistic](), list[Statistic]()
    for words, statistics in CENTRE_STATISTICS.items():
        if re.search(rf"\b({words})\b", label):
            centres += statistics
    for words, statistics in OTHER_STATISTICS.items():
        if re.fullmatch(words, _bare_label(label)):
            others += statistics
    return centres, others


def _labelled_summaries(labels: dict[int, str], values: np.ndarray) -> Iterator[int]:
    """Yield the rows that are what their labels say, of the section just above them or of the whole table."""
    point_rows = np.delete(np.arange(len(values)), list(labels))
    points = values[point_rows]
    label_counts = collections.Counter(labels.values())
    section_start = 0
    for row, label in list(labels.items())[:SAMPLED_ROWS]:
        if row - 1 not in labels:
            section = values[section_start:row]
        section_start = row + 1
        centres, others = _statistics_named(label)
        is_among_points = point_rows[0] < row < point_rows[-1]
        table_statistics = centres if is_among_points else centres + others
        is_final_total = row > point_rows[-1] and TOTAL_LABEL.fullmatch(_bare_label(label))
        if (
            is_final_total
            or _equals_statistic(values[row], section, centres)
            or (label_counts[label] == 1 and _equals_statistic(values[row], points, table_statistics))
        ):
            yield row


def _check_labelled_rows(column: np.ndarray, lines: np.ndarray, values: np.ndarray) -> None:
    """Refuse a row that its label and its numbers show to be a summary, and warn of one that only may be."""
    labels = _statistic_labels(column)
    doubtful = [row for row, label in labels.items() if CENTRE_LABEL.fullmatch(_bare_label(label))]
    for row in _labelled_summaries(labels, values) if labels else ():
        may_be_chance = values.shape[1] == 1 and values[row, 0] % 1 == 0 and not CENTRE_LABEL.search(labels[row])
        if not may_be_chance:
            raise ValueError(
                f"row {lines[row]}, {column[row]!r:.40}, looks like a total or another summary of the rows, not a "
                "point; delete all such rows"
            )
        doubtful.append(row)
    if doubtful:
        row = doubtful[0]
        warn(f"row {lines[row]}, {column[row]!r:.40}, is read as a point; delete it if it sums up others")


def _warn_of_unlabelled_footer(lines: np.ndarray, values: np.ndarray) -> None:
    for row in range(max(len(values) - FOOTER_ROWS, FEWEST_ROWS_ABOVE), len(values)):
        # Among whole numbers, or about a centre of zero, a point is often the mean by chance.
        statistics: list[Statistic] = [np.sum] if np.all(values[row] % 1 == 0) else [np.sum, np.mean]
        stands_out = np.any(values[row]) and np.any(values[row] != values[row - 1])
        if stands_out and _equals_statistic(values[row], values[:row], statistics, is_rounded=False):
            warn(
                f"row {lines[row]} is the sum or the mean of the rows above it, and is read as a point; delete it if "
                "it is none"
            )
            return


def require_no_summary(table: Table, rows: np.ndarray, values: np.ndarray, columns: list[int]) -> None:
    """Refuse or warn of summary rows in a text table or a sheet.

    `values` are the coordinates in the selected `rows`. A label may be in any of the `columns`.
    """
    assert table.lines is not None
    for index in columns:
        _check_labelled_rows(table.read([index])[0][rows], table.lines[rows], values)
    _warn_of_unlabelled_footer(table.lines[rows], values)
