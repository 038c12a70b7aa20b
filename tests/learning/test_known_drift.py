import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import nfist_jax as nf
from tests.learning.truths import GAMMA, SPIRAL, clouds, double_well_kernel, law_at, propagator, spiral

KEY, RATES = jax.random.key(0), {"decay": 0.5, "spin": 1.0}


@pytest.fixture(scope="module")
def unsteered():
    laws = [nf.Gaussian(mean, cov=cov) for mean, cov in map(law_at, (0, 1, 3))]
    return nf.solve(nf.Snapshots(laws, [0, 1, 3], GAMMA, drift=spiral, params=RATES))


def test_snapshots_that_the_drift_already_joins_cost_nothing_and_follow_it(unsteered):
    mean, cov = law_at(2)
    points = unsteered.transport(clouds([0], 4000)[0], 2)
    assert unsteered.converged
    assert unsteered.cost(KEY).total < 1e-3
    np.testing.assert_allclose(points.mean(axis=0), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(points.T), cov, atol=0.015)


@pytest.mark.slow
def test_transitions_and_paths_turn_with_the_drift(unsteered):
    x, y = np.array([[3.5, 0.3], [2.4, -0.2]]), clouds([3], 8000)[0]
    gain = propagator(SPIRAL, GAMMA, 3)[0]
    np.testing.assert_allclose(unsteered.transitions(x, y, start=0, end=3) @ y, x @ gain.T, atol=0.02)
    np.testing.assert_allclose(unsteered.fates(x, y, y, start=0, end=3), x @ gain.T, atol=0.02)
    paths = unsteered.sample_paths(KEY, clouds([0], 4000)[0])[1]
    first, last = (each - each.mean(axis=0) for each in np.asarray(paths)[[0, -1]])
    np.testing.assert_allclose(np.linalg.lstsq(first, last)[0].T, gain, atol=0.06)


def test_each_leg_feels_the_drift_of_its_own_time():
    """The least control is constant in each leg, and makes up what the drift leaves undone."""
    times, means = np.array([10.0, 11, 13]), np.array([0.0, 2, 1])
    laws = [nf.Gaussian(mean, std=(1 + 0.4 * (t - 10)) ** 0.5) for mean, t in zip(means, times, strict=True)]
    solution = nf.solve(nf.Snapshots(laws, times, 0.2, drift=lambda x, t, population, _: 2 * jnp.cos(t) + 0 * x))
    controls = np.diff(means - 2 * np.sin(times)) / np.diff(times)
    np.testing.assert_allclose(solution.cost(KEY).total, np.diff(times) @ controls**2 / 2, rtol=0.01)
    np.testing.assert_allclose([solution.control([1.0], t)[0] for t in (10.5, 12.5)], controls, atol=0.02)
    assert solution.gap(KEY).relative < 0.01


@pytest.mark.slow
def test_a_double_well_has_the_cost_and_the_fates_that_sinkhorn_finds_on_a_grid():
    gamma, grid = 0.25, np.linspace(-3, 3, 301)
    laws = [nf.Gaussian(-1.0, std=0.3), nf.Mixture([0.5, 0.5], [[-1.0], [1.0]], std=0.3), nf.Gaussian(1.0, std=0.3)]
    solution = nf.solve(nf.Snapshots(laws, [0, 1, 3], gamma, drift=lambda x, t, population, _: x - x**3))
    masses, truth = [scipy.special.softmax(np.asarray(law.log_density(grid[:, None]), float)) for law in laws], 0
    for start, end, duration in zip(masses, masses[1:], (1, 2), strict=False):
        kernel, late = double_well_kernel(grid, gamma, duration), 1 + 0 * grid
        for _ in range(500):
            late = end / (start / (kernel @ late) @ kernel)
        truth += 2 * gamma * (end @ np.log(late) - start @ np.log(kernel @ late))
    assert solution.converged
    assert 0.99 < solution.cost(KEY).total / truth < 1.06
    ends = solution.fates(grid[[100, 200], None], y := laws[2].sample(KEY, 4000), y[:, 0], start=1, end=3)
    np.testing.assert_allclose(ends, (kernel @ (late * grid) / (kernel @ late))[[100, 200]], atol=0.05)


@pytest.mark.slow
def test_fates_count_the_paths_that_change_wells_in_both_directions_of_time():
    """At the steady state no control is needed, and the process is the same backwards."""
    gamma, grid, random = 0.4, np.linspace(-3, 3, 301), np.random.default_rng(0)
    steady = scipy.special.softmax((grid**2 / 2 - grid**4 / 4) / gamma)
    x, y = random.choice(grid, (2, 3000, 1), p=steady) + random.uniform(-0.01, 0.01, (2, 3000, 1))
    task = nf.Snapshots([nf.Cloud(x), nf.Cloud(y)], [0, 2], gamma, drift=lambda x, t, population, _: x - x**3)
    truth, solution = (double_well_kernel(grid, gamma, 2) @ (grid > 0))[[100, 200]], nf.solve(task)
    for sample, start, end in ((y, 0, 2), (x, 2, 0)):
        found = solution.fates([[-1.0], [1.0]], sample, sample[:, 0] > 0, start=start, end=end)
        np.testing.assert_allclose(found, truth, atol=0.05)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"drift": spiral, "params": RATES, "masses": [1, 2]}, "masses"), ({"params": RATES}, "give drift")],
)
def test_what_a_drift_cannot_go_with_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        nf.Snapshots([nf.Gaussian([0.0, 0.0], std=1.0)] * 2, [0, 1], **arguments)


def test_a_trace_refuses_a_drift_and_does_not_ignore_it():
    task = nf.Snapshots([nf.Gaussian([0.0, 0.0], std=1.0)] * 2, [0, 1], drift=spiral, params=RATES)
    with pytest.raises(ValueError, match="cannot be solved under jit"):
        jax.jit(nf.solve)(task)
