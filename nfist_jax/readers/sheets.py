"""An Excel sheet as a table: what its user sees, with each cell's own type."""

import datetime
from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.base.warning import warn
from nfist_jax.measures.columns import normalised_name
from nfist_jax.readers.binary import import_optional, require_zip_size
from nfist_jax.readers.headers import MOST_TABLE_COLUMNS, TextRow, find_header
from nfist_jax.readers.selection import Selection, find_index
from nfist_jax.readers.table_cells import SAMPLED_ROWS, Table
from nfist_jax.readers.text import require_unpacked_size


def _parse_sheet(sheet: Any, *, values: bool) -> tuple[Any, dict[tuple[int, int], Any]]:
    """Return the parser, and the cells by line and column: their saved `values`, or else their formulas.

    This uses openpyxl's own parser, since its streaming reader drops what is hidden or merged.
    """
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    with sheet._get_source() as source:
        formats = book.epoch, book._date_formats, book._timedelta_formats
        parser = WorkSheetParser(source, sheet._shared_strings, values, *formats)
        return parser, {(cell["row"], cell["column"] - 1): cell for _, row in parser.parse() for cell in row}


def _with_durations(cells: dict[tuple[int, int], Any], epoch: datetime.datetime) -> dict[tuple[int, int], Any]:
    """Turn times of day that run on past midnight into durations. They come as dates in Excel's first year."""
    from openpyxl.utils.datetime import to_excel

    clock_columns = {column for (_, column), cell in cells.items() if isinstance(cell, datetime.time)}
    return cells | {
        address: datetime.timedelta(days=to_excel(cell, epoch))
        for address, cell in cells.items()
        if address[1] in clock_columns and isinstance(cell, datetime.datetime) and (cell - epoch).days <= 366
    }


def _filled_cells(sheet: Any) -> tuple[Any, dict[tuple[int, int], Any], list[tuple[int, int]]]:
    """Return the parser, the cells that are not empty, and the addresses of formulas with no saved value.

    Such a formula is given the value zero, so that its column still counts as one of numbers.
    """
    parser, cells = _parse_sheet(sheet, values=True)
    blank = [address for address, cell in cells.items() if cell["value"] is None and cell["data_type"] == "n"]
    formulas = _parse_sheet(sheet, values=False)[1] if blank else {}
    unsaved = [address for address in blank if formulas[address]["data_type"] == "f"]
    values = {address: cell["value"] for address, cell in cells.items() if cell["value"] not in (None, "", " ")}
    return parser, _with_durations(values | dict.fromkeys(unsaved, 0.0), sheet.parent.epoch), unsaved


def _cell_grid(parser: Any, cells: dict[tuple[int, int], Any], megabytes: int) -> tuple[np.ndarray, list[int]]:
    """Return the rows that hold anything, and their line numbers. A merged cell repeats down its first column."""
    lines = sorted({line for line, _ in cells})
    width = 1 + max((column for _, column in cells), default=0)
    require_unpacked_size(8 * len(lines) * width if width <= MOST_TABLE_COLUMNS else 2**40, megabytes)
    grid = np.full((len(lines), width), None)
    rows = {line: row for row, line in enumerate(lines)}
    for (line, column), cell in cells.items():
        grid[rows[line], column] = cell
    for span in parser.merged_cells.mergeCell if parser.merged_cells else ():
        if (cell := cells.get((span.min_row, span.min_col - 1))) is not None:
            first, stop = np.searchsorted(lines, [span.min_row, span.max_row + 1])
            grid[first:stop, span.min_col - 1] = cell
    return grid, lines


def _hidden(dimensions: dict[str, Any]) -> dict[str, Any]:
    """Return those of the parser's rows, or spans of columns, that are hidden."""
    return {name: settings for name, settings in dimensions.items() if settings.get("hidden") in ("1", "true")}


def _read_sheet(sheet: Any, selection: Selection, megabytes: int) -> Table:
    """Raise a `ValueError` if another sheet may be tried instead, and a `LookupError` if none may."""
    parser, cells, unsaved = _filled_cells(sheet)
    grid, lines = _cell_grid(parser, cells, megabytes)
    is_shown = ~np.isin(lines, list(map(int, _hidden(parser.row_dimensions))))
    if not is_shown.all():
        warn(f"the hidden rows {np.array(lines)[~is_shown].tolist()!s:.80} are left out")
    spans = [range(int(span["min"]) - 1, int(span["max"])) for span in _hidden(parser.column_dimensions).values()]
    excluded = {column: "hidden" for column in range(grid.shape[1]) if any(column in span for span in spans)}
    grid, shown_lines = grid[is_shown], np.array(lines, int)[is_shown]
    head = [["" if cell is None else str(cell) for cell in row] for row in grid[:SAMPLED_ROWS]]
    names, first_line = find_header(list(map(TextRow, shown_lines.tolist(), head)), selection.column_names())
    mentioned = [*(selection.columns or ()), *(selection.where or ()), selection.weights, selection.time]
    used = {normalised_name(str(name)) for name in mentioned}
    for line, column in unsaved:
        if column not in excluded and (not selection.columns or {str(column), normalised_name(names[column])} & used):
            raise LookupError(
                f"row {line}, column {column + 1} is a formula whose value was never saved; open the file in a "
                "spreadsheet program and save it again"
            )
    is_data = shown_lines >= first_line
    return Table(names, lambda columns: list(grid[is_data][:, columns].T), (), excluded, shown_lines[is_data])


def sheet_table(path: Path, selection: Selection, megabytes: int) -> Table:
    """Read the sheet that is named, or else the first visible one that holds a table with the wanted columns."""
    require_zip_size(path, megabytes)
    book = import_optional("openpyxl", "xlsx").load_workbook(path, read_only=True, data_only=True)
    try:
        titles = [sheet.title for sheet in book.worksheets]
        if (
            selection.sheet is not None
            and str(selection.sheet) not in titles
            and selection.sheet not in range(len(titles))
        ):
            raise ValueError(f"it has no sheet {selection.sheet!r:.60}; its sheets are {titles!s:.200}")
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        candidates = visible if selection.sheet is None else [book.worksheets[find_index(selection.sheet, titles)]]
        faults = []
        for sheet in candidates:
            try:
                table = _read_sheet(sheet, selection, megabytes)
                for name in selection.column_names():
                    find_index(name, table.names)
                if table.lines is None or (len(table.lines) < 2 and len(visible) > 1):
                    raise ValueError("it has only one row of numbers")
            except ValueError as error:
                faults.append(f"sheet {sheet.title!r}: {error}")
                continue
            except LookupError as error:
                raise ValueError(f"sheet {sheet.title!r}: {error}") from None
            others = [
                other.title if other in visible else f"{other.title} (hidden)"
                for other in book.worksheets
                if other is not sheet
            ]
            if others and selection.sheet is None:
                warn(f"sheet {sheet.title!r} is read, not {others!s:.200}; give sheet to choose")
            return table
        raise ValueError(f"{'; '.join(faults):.600}")
    finally:
        book.close()
