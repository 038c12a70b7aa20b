"""What earlier releases stored must open for good. The fixtures are never rewritten; a new format adds new ones.

The operators' weights are a repeating pattern, which Orbax compresses to almost nothing.
"""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from tests import tasks

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
CORRELATED = nf.Gaussian([0.0, 1.0], cov=[[1.0, 0.3], [0.3, 0.5]])
TASKS = {
    "axes": lambda: tasks.one_well(tasks.KEY),
    "wells": tasks.wells,
    "obstacles": tasks.swarm,
    "general": lambda: nf.Control(CORRELATED, tasks.WELLS[:2], 0.5),
    "paper": lambda: tasks.one_well(tasks.KEY),
}


def outputs(operator, name):
    task = TASKS[name]()
    x = np.linspace(-1, 1, 4 * task.initial.dim).reshape(4, -1) + np.asarray(task.initial.mean)
    return np.asarray(operator(task).transport(x, 0.6))


@pytest.mark.parametrize("name", TASKS)
def test_a_stored_operator_gives_its_stored_outputs(name):
    np.testing.assert_allclose(
        outputs(nf.load(FIXTURES / name), name), np.loadtxt(FIXTURES / f"{name}.txt", ndmin=2), atol=2e-4
    )


@pytest.mark.parametrize(
    ("name", "family", "architecture"),
    [
        ("axes", tasks.one_well, "default"),
        ("wells", lambda key: tasks.wells(), "default"),
        ("paper", tasks.one_well, "paper"),
    ],
)
@pytest.mark.slow
def test_a_stored_checkpoint_resumes(name, family, architecture, tmp_path):
    folder = shutil.copytree(FIXTURES / f"{name}-checkpoints", tmp_path / "run")
    operator = nf.train(family, key=jax.random.key(0), steps=1, architecture=architecture, checkpoints=folder)
    np.testing.assert_allclose(outputs(operator, name), np.loadtxt(FIXTURES / f"{name}.txt", ndmin=2), atol=2e-4)


def double_well():
    return nf.Problem(
        nf.Gaussian([0.0, 0.5], std=0.5),
        0.5,
        drift=lambda x, t, population, params: x - x**3,
        terminal_cost=lambda population, params: jnp.mean(jnp.sum((population.points**2 - 1) ** 2, axis=1)),
    )


def fields(solution):
    x = np.linspace(-1, 1, 8).reshape(4, 2)
    return np.c_[solution.control(x, 0.6), solution.log_density(x, 0.6)]


def decaying():
    laws = [nf.Gaussian([mean, 0.0], std=0.5) for mean in (4.0, 2.0, 1.0)]
    return nf.Snapshots(
        laws, [0, 1, 2], drift=lambda x, t, population, rates: -rates["decay"] * x, params={"decay": 0.1}
    )


def learnt_outputs(fit):
    x = np.linspace(0, 3, 8).reshape(4, 2) * [1, 0.1]
    return np.c_[fit.drift(x, 0.6), fit.solution.transport(x, 2.0, start=1.5), np.full(4, fit.gamma)]


@pytest.mark.parametrize("name", ["rates", "field"])
def test_a_stored_fit_gives_its_stored_outputs(name):
    folder = FIXTURES.with_name("fit-1")
    fit = nf.load(folder / name, task=decaying() if name == "rates" else None)
    np.testing.assert_allclose(learnt_outputs(fit), np.loadtxt(folder / f"{name}.txt"), rtol=1e-3, atol=1e-3)


SOLUTIONS = {1: ["operator", "snapshots", "walls", "axes", "flow"], 2: ["snapshots", "walls", "axes"], 3: ["axes"]}


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), [(version, name) for version in SOLUTIONS for name in SOLUTIONS[version]])
def test_a_stored_solution_gives_its_stored_outputs(version, name):
    folder = FIXTURES.with_name(f"solution-{version}")
    solution = nf.load(folder / name, task=double_well() if name == "axes" else None)
    np.testing.assert_allclose(fields(solution), np.loadtxt(folder / f"{name}.txt"), rtol=1e-3, atol=1e-3)
    assert (solution._navigation is not None) == (name == "walls")
    assert solution.checked == (version >= 3) == ("none is on record" not in solution.report())
