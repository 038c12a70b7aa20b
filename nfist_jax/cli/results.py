"""Result files: NumPy arrays, or a tidy table that holds numbers only."""

from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.base.files import atomic_replacement
from nfist_jax.base.warning import warn

RESULT_SUFFIXES = (".npz", ".csv", ".h5ad")
CSV_HEADER = "time,particle,axis,position,score,control,log_density"
# The disk space that a row is taken to need. It is on the low side, so as not to refuse a table that would fit: a row
# is longer unless most of its numbers are round.
CSV_ROW_BYTES = 40


def result_size(path: Path, times: int, particles: int, path_points: int, dim: int, itemsize: int) -> int:
    """Return a low estimate of the result file's size in bytes."""
    if path.suffix.lower() == ".csv":
        return CSV_ROW_BYTES * times * particles * dim
    return itemsize * (times * particles * (2 * dim + dim // 2 + 1) + path_points * dim)


def write_results(path: Path, arrays: dict[str, Any]) -> None:
    with atomic_replacement(path) as draft, draft.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
            return
        if "paths" in arrays:
            warn("a .csv result does not hold SDE paths; use .npz for them")
        file.write(f"{CSV_HEADER}\n".encode())
        digits = 17 if arrays["positions"].dtype == np.float64 else 9
        particle, axis = np.indices(arrays["positions"].shape[1:])
        for index, time in enumerate(arrays["times"]):
            positions, scores, controls = (arrays[name][index] for name in ("positions", "scores", "controls"))
            # With momentum no control acts on the positions.
            controls = np.pad(controls, [(0, 0), (axis.shape[1] - controls.shape[1], 0)])
            log_density = arrays["log_density"][index, :, None]
            columns = np.broadcast_arrays(time, particle, axis, positions, scores, controls, log_density)
            np.savetxt(file, np.stack(columns, axis=-1).reshape(-1, len(columns)), fmt=f"%.{digits}g", delimiter=",")
