"""What earlier releases stored must open for good. The fixtures are never rewritten; a new format adds new ones.

Their weights are a repeating pattern, which Orbax compresses to almost nothing.
"""

import shutil
from pathlib import Path

import jax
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
def test_a_stored_checkpoint_resumes(name, family, architecture, tmp_path):
    folder = shutil.copytree(FIXTURES / f"{name}-checkpoints", tmp_path / "run")
    operator = nf.train(family, key=jax.random.key(0), steps=1, architecture=architecture, checkpoints=folder)
    np.testing.assert_allclose(outputs(operator, name), np.loadtxt(FIXTURES / f"{name}.txt", ndmin=2), atol=2e-4)
