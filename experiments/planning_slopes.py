"""The gradient of a plan's cost, in one pass and after descent: `python -m experiments.planning_slopes`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf
from experiments import protocol
from experiments.own_families import differences
from experiments.report import in_parallel, publish, table

TASKS = 16
WAYS = {"one pass": None, "`refine=600`": 600}
# The ranges of the ends' heights and stds, of the obstacles' centres, and of gamma.
SPANS = np.r_[4, 4, 0.3, 0.3, np.full(6, 4), 0.1]
GRID: Any = {"spacing": 0.08, "steps": 30, "tolerance": 1e-7, "bounds": [(-7, -5), (7, 5)]}


def _task(numbers: Any, covs: Any) -> nf.Planning:
    start = nf.Gaussian(jnp.stack([-4.0, numbers[0]]), std=numbers[2])
    end = nf.Gaussian(jnp.stack([4.0, numbers[1]]), std=numbers[3])
    obstacles = [nf.Gaussian(mean, cov=cov) for mean, cov in zip(numbers[4:10].reshape(3, 2), covs, strict=True)]
    return nf.Planning(start, end, obstacles, numbers[10], entropy_weight=0, keep_out=0)


@functools.partial(jax.jit, static_argnums=2)
@jax.grad
def _slope(numbers: Any, covs: Any, steps: int | None) -> Any:
    return nf.solve(_task(numbers, covs), refine=steps).cost(jax.random.key(11)).total


def errors(index: int) -> list[float]:
    """For each way, relative and in norm."""
    task: Any = protocol.planning(protocol.generator("planning slopes", index), 0.0)
    ends, covs = (task.initial, task.target), np.array([each.cov for each in task.obstacles])
    centres = np.ravel([each.mean for each in task.obstacles])
    numbers = np.r_[[end.mean[1] for end in ends], [end.std for end in ends], centres, task.gamma]
    truth = differences(lambda each: nf.reference.grid_optimum(_task(each, covs), **GRID).cost, numbers, SPANS, 0.005)
    misses = [_slope(numbers, covs, steps) * SPANS - truth for steps in WAYS.values()]
    return (np.linalg.norm(misses, axis=1) / np.linalg.norm(truth)).tolist()


def main() -> None:
    found = np.quantile(in_parallel(errors, [(index,) for index in range(TASKS)]), [0.5, 0.9, 1], axis=0).T
    lines = [[way, *(f"{value:.1%}" for value in row)] for way, row in zip(WAYS, found, strict=True)]
    publish("results", "planning slopes", table([f"{TASKS} tasks", "median", "9 in 10", "worst"], lines))


if __name__ == "__main__":
    main()
