"""Whether float32 is fine enough for where a task lies."""

from typing import Any

import numpy as np

from nfist_jax.measures.clusters import place_of
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task

# Positions may be rounded by this share of a law's std.
MOST_ROUNDING = 0.005


def coarseness(task: Task, dtype: Any = None, most: float = MOST_ROUNDING) -> str | None:
    """What the task's own float type, or `dtype`, cannot hold finely enough."""
    dtype = np.dtype(dtype or task.horizon.dtype)
    remedy = 'or switch x64 on with jax.config.update("jax_enable_x64", True)'
    if isinstance(task, Snapshots):
        times = np.asarray(task.stops())
        if (rounding := np.spacing(np.abs(times).max().astype(dtype))) > most * np.diff(times).min():
            cause = f"{dtype} rounds these times by {rounding:.2g}, against a gap of {np.diff(times).min():.2g}"
            return f"{cause}. Drop a snapshot, {remedy}"
    for name, measure in task.named_laws().items():
        centre, spread = place_of(measure)
        rounding = np.spacing(np.abs(centre).astype(dtype))
        for axis in ((rounding > most * spread) & (spread > 0)).nonzero()[0][:1]:
            return (
                f"{name} lies at {centre[axis]:.7g} on axis {axis}, where {dtype} rounds positions by "
                f"{rounding[axis]:.2g}, against a std of {spread[axis]:.2g}. Re-centre the coordinates, {remedy}"
            )
    return None
