"""Put measured figures where they are published, and share work between processes."""

import csv
import json
import multiprocessing
import os
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax

import nfist_jax as nf

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
RECORDS = ROOT / "docs" / "records"
CARDS = ROOT / "nfist_jax" / "shipped" / "cards.json"

R = TypeVar("R")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def short(*values: Any) -> str:
    """Two significant digits each, as in `3.6e-4 / 1.1e-3`."""
    return " / ".join(re.sub(r"e([+-])0", r"e\1", f"{value:.1e}") for value in values)


def timed_solve(task: Any, **options: Any) -> tuple[Any, float]:
    """The solution, and the seconds that it took. Whether it converged is read from its flag, not from a warning."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        return jax.block_until_ready(nf.solve(task, **options)), time.perf_counter() - began


def record(name: str, rows: Sequence[dict[str, Any]]) -> None:
    """The full record behind a table, as a CSV file beside the manual."""
    RECORDS.mkdir(exist_ok=True)
    with (RECORDS / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
        writer.writeheader()
        writer.writerows(
            {key: f"{value:.5g}" if isinstance(value, float) else value for key, value in row.items()} for row in rows
        )


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the page's markers `<!-- name -->` and `<!-- end -->`."""
    print(f"\n{name}\n\n{text}", flush=True)
    path = ROOT / "docs" / f"{page}.md"
    before, marker, rest = path.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
    path.write_text(f"{before}{marker}{text}\n{rest[rest.index('<!-- end -->') :]}", encoding="utf-8")


def publish_card(operator: str, label: str, text: str) -> None:
    """Record a figure that `nfist operators` shows."""
    cards = json.loads(CARDS.read_text(encoding="utf-8"))
    cards[operator]["measured"][label] = text
    CARDS.write_text(json.dumps(cards, indent=2) + "\n", encoding="utf-8")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _take_a_core(free: Any) -> None:
    core = free.get()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[core]])


def in_parallel(function: Callable[..., R], jobs: Sequence[tuple[Any, ...]]) -> list[R]:
    """One process a core, up to four. So the seconds that a job reports are those of one core."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context, count = multiprocessing.get_context("spawn"), min(cores(), 4)
    free = context.Queue()
    for core in range(count):
        free.put(core)
    with ProcessPoolExecutor(count, context, _take_a_core, (free,)) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))
