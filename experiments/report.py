"""Put measured figures where they are published, and share work between processes."""

import json
import multiprocessing
import os
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
CARDS = ROOT / "nfist_jax" / "shipped" / "cards.json"

R = TypeVar("R")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def short(*values: Any) -> str:
    """Two significant digits each, as in `3.6e-4 / 1.1e-3`."""
    return " / ".join(re.sub(r"e([+-])0", r"e\1", f"{value:.1e}") for value in values)


def verdict(is_met: Any) -> str:
    return "met" if is_met else "**missed**"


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


def in_parallel(function: Callable[..., R], jobs: Sequence[tuple[Any, ...]]) -> list[R]:
    """One process a core, up to four. The references are NumPy code that threads do not speed up."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(min(cores(), 4), multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))
