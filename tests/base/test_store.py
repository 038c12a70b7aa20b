"""Whatever is wrong with the store costs only time, and nothing of the user's goes into it."""

import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nfist_jax.base import compiling, linalg, store
from nfist_jax.base.compiling import compiled

MATRIX = np.eye(20, dtype=np.float32) + 1


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NFIST_CACHE", str(tmp_path))
    return tmp_path / "kernels"


def compilations(function=linalg.cholesky, x=MATRIX):
    """How many kernels a new process would have to compile for this call, whose result is checked."""
    compiling._memory.clear()
    with pytest.MonkeyPatch.context() as patch:
        count, submit = [], compiling._compilers.submit
        patch.setattr(compiling._compilers, "submit", lambda *job: count.append(job) or submit(*job))
        np.testing.assert_allclose(compiled(function)(x), np.linalg.cholesky(x), rtol=1e-4)
    return len(count)


def test_a_stored_kernel_is_loaded_and_is_private(folder):
    assert [compilations(), compilations()] == [1, 0]
    (entry,) = folder.iterdir()
    assert not (entry.stat().st_mode | folder.stat().st_mode) & 0o077


def test_other_shapes_settings_and_sources_get_other_kernels(folder, monkeypatch):
    assert [compilations(), compilations(x=MATRIX[1:, 1:])] == [1, 1]
    with jax.enable_x64(True):
        assert compilations() == 1
    monkeypatch.setattr(store, "_SOURCES", "edited")
    assert compilations() == 1


def swapped(entry):
    compilations(x=4 * MATRIX[1:, 1:])
    next(other for other in entry.parent.iterdir() if other != entry).replace(entry)


def linked(entry):
    entry.symlink_to(entry.rename(entry.with_name("elsewhere")))


DAMAGE = {
    "cut short": lambda entry: entry.write_bytes(entry.read_bytes()[:-9]),
    "empty": lambda entry: entry.write_bytes(b""),
    "one bit": lambda entry: entry.write_bytes((old := entry.read_bytes())[:99] + bytes([old[99] ^ 1]) + old[100:]),
    "another kernel": swapped,
    "writable by others": lambda entry: entry.chmod(0o666),
    "a link": linked,
    "a pipe": lambda entry: entry.unlink() or os.mkfifo(entry),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_or_foreign_entry_is_compiled_again_and_replaced(folder, damage):
    compilations()
    DAMAGE[damage](*folder.iterdir())
    assert [compilations(), compilations()] == [1, 0]


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    compilations()
    folder.chmod(0o777)
    assert [compilations(), compilations()] == [1, 1]


@pytest.mark.parametrize("name", ["0", "a file", "a file/below"])
def test_a_store_that_is_off_or_cannot_be_made_costs_only_time(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a file").touch()
    monkeypatch.setenv("NFIST_CACHE", name)
    assert [compilations(), compilations()] == [1, 1]
    assert [path.name for path in tmp_path.iterdir()] == ["a file"]


def test_a_users_function_is_never_stored(folder):
    assert compilations(lambda x: jnp.linalg.cholesky(x)) == 1
    assert not list(folder.glob("*"))


def test_the_entries_that_were_used_longest_ago_go_first_and_other_files_stay(tmp_path):
    names = [f"{letter * 64}.kernel" for letter in "abc"] + ["notes.txt"]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (time.time() - age,) * 2)
    store.prune(tmp_path, 25)
    assert sorted(path.name for path in tmp_path.iterdir()) == [*names[:2], "notes.txt"]


SOLVE = """
import jax, jax.numpy as jnp, nfist_jax as nf
ends = nf.Gaussian(jnp.zeros(20), cov=jnp.eye(20) + 1), nf.Gaussian(jnp.ones(20), cov=jnp.eye(20))
solution = nf.solve(nf.Bridge(*ends, 0.5))
assert abs(solution.transport(jnp.zeros(20), 1.0) - 1).max() < 1e-3
assert jax.grad(lambda x: x @ solution.drift(jnp.zeros(20), 0.5))(jnp.ones(20)).shape == (20,)
"""


@pytest.mark.slow
def test_processes_may_race_and_later_ones_load_what_they_left(folder):
    racing = [subprocess.Popen([sys.executable, "-c", SOLVE]) for _ in range(2)]
    assert [each.wait() for each in racing] == [0, 0]
    entries = {entry.name: entry.stat().st_ino for entry in folder.iterdir()}
    subprocess.run([sys.executable, "-c", SOLVE], check=True)
    assert entries
    assert entries == {entry.name: entry.stat().st_ino for entry in folder.iterdir()}
