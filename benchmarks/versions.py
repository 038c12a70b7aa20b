"""This tree against an earlier commit: `python -m benchmarks.versions [--commit 442ec54] [--maps FOLDER]`.

Each measurement is a new process without a compilation cache. Members are timed inside a plain `jax.jit`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cyclopts

from experiments import timing
from experiments.report import ROOT

PARTS = ("members", "training", "two_hills", "first_calls", "command", "clouds", "wide_clouds", "sharp_wells")
SCENES = ("tunnel", "neck", "four_to_eight", "cup", "maze", "rooms")
# The release with format 1 of solutions.
RELEASE = "442ec54"


def _run(tree: Path, *arguments: object, cache: str) -> tuple[str, float]:
    """The output, and the seconds."""
    kept = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    before = time.perf_counter()
    environment = kept | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": cache}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cache,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return done.stdout, time.perf_counter() - before


def _measured(tree: Path, part: str, *arguments: object) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        if part != "command":
            return json.loads(_run(tree, ROOT / "benchmarks" / "worker.py", part, "jit", *arguments, cache=cache)[0])
        command = "-m", "nfist_jax", "solve", ROOT / "docs" / "examples" / "warehouse" / "task.toml", "--plot", "x.png"
        return {f"nfist solve, {state} cache": _run(tree, *command, cache=cache)[1] for state in ("cold", "warm")}


def main(*parts: str, commit: str = RELEASE, maps: Path | None = None) -> None:
    """Time both trees in turns, and print the seconds of each and their ratio.

    Args:
        parts: Some of those in `PARTS`, scene and trips.
        commit: The earlier commit.
        maps: The folder of the MovingAI maps, which the last two parts need.
    """
    folder = maps and maps.resolve()
    jobs: dict[str, list[tuple[object, ...]]] = {"scene": [(name, folder) for name in SCENES], "trips": [(folder,)]}
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for part in parts or (*PARTS, *(jobs if maps else ())):
            for arguments in jobs.get(part, [()]):
                then, now = (_measured(tree, part, *arguments) for tree in (Path(earlier), ROOT))
                for name in now:
                    print(
                        f"{name}: {then[name]:.3g} s, now {now[name]:.3g} s: {then[name] / now[name]:.2f}x faster",
                        flush=True,
                    )
    print(timing.hardware())


if __name__ == "__main__":
    cyclopts.run(main)
