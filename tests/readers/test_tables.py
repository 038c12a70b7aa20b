"""Point tables as people save them."""

import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nfist_jax.readers import tables
from nfist_jax.readers.tables import read_points

POINTS = np.array([[0.5, -1.25], [2.0, 3.5], [-0.75, 1200.5], [4.25, 0.125], [1.5, 2.5]])
ROWS = [f"{x},{y}" for x, y in POINTS]
CLEAN = "\n".join(["x,y", *ROWS, ""])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.replace("x", "größe").encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1200", "1.200"),
    "quoted decimal commas": "\n".join(",".join(f'"{cell}"' for cell in row.split(";")) for row in GERMAN.split()),
    "a separator line": "sep=;\n" + GERMAN,
    "a title": "Survey of 2024, raw\n\n" + CLEAN,
    "a padded title": "Survey,\n,\n" + CLEAN,
    "a title with a number": "Run,3\n" + CLEAN,
    "a title with thousands": "Run 1,2 500\n" + CLEAN,
    "a column called inf": CLEAN.replace("x,y", "sus,inf"),
    "blank rows": CLEAN.replace("\n", "\n\n") + ",\n",
    "no header": "\n".join(ROWS),
    "NumPy's text": "# x y\n" + "\n".join(f" {x:.8e}  {y:.8e}" for x, y in POINTS),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "wide digits and signs": CLEAN.replace("-1.25", "－１．２５"),
    "a typographic minus": CLEAN.replace("-", "−"),
}
NOTED = {
    "column 1 is a row index": ",x,y\n" + "".join(f"{i},{row}\n" for i, row in enumerate(ROWS)),
    r"column 1 \('name'\) is text": "name,x,y\n" + "".join(f'"Site {i}, east",{row}\n' for i, row in enumerate(ROWS)),
    r"column 3 \('id'\) is a row index": "x,y,id\n" + "".join(f"{row},{i}.0\n" for i, row in enumerate(ROWS)),
    r"\('cell_id'\) is a row index": "cell_id,x,y\n" + "".join(f"{7 * i},{row}\n" for i, row in enumerate(ROWS)),
    r"csv: column 1 is a row index": ",x,y\n" + "".join(f"{i % 3},{row}\n" for i, row in enumerate(ROWS)),
    "row 2 holds units": CLEAN.replace("x,y", "x,y\nm,m"),
    "450, 520, is unlike the rest": ",450,520\n" + "".join(f"c{i},{row}\n" for i, row in enumerate(ROWS)),
    "only numbers the columns": CLEAN.replace("x,y", "0,1"),
}
REFUSED = {
    r"row 3, column 2 \('y'\) is empty": CLEAN.replace("3.5", ""),
    r"row 3, column 2 \('y'\) is 'NaN'": CLEAN.replace("3.5", "NaN"),
    r"row 2, column 1 \('x'\) is 'inf'": CLEAN.replace("\n0.5", "\ninf"),
    "row 1, column 1 is 'O.5'": "\n".join(ROWS).replace("0.5", "O.5", 1),
    "row 4, column 1.* is 'x'": CLEAN.replace("3.5\n", "3.5\nx,y\n"),
    "row 3 has 3 cells": CLEAN.replace("3.5", "3,5"),
    "row 3 has 1 cells": CLEAN.replace(",3.5", ""),
    "two whole numbers, or one with a decimal comma": "1,5\n2,25\n3,75\n",
    "decimals or thousands": "x\ty\n1,234\t2\n5,678\t3\n",
    "not a plain number": "x,y\n1.5,5%\n2.5,7%\n",
    r"row 3, column 2 \('y'\) is '\(0.5\)'": "x,y\n1.5,0.2\n2.5,(0.5)\n3.5,(0.1)\n",
    r"row 2, column 2 \('y'\) is empty": "x,y\n1.5,\n2.5,\n",
    "looks like a total": "name,x\na,1.5\nb,2.5\nTotal,4.0\n",
    "row 2, column 1.*#DIV/0!": CLEAN.replace("\n0.5", "\n#DIV/0!"),
    "row 2, column 1.*#REF!": "x\n#REF!\n1.5\n2.5\n",
    "Matrix Market": "%%MatrixMarket matrix coordinate integer general\n2 2 1\n1 2 4\n",
    "HDF5": b"\x89HDF\r\n",
    "is empty": "",
    "no column of plain numbers": "x,y\n",
    "spreadsheet": b"PK\x03\x04....",
}


def written(folder, content, name="points.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("kind", SAME)
def test_a_saved_table_gives_the_clean_points(kind, tmp_path):
    np.testing.assert_array_equal(read_points(written(tmp_path, SAME[kind])).points, POINTS)


@pytest.mark.parametrize("note", NOTED)
def test_what_is_left_out_is_named(note, tmp_path):
    with pytest.warns(UserWarning, match=note):
        np.testing.assert_array_equal(read_points(written(tmp_path, NOTED[note])).points, POINTS)


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_table_is_refused_with_its_place(message, tmp_path):
    with pytest.raises(ValueError, match=rf"points\.csv.*{message}"):
        read_points(written(tmp_path, REFUSED[message]))


def test_a_header_of_years_is_a_header_and_a_doubt_is_told(tmp_path):
    with pytest.warns(UserWarning, match="read as the header"):
        assert read_points(written(tmp_path, "2010,2020\n" + "0.5,1.5\n1.5,0.5\n" * 4)).names == ["2010", "2020"]
    with pytest.warns(UserWarning, match="if it is a header"):
        assert len(read_points(written(tmp_path, "0,1\n3,2\n2,2\n1,0\n".replace(",", "\t"))).points) == 4
    with pytest.warns(UserWarning, match="groups thousands"):
        read_points(written(tmp_path, "east;north\n1.200;5.400\n980;4.900\n"))


def test_notes_above_a_short_table_hide_no_column(tmp_path):
    text = "Survey,draft\n,by boat\n,in metres\n,at noon\nx,y\n1.5,2.5\n3.5,4.5\n"
    np.testing.assert_array_equal(read_points(written(tmp_path, text)).points, [[1.5, 2.5], [3.5, 4.5]])


def test_columns_and_weights_are_chosen_by_name(tmp_path):
    table = read_points(written(tmp_path, "w,1957,2007\n1,2.5,3.5\n4,5.5,6.5\n"), ["2007", "1957"], "w")
    assert (table.points.tolist(), table.weights.tolist()) == ([[3.5, 2.5], [6.5, 5.5]], [1, 4])
    with pytest.raises(ValueError, match="no column is called 'z'"):
        read_points(written(tmp_path, CLEAN), ["z"])


def test_arrays_are_read_but_never_unpickled(tmp_path):
    np.save(tmp_path / "good.npy", POINTS.astype(">f8"))
    np.testing.assert_array_equal(read_points(tmp_path / "good.npy").points, POINTS)
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match=r"not a whole \.npy array of numbers"):
        read_points(tmp_path / "objects.npy")
    np.save(tmp_path / "nan.npy", [[1, 2], [3, np.nan]])
    with pytest.raises(ValueError, match="row 1, column 1"):
        read_points(tmp_path / "nan.npy")


@pytest.mark.slow
def test_a_million_rows_load_and_a_late_fault_is_placed(tmp_path):
    text = "x,y\n" + "0.5,1.25\n" * 10**6
    assert read_points(written(tmp_path, text)).points.shape == (10**6, 2)
    with pytest.raises(ValueError, match="row 50002, column 2"):
        read_points(written(tmp_path, text[: 4 + 9 * 50_000] + "1,\n"))


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(tables.LARGEST_TEXT_MB * 2**20 + 1)
    with pytest.raises(ValueError, match="beyond the limit of 256 MB"):
        read_points(tmp_path / "huge.csv")


edits = st.lists(
    st.tuples(
        st.integers(0, 200),
        st.integers(0, 9),
        st.binary(max_size=3) | st.sampled_from([*(bytes([c]) for c in b',;\t\n".=[]{}#0- '), b"nan", b"1e999"]),
    ),
    max_size=5,
)


def mutated(content, edits):
    content = content if isinstance(content, bytes) else content.encode()
    for place, length, new in edits:
        place %= len(content) + 1
        content = content[:place] + new + content[place + length :]
    return content


@pytest.mark.slow
@given(st.sampled_from([*SAME.values(), *NOTED.values(), *REFUSED.values(), "npy"]), edits)
@settings(max_examples=1500)
def test_a_mutated_table_gives_finite_points_or_our_own_error(tmp_path, content, edits):
    name = "points.npy" if content == "npy" else "points.csv"
    if content == "npy":
        np.save(tmp_path / name, POINTS)
        content = (tmp_path / name).read_bytes()
    with warnings.catch_warnings(action="ignore"), our_error(name):
        assert np.isfinite(read_points(written(tmp_path, mutated(content, edits), name)).points).all()


@contextlib.contextmanager
def our_error(name):
    """Ours are plain `ValueError`s that name the file."""
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError or name not in str(error):
            raise
