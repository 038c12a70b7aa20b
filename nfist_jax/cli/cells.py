"""`--out cells.h5ad`: a copy of the task's AnnData, with each cell's velocity, growth and fates."""

from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.base.files import replacing
from nfist_jax.readers.binary import h5ad
from nfist_jax.readers.cells import distinct, is_missing
from nfist_jax.readers.selection import Selection, position
from nfist_jax.readers.task_files import TaskFile
from nfist_jax.solution.members import Solution

VELOCITY, GROWTH, FATES = "nfist_velocity", "nfist_growth", "nfist_fates"


def cell_kinds(file: TaskFile, out: Path | None, column: str | None) -> dict[str, np.ndarray]:
    """Which of the last snapshot's cells are of each kind in the column. All that can be refused is, before solving."""
    is_wanted = out is not None and out.suffix.lower() == ".h5ad"
    if column is not None and not is_wanted:
        raise ValueError("--fates are written to a copy of the cells; give --out with a name that ends in .h5ad")
    if is_wanted and (file.long_table is None or file.sources[-1].suffix.lower() != ".h5ad"):
        raise ValueError("--out can end in .h5ad only for snapshots whose points and time come from an .h5ad file")
    if column is None or (found := file.long_table) is None or found.times is None:
        return {}
    table = h5ad(file.sources[-1], Selection([]))
    first = len(table.coordinates)
    try:
        (labels,) = table.read([first + position(column, table.names[first:])])
    except ValueError as error:
        raise ValueError(f"--fates must name a column of obs, but {error}") from None
    kinds, places = distinct(labels[found.at(found.times.max()).rows])
    members = {str(kind): places == index for index, kind in enumerate(kinds) if not is_missing(kind)}
    if not 0 < len(members) <= 200:
        raise ValueError(
            f"--fates needs 1 to 200 kinds of cell in the last snapshot, but {column!r} has {len(members)}"
        )
    return dict(sorted(members.items()))


def write_cells(path: Path, file: TaskFile, solution: Solution, kinds: dict[str, np.ndarray]) -> None:
    """A cell that the task left out gets NaN. One of the last snapshot has its own kind as its fate."""
    import anndata
    import pandas as pd

    data, found = anndata.read_h5ad(file.sources[-1]), file.long_table
    assert found is not None and found.times is not None
    times, values = np.unique(found.times), np.array([*kinds.values()], np.float32).T
    velocity, growth, fates = (
        np.full((data.n_obs, *shape), np.nan, np.float32) for shape in (found.points.shape[1:], (), [len(kinds)])
    )
    for time in times:
        cells: Any = found.at(time)
        velocity[cells.rows], growth[cells.rows] = (
            member(cells.points, time) for member in (solution.velocity, solution.growth)
        )
        if kinds and time < times[-1]:
            fates[cells.rows] = solution.fates(
                cells.points, found.at(times[-1]).points, values, start=time, end=times[-1]
            )
    data.obsm[VELOCITY], data.obs[GROWTH] = velocity, growth
    if kinds:
        fates[cells.rows] = values
        data.obsm[FATES] = pd.DataFrame(fates, data.obs_names, [name.replace("/", "|") for name in kinds])
    with replacing(path) as draft:
        data.write_h5ad(draft, convert_strings_to_categoricals=False)
