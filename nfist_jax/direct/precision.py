"""Whether float32 is fine enough for where a task lies."""

import numpy as np

from nfist_jax.measures.clusters import place_of
from nfist_jax.problems.task import Task

# Positions may be rounded by this share of a law's std.
MOST_ROUNDING = 0.005


def coarseness(task: Task) -> str | None:
    for name, measure in task._measures().items():
        centre, spread = place_of(measure)
        rounding = np.spacing(np.abs(centre).astype(task.horizon.dtype))
        for axis in np.flatnonzero((rounding > MOST_ROUNDING * spread) & (spread > 0))[:1]:
            return (
                f"{name} lies at {centre[axis]:.7g} on axis {axis}, where {rounding.dtype} rounds positions by "
                f"{rounding[axis]:.2g}, against a std of {spread[axis]:.2g}. Re-centre the coordinates, or switch "
                'x64 on with jax.config.update("jax_enable_x64", True)'
            )
    return None
