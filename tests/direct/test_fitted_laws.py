"""The doubt about a cloud that no mixture of Gaussians describes."""

import numpy as np
import pytest

import nfist_jax as nf
from nfist_jax.direct.fitted_laws import cloud_samples, fit_laws

START, NORMALS = np.random.default_rng(0).normal(size=(2, 1500, 2))


def doubt_about(points):
    task = nf.Bridge(nf.Cloud(START), nf.Cloud(points), 0.1)
    return fit_laws(task, cloud_samples(task)).doubt


@pytest.mark.filterwarnings("ignore:.*far from all the rest")
@pytest.mark.parametrize("log_std", [2, 2.5])
def test_a_heavy_tail_does_not_hide_a_poor_fit_of_the_bulk(log_std):
    with pytest.warns(UserWarning, match="cloud 2 of 2 is not fitted well: .* is misplaced"):
        solution = nf.solve(nf.Bridge(nf.Cloud(START), nf.Cloud(np.exp(log_std * NORMALS)), 0.1))
    assert np.mean(np.asarray(solution.transport(START, 1.0)) < 0) > 0.1
    assert not solution.converged


@pytest.mark.parametrize(
    "points",
    [np.exp(NORMALS), NORMALS[:40], np.round(NORMALS, 1), NORMALS + 100 * (np.arange(1500) < 15)[:, None]],
    ids=["skewed", "few", "rounded", "a rare far group"],
)
def test_a_cloud_that_a_mixture_describes_is_not_doubted(points):
    assert doubt_about(points) is None
