"""The package as a new user gets it: from a wheel or from a git URL, and outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.project.test_docs import BLOCK
from tests.tasks import EXAMPLES, ROOT

# Python imports this at start-up. Any use of the network then fails, and so does any write into the installation,
# which file permissions alone would not stop for a superuser.
GUARD = """
import os, sys
def guard(event, arguments):
    writes = event == "open" and isinstance(arguments[0], str) and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if event in ("socket.connect", "socket.getaddrinfo") or writes and arguments[0].startswith(sys.prefix):
        raise PermissionError(f"{event} {arguments}")
sys.addaudithook(guard)
"""
CLEAN = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

pytestmark = pytest.mark.slow


def _pip(home, *arguments):
    subprocess.run([home / "environment" / "bin" / "python", "-m", "pip", "--quiet", *arguments], check=True, env=CLEAN)


def _run_guarded(home, program, *arguments):
    command = [home / "environment" / "bin" / program, *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=home, env=CLEAN | {"PYTHONPATH": str(home)})


def _copy_source(folder):
    shutil.copytree(ROOT / "nfist_jax", folder / "nfist_jax")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with the wheel, and a read-only environment that holds only it and its dependencies."""
    home = tmp_path_factory.mktemp("home")
    subprocess.run([sys.executable, "-m", "venv", home / "environment"], check=True)
    _pip(home, "wheel", "--no-deps", "--wheel-dir", home, _copy_source(home / "source"))
    _pip(home, "install", *home.glob("*.whl"))
    (home / "sitecustomize.py").write_text(GUARD)
    subprocess.run(["chmod", "-R", "a-w", home / "environment"], check=True)
    yield home
    subprocess.run(["chmod", "-R", "u+w", home / "environment"], check=True)


def _package_files(folder):
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        return {name: wheel.read(name) for name in wheel.namelist()}


def test_the_wheel_solves_with_every_operator_offline_and_read_only(home):
    assert max(map(len, _package_files(home))) < 60
    for example in ("three_wells", "bridge", "banks", "swarm"):
        done = _run_guarded(home, "nfist", "solve", EXAMPLES / f"{example}.toml", "--json")
        assert json.loads(done.stdout)["method"] == "one pass"


def test_getting_started_runs_from_the_wheel(home):
    page = (ROOT / "docs" / "getting-started.md").read_text(encoding="utf-8")
    program = "".join(code for language, code in BLOCK.findall(page) if language == "python")
    assert b"converged and checked" in _run_guarded(home, "python", "-c", program).stdout


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url_gives_the_same_files_as_the_wheel(home, tmp_path):
    repository = _copy_source(tmp_path / "repository")
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Source"]):
        subprocess.run([*git, *command], check=True, capture_output=True)
    _pip(home, "wheel", "--no-deps", "--wheel-dir", tmp_path, f"git+{repository.as_uri()}")
    assert _package_files(tmp_path) == _package_files(home)
