"""What people put in a sheet beside their points, and how they name its parts."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import nfist_jax as nf
from nfist_jax.readers.tables import read_points
from tests.readers.test_tables import written

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")
HEADER, ROWS = ["id", "x", "y"], [["a", 1.5, 2.5], ["b", 1.1, 3.5], ["c", 2.5, 1.1]]


def saved(folder, rows, suffix="xlsx"):
    if suffix == "csv":
        return written(folder, "\n".join(",".join(map(str, row)) for row in rows))
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


@pytest.mark.parametrize("suffix", ["xlsx", "csv"])
@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ([*ROWS, ["Mean", 1.7, 2.36], ["SD", 0.7, 1.2]], 5),
        ([*ROWS, ["Std. Dev.", 0.72, 1.21]], 5),
        ([*ROWS, ["SEM", 0.416, 0.696]], 5),
        ([*ROWS, ["min", 1.1, 1.1], ["max", 2.5, 3.5]], 5),
        ([*ROWS, ["n", 3, 3]], 5),
        ([*ROWS, ["Median:", 1.5, 2.5]], 5),
        ([*ROWS, ["Mittelwert", 1.7, 2.367]], 5),
        ([*ROWS, ["Total (2023)", 9, ""]], 5),
        ([["Average", 1.7, 2.37], *ROWS], 2),
        ([*ROWS[:2], ["East total", 2.6, 6.0], *ROWS], 4),
    ],
)
def test_a_row_that_sums_up_others_is_refused_wherever_it_stands(rows, line, suffix, tmp_path):
    with pytest.raises(ValueError, match=f"row {line}, .* another summary"):
        read_points(saved(tmp_path, [HEADER, *rows], suffix))


@pytest.mark.parametrize("name", ["SD", "Max", "N", "Total Wine"])
def test_a_point_that_only_has_the_name_of_a_statistic_is_read_in_silence(name, tmp_path):
    with warnings.catch_warnings(action="error"):
        assert len(read_points(saved(tmp_path, [HEADER, *ROWS, [name, 2.2, 0.4]]), ["x", "y"]).points) == 4


@pytest.mark.parametrize(
    ("rows", "note"),
    [([["Total", 2.2, 0.4], *ROWS], "row 2, 'Total', is read"), ([*ROWS, [None, 1.7, 7.1 / 3]], "row 5 is the sum or")],
)
def test_a_row_that_may_be_a_summary_is_named(rows, note, tmp_path):
    with pytest.warns(UserWarning, match=note):
        assert len(read_points(saved(tmp_path, [HEADER, *rows])).points) == 4


def test_one_whole_number_is_too_little_to_refuse_a_row_by(tmp_path):
    with pytest.warns(UserWarning, match="row 5, 'SD', is read as a point"):
        assert len(read_points(written(tmp_path, "state,x\nND,1\nNE,4\nNY,7\nSD,3")).points) == 4


@pytest.mark.parametrize("choice", [{}, {"weights": "x"}, {"time": "x"}])
@pytest.mark.parametrize("cells", [[1, True, 2, 3], [True, 1, 2, 3], [0, 2, 3, False]])
def test_true_among_numbers_is_refused_in_any_role(cells, choice, tmp_path):
    frame = pd.DataFrame({"x": cells, "y": [0.5, 2.5, 1.5, 7.5]})
    for table in (frame, saved(tmp_path, [["x", "y"], *frame.to_numpy().tolist()])):
        with pytest.raises(ValueError, match=r"'(True|False)', not a plain number|true and false are no times"):
            read_points(table, **choice)


def test_true_does_not_pass_for_a_header(tmp_path):
    with pytest.raises(ValueError, match=r"row 2.*'True', not a plain number"):
        read_points(saved(tmp_path, [["x"], [True], [1.5], [2.5], [4.5]]))


def test_a_column_of_flags_still_weighs_and_selects(tmp_path):
    path = saved(tmp_path, [["x", "kept"], [1.5, True], [2.5, False], [3.5, True]])
    assert read_points(path, weights="kept").weights.tolist() == [1, 0, 1]
    for value in (True, 1, "true"):
        assert read_points(path, where={"kept": value}).rows.tolist() == [0, 2]


@pytest.mark.parametrize("kind", [int, float, str])
def test_a_number_is_a_position_with_a_warning_or_else_a_name(kind):
    frame = pd.DataFrame([[1.5, 2.5, 3.5]] * 2, columns=[kind(label) for label in (1, 2, 3)])
    with pytest.warns(UserWarning, match="is taken as a position"):
        assert read_points(frame, [1, 2]).points[0].tolist() == [2.5, 3.5]
    with warnings.catch_warnings(action="error"):
        assert read_points(frame, [1, 3]).points[0].tolist() == [1.5, 3.5]
        assert read_points(frame, [1, 2], time=3).points[0].tolist() == [1.5, 2.5]
        assert read_points(frame.set_axis(range(3), axis=1), [1, 2]).points[0].tolist() == [2.5, 3.5]


def test_a_sheet_is_found_by_a_number_that_is_its_name(tmp_path):
    book = openpyxl.Workbook()
    for index, title in enumerate(["1", "2024"]):
        sheet = book.create_sheet(title, index)
        for row in (["x"], [index + 0.5], [7.5]):
            sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    assert [read_points(path, sheet=name).points[0, 0] for name in (2024, "1", 0)] == [1.5, 0.5, 0.5]
    with pytest.warns(UserWarning, match="taken as a position.*'2024'"):
        assert read_points(path, sheet=1).points[0, 0] == 1.5


def test_an_unsaved_formula_is_found_in_a_column_given_by_position(tmp_path):
    with pytest.raises(ValueError, match="never saved"):
        read_points(saved(tmp_path, [HEADER, *ROWS, ["d", 4.5, "=B5"]]), ["x"], weights=2)


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("style", ["h:mm", "h:mm AM/PM", "[h]:mm:ss"])
def test_times_of_day_may_run_past_midnight(style, epoch, tmp_path):
    book, days = openpyxl.Workbook(), [0, 0.75, 1, 1.25, 70.5]
    book.epoch = epoch
    book.active.append(["t", "x"])
    for line, day in enumerate(days, 2):
        book.active.append([day, line + 0.5])
        book.active.cell(line, 1).number_format = style
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_allclose(read_points(tmp_path / "a.xlsx", time="t").times, days)
    assert read_points(tmp_path / "a.xlsx", where={"t": "6:00 PM"}).rows.tolist() == [1]


@pytest.mark.parametrize("date", ["", "3/13/2024 "])
def test_times_of_day_are_read_as_excel_exports_them(date):
    times = [date + clock for clock in ("12:00 AM", "6:00:00", "12:00:00 PM", "6:00\u202fp.m.")]
    assert nf.Snapshots([nf.Gaussian(0.0, std=1.0)] * 4, times).times.tolist() == [0, 0.25, 0.5, 0.75]
