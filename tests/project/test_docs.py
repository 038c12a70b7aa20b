"""Every code block in the manual runs, and so does every worked example."""

import importlib.util
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.tasks import EXAMPLES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The getting-started page is run from the wheel, in test_install.py.
WITH_CODE = [page for page in PAGES if "```" in page.read_text(encoding="utf-8") and page.stem != "getting-started"]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_no_section_is_left_blank(page):
    text = page.read_text(encoding="utf-8")
    assert [link for link in re.findall(r"\]\((?!https?:)([^)#]+)", text) if not (page.parent / link).exists()] == []
    assert not re.search(r"-->\s*<!-- end -->", text)


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_code_blocks_run(page, nfist):
    """A page's Python blocks are one program, and a TOML or CSV block is the file that the line before it names."""
    shutil.copytree(EXAMPLES, "docs/examples")
    text, program = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        assert language in ("python", "toml", "csv", "sh", "text")
        if language == "python" and "import cellrank" in code and not importlib.util.find_spec("cellrank"):
            continue
        if language == "python":
            program += code
        elif language in ("toml", "csv"):
            Path(re.findall(rf"`([\w-]+\.{language})`", text[: block.start()])[-1]).write_text(code)
        for command, *arguments in (shlex.split(line, comments=True) for line in code.splitlines() if language == "sh"):
            if command == "make":  # CI runs these for real; from here they would recurse.
                subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True)
            else:
                assert (command, nfist(*arguments)[0]) == ("nfist", 0)
    subprocess.run([sys.executable, "-c", program], check=True)


def example(name, tmp_path, **size):
    result = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](tmp_path / "picture.png", **size)
    assert (tmp_path / "picture.png").stat().st_size > 10_000
    return result


@pytest.mark.slow
def test_the_snapshots_predict_the_years_left_out_better_than_the_nearest_year(tmp_path):
    distances = example("countries", tmp_path)
    assert distances["the solution"] < distances["the nearest year seen"]


@pytest.mark.slow
def test_a_crush_fills_the_far_door_and_a_planner_does_better(tmp_path):
    anarchy, fractions = example("two_doors", tmp_path)
    assert 1 < anarchy < 1.2
    assert min(fractions) > 0.25


@pytest.mark.slow
def test_the_carts_start_and_stop_at_rest(tmp_path):
    speeds = example("carts", tmp_path)
    assert max(speeds[0], speeds[-1]) < 0.06
    assert speeds.max() > 0.7


@pytest.mark.slow
def test_moving_the_dock_lowers_the_bill(tmp_path):
    bills = example("place_a_dock", tmp_path, steps=6)
    assert np.all(np.diff(bills) < 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*optimised directly")
def test_the_swarm_that_plans_anew_arrives(tmp_path):
    tracks, converged = example("moving_hazard", tmp_path)
    assert converged.mean() > 0.7
    np.testing.assert_allclose([tracks[-1].mean(axis=0), tracks[-1].std(axis=0)], [[4, 0], [0.5, 0.5]], atol=0.1)


@pytest.mark.slow
def test_the_hidden_hill_is_found(tmp_path):
    assert np.abs(example("hidden_hill", tmp_path)).max() < 0.1


@pytest.mark.slow
def test_inverse_design_recovers_the_unknowns(tmp_path):
    well, sigma = example("inverse_design", tmp_path, steps=100)
    assert np.abs(well).max() < 0.3
    assert abs(sigma) < 0.06
