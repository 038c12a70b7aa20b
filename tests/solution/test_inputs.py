"""Awkward inputs work, and bad ones are refused with their cause."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nfist_jax as nf
from tests import tasks
from tests.tasks import KEY, TIMES, normals

LINE, PLANE = nf.Gaussian(0.0, std=1.0), nf.Gaussian([0.0, 0.0], std=1.0)


@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.float64, np.int64, pd.DataFrame])
def test_any_array_like_gives_the_same_result(convert):
    centres, x = np.array([[4, 0], [-2, 3], [-2, -3]], np.float32), np.round(normals(100, 2))
    expected = nf.solve(tasks.wells(centres)).transport(x, 1.0)
    np.testing.assert_array_equal(nf.solve(tasks.wells(convert(centres))).transport(convert(x), 1), expected)


def test_one_dimension_needs_no_axis():
    assert LINE.dim == nf.Cloud(normals(100)).dim == nf.Cloud(normals(100, 1)).dim == 1
    solution = nf.solve(tasks.bridge())
    assert [solution.transport(x, 1.0).shape for x in (0.5, [0.5], [0.5, 1.0])] == [(1,), (1,), (2, 1)]


def test_a_line_splits_in_half():
    ends = nf.solve(nf.Control(LINE, [-4, 4], 0.5)).transport(normals(10_000), 1.0)
    assert np.mean(ends > 0) == pytest.approx(0.5, abs=0.015)
    assert np.mean(np.abs(ends) < 0.5) < 0.02


@pytest.mark.parametrize("dim", [3, 7])
def test_every_coordinate_moves_in_an_odd_dimension(dim):
    task = nf.Control(nf.Gaussian(np.zeros(dim), std=1.0), np.full(dim, 2.0), 1.0)
    np.testing.assert_allclose(nf.solve(task).transport(np.zeros(dim), 1.0), 1.0, atol=1e-3)


def test_eight_points_bridge_to_two_thousand():
    few, many = normals(8), 3 + normals(2000)
    assert nf.solve(nf.Bridge(nf.Cloud(few), nf.Cloud(many), 0.5)).transport(few, 1.0).mean() == pytest.approx(
        many.mean(), abs=1e-4
    )


@pytest.mark.slow
def test_zero_weights_are_the_same_as_leaving_out():
    padded = nf.Mixture([1, 0, 1, 1], np.insert(tasks.WELLS, 1, 9.0, axis=0), std=0.5**0.5)
    x = normals(100, 2)
    np.testing.assert_allclose(
        nf.solve(tasks.wells(padded)).transport(x, 1.0), nf.solve(tasks.wells()).transport(x, 1.0), atol=1e-3
    )
    points = normals(50)
    clouds = nf.Cloud(np.r_[points, 99], np.r_[np.ones(50), 0]), nf.Cloud(points)
    np.testing.assert_allclose(
        *(nf.solve(nf.Bridge(LINE, cloud, 0.5)).transport(1.0, 0.5) for cloud in clouds), atol=1e-5
    )


@pytest.mark.parametrize("gamma", [1e-6, 0])
def test_little_or_no_noise_gives_optimal_transport(gamma):
    x, solution = normals(100, 1), nf.solve(tasks.bridge(gamma))
    np.testing.assert_allclose(solution.transport(x, 1.0), 3 + 2 * x, atol=1e-4)
    np.testing.assert_allclose(solution.transport(x, 0.5), 1.5 + 1.5 * x, atol=1e-2)


def test_nothing_to_do_costs_nothing():
    assert nf.solve(nf.Bridge(LINE, LINE, 0)).cost(KEY).total == pytest.approx(0, abs=1e-5)


def test_other_units_and_horizons_give_the_same_bridge():
    x = normals(100, 1)
    plain = nf.solve(tasks.bridge(1.0)).transport(x, 0.5)
    large = nf.solve(nf.Bridge(nf.Gaussian(1e5, std=1e3), nf.Gaussian(1e5 + 3e3, std=2e3), 1e6))
    np.testing.assert_allclose((large.transport(1e5 + 1e3 * x, 0.5) - 1e5) / 1e3, plain, atol=1e-4)
    np.testing.assert_allclose(nf.solve(tasks.bridge(0.25, horizon=4)).transport(x, 2.0), plain, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("task", [tasks.wells(), tasks.wells(tasks.WELLS[[0, 0, 1]]), tasks.swarm()])
def test_far_tails_and_coincident_things_are_finite(task):
    solution, x = nf.solve(task), np.tile([[50, 0], [-35, 35], tasks.OBSTACLES[0][0], [4, 0]], (25, 1))
    for values in (
        *solution.rollout(x, TIMES),
        solution.score(x, 0.5),
        jax.jit(jax.grad(lambda x: solution.transport(x, 0.5).sum()))(x),
    ):
        assert np.isfinite(values).all()


@pytest.mark.slow
def test_a_particle_does_not_depend_on_its_company():
    solution, x = nf.solve(tasks.wells()), normals(1000, 2)
    for alone, among in zip(solution.rollout(x[3], TIMES), solution.rollout(x, TIMES), strict=True):
        np.testing.assert_allclose(alone, among[:, 3], atol=1e-4)


def test_sparse_points_bfloat16_boolean_weights_and_a_rounded_time_work():
    points = np.round(4 * normals(30, 2))
    for form in (sparse.csr_array(points), points.astype(jax.numpy.bfloat16)):
        np.testing.assert_array_equal(nf.Cloud(form, points[:, 0] > -9).points, points)
    assert nf.solve(tasks.bridge()).transport(0.5, -9e-16) == pytest.approx(0.5)


def test_map_coordinates_are_warned_of_and_lose_no_small_step():
    far = np.array([5e5, 5.4e6])
    with pytest.warns(UserWarning, match="Re-centre the coordinates, or switch x64 on"):
        solution = nf.solve(nf.Bridge(nf.Gaussian(far, std=5.0), nf.Gaussian(far + 30, std=5.0), 0.5))
    paths = np.asarray(solution.sample_paths(KEY, far + 5 * normals(100, 2)).positions, float)
    np.testing.assert_allclose(np.mean(paths[-1] - paths[0], axis=0), 30, atol=0.4)
    with pytest.warns(UserWarning, match="Re-centre"):
        cost = nf.solve(nf.SystemicRisk(nf.Gaussian(5e6, std=0.8))).cost(KEY).total
    assert cost == pytest.approx(float(nf.solve(tasks.banks()).cost(KEY).total), rel=1e-4)


def test_columns_are_aligned_by_name():
    first, points = nf.Cloud(pd.DataFrame(normals(50, 2), columns=["x", "y"])), normals(50, 2, seed=1)

    def target(*columns):
        return nf.Bridge(first, nf.Cloud(pd.DataFrame(points, columns=columns)), 0.5).target.points

    np.testing.assert_array_equal(target(" Y", "X"), points[:, ::-1])
    with pytest.warns(UserWarning, match="paired by position: 'lon' with 'x'"):
        np.testing.assert_array_equal(target("lon", "lat"), points)
    with pytest.raises(ValueError, match="match only in part"):
        target("y", "z")
    assert jax.tree.structure(first) == jax.tree.structure(nf.Cloud(points))


REFUSALS = {
    r"points is masked at \[1, 0\]": lambda: nf.Cloud(np.ma.masked_less([[1.0], [-9999], [2]], 0)),
    "key must be one JAX key, such as": lambda: nf.solve(tasks.bridge()).cost(0),
    "tolerance must be a number above zero": lambda: nf.solve(tasks.bridge(), tolerance=0),
    "times must be increasing": lambda: nf.Snapshots([LINE] * 3, [0, 2, 1]),
    "give one time each": lambda: nf.Snapshots([LINE] * 3, [0, 2]),
    "points must be finite, but row 2, column 1": lambda: nf.Cloud([[0, 1], [1, 0], [2, np.nan], [3, 3]]),
    r"target has dimension 2.*initial has dimension 1": lambda: nf.Bridge(LINE, PLANE, 0.5),
    r"wells have shape \(1, 3\) but initial has dimension 2": lambda: nf.Control(PLANE, [[1, 2, 3]], 0.5),
    "gamma must be finite and not negative, but is -1": lambda: tasks.bridge(-1),
    "std must be positive": lambda: nf.Gaussian(0, std=-1),
    "exactly one of std and cov": lambda: nf.Gaussian(0),
    "weights must be finite and not negative": lambda: nf.Mixture([1, -1], [0, 1], std=1),
    "weights must be above zero somewhere": lambda: nf.Cloud([1, 2, 3], [0, 0, 0]),
    "cov must be symmetric positive definite": lambda: nf.Gaussian([0, 0], cov=[[1, 2], [2, 1]]),
    r"q\^2 <= epsilon": lambda: tasks.banks(q=2),
    "horizon must be positive": lambda: tasks.bridge(horizon=0),
    "mean must be real numbers": lambda: nf.Gaussian("0", std=1),
    "wrap samples in Cloud": lambda: nf.Bridge(LINE, normals(5), 0.5),
    r"t must lie in \[0, 1\]": lambda: nf.solve(tasks.bridge()).transport(0.0, 1.1),
    r"times must lie in \[0, 1\]": lambda: nf.solve(tasks.bridge()).rollout(0.0, [0, np.nan]),
    "row 1 holds NaN": lambda: nf.solve(tasks.bridge()).score([0, np.nan], 0.5),
    r"centre of target must be outside the keep-out zone of obstacles\[1\]": lambda: tasks.swarm(
        [tasks.OBSTACLES[0], ([4, 0], np.eye(2))]
    ),
    "number of points must be more than the dimension": lambda: nf.Cloud(normals(3, 5)),
    "more than a constant": lambda: nf.Cloud(np.c_[normals(9), np.ones(9)]),
    "beyond the memory limit": lambda: nf.solve(tasks.bridge()).rollout(np.zeros(10**6), np.zeros(10**6)),
    "refine must be a whole number": lambda: nf.solve(tasks.bridge(), refine=-1),
    "name must be one of": lambda: nf.pretrained("wells"),
    "architecture must be": lambda: nf.train(tasks.one_well, key=KEY, steps=0, architecture="big"),
    "key must be one JAX key": lambda: nf.train(tasks.one_well, key=0, steps=0),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
