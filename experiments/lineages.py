"""Growth and fates: `python -m experiments.lineages [FOLDER]`, where the folder holds the public data."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import cyclopts
import numpy as np
from scipy.spatial.distance import cdist, pdist

import nfist_jax as nf
from experiments import protocol
from experiments.report import publish, table, timed_solve

# Each lineage's fraction of the first snapshot, and its growth between snapshots. One is rare, and one dies.
SHARES, GROWTH = np.array([0.3, 0.3, 0.2, 0.19, 0.01]), np.array([1.6, 1.0, 0.6, 0.0, 1.5])


class Cells(NamedTuple):
    task: Any
    labels: list[np.ndarray]
    centres: np.ndarray


def invented(random: np.random.Generator, dim: int, count: int = 3000, times: int = 4) -> Cells:
    """Five lineages of unit spread that stay well apart, and drift by 1.5 between snapshots."""
    while (
        cdist(*[starts := random.normal(size=(5, dim)) * 18 / dim**0.5] * 2)[np.triu_indices(5, 1)].min()
        < 12 + 3 * times
    ):
        pass
    drifts = random.normal(size=(5, dim))
    centres = starts + np.arange(times)[:, None, None] * 1.5 * drifts / np.linalg.norm(drifts, axis=1, keepdims=True)
    labels = [np.repeat(range(5), np.round(count * SHARES * GROWTH**time).astype(int)) for time in range(times)]
    clouds = [
        nf.Cloud(here[each] + random.normal(size=(len(each), dim))) for here, each in zip(centres, labels, strict=True)
    ]
    return Cells(nf.Snapshots(clouds, np.arange(times), masses=list(map(len, labels))), labels, centres)


class Drawn(NamedTuple):
    """Each cell's lineage in each snapshot, and each lineage's true descendants a cell at the last."""

    task: nf.Snapshots
    labels: list[np.ndarray]
    descendants: np.ndarray


def drawn(random: np.random.Generator, dim: int, *, apart: float = 8.0) -> Drawn:
    """Two to six lineages of std 0.5, with 0.5% to 50% of the cells, that rest or move by up to 3, and grow or die.

    No two come nearer than `apart` at one time.
    """
    count, times, cells = int(random.integers(2, 7)), random.integers(2, 5), random.choice([1000, 2000, 4000])
    fractions = np.r_[0.5, np.exp(random.uniform(np.log(0.005), np.log(0.5), count - 1))]
    growth = np.where(random.random(count) < 0.4, 1, np.exp(random.uniform(np.log(0.5), np.log(2), count)))
    growth[1:] *= random.random(count - 1) > 0.25
    steps = protocol.on_sphere(random, count, dim)
    steps *= (random.uniform(0.5, 3, count) * (random.random(count) < 0.7) / np.linalg.norm(steps, axis=1))[:, None]
    while True:
        starts = random.normal(size=(count, dim)) * 1.3 * apart / dim**0.5
        centres = starts + np.arange(times)[:, None, None] * steps
        if min(pdist(each).min() for each in centres) > apart:
            break
    sizes = np.round(cells * fractions * growth ** np.arange(times)[:, None]).astype(int)
    labels = [np.repeat(range(count), each) for each in sizes]
    clouds = [
        nf.Cloud(here[each] + 0.5 * random.normal(size=(len(each), dim)))
        for here, each in zip(centres, labels, strict=True)
    ]
    return Drawn(nf.Snapshots(clouds, np.arange(times), masses=sizes.sum(axis=1)), labels, sizes[-1] / sizes[0])


def outcomes(cells: Drawn) -> tuple[np.ndarray, np.ndarray]:
    """For each lineage, the error in its descendants, and whether a warning of `solve` names it.

    One that dies out is judged against one descendant a cell.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = nf.solve(cells.task)
    rows = re.findall(r"at time (\d+); its rows (\d+)", " ".join(str(each.message) for each in caught))
    named = [cells.labels[int(time)][int(row)] for time, row in rows]
    first: Any = cells.task.initial
    found = np.bincount(cells.labels[0], solution.descendants(first.points, cells.task.times[-1]))
    errors = np.abs(found / np.bincount(cells.labels[0]) - cells.descendants)
    return errors / np.where(cells.descendants, cells.descendants, 1), np.isin(range(len(errors)), named)


def judged(solution: nf.Solution, cells: Cells) -> tuple[float, float]:
    """The worst error in a lineage's descendants, and the least fraction of a lineage's cells that stay in it.

    A lineage that dies out is judged against one descendant a cell.
    """
    first, end, labels = cells.task.initial.points, cells.task.times[-1], cells.labels[0]
    counts, truth = np.bincount(labels), np.bincount(cells.labels[-1], minlength=5)
    found = np.bincount(labels, solution.descendants(first, end))
    stays = cdist(solution.transport(first, end), cells.centres[-1]).argmin(axis=1) == labels
    return float(np.max(np.abs(found - truth) / np.where(truth, truth, counts))), float(
        np.min(np.bincount(labels, stays) / counts)
    )


def gene_network(folder: Path, length: float | None) -> list[Any]:
    """The first snapshot's cells, moved through all the others and weighed by their descendants."""
    import ot

    task: Any = nf.Snapshots.from_table(
        folder / "simulation_gene.csv", time="samples", masses="counts", growth_length=length
    )
    solution, clouds = timed_solve(task)[0], [np.asarray(each.points, np.float64) for each in task.measures]
    rows, is_resting = [], clouds[0][:, 0] < 1.2
    for time, cloud in zip(task.times[1:], clouds[1:], strict=True):
        moved, weights = (
            np.asarray(member(clouds[0], time), float) for member in (solution.transport, solution.descendants)
        )
        left = np.mean(np.linalg.norm(moved - clouds[0], axis=1)[is_resting] > 0.7)
        rows.append(
            [ot.emd2(weights / weights.sum(), [], cdist(moved, cloud)), abs(weights.sum() / len(cloud) - 1), left]
        )
    distance, mass, _ = np.mean(rows, axis=0)
    used = f"{float(solution._task.growth_length):.2g}{'' if length else ', chosen from the data'}"
    return [used, f"{distance:.4f}", f"{mass:.4f}", f"{np.max(rows, axis=0)[2]:.1%}"]


def rare_lineages() -> str:
    rows = []
    for dim, apart in ((2, 8), (10, 8), (30, 8), (2, 4)):
        cases = (drawn(protocol.generator("rare", dim, apart, index), dim, apart=apart) for index in range(50))
        errors, is_named = map(np.concatenate, zip(*map(outcomes, cases), strict=True))
        is_wrong = errors > 0.15
        rows.append([dim, apart, len(errors), is_named.sum(), is_wrong.sum(), np.sum(is_wrong & ~is_named)])
    return table(["d", "least distance", "lineages", "named in a warning", "errors", "errors not named"], rows)


def main(folder: Path | None = None, /) -> None:
    """Measure growth on invented lineages and, given the public data, on those."""
    rows = []
    for dim in (2, 5, 20, 50):
        cases = [invented(protocol.generator("lineages", dim, index), dim) for index in range(3)]
        errors, kept = np.transpose([judged(timed_solve(cells.task)[0], cells) for cells in cases])
        rows.append([dim, f"{errors.max():.1%}", f"{kept.min():.1%}"])
    publish(
        "results",
        "lineages",
        table(["d", "worst error in a lineage's descendants", "least fraction that stays in its lineage"], rows),
    )
    publish("results", "rare", rare_lineages())
    if folder is not None:
        rows = [gene_network(folder, length) for length in (1.5, None)]
        publish("results", "genes", table(["`growth_length`", "W1", "mass error", "resting cells that leave"], rows))


if __name__ == "__main__":
    cyclopts.run(main)
