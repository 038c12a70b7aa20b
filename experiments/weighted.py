"""The cost's gradient on random tasks, and weighted paths at low noise: `python -m experiments.weighted`."""

import functools
import itertools
from typing import Any

import jax
import numpy as np

import nfist_jax as nf
from experiments import readings
from experiments.own_families import differences, hills_at, two_hills
from experiments.readings import relative_error
from experiments.report import in_parallel, publish, table, timed_solve
from experiments.timing import median_seconds
from experiments.trials import grid, tasks
from experiments.trials.judging import trial_number

KEY, TASKS = jax.random.key(11), 16


def _varied(trial: tasks.Trial, changes: Any) -> tasks.Trial:
    """With the start moved, and its std and gamma changed by these fractions."""
    n = trial.numbers
    scaled = {"start std": n["start std"] * (1 + changes[1]), "gamma": n["gamma"] * (1 + changes[2])}
    return trial._replace(numbers=n | scaled | {"starts": n["starts"] + changes[0]})


def on_a_line(index: int) -> float:
    """The error of the gradient of `cost().total`, from `near`."""
    trial, still = trial_number(index), np.zeros(3)
    near = timed_solve(tasks.task_of(trial))[0]

    def cost(changes: Any) -> Any:
        return nf.solve(tasks.task_of(_varied(trial, changes)), near=near).cost(KEY).total / trial.numbers["cost unit"]

    truth = differences(lambda changes: grid.optimum_of(_varied(trial, changes)).cost, still, np.ones(3), 0.04)
    error = relative_error(found := jax.jit(jax.grad(cost))(still), truth)
    print(index, trial.kind.end, trial.numbers["gamma"], found, truth, error, flush=True)
    return error


def at_low_noise(index: int) -> list[float]:
    """On two hills at a tenth of their gamma: whether it is reliable, and the errors in the hill's three numbers."""
    hills, quieter = two_hills(), np.r_[np.ones(7), 0.1]
    numbers = hills.unseen(TASKS, "low noise")[index] * quieter

    def on_a_grid(hill: np.ndarray) -> np.ndarray:
        size: Any = {"spacing": 0.049, "steps": 40, "bounds": [(-6.5, -3.5), (6.5, 3.5)], "tolerance": 1e-7}
        task, potential = hills.task(np.r_[hill, numbers[3:]]), jax.vmap(lambda x: hills_at(x, hill))
        return readings.of_grid(nf.reference.grid_optimum(task, potential=potential, **size), numbers[0])

    found, (*_, reliable) = _hills_slopes(numbers, timed_solve(hills.task(hills.middle * quieter))[0])
    if not reliable:
        return [False, *[np.nan] * len(readings.PARTS)]
    found, truth = (
        np.asarray(found)[:, :3] * hills.spans[:3],
        differences(on_a_grid, numbers[:3], hills.spans[:3], 0.02).T,
    )
    return [True, *(relative_error(found[rows], truth[rows]) for rows in readings.PARTS.values())]


@jax.jit
@functools.partial(jax.jacrev, has_aux=True)
def _hills_slopes(numbers: Any, near: nf.Solution) -> Any:
    return readings.of_paths(nf.solve(two_hills().task(numbers), near=near), KEY, numbers[0])


def low_noise() -> str:
    reliable, *errors = np.transpose(in_parallel(at_low_noise, [(index,) for index in range(TASKS)]))
    text = f"At a tenth of the noise, {reliable.sum():.0f} of {TASKS} tasks on two hills are `reliable`."
    if not reliable.any():
        return text
    worst = (f"{np.nanmax(each):.1%} for the {part}" for part, each in zip(readings.PARTS, errors, strict=True))
    return (
        f"{text} On those, the gradient in the hill's position, width and height is off by at most {', '.join(worst)}."
    )


def speed() -> str:
    hills = two_hills()
    near, numbers = timed_solve(hills.task(hills.middle))[0], hills.unseen(1, "speed")[0]

    def gradient(paths: int) -> Any:
        def height(numbers: Any) -> Any:
            return readings.of_paths(nf.solve(hills.task(numbers), near=near), KEY, 0.0, paths=paths)[0][2]

        return jax.jit(jax.grad(height)).lower(numbers).compile()

    few, many = gradient(2**13), gradient(2**16)
    solving, *times = median_seconds(
        [lambda: timed_solve(hills.task(numbers))[0], lambda: few(numbers), lambda: many(numbers)]
    )
    sizes = [each.memory_analysis().temp_size_in_bytes / 1e6 for each in (few, many)]
    return (
        f"At the usual noise, a compiled gradient through `near` takes {times[0] / solving:.1f} times a direct "
        f"solve's time and {sizes[0]:.0f} MB with 8,192 paths, and {times[1] / solving:.1f} times and "
        f"{sizes[1]:.0f} MB with 65,536."
    )


def main() -> None:
    lines = (index for index in itertools.count() if trial_number(index).kind[:3] == (1, False, "quadratic"))
    errors = in_parallel(on_a_line, [(index,) for index in itertools.islice(lines, TASKS)])
    row = [f"{TASKS} trials on a line", *(f"{value:.1%}" for value in np.quantile(errors, [0.5, 0.9, 1]))]
    publish("results", "cost gradients", table(["tasks", "median", "90th percentile", "worst"], [row]))
    publish("results", "low noise", f"{low_noise()} {speed()}")


if __name__ == "__main__":
    main()
