import jax
import numpy as np
import pytest
from scipy import stats

import nfist_jax as nf
from tests.tasks import KEY, normals

COV = np.array([[1.0, 0.6], [0.6, 2.0]])


def test_gaussian_and_mixture_densities_match_scipy():
    x, first, second = (
        normals(20, 2),
        stats.multivariate_normal([1, 2], COV),
        stats.multivariate_normal([0, 0], np.eye(2)),
    )
    np.testing.assert_allclose(nf.Gaussian([1, 2], cov=COV).log_density(x), first.logpdf(x), rtol=1e-5)
    np.testing.assert_allclose(nf.Gaussian([0, 0], std=1).log_density(x[0]), second.logpdf(x[0]), rtol=1e-5)
    mixture = nf.Mixture([1, 3], [[1, 2], [0, 0]], cov=[COV, np.eye(2)])
    np.testing.assert_allclose(mixture.log_density(x), np.log(first.pdf(x) / 4 + 3 * second.pdf(x) / 4), rtol=1e-5)


def test_samples_have_the_laws_moments():
    np.testing.assert_allclose(np.cov(nf.Gaussian([1, 2], cov=COV).sample(KEY, 40_000).T), COV, atol=0.05)
    assert np.mean(nf.Mixture([1, 0, 3], [-5, 0, 5], std=0.5).sample(KEY, 10_000) > 2) == pytest.approx(0.75, abs=0.015)


def test_a_component_of_weight_zero_is_left_out_with_finite_gradients():
    def density(weights, means):
        return nf.Mixture(weights, means, std=1.0).log_density(0.3)

    assert density([1, 0], [0, 5]) == pytest.approx(stats.norm.logpdf(0.3), abs=1e-6)
    assert np.isfinite(jax.grad(density, (0, 1))(np.array([1.0, 0.0]), np.array([0.0, 5.0]))).all()


@pytest.mark.slow
def test_cloud_density_is_close_to_the_truth_and_ignores_order():
    truth = nf.Mixture([1, 2], [[-3, 0], [2, 1]], cov=[COV / 2, np.eye(2) / 3])
    points, fresh = np.asarray(truth.sample(KEY, 1000)), truth.sample(jax.random.key(1), 2000)
    estimate = nf.Cloud(points).log_density(fresh)
    assert np.mean(truth.log_density(fresh) - estimate) < 0.03
    np.testing.assert_allclose(nf.Cloud(points[::-1]).log_density(fresh), estimate, atol=0.01)


@pytest.mark.slow
def test_cloud_of_a_gaussian_gets_a_gaussian():
    points = 2 * normals(1000, 2) + 1
    fitted = stats.multivariate_normal(points.mean(0), points.var(0, ddof=1).mean())
    np.testing.assert_allclose(nf.Cloud(points).log_density(points[:20]), fitted.logpdf(points[:20]), atol=1e-3)


def test_a_task_of_many_points_is_shown_in_a_line():
    task = nf.Bridge(nf.Cloud(np.random.default_rng(0).normal(size=(900, 2))), nf.Gaussian([3, 0], std=1), 0.5)
    assert repr(task) == (
        "Bridge(initial=Cloud(points=<900 x 2>, weights=<900>), horizon=1, "
        "target=Gaussian(mean=[3, 0], std=1), gamma=0.5)"
    )
