"""Dynamics from snapshots: `python -m experiments.dynamics [FOLDER]`, where the folder holds the public data."""

import itertools
from pathlib import Path
from typing import Any

import cyclopts
import numpy as np

from experiments.dynamics.judging import linear_row, published_row, splitting_row
from experiments.dynamics.systems import PUBLISHED, SPLITTING
from experiments.report import in_parallel, publish, record, table

DRAWS, LINEAR_DRAWS, LINEAR_POINTS = 3, 5, (800, 5000)
SCORES = ("midpoints", "straight lines", "forecast", "from the first")

Rows = list[dict[str, Any]]


def _worst(rows: Rows, name: str) -> str:
    error = max(row[name] for row in rows)
    return f"{error:.1%}" if np.isfinite(error) else ""


def _published(folder: Path | None) -> None:
    jobs: list[Any] = [
        (folder, name, draw, True) for name in PUBLISHED for draw in [None] * bool(folder) + [*range(DRAWS)]
    ]
    jobs += [(folder, name, None, False) for name in ("gulf", *PUBLISHED) if folder]
    jobs += [(folder, "predators", draw, False) for draw in range(DRAWS)]
    rows, lines = in_parallel(published_row, jobs), []
    for (data, drift, is_fresh), group in itertools.groupby(
        rows, lambda row: (row["data"], row["drift"], row["draw"] != "published")
    ):
        own = list(group)
        means = [f"{np.mean([row[name] for row in own]):.3f}" for name in SCORES]
        lines.append([data + f", {DRAWS} fresh draws" * is_fresh, drift, *means, _worst(own, "rates")])
    record("forecasts", rows)
    publish("results", "forecasts", table(["data", "drift", *SCORES, "worst rate"], lines))


def _splitting() -> None:
    rows = in_parallel(splitting_row, list(itertools.product(SPLITTING, range(DRAWS))))
    groups = [rows[first : first + DRAWS] for first in range(0, len(rows), DRAWS)]
    lines = [
        [
            own[0]["system"],
            own[0]["d"],
            _worst(own, "rates"),
            _worst(own, "gamma"),
            sum(row["converged"] for row in own),
        ]
        for own in groups
    ]
    record("rates", rows)
    publish("results", "rates", table(["system", "d", "worst rate", "worst gamma", "`solution` converged"], lines))


def _linear() -> None:
    lines = []
    for count in LINEAR_POINTS:
        rows = in_parallel(linear_row, [(draw, count) for draw in range(LINEAR_DRAWS)])
        errors = ([row[name] for row in rows] for name in ("fit", "likeliest"))
        lines.append([f"{count:,}", *(f"{np.median(each):.1%} / {max(each):.1%}" for each in errors)])
    publish("results", "matrix", table(["points a snapshot", "`fit`: median / worst", "maximum likelihood"], lines))


def main(folder: Path | None = None, /) -> None:
    """Fit each system with default settings.

    Args:
        folder: It holds predators.npz, repressilator.npz and gulf.npz, each with its _midpoints.npz.
    """
    _published(folder)
    _splitting()
    _linear()


if __name__ == "__main__":
    cyclopts.run(main)
