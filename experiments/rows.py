"""Measure rows of the paper's tables. Each function gives, for each setting, the errors on each of its tasks."""

import csv
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import nfist_jax as nf
from experiments import protocol
from experiments.protocol import PARTICLES, TIMES, WELL_STD
from nfist_jax import reference
from nfist_jax.reference.choice import true_moments

Row = dict[str, str]

CLOUD_POINTS = 100
OPERATORS = {"single-well": "control", "multi-well": "control", "bridge": "bridge", "systemic-risk": "systemic-risk"}


class Case(NamedTuple):
    """A family of tasks. Its parametric and cloud rows are measured on the same tasks."""

    experiment: str
    dim: int
    gamma: float | None = None
    swept: str = ""

    def task(self, random: np.random.Generator) -> Any:
        if self.swept:
            return protocol.systemic_risk(random, self.swept)
        return getattr(protocol, self.experiment.replace("-", "_"))(random, self.dim, self.gamma)

    @property
    def tasks(self) -> int:
        return 8 if self.experiment == "multi-well" and self.dim > 2 else 32


def paper_rows() -> list[Row]:
    with Path(__file__).with_name("paper_results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def case_of(row: Row) -> Case:
    return Case(row["experiment"], int(row["dim"]), float(row["gamma"]) if row["gamma"] else None, row["swept"])


def paper_errors(row: Row) -> np.ndarray:
    return np.array([float(row["trajectory_error"]), float(row["score_error"])])


def _fitted(points: np.ndarray) -> nf.Gaussian:
    return nf.Gaussian(points.mean(0), std=points.var(0, ddof=1).mean() ** 0.5)


def through_clouds(task: Any, random: np.random.Generator, *, initial_is_known: bool) -> tuple[Any, Any]:
    """The task as its clouds show it, and the plug-in task: the one with the clouds' means and variances."""
    start = protocol.draw(random, task.initial, CLOUD_POINTS)
    initial, fitted = (task.initial, task.initial) if initial_is_known else (nf.Cloud(start), _fitted(start))
    if isinstance(task, nf.Bridge):
        end = protocol.draw(random, task.target, CLOUD_POINTS)
        return nf.Bridge(initial, nf.Cloud(end), task.gamma), nf.Bridge(fitted, _fitted(end), task.gamma)
    points = np.asarray(task.wells) + WELL_STD * random.normal(size=(CLOUD_POINTS, *task.wells.shape))
    wells = nf.Cloud(points.reshape(-1, task.initial.dim))
    return nf.Control(initial, wells, task.gamma, well_std=WELL_STD), nf.Control(fitted, points.mean(0), task.gamma)


def _gaussian_cloud_answers(
    task: Any, x: np.ndarray, operator: nf.Operator, random: np.random.Generator
) -> dict[str, Any]:
    seen, fitted = through_clouds(task, random, initial_is_known=False)
    answers = {"samples only": operator(seen), "samples only, plug-in": reference.trajectories(fitted, x, TIMES)}
    if isinstance(task, nf.Control) and task.initial.dim > 1:
        seen, fitted = through_clouds(task, random, initial_is_known=True)

    # The maps stay as they are, but the score formula is given the true initial density.
    solution, law = operator(seen), true_moments(fitted)
    stretches = np.sqrt([law(t)[1] / law(0.0)[1] for t in TIMES])[:, None]
    scores = (np.asarray(task.initial.mean) - x) / float(task.initial.std) ** 2 / stretches
    return answers | {
        "cloud": solution._replace(_task=solution._task._replace(initial=task.initial)),
        "cloud, plug-in": reference.trajectories(fitted, x, TIMES)._replace(scores=scores),
    }


def _well_cloud_answers(task: Any, x: np.ndarray, operator: nf.Operator, random: np.random.Generator) -> dict[str, Any]:
    seen, fitted = through_clouds(task, random, initial_is_known=True)
    few = random.choice(np.asarray(task.wells), CLOUD_POINTS) + WELL_STD * random.normal(
        size=(CLOUD_POINTS, task.initial.dim)
    )
    return {
        "cloud": operator(seen),
        "cloud, plug-in": reference.trajectories(fitted, x, TIMES),
        "100 in all": operator(nf.Control(task.initial, nf.Cloud(few), task.gamma, well_std=WELL_STD)),
    }


def judge(task: Any, x: np.ndarray, answers: dict[str, Any]) -> dict[str, tuple[float, ...]]:
    """For each solution or trajectory: the three errors, and whether it was in range. One reference run serves all."""
    moves = {name: each.rollout(x, TIMES) if isinstance(each, nf.Solution) else each for name, each in answers.items()}
    truth = reference.trajectories(
        task, x, TIMES, at=np.concatenate([each.positions for each in moves.values()], axis=1)
    )
    return {
        name: (
            *reference.errors(moves[name], truth._replace(scores=scores)),
            float(getattr(answers[name], "in_range", True)),
        )
        for name, scores in zip(moves, np.split(truth.scores, len(moves), axis=1), strict=True)
    }


def measure(
    case: Case, clouds: bool = False, count: int | None = None, operator: nf.Operator | None = None
) -> dict[str, np.ndarray]:
    operator = operator or nf.pretrained(OPERATORS[case.experiment])
    results = defaultdict(list)
    for index in range(count or case.tasks):
        random = protocol.generator(*case, index)
        task = case.task(random)
        x, answers = protocol.draw(random, task.initial, PARTICLES), {"parametric": operator(task)}
        if clouds:
            answers |= (_well_cloud_answers if case.experiment == "multi-well" else _gaussian_cloud_answers)(
                task, x, operator, random
            )
        for name, errors in judge(task, x, answers).items():
            results[name].append(errors)
    return {name: np.array(errors) for name, errors in results.items()}
