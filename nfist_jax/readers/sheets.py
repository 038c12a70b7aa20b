"""An Excel sheet as a table: what its user sees, with each cell's own type."""

import datetime
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.measures.columns import normalised_name
from nfist_jax.readers.binary import library, require_zip_size
from nfist_jax.readers.cells import SAMPLE_ROWS, Table
from nfist_jax.readers.headers import MOST_COLUMNS, Row, find_header
from nfist_jax.readers.selection import Selection, position
from nfist_jax.readers.text import require_unpacked_size


def _parsed(sheet: Any, *, values: bool) -> tuple[Any, dict[tuple[int, int], Any]]:
    """By openpyxl's own parser, since its streaming reader drops what is hidden or merged."""
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    with sheet._get_source() as source:
        formats = book.epoch, book._date_formats, book._timedelta_formats
        parser = WorkSheetParser(source, sheet._shared_strings, values, *formats)
        return parser, {(cell["row"], cell["column"] - 1): cell for _, row in parser.parse() for cell in row}


def _with_durations(cells: dict[tuple[int, int], Any], epoch: datetime.datetime) -> dict[tuple[int, int], Any]:
    """Times of day that run on past midnight come as dates in the first year of Excel's calendar."""
    from openpyxl.utils.datetime import to_excel

    clocks = {column for (_, column), cell in cells.items() if isinstance(cell, datetime.time)}
    return cells | {
        place: datetime.timedelta(days=to_excel(cell, epoch))
        for place, cell in cells.items()
        if place[1] in clocks and isinstance(cell, datetime.datetime) and (cell - epoch).days <= 366
    }


def _table(sheet: Any, wanted: Selection, megabytes: int) -> Table:
    parser, cells = _parsed(sheet, values=True)
    blank = [place for place, cell in cells.items() if cell["value"] is None and cell["data_type"] == "n"]
    written = _parsed(sheet, values=False)[1] if blank else {}
    unsaved = {place: 0.0 for place in blank if written[place]["data_type"] == "f"}
    cells = {at: cell["value"] for at, cell in cells.items() if cell["value"] not in (None, "", " ")} | unsaved
    cells = _with_durations(cells, sheet.parent.epoch)
    lines, width = sorted({line for line, _ in cells}), 1 + max((column for _, column in cells), default=0)
    require_unpacked_size(8 * len(lines) * width if width <= MOST_COLUMNS else 2**40, megabytes)
    grid, rows = np.full((len(lines), width), None), {line: row for row, line in enumerate(lines)}
    for (line, column), cell in cells.items():
        grid[rows[line], column] = cell
    for span in parser.merged_cells.mergeCell if parser.merged_cells else ():
        if (cell := cells.get((span.min_row, span.min_col - 1))) is not None:
            grid[slice(*np.searchsorted(lines, [span.min_row, span.max_row + 1])), span.min_col - 1] = cell

    def hidden(dimensions: dict[str, Any]) -> dict[str, Any]:
        return {name: each for name, each in dimensions.items() if each.get("hidden") in ("1", "true")}

    is_shown = ~np.isin(lines, list(map(int, hidden(parser.row_dimensions))))
    if not is_shown.all():
        warnings.warn(f"the hidden rows {np.array(lines)[~is_shown].tolist()!s:.80} are left out", stacklevel=1)
    spans = [range(int(each["min"]) - 1, int(each["max"])) for each in hidden(parser.column_dimensions).values()]
    aside = {column: "hidden" for column in range(width) if any(column in span for span in spans)}
    grid, shown = grid[is_shown], np.array(lines, int)[is_shown]
    head = [["" if cell is None else str(cell) for cell in row] for row in grid[:SAMPLE_ROWS]]
    names, first = find_header(list(map(Row, shown.tolist(), head)), wanted.names())
    used = {
        normalised_name(str(each))
        for each in [*(wanted.columns or ()), *(wanted.where or ()), wanted.weights, wanted.time]
    }
    for line, column in unsaved:
        if column not in aside and (not wanted.columns or {str(column), normalised_name(names[column])} & used):
            raise LookupError(
                f"row {line}, column {column + 1} is a formula whose value was never saved; open the file in a "
                "spreadsheet program and save it again"
            )
    return Table(names, lambda columns: list(grid[shown >= first][:, columns].T), (), aside, shown[shown >= first])


def sheet_table(path: Path, wanted: Selection, megabytes: int) -> Table:
    """The sheet that is named, or else the first visible one that holds a table with the wanted columns."""
    require_zip_size(path, megabytes)
    book = library("openpyxl", "xlsx").load_workbook(path, read_only=True, data_only=True)
    try:
        titles, faults = [sheet.title for sheet in book.worksheets], []
        if wanted.sheet is not None and str(wanted.sheet) not in titles and wanted.sheet not in range(len(titles)):
            raise ValueError(f"it has no sheet {wanted.sheet!r:.60}; its sheets are {titles!s:.200}")
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in shown if wanted.sheet is None else [book.worksheets[position(wanted.sheet, titles)]]:
            try:
                table = _table(sheet, wanted, megabytes)
                for name in wanted.names():
                    position(name, table.names)
                if table.lines is None or len(table.lines) < 2 < len(shown) + 1:
                    raise ValueError("it has only one row of numbers")
            except ValueError as error:
                faults.append(f"sheet {sheet.title!r}: {error}")
                continue
            except LookupError as error:
                raise ValueError(f"sheet {sheet.title!r}: {error}") from None
            others = [each.title + " (hidden)" * (each not in shown) for each in book.worksheets if each is not sheet]
            if others and wanted.sheet is None:
                warnings.warn(f"sheet {sheet.title!r} is read, not {others!s:.200}; give sheet to choose", stacklevel=1)
            return table
        raise ValueError(f"{'; '.join(faults):.600}")
    finally:
        book.close()
