"""The operators over their whole stated ranges, hard layouts included: `python -m experiments.ranges`."""

from typing import Any

import cyclopts
import jax
import numpy as np

import nfist_jax as nf
from experiments import protocol
from experiments.report import in_parallel, publish, publish_card, record, table
from experiments.rows import judge

Random = np.random.Generator
TASKS = 400


def _log_uniform(random: Random, low: float, high: float) -> float:
    return float(low * (high / low) ** random.uniform())


def _turn(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def scene(random: Random, *, is_hard: bool) -> nf.Planning:
    """A hard layout is a wall, a cup or a chain of small obstacles. The rest are scattered about the route."""
    length, count = random.uniform(6, 10), random.integers(3 if is_hard else 1, 7)
    positions = random.uniform(-1, 1, (count, 2)) * [0.3 * length, 2.3]
    if is_hard:
        along = (np.arange(count) - (count - 1) / 2) * random.uniform(0.4, 1.1)
        row = np.stack([random.uniform(-0.5, 0.5) * along**2, along], axis=1) @ _turn(random.normal() * 0.8)
        positions = row + random.uniform(-1, 1, 2) * [0.3 * length, 0.5]
    shapes = [_turn(random.uniform(0, np.pi)) * random.uniform(0.2, 0.4 if is_hard else 0.6, 2) for _ in positions]
    start, end = (nf.Gaussian([side * length / 2, 0], std=random.uniform(0.25, 0.75)) for side in (-1, 1))
    # Obstacles out of reach fill every scene to one shape, which compiles once.
    field = [nf.Gaussian(position, cov=axes @ axes.T) for position, axes in zip(positions, shapes, strict=True)]
    field += [nf.Gaussian([0, 40], cov=0.1 * np.eye(2))] * (6 - count)
    weights = {
        "obstacle_weight": _log_uniform(random, 25, 100),
        "entropy_weight": random.choice([0, 0, random.uniform(0, 0.2)]),
    }
    return nf.Planning(start, end, field, _log_uniform(random, 0.05, 0.2), keep_out=0, **weights)


def wells(random: Random, *, is_hard: bool) -> nf.Control:
    """A hard layout is an even ring far from the start. All are in a plane, where a grid judges.

    A third of the starts have a std for each axis.
    """
    count = random.choice([2, 3, 4, 6, 9, 16])
    angles = 2 * np.pi * (np.arange(count) / count + random.uniform() if is_hard else random.uniform(size=count))
    radii = np.full(count, random.uniform(4, 6)) if is_hard else 6 * np.sqrt(random.uniform(size=count))
    means = np.pad(radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1), [(0, 16 - count), (0, 0)])
    weights = np.pad(3 ** (random.uniform() * random.uniform(size=count)), (0, 16 - count))
    stds = [_log_uniform(random, 0.5, 1.5) for _ in range(2)]
    start = nf.Gaussian([0, 0], std=stds if random.uniform() < 1 / 3 else [stds[0]] * 2)
    return nf.Control(start, nf.Mixture(weights, means, std=_log_uniform(random, 0.5, 1)), _log_uniform(random, 0.2, 1))


def measure(name: str, index: int, operator: nf.Operator | None = None) -> dict[str, Any]:
    """The error of a task that is out of range is not measured, unless `operator` is given."""
    random = protocol.generator("range", name, index)
    task = (scene if name == "planning" else wells)(random, is_hard=index % 2 == 1)
    solution = (operator or nf.pretrained(name))(task)
    row = {"operator": name, "task": index, "hard": index % 2 == 1, "in range": bool(solution.in_range)}
    if not solution.in_range and operator is None:
        return row
    if name == "control":
        return row | {"error": judge(task, protocol.draw(random, task.initial), {"": solution})[""][1]}
    spacing = min(0.1, float(np.sqrt(2 * task.gamma / 50 / 0.61)))
    optimum = nf.reference.grid_optimum(task, spacing=spacing, steps=50, tolerance=1e-4).cost
    return row | {"error": float(solution.cost(jax.random.key(0), 2**14).total) / optimum - 1}


def main(*, tasks: int = TASKS) -> None:
    """Draw tasks over each operator's stated range, half of them from hard layouts.

    Args:
        tasks: How many, for each operator.
    """
    rows = in_parallel(measure, [(name, index) for name in ("planning", "control") for index in range(tasks)])
    record("ranges", rows)
    lines = []
    for name, what in (("planning", "cost above the optimum"), ("control", "score error for several wells")):
        own = [row for row in rows if row["operator"] == name]
        errors = np.array([row["error"] for row in own if row["in range"]])
        fractions = (np.mean([row["in range"] for row in own if row["hard"] == is_hard]) for is_hard in (False, True))
        figures = [f"{value:.1%}" for value in np.quantile(errors, [0.5, 0.9, 1])]
        lines.append([f"`{name}`: {what}", " / ".join(f"{fraction:.0%}" for fraction in fractions), *figures])
        publish_card(
            name, f"worst {what}", f"{figures[-1]}, on {len(errors)} tasks over the range, hard layouts among them"
        )
    publish(
        "results", "ranges", table(["error", "in range: scattered / hard", "median", "90th percentile", "worst"], lines)
    )


if __name__ == "__main__":
    cyclopts.run(main)
