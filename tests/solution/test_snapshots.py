"""Paths through uneven snapshots, growth, and which points become which."""

import warnings

import chex
import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm

import nfist_jax as nf
from experiments import lineages
from tests.tasks import KEY, normals

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PATHS = 4000


@pytest.mark.parametrize("seed", range(6))
def test_paths_have_each_snapshots_mean_and_spread_however_uneven_the_times(seed):
    random = np.random.default_rng(seed)
    times = np.r_[0, np.cumsum(random.permutation([1e-2, 1e3, 10 ** random.uniform(-2, 3)]))]
    means, stds = 3 * random.normal(size=4), random.uniform(0.3, 2, 4)
    task = nf.Snapshots(
        [nf.Gaussian(mean, std=std) for mean, std in zip(means, stds, strict=True)], times, [None, 0.5][seed % 2]
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "float32 rounds")
        paths = nf.solve(task).sample_paths(KEY, means[0] + stds[0] * normals(PATHS, 1))
    points = np.asarray(paths.positions)[[paths.times.tolist().index(t) for t in task.times.tolist()], :, 0]
    np.testing.assert_allclose((points.mean(axis=1) - means) / stds, 0, atol=4 / PATHS**0.5)
    np.testing.assert_allclose(points.std(axis=1) / stds, 1, atol=3 / PATHS**0.5)


@pytest.mark.slow
def test_a_short_leg_counts_in_the_cost_and_the_gap_and_posix_seconds_lose_nothing():
    laws = [nf.Gaussian(0.0, std=1.0), nf.Mixture([1, 3], [-2.0, 2.0], std=0.5), nf.Gaussian(1.0, std=1.0)]
    solution, short = (
        nf.solve(nf.Snapshots(laws[:count], 1.7e9 + np.array([1, 2, 900][:count]), 0.3)) for count in (3, 2)
    )
    rest = nf.solve(nf.Snapshots(laws[1:], [2, 900], 0.3))
    assert solution.cost(KEY).total == pytest.approx(float(short.cost(KEY).total + rest.cost(KEY).total), rel=0.02)
    assert solution.gap(KEY).relative < 0.05
    x = norm.ppf((np.arange(200) + 0.5) / 200)
    assert np.mean(solution.transport(x, 1.7e9 + 2) > 0) == pytest.approx(0.75, abs=0.01)


GAUSSIANS = [nf.Gaussian(0.0, std=1.0), nf.Gaussian(4.0, std=0.5), nf.Gaussian(1.0, std=2.0)]


def test_points_go_forwards_and_backwards_from_any_start():
    solution, x = nf.solve(nf.Snapshots(GAUSSIANS, ["D0", "D2", "D10"], 0.1)), normals(PATHS, 1)
    np.testing.assert_allclose(solution.transport(4 + x / 2, "D10", start="D2"), 1 + 2 * x, atol=5e-3)
    np.testing.assert_allclose(solution.transport(1 + 2 * x, 0, start=10), x, atol=5e-3)
    paths = solution.sample_paths(KEY, solution.transport(x, 1), start=1)
    assert (paths.times[0], paths.times[-1], np.all(np.diff(paths.times) > 0)) == (1, 10, True)
    assert np.std(paths.positions[-1]) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(("start", "end"), [(0, 1), (1, 0), (0, 2), (2, 0)])
def test_transitions_between_gaussians_have_the_closed_forms_mean_and_variance(start, end):
    times, gamma, (means, stds) = [0, 2, 10], 0.1, np.array([[0, 4, 1], [1, 0.5, 2]])
    products, noises = stds[1:] * stds[:-1], gamma * np.diff(times)
    correlation = np.prod(((np.hypot(products, noises) - noises) / products)[min(start, end) : max(start, end)])
    z, y = np.array([-1.5, 0, 1]), means[end] + stds[end] * norm.ppf((np.arange(500) + 0.5) / 500)
    solution, ends = nf.solve(nf.Snapshots(GAUSSIANS, times, gamma)), {"start": times[start], "end": times[end]}
    chances = np.asarray(solution.transitions(means[start] + stds[start] * z, y, **ends))
    np.testing.assert_allclose(chances.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose((chances @ y - means[end]) / stds[end], correlation * z, atol=0.03)
    np.testing.assert_allclose((chances @ y**2 - (chances @ y) ** 2) / stds[end] ** 2, 1 - correlation**2, atol=0.03)
    fates = jax.jit(lambda solution: solution.fates(means[start] + stds[start] * z, y, y, **ends))(solution)
    np.testing.assert_allclose(fates, chances @ y, atol=1e-3)


def test_growth_in_one_place_has_the_closed_forms_rate_cost_and_volume(tmp_path):
    solution = nf.solve(nf.Snapshots(GAUSSIANS[:1] * 2, [0, 2], 0.0, masses=[10, 40], growth_length=3.0))
    rate = np.log(4) / 2
    np.testing.assert_allclose([solution.growth(0.3, 1.0), solution.descendants(0.3, 1.0)], [rate, 2], rtol=1e-3)
    assert solution.cost(KEY).parts["growth"] == pytest.approx(9 * rate * 3 / 2, rel=0.02)
    assert solution.log_det(0.3, 2.0) == pytest.approx(0, abs=1e-3)
    assert np.isnan(solution.gap(KEY).relative)
    nf.save(solution, tmp_path)
    chex.assert_trees_all_equal(nf.load(tmp_path), solution)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 30])
def test_lineages_that_grow_rest_and_die_keep_their_cells_and_get_their_descendants(dim):
    cells = lineages.invented(np.random.default_rng(0), dim)
    solution = nf.solve(cells.task)
    assert solution.converged
    error, kept = lineages.judged(solution, cells)
    assert (error < 0.004, kept > 0.999) == (True, True)
    first, last = cells.task.measures[0].points, cells.task.measures[-1].points
    ancestors = solution.fates(last, first, np.eye(5)[cells.labels[0]], start=cells.task.times[-1], end=0)
    assert np.mean(ancestors.argmax(axis=1) == cells.labels[-1]) > 0.98
    assert cdist(solution.transport(first, 0), first).diagonal().max() < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"masses": [1, 2]}, r"masses has shape \(2,\)"),
        ({"masses": [1, 0, 2]}, "masses must be positive"),
        ({"masses": [1, np.nan, 2]}, "masses must be positive"),
        ({"growth_length": 1.0}, "none without masses"),
    ],
)
def test_bad_masses_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        nf.Snapshots(GAUSSIANS, [0, 1, 2], **options)


def test_a_wrong_sample_and_a_far_point_are_reported_and_give_no_nan():
    solution, y = nf.solve(nf.Snapshots(GAUSSIANS, [0, 2, 10], 0.1)), 4 + normals(500, 1) / 2
    with pytest.warns(UserWarning, match="y is not a sample"):
        assert np.isfinite(solution.transitions([0.0, 1.0, 2.0], y, start=0, end=10)).all()
    with pytest.warns(UserWarning, match="far from every stream"):
        assert np.isfinite(solution.transitions([0.0, 1.0, 1e4], y, start=0, end=2)).all()
