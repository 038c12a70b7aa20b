import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import nfist_jax as nf
from nfist_jax.cli import results, solving
from tests import tasks
from tests.tasks import EXAMPLES, normals


def test_solve_prints_a_summary_and_writes_the_result(nfist):
    status, out, _ = nfist(
        "solve", EXAMPLES / "three_wells.toml", "--out", "new/résult.npz", "--json", "--paths", 40, "--particles", 100
    )
    summary, result = json.loads(out), np.load("new/résult.npz")
    assert (status, summary["method"]) == (0, "one pass")
    assert summary["cost"] == pytest.approx(sum(summary["parts"].values())) == pytest.approx(result["cost"])
    shapes = {"times": (32,), "log_density": (32, 100), "cost": (), "paths": (201, 40, 2), "path_times": (201,)}
    assert {name: result[name].shape for name in result} == shapes | dict.fromkeys(
        ["positions", "scores", "controls"], (32, 100, 2)
    )


@pytest.mark.slow
def test_a_clouds_own_points_are_the_particles_and_its_names_stay_text(nfist):
    points = normals(100, 2)
    pd.DataFrame(points, columns=[r"$\bad{$", "=1+1"]).to_csv("start.csv")
    Path("task.toml").write_text(
        'problem = "bridge"\ngamma = 0.5\ninitial.points = "start.csv"\ntarget = { mean = [3, 0], std = 1 }'
    )
    status, out, err = nfist("solve", "task.toml", "--out", "result.csv", "--plot", "picture.svg")
    table = pd.read_csv("result.csv")
    assert status == 0
    assert "one pass" in out
    assert "column 1 is a row index" in err
    assert r"initial: $\bad{$, =1+1" in out
    np.testing.assert_allclose(table.position[table.time == 0], points.ravel(), atol=1e-6)
    assert "=" not in Path("result.csv").read_text()
    assert r"$\bad{$" in Path("picture.svg").read_text()
    assert "is an input of this task" in nfist("solve", "task.toml", "--out", "start.csv")[2]


@pytest.mark.slow
def test_a_swarm_is_animated_and_its_trespassers_are_counted(nfist):
    Path("task.toml").write_text((EXAMPLES / "swarm.toml").read_text().replace("[-1.4, -0.2]", "[-2.8, -0.2]"))
    status, _, err = nfist("solve", "task.toml", "--plot", "swarm.gif")
    assert status == 0
    assert "particles start inside a keep-out zone" in err
    assert Image.open("swarm.gif").n_frames > 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "result.txt"], "--out must end in .npz or .csv"),
        (["--plot", "picture.bmp"], "--plot must end in"),
        (["--particles", "0"], "--particles must be a whole number"),
        (["--particles", "many"], "many"),
        (["--particles", 10**12], "beyond the memory limit"),
        (["--seed", 10**30], "--seed must be"),
        (["--operator", "nowhere"], "found nothing"),
        (["--colour"], "--colour"),
    ],
)
def test_bad_arguments_exit_with_2_and_one_message(nfist, arguments, message):
    status, out, err = nfist("solve", EXAMPLES / "bridge.toml", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.slow
def test_an_optimisation_that_does_not_converge_exits_with_1(nfist):
    Path("task.toml").write_text((EXAMPLES / "banks.toml").read_text().replace("c = 2.0", "c = 200.0"))
    status, out, err = nfist("solve", "task.toml", "--refine", 2)
    assert status == 1
    assert "not to be trusted" in out
    assert "c * horizon is 200" in err


@pytest.mark.slow
def test_map_coordinates_are_solved_in_float64_with_the_gap_and_saved(nfist):
    ends = "initial = { mean = [5e5, 5400000.25], std = 0.5 }\ntarget = { mean = [500003, 5400003.25], std = 0.5 }"
    Path("task.toml").write_text(f'problem = "bridge"\ngamma = 0.1\n{ends}')
    status, out, err = nfist("solve", "task.toml", "--out", "result.csv", "--gap", "--save", "kept", "--json")
    table, gap = pd.read_csv("result.csv"), json.loads(out)["gap"]
    assert (status, err, gap["reliable"]) == (0, "", True)
    assert gap["relative"] < 1e-3
    np.testing.assert_allclose(
        table.position[table.time == 1].to_numpy() - table.position[table.time == 0], 3, atol=1e-3
    )
    with pytest.warns(UserWarning, match="x64"):
        assert nf.load("kept").method == "operator"


def test_a_device_out_of_memory_is_one_message(nfist, monkeypatch):
    def run(request):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 GB")

    monkeypatch.setattr(solving, "run", run)
    assert nfist("solve", "task.toml") == (
        2,
        "",
        "error: out of memory; use fewer points, --particles, --times or --paths\n",
    )


def test_a_failed_write_keeps_the_old_result(tmp_path):
    (tmp_path / "result.csv").write_text("old")
    with pytest.raises(KeyError):
        results.write_results(tmp_path / "result.csv", {})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_a_family_file_trains_an_operator_for_its_own_range(nfist):
    family = 'problem = "systemic-risk"\ninitial = { mean = 1.0, std = 0.8 }\nc = %s'
    Path("family.toml").write_text(family % "{ uniform = [8, 12] }")
    Path("task.toml").write_text(family % "10")
    assert nfist("train", "family.toml", "--out", "mine", "--steps", 400)[0] == 0
    assert json.loads(nfist("solve", "task.toml", "--operator", "mine", "--json")[1])["method"] == "one pass"
    assert max(tasks.errors(nf.load("mine")(tasks.banks(c=10)), tasks.banks(c=10))) < 0.02
    assert not Path("mine.checkpoints").exists()


@pytest.mark.parametrize(("command", "expected"), [("--help", "solve"), ("operators", "systemic-risk")])
def test_help_and_listing_do_not_import_jax(command, expected):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "nfist_jax", command], capture_output=True, text=True, check=True
    )
    assert expected in done.stdout
    assert "cyclopts" in done.stderr
    assert " jax\n" not in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_work_beyond_a_memory_cap_is_refused():
    capped = [
        "bash",
        "-c",
        'ulimit -v 6000000; exec "$@"',
        "-",
        sys.executable,
        "-m",
        "nfist_jax",
        "solve",
        EXAMPLES / "bridge.toml",
    ]
    done = subprocess.run([*capped, "--particles", "10000000"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "memory limit of 6.1 GB" in done.stderr


def test_outputs_may_share_the_solutions_folder_and_a_clash_is_refused_before_solving(nfist):
    Path("run").mkdir()
    assert nfist("solve", EXAMPLES / "banks.toml", "--out", "run/r.csv", "--save", "run")[0] == 0
    assert Path("run/r.csv").exists() and nf.load("run").converged
    status, _, errors = nfist("solve", EXAMPLES / "banks.toml", "--out", "r.csv", "--save", "r.csv/inner")
    assert (status, "both need" in errors, Path("r.csv").exists()) == (2, True, False)


@pytest.mark.slow
def test_a_copy_of_the_cells_gets_their_velocity_growth_and_fates(nfist):
    import anndata
    import pandas as pd

    sides, days = np.repeat([-1, 1, -1, 1], [200, 200, 200, 400]), np.repeat([0, 2], [400, 600])
    obs = pd.DataFrame({"day": [f"D{day}" for day in days], "kind": np.where(sides < 0, "rest", "grow")}).rename(
        index=str
    )
    points = np.c_[10 * sides, days * (sides > 0)] + np.random.default_rng(0).normal(size=(1000, 2))
    anndata.AnnData(obs=obs, obsm={"X_pca": points}).write_h5ad("cells.h5ad")
    before = Path("cells.h5ad").read_bytes()
    Path("task.toml").write_text(
        'problem = "snapshots"\npoints = "cells.h5ad"\ncolumns = "X_pca"\ntime = "day"\nmasses = { D0 = 2, D2 = 3 }'
    )
    for arguments in (["--out", "cells.h5ad"], ["--out", "new.h5ad", "--fates", "type"], ["--fates", "kind"]):
        assert nfist("solve", "task.toml", *arguments)[0] == 2
    assert nfist("solve", "task.toml", "--out", "new.h5ad", "--fates", "kind", "--plot", "cells.png")[0] == 0
    copy = anndata.read_h5ad("new.h5ad")
    assert Path("cells.h5ad").read_bytes() == before
    np.testing.assert_allclose(copy.obsm["nfist_fates"]["grow"], sides > 0, atol=0.01)
    np.testing.assert_allclose(copy.obs["nfist_growth"], (sides > 0) * np.log(2) / 2, atol=0.05)
    assert copy.obsm["nfist_velocity"][sides > 0, 1].mean() == pytest.approx(1, abs=0.1)
