import json
from pathlib import Path

import pytest

import nfist_jax as nf
from nfist_jax.storage import folders
from tests import tasks
from tests.tasks import assert_same


@pytest.fixture
def saved(tmp_path):
    nf.save(nf.pretrained("bridge"), tmp_path / "operator")
    return tmp_path / "operator"


@pytest.mark.parametrize("path", ["relative", "new folder/café", "~/operator", "."])
def test_paths_as_people_write_them_work(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    nf.save(nf.pretrained("bridge"), path)
    assert (Path(path).expanduser() / "nfist.json").exists()
    assert_same(nf.load(path), nf.pretrained("bridge"))


def test_an_operator_is_replaced_whole(saved):
    (saved / "notes.txt").write_text("mine")
    nf.save(nf.pretrained("systemic-risk"), saved)
    assert_same(nf.load(saved), nf.pretrained("systemic-risk"))
    assert len(list(saved.iterdir())) == 3


def test_a_failed_save_keeps_the_old_operator(saved, monkeypatch):
    def full_disk(file):
        raise OSError("No space left on device")

    monkeypatch.setattr(folders, "flush", full_disk)
    with pytest.raises(OSError, match="unchanged: No space"):
        nf.save(nf.pretrained("systemic-risk"), saved)
    assert_same(nf.load(saved), nf.pretrained("bridge"))


@pytest.mark.parametrize("target", [".", "thesis.tex"])
def test_what_is_not_ours_is_never_overwritten(target, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="not overwritten"):
        nf.save(nf.pretrained("bridge"), tmp_path / target)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "has format 2, but this release reads up to format 1"),
        ({"kind": "checkpoint"}, "expected a saved operator.*found a saved checkpoint"),
        ({"arrays": "../elsewhere"}, "damaged or partial"),
        ({"arrays": "arrays-00000000"}, "damaged or partial"),
        ({"operator": {}}, "checksum"),
    ],
)
def test_a_changed_manifest_is_refused(saved, change, message):
    (saved / "nfist.json").write_text(json.dumps(json.loads((saved / "nfist.json").read_text()) | change))
    with pytest.raises(ValueError, match=message):
        nf.load(saved)


def test_a_missing_or_partial_folder_is_refused(saved):
    with pytest.raises(ValueError, match="found nothing"):
        nf.load(saved / "absent")
    (saved / "nfist.json").unlink()
    with pytest.raises(ValueError, match=r"with its nfist\.json, but found arrays-"):
        nf.load(saved)


def test_an_operator_for_another_problem_is_refused():
    with pytest.raises(ValueError, match="trained for the problem 'bridge', but the task is 'control'"):
        nf.solve(tasks.wells(), operator=nf.pretrained("bridge"))
