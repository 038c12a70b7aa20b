"""The embryoid-body benchmark, leaving one snapshot out: `python -m experiments.embryoid FOLDER`.

The data are Moon et al.'s (2019), as Tong et al. prepared them for TrajectoryNet.
"""

from pathlib import Path

import cyclopts
import numpy as np
import ot
from scipy.spatial.distance import cdist

import nfist_jax as nf
from experiments.report import in_parallel, publish, table, timed_solve

HIDDEN = (1, 2, 3)
GAMMA = 0.03


def distance(folder: Path, hidden: int, gamma: float | None) -> float:
    """The exact W1 from the hidden cells to all the cells of the snapshot before, moved to the middle of the bridge."""
    points, times = (np.load(folder / f"embryoid_{name}.npy") for name in ("points", "times"))
    before, truth, after = (points[times == time] for time in (hidden - 1, hidden, hidden + 1))
    solution = timed_solve(nf.Snapshots([nf.Cloud(before), nf.Cloud(after)], [0, 1], gamma))[0]
    return float(ot.emd2([], [], cdist(solution.transport(before, 0.5), truth), numItermax=10**8))


def main(folder: Path, /, *, gamma: float = GAMMA) -> None:
    """Bridge each hidden snapshot's neighbours over a time of 1.

    Args:
        folder: It holds embryoid_points.npy, with 5 standardised principal components, and embryoid_times.npy, 0 to 4.
        gamma: The noise to measure beside the default.
    """
    found = np.reshape(
        in_parallel(distance, [(folder, hidden, each) for each in (gamma, None) for hidden in HIDDEN]), (2, -1)
    )
    rows = [
        [name, *(f"{value:.3f}" for value in (*row, row.mean()))]
        for name, row in zip((gamma, "the default"), found, strict=True)
    ]
    publish("results", "embryoid", table(["gamma", *(f"snapshot {hidden}" for hidden in HIDDEN), "mean W1"], rows))


if __name__ == "__main__":
    cyclopts.run(main)
