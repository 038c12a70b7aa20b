"""The optima that `scenes.py` and `single_tasks.py` hold as numbers: `python -m experiments.optima [MAPS]`."""

from pathlib import Path
from typing import Any

import cyclopts
import jax
import numpy as np
from scipy.linalg import expm

import nfist_jax as nf
from experiments import scenes, single_tasks

# Each grid's spacing and steps.
GRIDS = {"tunnel": (0.08, 200), "neck": (0.04, 200), "four_to_eight": (0.1, 200), "cup": (0.04, 200)}
MAP_GRIDS = {"maze": (0.08, 300), "rooms": (0.08, 300)}


def double_well(steepness: float, price: float) -> float:
    """On one axis, by Hopf and Cole: the cost from `x` is `-log E exp(-price (X_1² - 1)²)` without control."""
    x, step = np.linspace(-3, 3, 1201, retstep=True)
    rises = np.diff(steepness * (x**2 - 1) ** 2)
    jumps = (np.diag(np.exp(-rises), 1) + np.diag(np.exp(rises), -1)) / (2 * step**2)
    values = -np.log(expm(jumps - np.diag(jumps.sum(axis=1))) @ np.exp(-price * (x**2 - 1) ** 2))
    return float(np.average(values, weights=np.exp(-(x**2) / 0.02)))


def main(maps: Path | None = None, /) -> None:
    """Print each beside the number in use. The maze and the rooms need the folder of the MovingAI maps."""
    steep, mild = double_well(5, 3), double_well(1, 1)
    for dim, found in ((1, steep), (10, 3 * steep + 7 * mild)):
        print(f"double well, d = {dim}: {found:.4g}, against {single_tasks.DOUBLE_WELL_OPTIMA[dim]}", flush=True)
    for name, (spacing, steps) in (GRIDS | (MAP_GRIDS if maps else {})).items():
        scene = getattr(scenes, name)(*[maps] * (name in MAP_GRIDS))
        bounds = [(-1, -1), (33, 33)] if name in MAP_GRIDS else None
        settings: dict[str, Any] = {"spacing": spacing, "steps": steps, "bounds": bounds, "tolerance": 1e-4}
        found = nf.reference.grid_optimum(scene.task(), potential=jax.vmap(scene.potential), **settings).cost
        print(f"{name}: {found:.4g}, against {scene.optimum}", flush=True)


if __name__ == "__main__":
    cyclopts.run(main)
