"""Every layer, with random weights, against autodiff, dense Jacobians and quadrature."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from nfist_jax.base.compiling import compiled
from nfist_jax.direct.initial_flows import full_stack
from nfist_jax.flow import split
from nfist_jax.prompts.untrained import untrained_flow
from tests import tasks
from tests.tasks import KEY, normals

COV = [[1.0, 0.4], [0.4, 0.6]]
TASKS = {
    "axis affine": lambda: nf.Bridge(nf.Gaussian([0, 1, 2], std=[1, 0.5, 2]), nf.Gaussian([1, 0, 0], std=1), 0.5),
    "ridges": tasks.wells,
    "ridges in a span": lambda: nf.Control(nf.Gaussian(np.zeros(40), std=0.8), normals(2, 40) / 2, 0.5),
    "ridges in true proportions": lambda: nf.Control(
        nf.Gaussian(np.zeros(34), std=np.linspace(0.6, 1.4, 34)), normals(2, 34) / 2, 0.5
    ),
    "dense affine and ridges": lambda: nf.Control(nf.Gaussian([0, 1], cov=COV), tasks.WELLS[:2], 0.5),
    "a clock": lambda: nf.Control(nf.Gaussian([0, 1], std=0.2), tasks.WELLS, 0.5),
    "paper": tasks.wells,
}
DEFAULT = [name for name in TASKS if name != "paper"]


def shaken(tree, size):
    return jax.tree.map(lambda leaf: leaf + size * normals(*leaf.shape, seed=leaf.size), tree)


@functools.cache
def flow_of(name):
    task = TASKS[name]()
    if name == "paper":
        return task, shaken(nf.train(lambda key: task, key=KEY, steps=0, architecture="paper"), 0.02)(task)._flow
    flow = full_stack(task, untrained_flow(task))
    return task, flow._replace(weights=shaken(flow.weights, 0.1))


forward = compiled(lambda flow, x, t: flow.forward(x, t))
inverse = compiled(lambda flow, y, t: flow.inverse(y, t))


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_flow_is_the_identity_at_time_zero_and_only_then(name):
    task, flow = flow_of(name)
    x = tasks.starts(task, 8)
    y, log_det = forward(flow, x, jnp.array(0.0))
    np.testing.assert_allclose(y, x, atol=2e-5)
    np.testing.assert_allclose(log_det, 0, atol=2e-5)
    assert np.abs(forward(flow, x, jnp.array(0.7))[0] - x).max() > 0.05


@pytest.mark.parametrize("name", TASKS)
def test_inverse_undoes_forward(name):
    task, flow = flow_of(name)
    x = tasks.starts(task, 8)
    y, log_det = forward(flow, x, jnp.array(0.7))
    back, log_det_back = inverse(flow, y, jnp.array(0.7))
    np.testing.assert_allclose(back, x, atol=2e-4)
    np.testing.assert_allclose(log_det_back, -log_det, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", DEFAULT)
def test_log_det_and_velocity_match_the_dense_jacobian_and_the_fast_score_matches_the_slow(name):
    task, flow = flow_of(name)
    x, t = tasks.starts(task, 8), jnp.array(0.7)

    @compiled
    def by_autodiff(flow, x):
        jacobians, velocities = jax.vmap(jax.jacfwd(lambda x, t: flow.forward(x[None], t)[0][0], (0, 1)), (0, None))(
            x, t
        )
        return jnp.linalg.slogdet(jacobians)[1], velocities, flow.score(task.initial, flow.forward(x, t)[0], t)

    sweep = compiled(lambda flow, x: flow.particle_paths(task.initial, x, t[None]))(flow, x)
    log_dets, velocities, scores = by_autodiff(flow, x)
    np.testing.assert_allclose(forward(flow, x, t)[1], log_dets, atol=2e-4)
    np.testing.assert_allclose(sweep.log_dets[0], log_dets, atol=2e-4)
    np.testing.assert_allclose(sweep.velocities[0], velocities, atol=1e-3)
    np.testing.assert_allclose(sweep.scores[0], scores, atol=1e-3, rtol=1e-3)


def test_score_matches_finite_differences_of_log_density():
    solution, y = nf.solve(tasks.wells()), 2 * normals(100, 2)
    differences = [
        (solution.log_density(y + step, 0.6) - solution.log_density(y - step, 0.6)) / 0.02 for step in 0.01 * np.eye(2)
    ]
    np.testing.assert_allclose(solution.score(y, 0.6), np.stack(differences, axis=1), atol=0.02)


@pytest.mark.parametrize("t", [0.3, 1.0])
def test_density_integrates_to_one(t):
    axis = np.linspace(-9, 9, 200)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    mass = np.exp(nf.solve(tasks.wells()).log_density(grid, t)).sum() * (axis[1] - axis[0]) ** 2
    assert mass == pytest.approx(1, abs=1e-3)


def test_split_matches_its_formula_and_survives_far_tails():
    parameters, z = split.Split(0.3, 1.2, 0.5, 0.1, -0.4), np.linspace(-40, 40, 81)
    expected = np.exp(0.1) * (0.3 + 0.5 * np.arcsinh(np.exp(1.2) * np.sinh((z - 0.3) / 0.5))) - 0.4
    y, log_slope = split.forward(jnp.asarray(z, float), parameters)
    np.testing.assert_allclose(y, expected, rtol=1e-5)
    np.testing.assert_allclose(split.inverse(y, parameters)[0], z, atol=1e-4)
    assert np.isfinite(log_slope).all()
