"""This tree against an earlier commit: `python -m benchmarks.versions [--commit cb0c178]`.

Each measurement is a new process without a compilation cache. The earlier commit is called directly, so that it has its
own compiler options, and this tree inside a plain `jax.jit`.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import cyclopts

from experiments import timing
from experiments.report import ROOT, publish, table

PARTS = ("members", "training", "first_calls", "command", "clouds", "scene")
# Version 0.1, with format 1 of operators.
FIRST_RELEASE = "cb0c178"


def _run(tree: Path, *arguments: object, cache: str) -> tuple[str, float]:
    """The output, and the CPU seconds."""
    kept = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = kept | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": cache}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cache,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return done.stdout, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _measured(tree: Path, part: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        if part != "command":
            return json.loads(
                _run(tree, ROOT / "benchmarks" / "worker.py", part, "jit" if tree == ROOT else "direct", cache=cache)[0]
            )
        command = (
            "-m",
            "nfist_jax",
            "solve",
            ROOT / "docs" / "examples" / "swarm.toml",
            "--plot",
            "x.png",
            "--paths",
            50,
        )
        return {f"`nfist solve`, {state} cache": _run(tree, *command, cache=cache)[1] for state in ("cold", "warm")}


def main(*parts: str, commit: str = FIRST_RELEASE) -> None:
    """Time both trees in turns.

    Args:
        parts: Some of members, training, first_calls, command, clouds and scene. Only a run of all is published.
        commit: The earlier commit.
    """
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for part in parts or PARTS:
            then, now = (_measured(tree, part) for tree in (Path(earlier), ROOT))
            print({name: (round(now[name], 5), round(then[name] / now[name], 2)) for name in now}, flush=True)
            if part == "members":
                ratios = {name: then[name] / now[name] for name in now}
                now = {
                    f"`{name}`": now[name]
                    for name in (min(ratios, key=ratios.__getitem__), max(ratios, key=ratios.__getitem__))
                }
                then = {name: then[name.strip("`")] for name in now}
            rows += [[name, f"{now[name]:.2g}", f"{then[name] / now[name]:.1f}"] for name in now]
    if not parts:
        publish(
            "performance",
            "versions",
            f"{table(['call', 'seconds', f'speed-up on `{commit}`'], rows)}\n\n{timing.hardware()}",
        )


if __name__ == "__main__":
    cyclopts.run(main)
