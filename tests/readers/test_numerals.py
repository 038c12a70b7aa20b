"""One rule reads the numbers in cells, in labels of time, and in the times that a solution is asked."""

import itertools

import numpy as np
import pytest

import nfist_jax as nf
from nfist_jax.base.numerals import PLAIN_CHARACTERS, parse_number
from nfist_jax.base.time_labels import parse_times
from nfist_jax.readers.table_cells import TEXT_DTYPE, column_numbers
from nfist_jax.readers.tables import read_points
from tests.readers.test_tables import written

GAPS = " \u00a0\u2007\u2009\u202f'’"
LAWS = [nf.Gaussian(0.0, std=1.0)] * 3


def long_table(folder, times, mark="."):
    rows = [f'"{time}";{x}'.replace(f";{x}", f";{x}".replace(".", mark)) for time in times for x in (0.5, 1.25, 2.5)]
    return written(folder, "\n".join(["time;x", *rows]))


@pytest.mark.parametrize(
    "text",
    ["12_5", "1_000", "1e1_0", "infinity", "-Inf", "nan", "0x10", "1 25", "1,2,5", "1.234 567", "1½", "10²"],
)
def test_what_a_table_does_not_write_is_no_number_in_a_cell_or_a_label(text, tmp_path):
    assert np.isnan(column_numbers(np.array([text, "2"], TEXT_DTYPE))).tolist() == [True, False]
    with pytest.raises(ValueError, match=r"does not hold one number|needs a time"):
        read_points(long_table(tmp_path, [text, 13, 14]), time="time")
    for unit in ("", " h"):
        with pytest.raises(ValueError, match="does not hold one number"):
            nf.Snapshots(LAWS, [f"{time}{unit}" for time in (text, 13, 14)])


def test_the_fast_path_for_plain_columns_agrees_with_the_rule():
    assert set("1+-.e ") < set(PLAIN_CHARACTERS)
    for letters in itertools.product("1+-.e ", repeat=5):
        text = "".join(letters)
        np.testing.assert_equal(
            column_numbers(np.array([text], TEXT_DTYPE), ".")[0], np.float64(parse_number(text, ".")), text
        )


@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize(
    "text",
    [
        "x;y\n1_250,5;1\n980,25;3\n-2_000_000;2",
        'x,y\n"1_250,5",1\n"980,25",3\n-2_000_000,2',
        "x,y\n1_250.5,1\n980.25,3\n-2_000_000,2",
        "x\n1_250,5\n980,25\n-2_000_000",
        "x\n1_250.5\n980.25\n-2_000_000",
        "1_250,5\n980,25\n-2_000_000",
    ],
)
def test_any_space_groups_thousands(text, gap, tmp_path):
    points = read_points(written(tmp_path, text.replace("_", gap))).points
    assert points[:, 0].tolist() == [1250.5, 980.25, -2e6]
    assert parse_times([f"1{gap}250,5 h", "980 h"]).tolist() == [1250.5, 980]


def test_a_space_that_may_separate_columns_is_not_taken_for_thousands_in_silence(tmp_path):
    assert read_points(written(tmp_path, "x y\n7 250.5\n2 300.5")).points.tolist() == [[7, 250.5], [2, 300.5]]
    with pytest.warns(UserWarning, match="read as several columns"):
        read_points(written(tmp_path, "x\n7 250.5\n2 300.5"))
    for text in ("1,5 250,5\n2,25 310,5", "n x\n7 250,5\n2 300,5"):
        with pytest.raises(ValueError, match="its spaces or its commas may separate"):
            read_points(written(tmp_path, text))


READ = [
    (["2.5 h", "500 h", "1,000 h"], [2.5, 500, 1000]),
    (["500 h", "1,000 h", "1,000,000 h"], [500, 1e3, 1e6]),
    (["0,5 h", "1,125 h", "2 h"], [0.5, 1.125, 2]),
    (["E7.125", "E7.25", "E8.5"], [7.125, 7.25, 8.5]),
    (["E7.5", "E8,5", "E9"], [7.5, 8.5, 9]),
    ([".25 h", ".5 h", "1 h"], [0.25, 0.5, 1]),
    (["Day.2", "Day.5", "Day.10"], [2, 5, 10]),
    (["–5 h", "- 3 h", "−1 h"], [-5, -3, -1]),
    (["D-2", "D-1", "D3"], [-2, -1, 3]),
    (["t-1", "t-2", "t-3"], [1, 2, 3]),
    (["250,5", "1.000", "1.500"], [250.5, 1000, 1500]),
    (["1e-1", "１２", "1E3"], [0.1, 12, 1000]),
]


@pytest.mark.parametrize(("labels", "times"), READ)
def test_labels_mean_the_same_in_a_table_in_python_as_keys_and_alone(labels, times, tmp_path):
    masses = dict(zip(labels[::-1], [3, 2, 1], strict=True))
    task = nf.Snapshots.from_table(long_table(tmp_path, labels), time="time", masses=masses)
    np.testing.assert_allclose([task.times, nf.Snapshots(LAWS, labels).times], [times, times], rtol=1e-6)
    assert task.masses.tolist() == [1, 2, 3]
    for label, time in zip(labels, times, strict=True):
        if -time in times and time and label.startswith(("D-", "t-")):
            with pytest.raises(ValueError, match="ambiguous, since it may be -1 or 1"):
                task.as_times(label, "t")
        else:
            assert task.as_times(label, "t") + task.epoch() == pytest.approx(time)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["500 h", "1,000 h", "1,500 h"], "'1,000' is ambiguous.*as 1000, or as 1.0000"),
        (["500 h", "1.000 h", "1.500 h"], "'1.000' is ambiguous"),
        (["250,5 h", "1.125 h", "2.125 h"], "'1.125' is ambiguous"),
        (["1e3 h", "2e3 h", "3e3 h"], "does not hold one number"),
        (["12 PM", "1 PM", "2 PM"], "come before 1"),
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_labels_that_could_be_in_another_order_are_refused(labels, message, mark, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_points(long_table(tmp_path, labels, mark), time="time")
    with pytest.raises(ValueError, match=message):
        nf.Snapshots(LAWS, labels)


def test_a_decimal_on_which_the_order_hangs_is_told():
    with pytest.warns(UserWarning, match="read as a decimal"):
        assert parse_times(["1.125 h", "24 h"]).tolist() == [1.125, 24]


@pytest.mark.filterwarnings("ignore:.*groups thousands")
@pytest.mark.parametrize("keys", [["500", "1.000", "1.500"], [500, 1000, 1500]])
def test_masses_find_times_that_only_the_other_columns_settle(keys, tmp_path):
    path = long_table(tmp_path, ["500", "1.000", "1.500"], ",")
    task = nf.Snapshots.from_table(path, time="time", masses=dict(zip(keys, [1, 2, 3], strict=True)))
    assert (task.times.tolist(), task.masses.tolist()) == ([500, 1000, 1500], [1, 2, 3])


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["D-7", "D-3", "D-1"], "not read as a minus"), (["20240130", "20240131", "20240201"], "write a date as")],
)
def test_a_reading_of_the_times_that_is_unlikely_is_told(labels, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        nf.Snapshots.from_table(long_table(tmp_path, labels), time="time")
