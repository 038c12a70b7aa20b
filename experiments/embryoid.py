"""The embryoid-body benchmark, leaving one snapshot out: `python -m experiments.embryoid FOLDER`.

The data are Moon et al.'s (2019), as Tong et al. prepared them for TrajectoryNet.
"""

import warnings
from pathlib import Path
from typing import Any

import cyclopts
import numpy as np
import ot
from scipy.spatial.distance import cdist

import nfist_jax as nf
from experiments.dynamics.judging import w2
from experiments.report import in_parallel, publish, table, timed_solve

HIDDEN = (1, 2, 3)
GAMMA = 0.03


def _cells(folder: Path) -> list[np.ndarray]:
    points, times = (np.load(folder / f"embryoid_{name}.npy") for name in ("points", "times"))
    return [points[times == time] for time in range(5)]


def _w1(ours: Any, theirs: Any) -> float:
    return float(ot.emd2([], [], cdist(ours, theirs), numItermax=10**8))


def distance(folder: Path, hidden: int, gamma: float | None) -> float:
    """The exact W1 from the hidden cells to all the cells of the snapshot before, moved to the middle of the bridge."""
    before, truth, after = _cells(folder)[hidden - 1 : hidden + 2]
    solution = timed_solve(nf.Snapshots([nf.Cloud(before), nf.Cloud(after)], [0, 1], gamma))[0]
    return _w1(solution.transport(before, 0.5), truth)


def distances(folder: Path, hidden: tuple[int, ...], is_learnt: bool) -> float:
    """Through all the other snapshots, with the default gamma: W1 if one is hidden, and else the mean W2."""
    cells, seen = _cells(folder), [time for time in range(5) if time not in hidden]
    task, metric = nf.Snapshots([nf.Cloud(cells[time]) for time in seen], seen), _w1 if len(hidden) == 1 else w2
    with warnings.catch_warnings(action="ignore"):
        solution = nf.fit(task).solution if is_learnt else nf.solve(task)
    return float(np.mean([metric(solution.transport(cells[t - 1], t, start=t - 1), cells[t]) for t in hidden]))


def main(folder: Path, /, *, gamma: float = GAMMA) -> None:
    """Bridge each hidden snapshot's neighbours over a time of 1; and go through all the others, with and without `fit`.

    Args:
        folder: It holds embryoid_points.npy, with 5 standardised principal components, and embryoid_times.npy, 0 to 4.
        gamma: The noise to measure beside the default.
    """

    def line(name: str, singly: list[float], both: str = "") -> list[str]:
        return [name, *(f"{value:.3f}" for value in (*singly, np.mean(singly))), both]

    lines = []
    for name, each in ((f"gamma {gamma}", gamma), ("the default gamma", None)):
        lines.append(line(f"a bridge, {name}", in_parallel(distance, [(folder, hidden, each) for hidden in HIDDEN])))
    for name, is_learnt in (("straight lines through the others", False), ("`fit`, with no drift given", True)):
        *singly, both = in_parallel(distances, [(folder, hidden, is_learnt) for hidden in (*zip(HIDDEN), (1, 3))])
        lines.append(line(name, singly, f"{both:.3f}"))
    header = ["method", *(f"snapshot {hidden}" for hidden in HIDDEN), "mean W1", "1 and 3, W2"]
    publish("results", "embryoid", table(header, lines))


if __name__ == "__main__":
    cyclopts.run(main)
