"""Operators inside JAX's transformations."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import nfist_jax as nf
from tests import tasks
from tests.tasks import normals


@pytest.mark.parametrize(
    "name",
    ["bridge", "systemic-risk", *(pytest.param(name, marks=pytest.mark.slow) for name in ("control", "planning"))],
)
def test_gradient_in_every_number_of_the_task_matches_finite_differences_under_vmap(name):
    numbers, rebuild = ravel_pytree(tasks.EACH[name]())
    x = tasks.starts(rebuild(numbers), 10)

    def outcome(numbers):
        task = jax.tree.map(lambda leaf: (leaf + leaf.T) / 2 if leaf.shape == (2, 2) else leaf, rebuild(numbers))
        return jnp.mean(jnp.sin(nf.pretrained(name)(task).transport(x, 0.6)))

    steps = 1e-3 * np.eye(len(numbers))
    values = jax.jit(jax.vmap(outcome))(numbers[None] + np.vstack([steps, -steps])).reshape(2, -1)
    gradient = jax.jit(jax.grad(outcome))(numbers)
    assert np.abs(gradient).max() > 0.01
    np.testing.assert_allclose(gradient, (values[0] - values[1]) / 2e-3, atol=2e-3, rtol=0.02)


def test_single_well_gradient_matches_the_closed_form():
    def ours(mean, std, well, gamma, well_std):
        return nf.solve(nf.Control(nf.Gaussian(mean, std=std), well, gamma, well_std=well_std)).transport(1.5, 0.8)[0]

    def exact(mean, std, well, gamma, well_std):
        kept = 1 - 0.8 / (1 + 2 * well_std**2)
        return well + kept * (mean - well) + jnp.sqrt(kept**2 + 2 * gamma * 0.8 * kept / std**2) * (1.5 - mean)

    numbers = 0.2, 0.9, 3.0, 0.5, 0.7
    np.testing.assert_allclose(*(jax.jit(jax.grad(each, range(5)))(*numbers) for each in (ours, exact)), rtol=0.01)


def test_gradient_reaches_a_clouds_points_and_survives_zero_weights():
    def end(points, weights):
        return nf.solve(nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Cloud(points, weights), 0.5)).transport(0.0, 1.0)[0]

    weights = np.r_[0.0, np.ones(49)]
    by_point, by_weight = jax.jit(jax.grad(end, (0, 1)))(normals(50), weights)
    np.testing.assert_allclose(by_point, weights / 49, atol=1e-5)
    assert np.isfinite(by_weight).all()


@pytest.mark.slow
def test_a_round_clouds_gradient_along_each_axis_is_the_gaussians():
    points = normals(4000, 2)
    points, target = (points - points.mean(0)) / points.std(0), nf.Gaussian([0, 0], std=[2, 0.7])

    def gradient(law):
        return jax.jit(jax.grad(lambda scales: nf.solve(nf.Bridge(law(scales), target, 0.5)).cost(tasks.KEY).total))(
            np.ones(2)
        )

    ours, gaussians = (
        gradient(lambda scales: nf.Cloud(points * scales[None])),
        gradient(lambda scales: nf.Gaussian([0, 0], std=scales)),
    )
    assert np.ptp(gaussians) > 1
    np.testing.assert_allclose(ours, gaussians, atol=0.01)


def test_an_invalid_traced_task_is_out_of_range():
    in_range = jax.jit(jax.vmap(lambda q: nf.solve(tasks.banks(q=q)).in_range))(jnp.array([0.5, 1.1, -0.1, jnp.nan]))
    assert in_range.tolist() == [True, False, False, False]


@pytest.mark.slow
def test_importing_changes_no_setting_and_all_works_with_x64():
    program = """
import jax
jax.config.update("jax_enable_x64", True)
before = dict(jax.config.values)
import nfist_jax as nf
from tests import tasks
for name, task in tasks.EACH.items():
    solution = nf.solve(task())
    assert solution.sample_paths(tasks.KEY, tasks.starts(task(), 2), 5).positions.dtype == "float64", name
assert nf.solve(tasks.bridge(), refine=5).steps == 5
assert nf.solve(nf.Bridge(nf.Gaussian(0.0, std=1), nf.Mixture([1, 1], [-2, 2], std=0.5), 0.5)).converged
assert nf.train(tasks.one_well, key=tasks.KEY, steps=1)(tasks.one_well(tasks.KEY)).in_range
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", program], check=True)
