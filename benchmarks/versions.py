"""This tree against an earlier commit: `python -m benchmarks.versions [PARTS] [--commit b61b72d] [--maps FOLDER]`.

Each measurement is a new process, with an empty store unless it says otherwise. Members are timed inside a plain `jit`.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cyclopts
from PIL import Image, ImageOps

from experiments import timing
from experiments.report import ROOT, publish, table

PARTS = ("members", "training", "two_hills", "first_calls", "near", "clouds", "wide_clouds", "sharp_wells")
VISITED = {
    "reef": "A bridge with a state cost",
    "crowded_reef": "The same as a game",
    "harbours": "A free end with two rewards",
    "regulator": "Quadratic costs",
    "spirals": "Two clouds, where an edit is new clouds",
}
VISIT_COLUMNS = {
    "first visit": "empty store",
    "first visit, with a filled store": "new process and task",
    "visit after an edit": "after an edit",
    "warm visit": "again",
}
SCENES = ("tunnel", "neck", "four_to_eight", "cup", "maze", "rooms")
# The last release before kernels were stored.
RELEASE = "b61b72d"


def _run(tree: Path, *arguments: object, cache: str) -> tuple[str, float]:
    """The output, and the seconds."""
    kept = {
        name: value for name, value in os.environ.items() if name not in ("JAX_COMPILATION_CACHE_DIR", "NFIST_CACHE")
    }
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


def _commands(tree: Path, cache: str) -> dict[str, float]:
    """The warehouse example twice, and then on its floor with more of a margin, which is a map of another size."""
    task = shutil.copytree(ROOT / "docs" / "examples" / "warehouse", Path(cache, "task")) / "task.toml"
    seconds = [_run(tree, "-m", "nfist_jax", "solve", task, "--plot", "x.png", cache=cache)[1] for _ in range(2)]
    for picture in task.parent.glob("floor.p*"):
        with Image.open(picture) as image:
            ImageOps.expand(image, (0, 7, 11, 0)).save(picture)
    seconds.append(_run(tree, "-m", "nfist_jax", "solve", task, cache=cache)[1])
    return dict(zip(("first run", "second run", "a new map"), seconds, strict=True))


def _measured(tree: Path, part: str, *arguments: object) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:

        def worker(script: str, *arguments: object) -> dict[str, float]:
            return json.loads(_run(tree, ROOT / "benchmarks" / script, *arguments, cache=cache)[0])

        if part in VISITED:
            empty, filled = (worker("visits.py", "visits", part, edition) for edition in (0, 2))
            return empty | {f"{name}, with a filled store": seconds for name, seconds in filled.items()}
        if part == "maps":
            return worker("visits.py", part, *arguments)
        return _commands(tree, cache) if part == "command" else worker("worker.py", part, "jit", *arguments)


def _publish_first_calls(measured: dict[str, tuple[dict[str, float], dict[str, float]]]) -> None:
    """`measured` has each part's seconds in the earlier tree, and in this one."""
    rows = []
    for part, label in VISITED.items():
        then, now = measured[part]
        rows.append([label, *(f"{now[name]:.1f} ({then[name] / now[name]:.1f})" for name in VISIT_COLUMNS)])
    command = measured["command"][1]
    text = (
        f"{table(['a visit, in seconds', *VISIT_COLUMNS.values()], rows)}\n\n`nfist solve` takes "
        f"{command['first run']:.0f} s on the warehouse example, imports included, and then "
        f"{command['a new map']:.0f} s on another map of its class. {timing.hardware()}"
    )
    publish("performance", "first calls", text)


def main(*parts: str, commit: str = RELEASE, maps: Path | None = None) -> None:
    """Time both trees in turns, and print the seconds of each and their ratio.

    Args:
        parts: Some of those in `VISITED` and `PARTS`, command, maps, scene and trips. By default they are the
            visits and the command, whose table is published.
        commit: The earlier commit.
        maps: The folder of the public maps, which the last three parts need.
    """
    folder = maps and maps.resolve()
    jobs: dict[str, list[tuple[object, ...]]] = {
        "scene": [(name, folder) for name in SCENES],
    }
    jobs |= {"trips": [(folder,)], "maps": [(folder,)]}
    measured = {}
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for part in parts or (*VISITED, "command"):
            for arguments in jobs.get(part, [()]):
                then, now = (_measured(tree, part, *arguments) for tree in (Path(earlier), ROOT))
                measured[part] = then, now
                for name in now:
                    ratio = then[name] / now[name]
                    print(f"{part}, {name}: {then[name]:.3g} s, now {now[name]:.3g} s: {ratio:.2f}x faster", flush=True)
    print(timing.hardware())
    if not parts and commit == RELEASE:
        _publish_first_calls(measured)


if __name__ == "__main__":
    cyclopts.run(main)
