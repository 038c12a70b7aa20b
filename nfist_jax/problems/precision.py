"""Whether float32 is fine enough for where a task lies, and for how little a column varies."""

from typing import Any

import numpy as np

from nfist_jax.base.arrays import as_float64
from nfist_jax.measures import Cloud
from nfist_jax.measures.host import position_and_stds
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task

# Positions may be rounded by this share of a law's std.
MOST_ROUNDING = 0.005
# A column is almost constant if its std is under this share both of its own size and of the other columns' stds.
FLAT = 0.02


def flat_column(task: Task) -> str | None:
    """Advice on a column that is almost constant in all of a task's clouds."""
    clouds = [law for law in task.laws() if isinstance(law, Cloud)]
    if not clouds or task.initial.dim == 1:
        return None
    points = np.concatenate([as_float64(cloud.points)[:: 1 + len(cloud.points) // 256] for cloud in clouds])
    means, stds = points.mean(axis=0), points.std(axis=0)
    for axis in np.flatnonzero(stds < FLAT * np.minimum(np.abs(means), np.median(stds)))[:1]:
        name = f" ({clouds[0]._columns[axis]!r})" if clouds[0]._columns else ""
        return (
            f"column {axis}{name}, counting from 0, is almost constant, at {means[axis]:.4g} with a std of "
            f"{stds[axis]:.2g}. Drop it if it says nothing, as the first of a diffusion map does; or else rescale it"
        )
    return None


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
        centre, spread = position_and_stds(measure)
        rounding = np.spacing(np.abs(centre).astype(dtype))
        for axis in ((rounding > most * spread) & (spread > 0)).nonzero()[0][:1]:
            return (
                f"{name} lies at {centre[axis]:.7g} on axis {axis}, where {dtype} rounds positions by "
                f"{rounding[axis]:.2g}, against a std of {spread[axis]:.2g}. Re-centre the coordinates, {remedy}"
            )
    return None
