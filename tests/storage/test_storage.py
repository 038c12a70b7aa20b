import json
import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import nfist_jax as nf
from nfist_jax.storage import folders
from tests import tasks
from tests.tasks import assert_same


@pytest.fixture
def saved(tmp_path):
    nf.save(nf.pretrained("bridge"), tmp_path / "operator")
    return tmp_path / "operator"


@pytest.mark.parametrize("path", ["relative", "new folder/café", "~/operator", ".", "runs [v2]/a#b?%20*"])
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


def test_the_old_operator_stays_until_the_new_one_has_been_read_back(saved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(folders, "_read_arrays", lambda folder: {})
        with pytest.raises(OSError, match="did not read back"):
            nf.save(nf.pretrained("systemic-risk"), saved)
    assert_same(nf.load(saved), nf.pretrained("bridge"))


@pytest.mark.parametrize("name", ["control", "planning"])
def test_a_solution_is_saved_whole(name, tmp_path, saved):
    solution = nf.solve(tasks.EACH[name]())
    nf.save(solution, tmp_path / "solution")
    chex.assert_trees_all_equal(nf.load(tmp_path / "solution"), solution)
    with pytest.raises(ValueError, match="not overwritten"):
        nf.save(solution, saved)


def test_a_problems_solution_needs_the_same_task_again(tmp_path):
    def task(strength):
        return nf.Problem(
            nf.Gaussian(0.0, std=1.0), 0.5, terminal_cost=lambda population, _: strength * population.mean[0]
        )

    solution = nf.solve(tasks.bridge())._replace(_task=task(1.0))
    nf.save(solution, tmp_path)
    assert_same(nf.load(tmp_path, task=task(1.0)), solution)
    with pytest.raises(ValueError, match=r"give it as load\(path, task=task\)"):
        nf.load(tmp_path)
    with pytest.raises(ValueError, match=r"differs from the one that was solved, in terminal_cost"):
        nf.load(tmp_path, task=task(2.0))


def test_an_operator_for_another_problem_is_refused():
    with pytest.raises(ValueError, match="trained for the problem 'bridge', but the task is 'control'"):
        nf.solve(tasks.wells(), operator=nf.pretrained("bridge"))


@pytest.mark.parametrize("seed", range(4))
def test_saving_again_keeps_every_file_of_the_users(seed, saved):
    random, ours = np.random.default_rng(seed), next(saved.glob("arrays-*"))
    shutil.copytree(ours, saved / "arrays-20241224")
    mine = {file: file.read_bytes() for file in (saved / "arrays-20241224").rglob("*") if file.is_file()}
    folders_ = [".", ours.name, f"{ours.name}/d", f"{ours.name}.bak", "arrays-deadbeef", "arrays-1", ".a.partial"]
    for index in range(12):
        file = saved / random.choice(folders_) / f"{random.choice(['notes', 'nfist.json', 'arrays-0000000'])}{index}"
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(mine.setdefault(file, random.bytes(8)))
    for name in ("systemic-risk", "bridge"):
        nf.save(nf.pretrained(name), saved)
    assert {file: file.read_bytes() for file in mine} == mine
    assert not (ours / "_METADATA").exists()
    assert_same(nf.load(saved), nf.pretrained("bridge"))


def test_a_cost_that_was_edited_far_along_the_way_is_refused_by_load(tmp_path):
    ends = nf.Gaussian(1.0, std=0.5), nf.Gaussian(22.0, std=0.5)

    def task(height):
        def running_cost(x, control, *_):
            return control @ control / 2 + height * jax.numpy.exp(-2 * (x[0] - 17) ** 2)

        return nf.Problem(ends[0], 0.3, target=ends[1], running_cost=running_cost)

    nf.save(nf.solve(nf.Bridge(*ends, 0.3))._replace(_task=task(0.0)), tmp_path / "trip")
    assert nf.load(tmp_path / "trip", task=task(0.0)).transport(1.0, 1.0) == pytest.approx(22, abs=0.01)
    with pytest.raises(ValueError, match="differs from the one that was solved, in running_cost"):
        nf.load(tmp_path / "trip", task=task(300.0))
