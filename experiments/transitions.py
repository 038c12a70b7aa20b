"""Couplings between cells: `python -m experiments.transitions [FOLDER]`, where the folder holds the public data."""

import itertools
from pathlib import Path
from typing import Any

import cyclopts
import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

import nfist_jax as nf
from experiments import protocol
from experiments.report import publish, table, timed_solve

FIVE = [0.4, 0.3, 0.2, 0.08, 0.02]


def kinds_of_cell(random: np.random.Generator, dim: int, fractions: list[float], days: int) -> tuple[Any, Any, Any]:
    """Points, times and kinds. One kind is a Gaussian blob. Several have heavy tails, and thinner later axes."""
    times, kinds = np.repeat(range(days), 2000), random.choice(len(fractions), 2000 * days, p=fractions)
    if len(fractions) == 1:
        return 0.5 * random.normal(size=(len(times), dim)) + 2 * times[:, None] * np.eye(dim)[0], times, kinds
    centres, stds = 4 * random.normal(size=(len(fractions), dim)) / dim**0.5, 0.5 * np.arange(1, dim + 1) ** -0.3
    return centres[kinds] * (1 + 0.3 * times[:, None]) + stds * random.standard_t(10, (len(times), dim)), times, kinds


def received(points: np.ndarray, times: np.ndarray, kinds: np.ndarray) -> tuple[float, float, float]:
    """Over all legs: the least fraction of later cells that get 0.3 to 3 times their mass, and the worst error in a
    kind's fraction, among kinds of at least 5% and among all."""
    days = np.unique(times)
    solution, rows = timed_solve(nf.Snapshots([nf.Cloud(points[times == t]) for t in days], days))[0], []
    for start, end in itertools.pairwise(days):
        x, y, late = (
            points[times == start],
            points[times == end],
            np.unique(kinds[times == end], return_inverse=True)[1],
        )
        received = len(y) * np.asarray(solution.transitions(x, y, start=start, end=end)).mean(axis=0)
        errors, is_common = np.abs(np.bincount(late, received) / np.bincount(late) - 1), np.bincount(late) > len(y) / 20
        rows.append([-np.mean((received > 0.3) & (received < 3)), errors[is_common].max(), errors.max()])
    fair, common, every = np.max(rows, axis=0)
    return -fair, common, every


def _embryoid(folder: Path) -> tuple[Any, Any, Any]:
    points, times = (np.load(folder / f"embryoid_{name}.npy") for name in ("points", "times"))
    return points, times, kmeans2(points, 10, minit="++", rng=0)[1]


def columns(folder: Path | None) -> str:
    cases = {
        f"{name}, d = {dim}": kinds_of_cell(
            protocol.generator("columns", dim, days, len(fractions)), dim, fractions, days
        )
        for name, fractions, days in (("one blob", [1.0], 2), ("five kinds, two days", FIVE, 2), ("four days", FIVE, 4))
        for dim in (2, 30, 100)
    } | ({} if folder is None else {"embryoid body": _embryoid(folder)})
    rows = [[name, *(f"{each:.1%}" for each in received(*case))] for name, case in cases.items()]
    return table(["cells", "get 0.3 to 3 times their mass", "worst kind of 5% or more", "worst kind"], rows)


def against_sinkhorn(folder: Path) -> list[list[Any]]:
    """The table of transitions between ten clusters of the embryoid body, in mean total variation by row."""
    import ot

    points, times, labels = _embryoid(folder)
    kinds = np.eye(10)[labels]
    task = nf.Snapshots([nf.Cloud(points[times == t]) for t in range(5)], range(5))
    solution, rows = timed_solve(task)[0], []
    for start, end in itertools.pairwise(range(5)):
        (x, early), (y, late) = ((points[times == t], kinds[times == t]) for t in (start, end))
        costs = np.minimum(cdist(x, y, "sqeuclidean") / (4 * float(task.gamma)), 300)  # Denormal numbers are slow.
        plan = ot.sinkhorn([], [], costs, 1.0, numItermax=600, stopThr=1e-4)
        chances = plan / plan.sum(axis=1, keepdims=True) @ late - solution.fates(x, y, late, start=start, end=end)
        counts = early.sum(axis=0)
        distances = np.abs(early.T @ chances).sum(axis=1)[counts > 0] / counts[counts > 0] / 2
        rows.append(
            [f"{start} to {end}", f"{distances.mean():.3f}", f"{np.average(distances, weights=counts[counts > 0]):.3f}"]
        )
    return rows


def main(folder: Path | None = None, /) -> None:
    """Measure what later cells receive, and, given the public data, compare with Sinkhorn."""
    publish("results", "columns", columns(folder))
    if folder is not None:
        header = ["snapshots", "mean over rows", "weighted by cells"]
        publish("results", "transitions", table(header, against_sinkhorn(folder)))


if __name__ == "__main__":
    cyclopts.run(main)
