"""Advice on badly scaled data: positions or times that float32 rounds too much, and columns that hardly vary."""

from typing import Any

import numpy as np

from nfist_jax.base.arrays import as_float64
from nfist_jax.base.tuning import MOST_ROUNDING
from nfist_jax.measures import Cloud
from nfist_jax.measures.host import position_and_stds
from nfist_jax.problems.snapshot_times import time_rounding
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task

# A column is almost constant if its std is under this fraction both of its own mean and of the columns' median std.
# With a much larger one, columns that only have other units would be blamed.
CONSTANT_COLUMN_FRACTION = 0.02


def constant_column_advice(task: Task) -> str | None:
    """Return advice on the first column that is almost constant over all of a task's clouds, if there is one."""
    clouds = [law for law in task.laws() if isinstance(law, Cloud)]
    if not clouds or task.initial.dim == 1:
        return None
    points = np.concatenate([as_float64(cloud.points)[:: 1 + len(cloud.points) // 256] for cloud in clouds])
    means, stds = points.mean(axis=0), points.std(axis=0)
    is_constant = stds < CONSTANT_COLUMN_FRACTION * np.minimum(np.abs(means), np.median(stds))
    if not is_constant.any():
        return None
    axis = is_constant.argmax()
    name = f" ({clouds[0]._columns[axis]!r})" if clouds[0]._columns else ""
    return (
        f"column {axis}{name}, counting from 0, is almost constant, at {means[axis]:.4g} with a std of "
        f"{stds[axis]:.2g}. Drop it if it says nothing, as the first of a diffusion map does; or else rescale it"
    )


def rounding_advice(task: Task, dtype: Any = None, tolerance: float = MOST_ROUNDING) -> str | None:
    """Return advice on the first times or law that `dtype`, by default the task's own, rounds too much, if any."""
    dtype = np.dtype(dtype or task.horizon.dtype)
    remedy = 'or switch x64 on with jax.config.update("jax_enable_x64", True)'
    if isinstance(task, Snapshots):
        rounding, interval = time_rounding(np.asarray(task.stops()), dtype)
        if rounding > tolerance * interval:
            cause = f"{dtype} rounds these times by {rounding:.2g}, against a gap of {interval:.2g}"
            return f"{cause}. Drop a snapshot, {remedy}"
    for name, measure in task.named_laws().items():
        position, stds = position_and_stds(measure)
        roundings = np.spacing(np.abs(position).astype(dtype))
        is_coarse = (roundings > tolerance * stds) & (stds > 0)
        if is_coarse.any():
            axis = is_coarse.argmax()
            return (
                f"{name} lies at {position[axis]:.7g} on axis {axis}, where {dtype} rounds positions by "
                f"{roundings[axis]:.2g}, against a std of {stds[axis]:.2g}. Re-centre the coordinates, {remedy}"
            )
    return None
