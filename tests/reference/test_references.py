"""Each reference against a second method."""

import numpy as np
import pytest
from scipy.special import logsumexp

import nfist_jax as nf
from experiments import mixture_bridge
from nfist_jax.reference import choice, gaussian, wells
from tests import tasks
from tests.tasks import TIMES, normals


def test_single_well_closed_form_matches_hopf_cole_on_a_grid():
    task, x = nf.Control(nf.Gaussian(0.5, std=1.3), [3.0], 0.4, well_std=0.6, horizon=1.5), normals(20, 1).astype(float)
    grid = wells.flow_from_factors(wells.GridFactors(choice.wells_task(task)), x, 1.5 * TIMES, None, 1e-7)
    assert max(nf.reference.errors(grid, nf.reference.trajectories(task, x, 1.5 * TIMES))) < 1e-4


@pytest.mark.parametrize("std", [1.0, [1.2, 0.6]])
def test_sampled_wells_match_the_grid(std):
    task, x = nf.Control(nf.Gaussian([0, 0], std=std), tasks.WELLS, 0.5), normals(20, 2) * np.array(std)
    grid = nf.reference.trajectories(task, x, TIMES)
    sampled = wells.flow_from_factors(wells.SampledFactors(choice.wells_task(task)), x, TIMES, grid.positions)
    errors = nf.reference.errors(sampled, grid)
    assert errors.trajectory < 3e-3
    assert errors.score < 1e-2


def test_wells_in_a_plane_of_a_larger_space_match_sampling_in_the_whole_space():
    task, x = nf.Control(nf.Gaussian(np.zeros(4), std=1.0), 2 * normals(3, 4), 0.5), normals(10, 4).astype(float)
    reduced = nf.reference.trajectories(task, x, TIMES)
    sampled = wells.flow_from_factors(wells.SampledFactors(choice.wells_task(task)), x, TIMES, reduced.positions)
    assert max(nf.reference.errors(sampled, reduced)) < 1e-2


def test_bridge_variance_matches_sinkhorn_on_a_line():
    x = np.linspace(-12, 16, 700)
    start, end, kernel = -(x**2) / 2, -((x - 3) ** 2) / 8, -((x[:, None] - x) ** 2) / (4 * 0.5)
    f = np.zeros_like(x)
    for _ in range(60):
        g = end - logsumexp(end) - logsumexp(kernel + f[:, None], axis=0)
        f = start - logsumexp(start) - logsumexp(kernel + g, axis=1)
    plan, between = np.exp(kernel + f[:, None] + g), 0.7 * x[:, None] + 0.3 * x
    variance = np.sum(plan * (between - 0.9) ** 2) + 2 * 0.5 * 0.3 * 0.7
    np.testing.assert_allclose(choice.true_moments(tasks.bridge())(0.3), [[0.9], [variance]], rtol=1e-5)


def test_full_covariance_bridge_is_the_rotated_bridge_of_independent_axes():
    turn, stds, x = np.linalg.qr(normals(3, 3))[0], np.array([[1, 0.5, 2], [0.7, 1.5, 1]]), normals(5, 3)
    plain = nf.Bridge(*(nf.Gaussian(np.zeros(3), std=std) for std in stds), 0.5)
    turned = nf.Bridge(*(nf.Gaussian(np.zeros(3), cov=turn * std**2 @ turn.T) for std in stds), 0.5)
    expected = np.array(nf.reference.trajectories(plain, x, TIMES)) @ turn.T
    np.testing.assert_allclose(nf.reference.trajectories(turned, x @ turn.T, TIMES), expected, atol=1e-4)


def test_systemic_risk_matches_discrete_dynamic_programming():
    a, q, epsilon, c, sigma, steps = 0.3, 0.7, 1.5, 2.0, 0.8, 20_000
    dt, value, gains = 1 / steps, c, []
    for _ in range(steps):
        gains.append((q + value * (1 - a * dt)) / (1 + value * dt))
        value = (gains[-1] ** 2 - 2 * q * gains[-1] + epsilon) * dt + value * (1 - (a + gains[-1]) * dt) ** 2
    variance = 0.8**2
    for gain in reversed(gains):
        variance = variance * (1 - (a + gain) * dt) ** 2 + sigma**2 * dt
    assert choice.true_moments(tasks.banks(a=a, q=q, epsilon=epsilon, c=c, sigma=sigma))(1.0)[1] == pytest.approx(
        variance, rel=1e-3
    )


def test_riccati_matches_the_scalar_closed_form():
    gain = gaussian.riccati_gain(np.zeros((1, 1)), np.eye(1), np.zeros((1, 1)), 1.0)
    assert gain(0.25) == pytest.approx(np.tanh(0.75))


def test_grid_optimum_without_obstacles_matches_the_closed_form_bridge():
    task = tasks.swarm([], entropy_weight=0.0)
    cross = np.sqrt((0.5 * 0.45) ** 2 + 0.1**2) - 0.1
    expected = (8**2 + 0.8**2) / 2 + 0.5**2 + 0.45**2 - 2 * cross - 2 * 0.1 * (1 + np.log(cross / 0.5**2))
    assert nf.reference.grid_optimum(task, spacing=0.1, steps=20).cost == pytest.approx(expected, rel=1e-5)


def test_grid_optimum_with_entropy_matches_the_best_gaussian_flow():
    task = tasks.swarm([], entropy_weight=0.2)
    best = nf.reference.grid_optimum(task, spacing=0.1, steps=20).cost
    assert best == pytest.approx(float(nf.solve(task).cost(tasks.KEY).total), rel=5e-5)


def test_mixture_bridges_control_carries_the_start_to_its_end():
    random, bridge = np.random.default_rng(0), mixture_bridge.MixtureBridge(tasks.WELLS)
    x = bridge.marginal(random, 20_000, 0.0)
    for t in np.arange(100) / 100:
        x = x + bridge.control(x, t) / 100 + 0.1 * random.normal(size=x.shape)
    np.testing.assert_allclose(np.cov(x.T), np.cov(bridge.marginal(random, 20_000, 1.0).T), atol=0.2)


def test_a_task_without_a_reference_is_refused():
    with pytest.raises(ValueError, match="no reference"):
        nf.reference.trajectories(tasks.bridge(kl_weight=1.0), [0.0], [1.0])
