"""The wheel, as a new user gets it."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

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


@pytest.mark.slow
def test_the_wheel_solves_with_every_operator_offline_and_read_only(tmp_path):
    source, environment = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(ROOT / "nfist_jax", source / "nfist_jax")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run([sys.executable, "-m", "venv", environment], check=True)
    pip = [environment / "bin" / "python", "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source], check=True, env=clean)
    subprocess.run([*pip, "install", *tmp_path.glob("*.whl")], check=True, env=clean)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert max(map(len, wheel.namelist())) < 60
    (tmp_path / "sitecustomize.py").write_text(GUARD)
    subprocess.run(["chmod", "-R", "a-w", environment], check=True)
    try:
        for example in ("three_wells", "bridge", "banks", "swarm"):
            command = [environment / "bin" / "nfist", "solve", EXAMPLES / f"{example}.toml", "--json"]
            done = subprocess.run(
                command, stdout=subprocess.PIPE, check=True, cwd=tmp_path, env=clean | {"PYTHONPATH": str(tmp_path)}
            )
            assert json.loads(done.stdout)["method"] == "one pass"
    finally:
        subprocess.run(["chmod", "-R", "u+w", environment], check=True)
