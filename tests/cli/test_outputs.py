"""Every output is tried before the solve, and a failure after it never loses the solution."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import nfist_jax as nf
from nfist_jax.cli import output_steps, solving, training
from nfist_jax.solution.solution import Solution
from tests.cli import lineages
from tests.cli.lineages import everything
from tests.tasks import EXAMPLES

BANKS = EXAMPLES / "banks.toml"
OUTPUTS = {"--out": "r.npz", "--plot": "p.png", "--save": "kept"}
WRITERS = {"--out": "write_results", "--plot": "_draw", "--save": "save"}


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


def kept_folder(errors):
    return Path(errors.partition("The solution is saved, for nf.load, in ")[2].strip())


@pytest.fixture
def blank_pictures(monkeypatch):
    monkeypatch.setattr(solving, "_draw", lambda solution, path, labels: path.write_text("picture"))


@pytest.mark.parametrize("option", OUTPUTS)
@pytest.mark.parametrize("folder", ["file/inside", f"new/{'long' * 100}"], ids=["under a file", "too long"])
def test_an_output_that_cannot_be_made_is_refused_before_the_solve_and_nothing_is_left(nfist, unsolved, option, folder):
    Path("file").touch()
    outputs = {each: f"{folder if each == option else 'fine/too'}/{name}" for each, name in OUTPUTS.items()}
    status, out, errors = nfist("solve", BANKS, *(word for pair in outputs.items() for word in pair))
    assert (status, out, errors.count("\n"), everything()) == (2, "", 1, ["file"])
    assert errors.startswith(f"error: {option} {Path.cwd() / outputs[option]} cannot be written")


def test_an_operators_folder_is_tried_before_the_training(nfist, monkeypatch):
    monkeypatch.setattr(training, "train", lambda *_, **__: pytest.fail("the training began"))
    status, _, errors = nfist("train", BANKS, "--out", f"new/{'long' * 100}")
    assert (status, "cannot be written" in errors, everything()) == (2, True, [])


def test_outputs_that_fit_apart_but_not_together_are_refused_before_the_solve(nfist, unsolved, monkeypatch):
    lineages.write()
    usage = shutil.disk_usage(".")._replace(free=Path("cells.h5ad").stat().st_size + 19_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    for arguments in (["--out", "new/a.h5ad", "--plot", "new/a.png"], ["--out", "new/a.csv"], ["--out", "new/a.npz"]):
        status, _, errors = nfist("solve", "task.toml", *arguments, "--times", 100)
        assert (status, "MB free; make room" in errors, everything()) == (2, True, ["cells.h5ad", "task.toml"])


@pytest.mark.parametrize(
    ("arguments", "module"), [(["--plot", "p.png"], "matplotlib.figure"), (["--save", "kept"], "orbax.checkpoint")]
)
def test_a_library_that_an_output_needs_is_imported_before_the_solve(nfist, unsolved, monkeypatch, arguments, module):
    monkeypatch.setitem(sys.modules, module, None)
    status, _, errors = nfist("solve", BANKS, *arguments)
    assert (status, module in errors, everything()) == (2, True, [])


@pytest.mark.parametrize("option", OUTPUTS)
def test_an_output_that_fails_stops_no_other_and_the_solution_is_kept(nfist, monkeypatch, blank_pictures, option):
    monkeypatch.setattr(solving, WRITERS[option], failing(TypeError("of any\nkind")))
    status, out, errors = nfist("solve", BANKS, "--json", *(word for pair in OUTPUTS.items() for word in pair))
    others, kept = [Path.cwd() / name for each, name in OUTPUTS.items() if each != option], kept_folder(errors)
    assert (status, errors.count("\n"), json.loads(out)["files"]) == (2, 1, list(map(str, others)))
    assert f"{option} {Path.cwd() / OUTPUTS[option]} was not written: TypeError: of any kind" in errors
    assert set(Path.cwd().iterdir()) == {*others, kept}
    assert nf.load(kept).converged


def test_results_that_are_not_finite_keep_status_1_and_the_solution(nfist, monkeypatch, blank_pictures):
    def rollout(*arguments, rollout=Solution.rollout):
        return rollout(*arguments)._replace(scores=np.nan)

    monkeypatch.setattr(Solution, "rollout", rollout)
    status, out, errors = nfist("solve", BANKS, "--out", "r.npz", "--plot", "p.png")
    assert (status, "p.png" in out, Path("r.npz").exists()) == (1, True, False)
    assert errors.startswith("numerical failure: --out") and nf.load(kept_folder(errors)).converged


def test_a_summary_that_fails_leaves_the_solution_in_the_temporary_folder(nfist, monkeypatch):
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd() / "temporary"))
    monkeypatch.setattr(Solution, "gap", failing(MemoryError()))
    status, out, errors = nfist("solve", BANKS, "--gap")
    assert (status, out, "out of memory" in errors, kept_folder(errors).parent.name) == (2, "", True, "temporary")
    assert nf.load(kept_folder(errors)).converged


def test_a_solution_that_cannot_be_kept_beside_the_output_goes_to_the_temporary_folder(nfist, monkeypatch):
    def save(solution, folder):
        if Path(folder).parent.name != "temporary":
            raise OSError("no room")
        nf.save(solution, folder)

    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd() / "temporary"))
    monkeypatch.setattr(solving, "write_results", failing(OSError("no room")))
    monkeypatch.setattr(output_steps, "save", save)
    status, _, errors = nfist("solve", BANKS, "--out", "r.csv")
    assert (status, [path.name for path in Path().iterdir()]) == (2, ["temporary"])
    assert nf.load(kept_folder(errors)).converged


# The limit is the process's, and HDF5 reports its troubles at exit, so these runs have a process of their own.
FILLING = """
import json, resource, shutil, sys
from nfist_jax.cli import solving
from nfist_jax.cli.main import main

def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

def solve(*arguments, solve=solving.solve, **settings):
    solution = solve(*arguments, **settings)
    limit(size)
    return solution

solving.solve = solve
for when, size, arguments in json.loads(sys.argv[1]):
    limit(size if when == "before" else resource.getrlimit(resource.RLIMIT_FSIZE)[1])
    print("status", main(["solve", "task.toml", *arguments]), flush=True)
"""


def on_a_full_disk(runs, monkeypatch):
    """Each run's status, and the lines of errors."""
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "1e6")
    done = subprocess.run([sys.executable, "-c", FILLING, json.dumps(runs)], capture_output=True, text=True, check=True)
    return [int(line[7:]) for line in done.stdout.splitlines() if line.startswith("status")], done.stderr.splitlines()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
def test_a_full_disk_is_one_line_and_status_2_for_every_kind_of_output(nfist, monkeypatch):
    lineages.write()
    Path("old.h5ad").write_text("old")
    outputs = [["--out", name] for name in ("old.h5ad", "r.npz", "r.csv")] + [["--save", "kept"]]
    outputs += [["--plot", f"p.{suffix}"] for suffix in ("png", "svg", "pdf", "gif")]
    runs = [(when, 100, arguments) for when in ("before", "after") for arguments in outputs]
    # The copy fits, and what is added to it does not.
    runs += [(when, Path("cells.h5ad").stat().st_size, outputs[0]) for when in ("before", "after")]
    statuses, lines = on_a_full_disk(runs, monkeypatch)
    assert (statuses, len(lines)) == ([2] * len(runs), len(runs)), lines
    for (when, _, (option, _)), line in zip(runs, lines, strict=True):
        assert line.startswith(f"error: {option} ") and "File too large" in line
        assert ("cannot be written" if when == "before" else "was not written") in line
    assert all("The solution could not be saved" in line for line in lines[len(outputs) : -2])
    assert nf.load(kept := kept_folder(lines[-1])).converged
    assert {path.name for path in Path().iterdir()} == {"cells.h5ad", "task.toml", "old.h5ad", kept.name}
    assert Path("old.h5ad").read_text() == "old"
