"""Bridges by streams, against closed forms and Sinkhorn on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ks_2samp, norm

import nfist_jax as nf
from experiments import single_tasks
from experiments.coverage import soft_optimum
from nfist_jax.direct.bridging import closed_form_bridges as bridged
from nfist_jax.direct.verdict import Verdict, solution_of
from tests import tasks
from tests.tasks import KEY, normals

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINE, TWO_MODES = nf.Gaussian(0.0, std=1.0), nf.Mixture([1, 3], [-4, 2], std=0.5)
COVS = np.array([[[1.0, 0.6], [0.6, 2.0]], [[0.5, -0.3], [-0.3, 0.4]]])


def unjudged(task):
    """Without the verdict, whose compilation is most of a solve."""
    return solution_of(Verdict(bridged(task, None), None, []))


@pytest.mark.parametrize("stds", [(1.0, 20.0), (1e-2, 1.0), (1e-4, 1.0)])
def test_extreme_ratios_get_one_exact_stream(stds):
    task = nf.Bridge(nf.Gaussian(0.0, std=stds[0]), nf.Gaussian(3.0, std=stds[1]), 0.5)
    solution, cross = nf.solve(task), np.hypot(np.prod(stds), 0.5) - 0.5
    assert (solution.method, int(solution.steps), bool(solution.converged)) == ("streams", 0, True)
    assert max(tasks.errors(solution, task)) < 1e-3
    least = (9 + stds[0] ** 2 + stds[1] ** 2) / 2 - cross - 0.5 * (1 + np.log(cross / stds[0] ** 2))
    assert solution.cost(KEY).total == pytest.approx(least, rel=1e-4)


def test_full_covariances_are_exact():
    task = nf.Bridge(nf.Gaussian([0, 1], cov=COVS[0]), nf.Gaussian([3, 0], cov=COVS[1]), 0.4, horizon=2)
    assert max(tasks.errors(nf.solve(task), task)) < 2e-4


@pytest.mark.parametrize("kl_weight", [None, *(pytest.param(weight, marks=pytest.mark.slow) for weight in (3.0, 0.3))])
def test_a_mixture_target_gets_the_modes_weights_and_the_cost_that_sinkhorn_finds(kl_weight):
    solution = nf.solve(nf.Bridge(LINE, TWO_MODES, 0.3, kl_weight=kl_weight))
    x, end, least = tasks.line_sinkhorn(
        norm.pdf, lambda x: norm.pdf(x, -4, 0.5) + 3 * norm.pdf(x, 2, 0.5), 0.3, kl_weight
    )
    starts, cost = norm.ppf((np.arange(1024) + 0.5) / 1024), solution.cost(KEY, 2**15)
    assert solution.converged
    assert np.mean(solution.transport(starts, 1.0) > -1) == pytest.approx(
        end[x > -1].sum(), abs=0.03 if kl_weight else 2e-3
    )
    assert cost.total == pytest.approx(least, rel=0.04 if kl_weight else 0.01)
    assert kl_weight or abs(cost.terminal_kl) < 1e-5
    np.testing.assert_allclose(solution.log_density(starts, 0.0), norm.logpdf(starts), atol=2e-3)


def test_a_soft_gaussian_target_has_the_soft_optimum():
    task = nf.Bridge(LINE, nf.Gaussian(3.0, std=20.0), 0.5, kl_weight=2.0)
    assert nf.solve(task).cost(KEY).total == pytest.approx(soft_optimum(task), abs=0.02)


@pytest.mark.slow
def test_a_soft_target_with_two_far_modes_gets_the_shares_that_sinkhorn_finds():
    solution = nf.solve(nf.Bridge(LINE, nf.Mixture([1, 2], [-4.4, 3.9], std=0.4), 0.3, kl_weight=1.0))
    x, end, least = tasks.line_sinkhorn(norm.pdf, lambda x: norm.pdf(x, -4.4, 0.4) + 2 * norm.pdf(x, 3.9, 0.4), 0.3, 1)
    ends = solution.transport(norm.ppf((np.arange(1024) + 0.5) / 1024), 1.0)
    assert np.mean(ends > 0) == pytest.approx(end[x > 0].sum(), abs=0.04)
    assert solution.cost(KEY, 2**15).total == pytest.approx(least, rel=0.02)


@pytest.mark.slow
def test_moons_reach_every_mode_and_points_and_paths_have_the_stated_law():
    task, judge = single_tasks.moons(np.random.default_rng(0))
    solution = nf.solve(task)
    assert solution.converged
    np.testing.assert_array_less([error for _, error in judge(solution)], [0.015, 1.3])
    x, axis = solution._draw_starts(KEY, 2048), np.linspace(-7, 7, 256)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    stated = np.exp(solution.log_density(grid, 0.6)).reshape(256, 256).sum(1).cumsum() * (axis[1] - axis[0]) ** 2
    moved = solution.transport(x, 0.6)
    for points in (moved, solution.sample_paths(KEY, x).positions[120]):
        assert np.abs(np.mean(np.asarray(points)[:, :1] < axis + 7 / 255, axis=0) - stated).max() < 0.035
    np.testing.assert_allclose(solution.inverse(moved, 0.6), x, atol=1e-3)


@pytest.mark.parametrize("dim", [16, 300])
def test_the_control_between_clouds_in_many_dimensions_is_the_true_bridges(dim):
    task, judge = single_tasks.mixture_potential(np.random.default_rng(0), dim)
    assert next(judge(unjudged(task)))[1] < 0.07


def test_modes_along_one_standardised_column_of_many_are_kept():
    end = normals(600, 100)
    end[:, 7] = (np.sign(end[:, 7]) + 0.2 * normals(600, seed=2)) / 1.02
    start = normals(600, 100, seed=1)
    moved = unjudged(nf.Bridge(nf.Cloud(start), nf.Cloud(end), 0.1)).transport(start, 1.0)
    assert np.mean(np.abs(moved[:, 7]) < 0.4) < 0.05


@pytest.mark.slow
def test_columns_of_unlike_units_keep_their_spreads():
    start, end = (tasks.two_modes(seed=seed) * [1e4, 1e-2] + shift for seed, shift in ((0, 0), (1, [3e4, 0])))
    np.testing.assert_allclose(np.std(nf.Cloud(end).sample(KEY, 4000), axis=0), end.std(0), rtol=0.1)
    moved = unjudged(nf.Bridge(nf.Cloud(start), nf.Cloud(end), 1e-6)).transport(start, 1.0)
    np.testing.assert_allclose(np.std(moved, axis=0), end.std(0), rtol=0.1)


def test_an_outlier_is_named_and_the_bulk_keeps_its_shape():
    start, end = normals(400, 2), tasks.two_modes()
    end[17] = -9999
    with pytest.warns(UserWarning, match="row 17 of points"):
        task = nf.Bridge(nf.Cloud(start), nf.Cloud(end), 0.1)
    quartiles = (np.quantile(each, [0.25, 0.75], axis=0) for each in (unjudged(task).transport(start, 1.0), end))
    np.testing.assert_allclose(*quartiles, atol=0.15)


def test_snapshots_pass_through_every_law_in_the_users_times():
    laws = [nf.Gaussian(0.0, std=1.0), nf.Gaussian(4.0, std=0.5), nf.Gaussian(1.0, std=2.0)]
    solution, x = nf.solve(nf.Snapshots(laws, [1990, 1992, 2000], gamma=0.1)), normals(100, 1)
    legs = [nf.Bridge(*laws[:2], 0.1, horizon=2), nf.Bridge(*laws[1:], 0.1, horizon=8)]
    truth = nf.reference.trajectories(legs[1], 4 + x / 2, [3.0, 8.0])
    rollout = solution.rollout(x, [1995, 1992, 2000])
    np.testing.assert_allclose(rollout.positions, [truth.positions[0], 4 + x / 2, truth.positions[1]], atol=2e-3)
    np.testing.assert_allclose(rollout.scores[0], truth.scores[0], atol=2e-3)
    assert solution.cost(KEY).total == pytest.approx(
        sum(float(nf.solve(leg).cost(KEY).total) for leg in legs), rel=1e-3
    )
    assert solution.sample_paths(KEY, x).times[np.array([0, -1])].tolist() == [1990, 2000]
    with pytest.raises(ValueError, match=r"t must lie in \[1990, 2000\]"):
        solution.transport(x, 0.5)


@pytest.mark.slow
def test_snapshots_of_clouds_reach_each_cloud_and_are_drawn():
    clouds = [normals(500, 2), tasks.two_modes(700), tasks.two_modes(300)[:, ::-1] + 3]
    solution = nf.solve(nf.Snapshots(list(map(nf.Cloud, clouds)), [0, 2, 7]))
    assert solution.converged
    for t, cloud in zip((2, 7), clouds[1:], strict=True):
        assert ks_2samp(np.asarray(solution.transport(clouds[0], t)), cloud).statistic.max() < 0.1
    assert len(nf.plot.overview(solution).axes) == 7


@pytest.mark.slow
def test_the_traced_pass_is_exact_for_gaussians_and_feasible_and_differentiable_for_mixtures():
    def task(scale):
        return nf.Bridge(nf.Gaussian([0, 1], cov=COVS[0]), nf.Gaussian([3, 0], cov=scale * COVS[1]), 0.4)

    def end(scale):
        solution = nf.solve(task(scale))
        return solution.transport(np.ones(2), 0.7)[0], solution.converged

    slope, converged = jax.jit(jax.grad(end, has_aux=True))(1.0)
    true = np.diff(
        [nf.reference.trajectories(task(scale), np.ones(2), [0.7]).positions[0, 0, 0] for scale in (0.99, 1.01)]
    )
    assert converged
    assert slope == pytest.approx(true[0] / 0.02, rel=0.01)

    def cost(weight):
        start = nf.Mixture([0.5, 0.5], [-9, 9], std=0.5)
        solution = nf.solve(nf.Bridge(start, nf.Mixture([weight, 1 - weight], [-8, 8], std=0.5), 0.2))
        return solution.cost(KEY).total, (solution.cost(KEY).terminal_kl, solution.converged)

    (costs, (divergences, converged)), slopes = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))(
        jnp.array([0.7, 0.8])
    )
    assert np.abs(divergences).max() < 1e-5
    assert not converged.any()
    assert slopes.mean() == pytest.approx(np.diff(costs)[0] / 0.1, rel=0.05)
