"""Cells keep their types, columns do not leak into each other, and every format gives the same task."""

import datetime
import decimal
import warnings

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import nfist_jax as nf
from nfist_jax.readers import binary
from nfist_jax.readers.tables import read_points
from tests.readers.test_tables import written
from tests.tasks import normals

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")
XY = (normals(12, 2).astype(float) + 4).round(3)
LABELS = {
    "numbers": lambda day: day / 4,
    "stages": lambda day: f"E{day / 4:g}",
    "dates": lambda day: pd.Timestamp("2024-02-20") + pd.Timedelta(days=day / 4),
    "durations": lambda day: pd.Timedelta(days=day / 4),
}


def _write_h5ad(frame, path):
    obs = frame.drop(columns=["x", "y"]).rename(index=str)
    obs = obs.apply(lambda column: column.map(str, na_action="ignore") if column.dtype.kind in "OMm" else column)
    obs = obs.astype({name: "category" for name in obs if obs[name].dtype.kind in "OMm"})
    anndata.AnnData(frame[["x", "y"]].to_numpy(), obs, pd.DataFrame(index=["x", "y"])).write_h5ad(path)


def _write_xlsx(frame, path):
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]:
        book.active.append(row)
    book.save(path)


def _write_npz(frame, path):
    texts = {name: frame[name].fillna("").to_numpy(str) for name in frame if frame[name].dtype.kind == "O"}
    np.savez(path, **{name: frame[name].to_numpy() for name in frame} | texts)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "german.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "xlsx": _write_xlsx,
    "parquet": lambda frame, path: frame.astype({"group": "category"}).to_parquet(path),
    "npz": _write_npz,
    "h5ad": _write_h5ad,
}


def outcome(table):
    try:
        task = nf.Snapshots.from_table(table, time="day", columns=["x", "y"], where={"group": "a"})
    except ValueError as error:
        return next(name for name in ("day", "'x'") if name in str(error).partition(": ")[2])
    return (task.times - task.times[0]).tolist(), [np.asarray(cloud.points).tolist() for cloud in task.measures]


@pytest.mark.parametrize("seed", range(24))
def test_a_random_table_gives_the_same_task_or_refusal_in_every_format(seed, tmp_path):
    random, label = np.random.default_rng(seed), [*LABELS.values()][seed % 4]
    days = random.permutation(np.repeat(np.sort(random.choice(60, 3, replace=False)), 16))
    frame = pd.DataFrame({"x": random.normal(size=48).round(3), "y": (50 * random.normal(size=48)).round(5)})
    frame = frame.assign(day=[label(day) for day in days], group=random.choice(["a", "a", "a", "b", None], 48))
    extras = {"remark": random.choice(["1,5", "fine", "2,25", None], 48), "count": random.integers(0, 2000, 48)}
    frame = frame.assign(**{name: column for name, column in extras.items() if random.uniform() < 0.7})
    frame, is_kept = frame[random.permutation(list(frame))], frame.group == "a"
    expected = (
        ((np.unique(days) - days.min()) / 4).tolist(),
        [frame[["x", "y"]][is_kept & (days == day)].to_numpy("f").tolist() for day in np.unique(days)],
    )
    if fault := [None, "day", "x"][seed % 3]:
        frame.loc[random.choice(np.flatnonzero(is_kept)), fault] = None
        expected = fault.replace("x", "'x'")
    assert outcome(frame) == expected
    for suffix, write in WRITERS.items():
        write(frame, path := tmp_path / f"cells.{suffix}")
        assert outcome(path) == expected, suffix


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["day 2", "Day 10"], [2, 10]),
        (["D-1", "D3"], [-1, 3]),
        (["t-1", "t-3"], [1, 3]),
        (["1 day", "2.5 days"], [1, 2.5]),
        (["28.02.2024", "01.03.2024"], [0, 2]),
        (["02/28/2024", "03/01/2024"], [0, 2]),
        (["2024-03-01T01:00+01:00", "2024-03-01T12:00Z"], [0, 0.5]),
        ([datetime.date(2024, 3, 1), datetime.date(2024, 3, 4)], [0, 3]),
        (np.array([6, 30], "m8[h]"), [0, 1]),
        ([1_700_000_001, 1_700_000_004], [1_700_000_001, 1_700_000_004]),
        (["24h", "2d"], "different units"),
        (["early", "late"], "does not hold one number"),
        (["01/02/2024", "01/03/2024"], "day or its month first"),
    ],
)
def test_times_may_be_labels_dates_or_durations(times, expected):
    laws = [nf.Gaussian(0.0, std=1.0)] * 2
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            nf.Snapshots(laws, times)
    else:
        assert nf.Snapshots(laws, times).times.tolist() == expected


def test_a_date_selects_its_rows_however_it_is_written(tmp_path):
    path = written(tmp_path, "day,x\n2024-03-03 00:00:00,1.5\n2024-03-04 00:00:00,2.5\n")
    for day in ("2024-03-04", datetime.date(2024, 3, 4)):
        assert read_points(path, ["x"], where={"day": day}).points.tolist() == [[2.5]]


def test_a_comma_in_an_unused_column_changes_nothing(tmp_path):
    text = "x;y;depth\n" + "".join(f"{x:.3f};{y:.3f};{row},5\n" for row, (x, y) in enumerate(XY))
    np.testing.assert_array_equal(read_points(written(tmp_path, text), ["x", "y"]).points, XY)
    with pytest.warns(UserWarning, match="groups thousands"):
        read_points(written(tmp_path, text))


def test_the_last_comment_is_the_header_and_where_takes_a_position(tmp_path):
    rows = "".join(f"{row % 4}\t{row // 4}\t{x}\t{y}\n" for row, (x, y) in enumerate(XY))
    path = written(tmp_path, "# run 1\n# framerate: 25 fps\n# id frame x/m y/m\n" + rows, "tracks.txt")
    assert read_points(path).names == ["x/m", "y/m"]
    np.testing.assert_array_equal(read_points(written(tmp_path, rows), [2, 3], where={"1": 1}).points, XY[4:8])


def test_parquet_keeps_decimals_and_an_index_of_floats_and_names_the_rest(tmp_path):
    frame = pd.DataFrame({"x": XY[:, 0], "y": [decimal.Decimal(str(y)) for y in XY[:, 1]], "cell": range(5, 17)})
    frame.assign(tags=[[1, 2]] * 12).set_index(["x", "cell"]).to_parquet(tmp_path / "a.parquet")
    with pytest.warns(UserWarning) as notes:
        table = read_points(tmp_path / "a.parquet")
    np.testing.assert_allclose(table.points, XY)
    assert [str(note.message).split("'")[1] for note in notes] == ["tags", "cell"]


def test_a_limit_counts_the_values_that_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(binary, "LARGEST_ARRAY_MB", 1)
    pq.write_table(pa.table({"x": XY[:, 0], "v": [np.zeros(20_000)] * 12}), tmp_path / "a.parquet")
    assert read_points(tmp_path / "a.parquet", ["x"]).points.shape == (12, 1)
    with pytest.raises(ValueError, match="unpacks to"):
        read_points(tmp_path / "a.parquet", "v")
    matrix = sparse.random(300, 2000, 0.002, "csr", random_state=0)
    anndata.AnnData(matrix).write_h5ad(tmp_path / "a.h5ad")
    np.testing.assert_array_equal(read_points(tmp_path / "a.h5ad", ["7", "3"]).points, matrix[:, [7, 3]].toarray())


def test_an_embedding_keeps_its_names_and_an_old_layout_is_read(tmp_path):
    names = list(map(str, range(12)))
    anndata.AnnData(
        obsm={"place": pd.DataFrame(XY, names, ["east", "north"])}, obs=pd.DataFrame(index=names)
    ).write_h5ad(tmp_path / "a.h5ad")
    assert read_points(tmp_path / "a.h5ad", "place").names == ["east", "north"]
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        file["X"], file["var"] = XY, np.rec.fromarrays([[b"x", b"y"]], names="index")
        file["obs"] = np.rec.fromarrays([np.array(names, "S"), np.arange(12, dtype="i1") % 2], names="index,day")
        file["uns/day_categories"] = np.array([b"E7", b"E9"])
    table = read_points(tmp_path / "old.h5ad", time="day")
    assert (table.points.tolist(), table.times.tolist()) == (XY.tolist(), [7, 9] * 6)


def test_flat_arrays_are_read_beside_a_matrix(tmp_path):
    np.savez(tmp_path / "a.npz", x=XY[:, 0], y=XY[:, 1], image=np.eye(3), other=np.eye(4), scale=np.ones(2))
    np.testing.assert_array_equal(read_points(tmp_path / "a.npz", ["x", "y"]).points, XY)


def test_a_cloud_takes_an_anndata_a_backed_matrix_and_a_tensor(tmp_path):
    class Tensor:
        __dlpack__, __dlpack_device__ = XY.__dlpack__, XY.__dlpack_device__

    anndata.AnnData(sparse.csr_matrix(XY)).write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    for points in (anndata.AnnData(XY), backed, backed.X, Tensor()):
        np.testing.assert_allclose(nf.Cloud(points).points, XY, rtol=1e-6)


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    book.active.title = "cells"
    for row in [["group", "x", "y", "old"], *([None, x, y, "1,5"] for x, y in XY)]:
        book.active.append(row)
    return book


def test_a_sheet_is_read_as_its_user_sees_it(book, tmp_path):
    sheet = book.active
    sheet["A2"], sheet["A8"] = "early", "late"
    sheet.merge_cells("A2:A7")
    sheet.row_dimensions[3].hidden = sheet.column_dimensions["D"].hidden = True
    book.create_sheet("notes", 0).append(["Measured by boat"])
    book.copy_worksheet(sheet).sheet_state = "hidden"
    book.save(tmp_path / "a.xlsx")
    with warnings.catch_warnings(record=True, action="always") as notes:
        table = read_points(tmp_path / "a.xlsx", where={"group": "early"})
    np.testing.assert_array_equal(table.points, XY[[0, 2, 3, 4, 5]])
    for said in ("hidden rows [3]", "('old') is hidden", "Copy (hidden)"):
        assert any(said in str(note.message) for note in notes), said
    with pytest.raises(ValueError, match="sheet 'notes': found no column"):
        read_points(tmp_path / "a.xlsx", sheet="notes")


def test_a_formula_that_was_never_computed_is_named(book, tmp_path):
    book.active["C5"] = "=B5*2"
    book.save(tmp_path / "a.xlsx")
    assert len(read_points(tmp_path / "a.xlsx", ["x"]).points) == 12
    with pytest.raises(ValueError, match="row 5, column 3 is a formula whose value was never saved"):
        read_points(tmp_path / "a.xlsx", ["x", "y"])
