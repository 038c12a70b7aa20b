"""Each kind of figure in the paper, from the shipped operators: `python -m experiments.figures`."""

import contextlib
import itertools
import re
import runpy
from typing import Any

import numpy as np

import nfist_jax as nf
from experiments import protocol
from experiments.planning import with_zones
from experiments.report import IMAGES, ROOT
from nfist_jax import plot


def true_score(task: Any) -> Any:
    return lambda y, t: nf.reference.trajectories(task, y[:1], [t], at=y[None]).scores[0]


def draw_wells() -> None:
    start = nf.Gaussian([0.0, 0.0], std=0.6)
    ring = 5 * np.array([[np.cos(angle), np.sin(angle)] for angle in 0.4 + 2 * np.pi * np.arange(3) / 3])
    tasks = {
        "one well, gamma 0.01": nf.Control(start, ring[0], 0.01),
        "two wells, gamma 0.5": nf.Control(start, ring[:2], 0.5),
        "three wells, gamma 0.5": nf.Control(start, ring, 0.5),
    }
    solutions = [nf.solve(task) for task in tasks.values()]
    plot.save(plot.gallery(solutions, titles=list(tasks), paths=60), IMAGES / "sweep.png")
    task = protocol.multi_well(protocol.generator("figure", 0), 2)
    plot.save(plot.score_slices(nf.solve(task), true_score=true_score(task)), IMAGES / "score-slices.png")


def main() -> None:
    strips = {
        "single-well": nf.Control(nf.Gaussian(-2.5, std=1.3), [3.0], 0.1),
        "split": nf.Control(protocol.standard(1), [-4.0, 4.0], 0.5),
        "bridge": nf.Bridge(nf.Gaussian(-3.0, std=0.6), nf.Gaussian(2.5, std=1.4), 1.0),
    }
    for name, task in strips.items():
        plot.save(plot.strips(nf.solve(task), true_score=true_score(task)), IMAGES / f"strips-{name}.png")

    draw_wells()

    banks = list(itertools.product((0.25, 1.2), (-3.8, 0.1, 2.5)))
    solutions = [nf.solve(nf.SystemicRisk(nf.Gaussian(mean, std=1.0), sigma=sigma)) for sigma, mean in banks]
    titles = [f"sigma {sigma}, initial mean {mean}" for sigma, mean in banks]
    plot.save(plot.gallery(solutions, titles=titles), IMAGES / "systemic-risk.png")

    drawn = (
        with_zones(protocol.planning(protocol.generator("gallery", index), 0.1, 2 + index % 4))
        for index in itertools.count()
    )
    scenes = [nf.solve(task) for task in itertools.islice(filter(None, drawn), 6)]
    plot.save(plot.gallery(scenes, paths=80), IMAGES / "planning.png")

    warehouse = plot.gallery(
        [nf.solve(nf.read_task(ROOT / "docs" / "examples" / "warehouse" / "task.toml"))], paths=120
    )
    warehouse.set_size_inches(9, 5)
    warehouse.axes[0].set(xlabel="metres", ylabel="metres")
    warehouse.axes[1].set_ylabel("seconds")
    plot.save(warehouse, IMAGES / "warehouse.png")

    for name in ("cells", "dynamics"):
        page = (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")
        with contextlib.chdir(IMAGES):
            exec("".join(re.findall(r"```python\n(?!import cellrank)(.*?)```", page, re.DOTALL)), {})

    for name in ("countries", "carts", "two_doors", "inverse_design", "place_a_dock", "moving_hazard", "hidden_hill"):
        runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))["main"](IMAGES / f"{name}.png")


if __name__ == "__main__":
    main()
