"""What can be proved about GPUs without one: the programs lower for CUDA, in float32, at full precision."""

import functools
import re

import jax
import numpy as np
import pytest

import nfist_jax as nf
from experiments import families
from nfist_jax.base.arrays import with_numpy_semantics
from nfist_jax.descent import step
from nfist_jax.descent.soap import soap
from nfist_jax.objective.estimate import SamplingRule
from nfist_jax.training.critic import initial_critic
from nfist_jax.training.families import CRITIC, Family, mean_objective
from tests import tasks
from tests.tasks import KEY, TIMES, normals


def check_lowering(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert exported.serialize()
    assert not re.search(r"custom_call @\w*callback|[<x]f64>", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*tasks.EACH, "clouds"])
def test_shipped_operator_lowers_for_cuda(name):
    clouds = nf.Control(nf.Cloud(normals(50, 2)), nf.Cloud(normals(50, 2)), 0.5, well_std=0.7)
    task = clouds if name == "clouds" else tasks.EACH[name]()

    def everything(operator, task, x):
        solution = operator(task)
        return solution.rollout(x, TIMES), solution.score(x, 0.5), solution.cost(KEY), solution.sample_paths(KEY, x)

    check_lowering(everything, nf.pretrained(task.name), task, normals(10, task.initial.dim))


@pytest.mark.parametrize(("architecture", "scheme"), [("default", "random"), ("paper", "differences")])
@pytest.mark.slow
def test_training_step_lowers_for_cuda(architecture, scheme):
    operator, optimiser = nf.train(families.multi_well, key=KEY, steps=0, architecture=architecture), soap(1e-3, 10)
    objective = functools.partial(
        mean_objective, operator._design, [Family(families.multi_well, 2, SamplingRule(8, 4, scheme))], None
    )
    check_lowering(
        with_numpy_semantics(lambda params: step.step(step.init(params, optimiser), objective, optimiser, KEY)),
        operator.params | {CRITIC: initial_critic()},
    )


@pytest.mark.parametrize("name", ["planning", "mixtures"])
@pytest.mark.slow
def test_gradients_and_the_gap_lower_for_cuda(name):
    mixtures = nf.Bridge(nf.Gaussian([0, 0], cov=np.eye(2)), nf.Mixture([1, 1], tasks.WELLS[:2], std=1.0), 0.5)

    def outcome(task):
        solution = nf.solve(task)
        return solution.cost(KEY).total + solution.transport(np.ones(2), 0.5).sum(), solution.gap(KEY)

    check_lowering(jax.grad(outcome, has_aux=True), tasks.swarm() if name == "planning" else mixtures)


def test_the_check_catches_a_product_at_default_precision():
    with pytest.raises(AssertionError):
        check_lowering(lambda x: x @ x, normals(2, 2))
