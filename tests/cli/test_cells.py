"""`--out cells.h5ad` is the input's copy with three elements more, whatever else the input holds."""

import io
import os
import tracemalloc
import warnings
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfist_jax.cli import file_overlay, solving
from nfist_jax.solution.solution import Solution
from tests.cli.lineages import COMMAND, DAYS, KINDS, NAMES, POINTS, SIDES, annotated, everything, write, write_task

pytestmark = [
    pytest.mark.filterwarnings("ignore:Observation names are not unique"),
    pytest.mark.filterwarnings("ignore::anndata.OldFormatWarning"),
]


@pytest.fixture(autouse=True)
def solved_once(nfist, monkeypatch, solutions={}):  # noqa: B006
    """Most files here hold one task."""
    solve = solving.solve

    def remembered(task, **settings):
        text = Path("task.toml").read_text()
        if text not in solutions:
            solutions[text] = solve(task, **settings)
        return solutions[text]

    monkeypatch.setattr(solving, "solve", remembered)


def checked_copy(path="new.h5ad"):
    copy = anndata.read_h5ad(path)
    np.testing.assert_allclose(copy.obsm["nfist_fates"][["left", "right"]], np.c_[SIDES < 0, SIDES > 0], atol=0.01)
    np.testing.assert_allclose(copy.obsm["nfist_velocity"].mean(axis=0), [0, 1], atol=0.2)
    np.testing.assert_allclose(copy.obs["nfist_growth"], 0, atol=0.01)
    return copy


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        pd.array(NAMES, "string"),
        NAMES[:60] * 3,
        pd.Index(NAMES, name="barcode"),
        pd.array([None, *NAMES[1:]], "string"),
    ],
    ids=["string", "repeated", "named", "missing"],
)
def test_string_and_nullable_columns_and_any_cell_names_come_back_as_they_were(nfist, names):
    nullable = {"text": ["a", None], "count": [1, None], "is_kept": [True, None]}
    columns = {name: pd.array(values * 90) for name, values in nullable.items()}
    write(annotated(names, kind=pd.array(KINDS, "string"), **columns))
    before = Path("cells.h5ad").read_bytes()
    assert nfist(*COMMAND)[::2] == (0, "")
    pd.testing.assert_frame_equal(checked_copy().obs.iloc[:, :-1], anndata.read_h5ad("cells.h5ad").obs)
    assert Path("cells.h5ad").read_bytes() == before


@pytest.mark.slow
def test_kinds_that_cannot_be_keys_are_renamed_apart_and_that_is_said(nfist):
    kinds = [".", "._", "a/b", "a|b", "a/b_", "/", "_index", "barcode", "..", "é α"]
    keys = [".__", "._", "a|b_", "a|b", "a|b__", "|", "_index_", "barcode_", "..", "é α"]
    codes = np.arange(180) % 10
    write(annotated(pd.Index(NAMES, name="barcode"), kind=pd.Categorical.from_codes(codes, kinds)))
    status, _, errors = nfist(*COMMAND)
    copy = anndata.read_h5ad("new.h5ad")
    assert (status, list(copy.obsm["nfist_fates"]), errors.count("'a/b' as 'a|b_'")) == (0, keys, 1)
    np.testing.assert_array_equal(copy.obsm["nfist_fates"][DAYS == 2], np.eye(10)[codes[DAYS == 2]])
    copy.write_h5ad("again.h5ad")


@pytest.mark.parametrize(
    ("labels", "columns"),
    [
        (pd.Categorical(np.where(DAYS == 0, "stem", KINDS), ["right", "stem", "never", "left"]), ["right", "left"]),
        (np.where(SIDES > 0, "a", "b"), ["a", "b"]),
        (pd.Categorical(np.where(SIDES > 0, "0", "7")), ["0", "7"]),
        (np.where(SIDES > 0, 2, 10), ["2", "10"]),
        (pd.array(np.where(SIDES > 0, 2, 10), "Int64"), ["2", "10"]),
        (SIDES < 0, ["False", "True"]),
    ],
)
def test_each_kind_of_the_last_snapshot_has_a_column_in_the_categories_order_or_else_sorted(nfist, labels, columns):
    write(annotated(kind=labels))
    assert nfist(*COMMAND)[::2] == (0, "")
    fates = anndata.read_h5ad("new.h5ad").obsm["nfist_fates"]
    assert list(fates) == columns
    np.testing.assert_allclose(fates, np.c_[SIDES > 0, SIDES < 0], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("missing", "dtype"), [(None, "category"), (None, "string"), ("", object), ("", "category")])
def test_unlabelled_cells_of_the_last_snapshot_are_said_once(nfist, missing, dtype):
    write(annotated(kind=pd.Series(np.where(SIDES > 0, "right", missing), dtype=dtype).array))
    status, _, errors = nfist(*COMMAND)
    assert (status, errors.count("\n")) == (0, 1)
    assert "30 of the last snapshot's 60 cells, or 50% of its mass, have no label in 'kind'" in errors
    np.testing.assert_allclose(anndata.read_h5ad("new.h5ad").obsm["nfist_fates"], (SIDES > 0)[:, None], atol=0.01)


def test_fates_respect_the_tasks_weights(nfist):
    is_heavy = np.arange(180) % 2 == 0
    data = annotated(kind=np.where(is_heavy, "heavy", "light"), w=np.where(is_heavy, 9.0, 1.0))
    # Each heavy cell has a light twin in the same place.
    data.obsm["X_pca"] = np.repeat(POINTS[::2], 2, axis=0)
    write(data)
    write_task(more='weights = "w"')
    assert nfist(*COMMAND)[0] == 0
    np.testing.assert_allclose(anndata.read_h5ad("new.h5ad").obsm["nfist_fates"]["heavy"][DAYS < 2], 0.9, atol=0.01)


def test_a_warning_of_fates_says_which_snapshots_rows_it_counts(nfist, monkeypatch):
    def fates(*arguments, fates=Solution.fates, **times):
        warnings.warn("row 3 is odd", stacklevel=1)
        return fates(*arguments, **times)

    write()
    monkeypatch.setattr(Solution, "fates", fates)
    errors = "".join(f"warning: among the cells at time {day}, row 3 is odd\n" for day in (0, 1))
    assert nfist(*COMMAND)[::2] == (0, errors)


def test_a_file_without_obsm_gets_one(nfist):
    write(anndata.AnnData(POINTS, annotated().obs))
    with h5py.File("cells.h5ad", "r+") as file:
        del file["obsm"]
    write_task('"X"')
    assert nfist(*COMMAND)[::2] == (0, "")
    np.testing.assert_array_equal(checked_copy().X, POINTS)


@pytest.mark.parametrize("version", ["0.6", "0.7"])
def test_the_older_layouts_keep_their_categories_and_can_be_solved_again(nfist, version):
    names, codes, kinds = np.array(NAMES, "S"), (SIDES < 0).astype("i1"), np.array([b"right", b"left"])
    with h5py.File("cells.h5ad", "w") as file:
        file["X"], file["var"] = POINTS, np.rec.fromarrays([np.array([b"a", b"b"])], names="index")
        if version == "0.6":
            file["obs"] = np.rec.fromarrays([names, DAYS, codes], names="index,day,kind")
            file["obsm"], file["uns/kind_categories"] = (
                np.array([(row,) for row in POINTS], [("X_pca", "f8", 2)]),
                kinds,
            )
        else:
            file["obs/_index"], file["obs/day"], file["obs/kind"] = NAMES, DAYS, codes
            file["obs/__categories/kind"], file["obsm/X_pca"] = ["right", "left"], POINTS
            file["obs/kind"].attrs["categories"] = file["obs/__categories/kind"].ref
            file["obs"].attrs.update({"_index": "_index", "column-order": ["day", "kind"]})
            file["obs"].attrs.update({"encoding-type": "dataframe", "encoding-version": "0.1.0"})
    write_task()
    for _ in range(2):
        assert nfist(*COMMAND)[::2] == (0, "")
        copy = checked_copy()
        assert (list(copy.obs_names), list(copy.obs.kind)) == (NAMES, list(KINDS))
        assert list(copy.obsm["nfist_fates"]) == ["right", "left"]
        np.testing.assert_array_equal(copy.obsm["X_pca"], POINTS)
        Path("new.h5ad").replace("cells.h5ad")


@pytest.mark.parametrize("part", ["X", "obs", "obsm", "obs/kind"])
def test_a_part_in_another_file_is_found_from_the_copy_and_never_changed(nfist, part):
    write(anndata.AnnData(2 * POINTS, annotated().obs, obsm={"X_pca": POINTS}))
    with h5py.File("cells.h5ad", "r+") as file, h5py.File("other.h5ad", "w") as other:
        file.copy(part, other, "moved")
        del file[part]
        file[part] = h5py.ExternalLink("other.h5ad", "moved")
    before = Path("other.h5ad").read_bytes()
    status, _, errors = nfist(*COMMAND[:3], "other.h5ad")
    assert (status, "is an input of this task" in errors) == (2, True)
    status, _, errors = nfist(*COMMAND[:3], "far/new.h5ad", *COMMAND[4:])
    assert (status, errors.count("other.h5ad, which the copy links to")) == (0, 1)
    assert Path("other.h5ad").read_bytes() == before
    os.chdir("far")
    copy = checked_copy()
    np.testing.assert_array_equal(copy.X, 2 * POINTS)
    assert list(copy.obs.kind) == list(KINDS)


def test_a_virtual_matrix_is_not_copied_to_where_it_would_read_as_zeros(nfist):
    write(anndata.AnnData(POINTS, annotated().obs, obsm={"X_pca": POINTS}))
    with h5py.File("cells.h5ad", "r+") as file, h5py.File("other.h5", "w") as other:
        other["X"], layout = POINTS, h5py.VirtualLayout(POINTS.shape, float)
        layout[:] = h5py.VirtualSource("other.h5", "X", POINTS.shape)
        del file["X"]
        file.create_virtual_dataset("X", layout)
    status, _, errors = nfist(*COMMAND[:3], "far/new.h5ad")
    assert (status, "X is assembled from other.h5" in errors, Path("far").exists()) == (2, True, False)
    assert nfist(*COMMAND)[0] == 0
    np.testing.assert_array_equal(checked_copy().X, POINTS)


def test_the_copy_of_a_read_only_input_has_the_mode_of_a_new_file(nfist):
    write()
    Path("cells.h5ad").chmod(0o444)
    assert nfist(*COMMAND)[0] == 0
    assert Path("new.h5ad").stat().st_mode == Path("task.toml").stat().st_mode


def test_an_earlier_runs_results_are_replaced_and_its_fates_removed_and_that_is_said(nfist):
    data = annotated(nfist_growth=pd.Categorical(["old"] * 180), later=1)
    data.obsm.update(nfist_velocity=np.ones((180, 5)), nfist_fates=pd.DataFrame({"old": 1.0}, NAMES))
    write(data)
    assert nfist(*COMMAND)[::2] == (0, "")
    copy = checked_copy()
    assert (list(copy.obs), list(copy.obsm["nfist_fates"])) == (list(data.obs), ["left", "right"])
    status, _, errors = nfist(*COMMAND[:4])
    assert (status, errors.count("obsm['nfist_fates'] is of an earlier run, and is left out")) == (0, 1)
    assert set(anndata.read_h5ad("new.h5ad").obsm) == {"X_pca", "nfist_velocity"}


def test_an_unused_matrix_is_never_loaded_and_stays_compressed_beside_unknown_parts(nfist):
    write()
    assert nfist(*COMMAND)[0] == 0  # So that imports and compilation are not counted.
    counts = np.tile(np.arange(100, dtype=np.float32), (180, 500))
    write(anndata.AnnData(counts, annotated().obs, obsm={"X_pca": POINTS}), compression="gzip")
    with h5py.File("cells.h5ad", "r+") as file:
        file.create_group("uns/future").attrs.update({"encoding-type": "unknown", "encoding-version": "9"})
    tracemalloc.start()
    try:
        status, peak = nfist(*COMMAND)[0], tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (status, peak < counts.nbytes / 4) == (0, True)
    assert Path("new.h5ad").stat().st_size < Path("cells.h5ad").stat().st_size + 50_000 < counts.nbytes / 10
    with h5py.File("new.h5ad") as file:
        assert (file["X"].compression, file["uns/future"].attrs["encoding-type"]) == ("gzip", "unknown")
        np.testing.assert_array_equal(file["X"], counts)


def test_an_element_that_cannot_be_written_is_refused_before_the_solve(nfist, monkeypatch, unsolved):
    def write_elem(*_):
        raise TypeError("no method\nfor this")

    write()
    monkeypatch.setattr(anndata.io, "write_elem", write_elem)
    status, _, errors = nfist(*COMMAND[:3], "far/new.h5ad")
    assert (status, everything()) == (2, ["cells.h5ad", "task.toml"])
    assert errors == f"error: --out {Path.cwd() / 'far/new.h5ad'} cannot be written: TypeError: no method for this\n"


def test_results_are_not_added_to_cells_that_changed_during_the_solve(nfist, monkeypatch):
    def solve(task, solve=solving.solve, **settings):
        annotated()[::-1].copy().write_h5ad("reversed.h5ad")
        Path("reversed.h5ad").replace("cells.h5ad")
        return solve(task, **settings)

    write()
    monkeypatch.setattr(solving, "solve", solve)
    status, _, errors = nfist(*COMMAND)
    assert (status, "has changed since it was read" in errors, Path("new.h5ad").exists()) == (2, True, False)


@given(st.binary(max_size=40), st.lists(st.tuples(st.integers(0, 60), st.binary(min_size=1, max_size=30))))
def test_a_patch_reads_and_is_copied_as_a_file_with_the_same_writes(tmp_path_factory, content, writes):
    folder, expected = tmp_path_factory.mktemp("patch"), io.BytesIO(content)
    (folder / "original").write_bytes(content)
    with pytest.MonkeyPatch.context() as settings, (folder / "original").open("rb") as original:
        settings.setattr(file_overlay, "PAGE", 8)
        patched = file_overlay.FileOverlay(original)
        for offset, part in writes:
            for file in (patched, expected):
                file.seek(offset)
                file.write(part)
        patched.seek(0)
        patched.write_copy(folder / "copy")
        assert patched.read() == (folder / "copy").read_bytes() == expected.getvalue()
