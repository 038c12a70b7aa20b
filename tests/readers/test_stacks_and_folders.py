"""Snapshots that come as one array, and tables that come as a folder."""

import numpy as np
import pandas as pd
import pytest

import nfist_jax as nf
from nfist_jax.readers import binary
from nfist_jax.readers.tables import read_points
from tests.readers.test_tables import written
from tests.tasks import normals

STACK, WEIGHTS = normals(24, 2).reshape(3, 8, 2), np.arange(1.0, 25).reshape(3, 8)
FRAME = pd.DataFrame({"day": np.repeat([0, 2.5, 10], 8), "site": ["a b/c", None] * 12})
FRAME[["x", "y"]] = STACK.reshape(24, 2)
TIMES = "times = [0, 2.5, 10]"


@pytest.fixture
def task(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(STACK))
    np.save(tmp_path / "flat.npy", STACK[0])
    np.save(tmp_path / "gap.npy", np.where(STACK[1, 4, 1] == STACK, np.nan, STACK))
    np.savez(tmp_path / "a.npz", cells=STACK, day=[0, 2.5, 10], w=WEIGHTS)
    np.savez(tmp_path / "two.npz", scores=-STACK, positions=STACK, times=["E0", "E2.5", "E10"])
    return lambda text: nf.read_task(written(tmp_path, f'problem = "snapshots"\n{text}', "task.toml"))


@pytest.mark.parametrize(
    "text",
    [
        f'points = "a.npy"\n{TIMES}',
        f'measures = "a.npy"\n{TIMES}',
        f'measures = {{ points = "a.npy", columns = [0, 1] }}\n{TIMES}',
        f'points = "a.npz"\nweights = "w"\n{TIMES}',
        'points = "a.npz"\ntime = "day"\nweights = "w"',
        'points = "two.npz"\ncolumns = "positions"\ntime = "times"',
        TIMES + "\nmeasures = [" + ", ".join(f'{{ points = "a.npy", where.snapshot = {i} }}' for i in range(3)) + "]",
    ],
)
def test_an_array_of_snapshots_gives_a_cloud_for_each_time(text, task):
    found = task(text)
    assert found.times.tolist() == [0, 2.5, 10]
    np.testing.assert_array_equal([cloud.points for cloud in found.measures], STACK)
    np.testing.assert_array_equal([cloud.weights for cloud in found.measures], WEIGHTS if "weights" in text else 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('points = "a.npy"\ntimes = [0, 1]', "for 3 measures"),
        (f'points = "flat.npy"\n{TIMES}', r"needs the shape \(times, points, d\), but has \(8, 2\)"),
        (f'points = "gap.npy"\n{TIMES}', "snapshot 1, point 4, column 1"),
        (f'points = "two.npz"\n{TIMES}', "name one"),
        (f'points = "a.csv"\n{TIMES}', "for a table, give points and time"),
        (f'points = "a.npz"\ntime = "day"\n{TIMES}', "give either time"),
        ('measures = [{ points = "a.npy" }, { points = "a.npy" }]\ntimes = [0, 1]', "choose one by where"),
    ],
)
def test_an_array_that_does_not_fit_its_times_is_refused(text, message, task):
    with pytest.raises(ValueError, match=message):
        task(text)


def test_an_image_beside_a_table_is_not_taken_for_snapshots(tmp_path):
    np.savez(tmp_path / "a.npz", cells=STACK.reshape(24, 2), day=FRAME.day, images=np.ones((24, 5, 5)))
    np.testing.assert_array_equal(read_points(tmp_path / "a.npz", time="day").points, STACK.reshape(24, 2))


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("name", ["cells.parquet", "cells"])
@pytest.mark.parametrize("keys", [["day"], ["site", "day"]])
def test_a_parquet_folder_gives_its_partitions_as_columns(name, keys, tmp_path):
    FRAME.to_parquet(tmp_path / name, partition_cols=keys)
    (tmp_path / name / "_SUCCESS").touch()
    task = nf.Snapshots.from_table(tmp_path / name, time="day", where={"site": "a b/c"})
    assert task.times.tolist() == [0, 2.5, 10]
    np.testing.assert_array_equal([cloud.points for cloud in task.measures], STACK[:, ::2])


def test_a_partition_is_no_coordinate_unless_it_is_named(tmp_path):
    pd.DataFrame({"x": [0.5, 1.5], "repeat": [1, 2]}).to_parquet(tmp_path, partition_cols=["repeat"])
    with pytest.warns(UserWarning, match="is a partition, and is left out"):
        assert read_points(tmp_path).points.tolist() == [[0.5], [1.5]]
    assert read_points(tmp_path, columns=["x", "repeat"]).points.tolist() == [[0.5, 1], [1.5, 2]]


def test_the_files_of_a_folder_are_read_in_order_and_must_be_one_table(tmp_path, monkeypatch):
    for part in range(12):
        pd.DataFrame({"x": [part + 0.5 if part else 0] * 12_000}).to_parquet(tmp_path / f"part-{part}.parquet")
    assert read_points(tmp_path).points[::12_000, 0].tolist() == [0, *np.arange(1.5, 12)]
    monkeypatch.setattr(binary, "LARGEST_ARRAY_MB", 1)
    with pytest.raises(ValueError, match="unpacks to"):
        read_points(tmp_path)
    FRAME.to_parquet(tmp_path / "stray.parquet")
    with pytest.raises(ValueError, match=r"stray\.parquet has the columns"):
        read_points(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="may hold deleted rows"):
        read_points(tmp_path)


def test_a_named_range_index_selects_rows_and_is_no_coordinate(tmp_path):
    frame = FRAME[["x", "y"]].set_axis(pd.RangeIndex(100, 148, 2, name="frame"))
    frame.to_parquet(tmp_path / "a.parquet")
    for table in (frame, tmp_path / "a.parquet"):
        np.testing.assert_array_equal(read_points(table, where={"frame": [102, 104]}).points, STACK[0, 1:3])
        with pytest.warns(UserWarning, match="'frame'.* is a row index"):
            assert read_points(table).names == ["x", "y"]
