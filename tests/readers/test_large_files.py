"""Only what is read from a file counts against the limit."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from nfist_jax.readers import binary
from nfist_jax.readers.tables import read_points
from tests.tasks import normals

XY, NAMES = normals(12, 2).astype(float), [f"cell {row}" for row in range(12)]


@pytest.fixture
def loaded(monkeypatch):
    """How many bytes were taken from each of a file's arrays."""
    sizes, get = {}, h5py.Dataset.__getitem__

    def recorded(dataset, *arguments, **named):
        values = get(dataset, *arguments, **named)
        sizes[dataset.name] = sizes.get(dataset.name, 0) + np.asarray(values).nbytes
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", recorded)
    return sizes


def test_an_h5ad_of_any_size_gives_its_embedding_and_nothing_else_is_loaded(tmp_path, monkeypatch, loaded):
    monkeypatch.setattr(binary, "LARGEST_ARRAY_MB", 1)
    counts, obs = np.ones((12, 20_000)), pd.DataFrame({"day": [0, 3] * 6, "depth": 1.5}, NAMES)
    data = anndata.AnnData(counts, obs, layers={"spliced": counts}, obsm={"X_pca": XY, "X_other": counts})
    data.raw = data
    data.write_h5ad(tmp_path / "a.h5ad")
    assert (tmp_path / "a.h5ad").stat().st_size > 4 * 2**20
    table = read_points(tmp_path / "a.h5ad", "X_pca", time="day")
    assert (table.points.tolist(), table.times.tolist()) == (XY.tolist(), [0, 3] * 6)
    assert set(loaded) == {"/obsm/X_pca", "/obs/day"}
    for columns in ("X", "X_other"):
        with pytest.raises(ValueError, match="unpacks to 2 MB"):
            read_points(tmp_path / "a.h5ad", columns)


def test_two_genes_of_a_matrix_stored_by_columns_load_no_others(tmp_path, loaded):
    matrix = sparse.random(12, 500, 0.9, "csc", random_state=0)
    anndata.AnnData(matrix).write_h5ad(tmp_path / "a.h5ad")
    np.testing.assert_array_equal(read_points(tmp_path / "a.h5ad", ["7", "3"]).points, matrix[:, [7, 3]].toarray())
    assert 0 < loaded["/X/data"] <= 2 * 12 * 8


@pytest.mark.parametrize("version", ["0.6", "0.7"])
def test_the_older_layouts_leave_an_unused_matrix_on_disk_too(version, tmp_path, monkeypatch, loaded):
    monkeypatch.setattr(binary, "LARGEST_ARRAY_MB", 1)
    names, codes, stages = np.array(NAMES, "S"), np.arange(12, dtype="i1") % 2, np.array([b"E7", b"E9"])
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        file["X"] = np.ones((12, 20_000))
        if version == "0.6":
            file["obs"], file["uns/day_categories"] = np.rec.fromarrays([names, codes], names="index,day"), stages
            file["obsm"] = np.array([(row,) for row in XY], [("X_pca", float, 2)])
        else:
            file["obs/_index"], file["obs/day"], file["obs/__categories/day"] = names, codes, stages
            file["obs"].attrs.update({"_index": "_index", "column-order": ["day"]})
            file["obs/day"].attrs["categories"], file["obsm/X_pca"] = file["obs/__categories/day"].ref, XY
    table = read_points(tmp_path / "old.h5ad", "X_pca", time="day")
    assert (table.points.tolist(), table.times.tolist()) == (XY.tolist(), [7, 9] * 6)
    assert "/X" not in loaded
