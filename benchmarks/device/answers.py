"""Answers that every device must agree on. `cpu_answers.json` holds those of a CPU, and each has a relative tolerance.

One pass is deterministic, so it must agree nearly to float32's precision, which products in TF32 would not. A descent
amplifies rounding, so it must agree only as well as two of its keys do.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf
from experiments import families, protocol, rows

KEY = jax.random.key(0)


class Answer(NamedTuple):
    """`compute` gives a list of numbers for each case. With `is_full` false, it may leave out the slower cases."""

    compute: Callable[[bool], dict[str, Any]]
    tolerance: float


def _summary(solution: nf.Solution, x: np.ndarray) -> Any:
    """The first coordinate of two particles' positions and scores, half way and at the end."""
    rollout = solution.rollout(x[:2], [0.5, 1.0])
    return np.stack([rollout.positions, rollout.scores])[..., 0]


def paper_rows(is_full: bool) -> dict[str, Any]:
    """One task for each row of the paper's tables. Each dimension is a compilation, so a CPU takes only the lowest."""
    answers = {}
    for index, row in enumerate(rows.paper_rows()):
        case, random = rows.case_of(row), np.random.default_rng(index)
        if is_full or case.dim <= 2:
            task = case.task(random)
            x = protocol.draw(random, task.initial)
            if row["prompt"] == "cloud":
                task = rows.through_clouds(task, random, initial_is_known=case.experiment != "bridge")[0]
            name = ", ".join(filter(None, (row[key] for key in ("experiment", "prompt", "dim", "gamma", "swept"))))
            answers[name] = _summary(nf.pretrained(rows.OPERATORS[case.experiment])(task), x)
    return answers


def _hill_cost(x: Any, control: Any, t: Any, population: Any, height: Any) -> Any:
    return control @ control / 2 + height * jnp.exp(-jnp.sum((x - jnp.array([0.0, 0.2])) ** 2))


def _hill(height: Any) -> nf.Problem:
    start, target = nf.Gaussian([-3.0, 0.0], std=0.5), nf.Gaussian([3.0, 0.0], std=0.5)
    return nf.Problem(start, 0.3, target=target, running_cost=_hill_cost, params=height)


@functools.cache
def _past_the_hill() -> nf.Solution:
    return nf.solve(_hill(20.0), progress=False)


def scene(is_full: bool) -> dict[str, Any]:
    solution = _past_the_hill()
    return {"cost": solution.cost(KEY).total, "checked": solution.checked}


def gradient(is_full: bool) -> dict[str, Any]:
    """Of the cost, through an operator, and through a descent from a like task."""

    def through_an_operator(well: Any) -> Any:
        return nf.solve(nf.Control(nf.Gaussian([0.0, 0.0], std=1.0), well, 0.5)).cost(KEY).total

    def through_a_descent(height: Any) -> Any:
        return nf.solve(_hill(height), near=_past_the_hill()).cost(KEY).total

    gradients = {"operator": jax.jit(jax.grad(through_an_operator))(jnp.array([[3.0, -1.0]]))}
    if is_full:
        _past_the_hill()  # It must be solved before the trace begins.
        gradients["descent"] = jax.jit(jax.grad(through_a_descent))(22.0)
    return gradients


def fit(is_full: bool) -> dict[str, Any]:
    """The rate and the noise of an Ornstein–Uhlenbeck process, from four of its snapshots."""
    random, times = np.random.default_rng(0), np.arange(4)
    clouds = [nf.Cloud(4 * np.exp(-0.7 * t) + 0.5 * random.normal(size=(500, 2))) for t in times]
    task = nf.Snapshots(clouds, times, drift=lambda x, t, population, rate: -rate * x, params=0.3)
    learnt = nf.fit(task, progress=False)
    return {"rate": learnt.params, "gamma": learnt.gamma}


def training(is_full: bool) -> dict[str, Any]:
    operator = nf.train(families.single_well, key=KEY, steps=500, progress=False)
    task = nf.Control(protocol.standard(2), [[6.0, -3.0]], 1.0)
    return {"single well": _summary(operator(task), np.array([[0.5, -1.0], [-1.2, 0.3]]))}


ANSWERS = {
    "the paper's rows": Answer(paper_rows, 2e-4),
    "a scene": Answer(scene, 0.005),
    "a gradient": Answer(gradient, 0.05),
    "a fit": Answer(fit, 0.01),
    "a training run": Answer(training, 1e-3),
}
