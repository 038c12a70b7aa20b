"""The shipped operators hold their published errors, and their solutions are consistent."""

import chex
import jax
import numpy as np
import pytest

import nfist_jax as nf
from experiments import coverage, rows
from nfist_jax import shipped
from nfist_jax.base.compiling import compiled
from tests import tasks
from tests.tasks import KEY, TIMES, normals


@pytest.mark.parametrize("name", shipped.SHIPPED_NAMES)
def test_operator_is_at_most_four_megabytes(name):
    assert 0 < sum(file.stat().st_size for file in shipped.SHIPPED_FOLDER.glob(f"{name}.*")) < 4e6


@pytest.mark.parametrize(
    ("case", "bounds"),
    [
        (rows.Case("single-well", 1, 0.01), (5e-5, 1.2e-4)),
        (rows.Case("multi-well", 2, 0.5), (6e-3, 2.5e-2)),
        (rows.Case("multi-well", 5, 0.5), (1.2e-2, 4.8e-2)),
        (rows.Case("bridge", 1, 5.0), (1.5e-4, 4e-4)),
        (rows.Case("systemic-risk", 1, swept="c"), (2e-4, 9e-4)),
    ],
    ids=str,
)
@pytest.mark.slow
def test_errors_are_as_published(case, bounds):
    """The bounds leave room for the spread between tasks, since only the first few of each row are used."""
    errors = rows.measure(case, count=1 if case.dim > 2 else 4)["parametric"].mean(0)
    assert errors[3] == 1
    np.testing.assert_array_less(errors[:2], bounds)


@pytest.mark.slow
def test_wells_part_a_start_with_a_std_for_each_axis():
    """The wells lie on a diagonal, so the axes do not separate."""
    task = nf.Control(nf.Gaussian([0, 0], std=[1.2, 0.7]), [[2.5, 2.5], [-2.5, -2.5]], 0.5)
    _, score, _, in_range = rows.judge(task, tasks.starts(task), {"": nf.solve(task)})[""]
    assert in_range and score < 0.06


def test_cloud_prompts_reach_the_plug_in_error():
    errors = rows.measure(rows.Case("bridge", 1, 1.0), clouds=True, count=4)
    for setting in ("cloud", "samples only"):
        np.testing.assert_allclose(errors[setting][:, :2], errors[f"{setting}, plug-in"][:, :2], rtol=0.1)


def test_wells_are_found_in_a_cloud_whatever_its_order():
    points = (tasks.WELLS + 0.5**0.5 * normals(100, 3, 2)).astype(np.float32)
    x, fitted = normals(100, 2), nf.solve(tasks.wells(points.mean(0)))
    for cloud in (points.reshape(-1, 2), points.reshape(-1, 2)[::-1]):
        solution = nf.solve(nf.Control(nf.Gaussian([0, 0], std=1), nf.Cloud(cloud), 0.5, well_std=0.5**0.5))
        assert np.abs(solution.transport(x, 1.0) - fitted.transport(x, 1.0)).mean() < 0.01


@pytest.mark.parametrize("shape", ["ring", "moons", "correlated"])
def test_a_cloud_that_is_not_gaussian_is_out_of_range(shape):
    angles, noise = np.linspace(0, 2 * np.pi, 200), normals(200, 2)
    ring = 2 * np.stack([np.cos(angles), np.sin(angles)], axis=1) + 0.2 * noise
    points = {
        "ring": ring,
        "moons": ring - np.where(angles[:, None] < np.pi, 1, -1) * [1, 0.5],
        "correlated": noise @ [[1, 0.8], [0, 0.6]],
    }
    assert nf.solve(nf.Bridge(nf.Gaussian([0, 0], std=1), nf.Cloud(noise), 0.5)).in_range
    with pytest.warns(UserWarning, match="target cloud is not one Gaussian"):
        assert not nf.solve(nf.Bridge(nf.Gaussian([0, 0], std=1), nf.Cloud(points[shape]), 0.5), refine=0).converged


@pytest.mark.parametrize("weight", [1.0, 10.0])
def test_soft_bridge_reaches_the_soft_optimum(weight):
    task = tasks.bridge(kl_weight=weight)
    cost = nf.solve(task).cost(KEY)
    assert cost.total == pytest.approx(coverage.soft_optimum(task), rel=1e-3)
    assert cost.parts["target"] == pytest.approx(weight * cost.terminal_kl)


@pytest.mark.slow
def test_sde_paths_have_the_flows_marginals_and_cost():
    task = tasks.wells()
    solution, x = nf.solve(task), tasks.starts(task, 4000)
    paths = solution.sample_paths(KEY, x, steps=100)
    for index in (50, 100):
        simulated, flowed = map(np.asarray, (paths.positions[index], solution.transport(x, paths.times[index])))
        quantiles = [
            np.quantile(each @ tasks.WELLS.T / 4, [0.1, 0.25, 0.5, 0.8, 0.9], axis=0) for each in (simulated, flowed)
        ]
        np.testing.assert_allclose(*quantiles, atol=0.2)
    potential = -jax.nn.logsumexp(
        -np.sum((np.asarray(paths.positions)[-1][:, None] - tasks.WELLS) ** 2, axis=-1), axis=1
    )
    spent = np.mean(np.sum(paths.controls**2, axis=-1)) / 2 + potential.mean() / 2
    assert float(solution.cost(KEY).total) == pytest.approx(float(spent), rel=0.03)


def test_fields_agree_with_each_other_and_with_rollout():
    solution, x = nf.solve(tasks.banks(a=0.3, horizon=1.5)), normals(100, 1)
    rollout, t = solution.rollout(x, 1.5 * TIMES), 1.5 * TIMES[20]
    y = solution.transport(x, t)
    np.testing.assert_allclose(solution.inverse(y, t), x, atol=1e-5)
    np.testing.assert_allclose(
        solution.velocity(y, t), (solution.transport(x, t + 0.01) - solution.transport(x, t - 0.01)) / 0.02, atol=1e-3
    )
    np.testing.assert_allclose(solution.drift(y, t), solution.velocity(y, t) + 0.125 * solution.score(y, t), atol=1e-5)
    np.testing.assert_allclose(solution.control(y, t), solution.drift(y, t) - 0.3 * (1 - y), atol=1e-5)
    np.testing.assert_allclose(
        solution.log_density(y, t), solution.log_density(x, 0) - solution.log_det(x, t), atol=1e-4
    )
    for fast, slow in zip(
        rollout, (y, solution.score(y, t), solution.control(y, t), solution.log_density(y, t)), strict=True
    ):
        np.testing.assert_allclose(fast[20], slow, atol=1e-4)


def test_a_large_rollout_in_blocks_matches_a_small_one():
    solution, x = nf.solve(tasks.banks()), normals(10_001, 1)
    for whole, part in zip(solution.rollout(x, TIMES), solution.rollout(x[-100:], TIMES), strict=True):
        np.testing.assert_allclose(whole[:, -100:], part, atol=1e-5)


def test_a_new_task_of_the_same_shape_is_not_traced_again():
    @jax.jit
    @chex.assert_max_traces(1)
    def inside(task):
        return nf.solve(task).in_range

    def answer(task):
        return inside(task), nf.solve(task).rollout(normals(100, 1), TIMES)

    answer(tasks.bridge())
    with tasks.compilations() as seen:
        answer(tasks.bridge(0.7))
        assert not seen
        jax.jit(lambda x: x + 1)(np.zeros(17))
        assert seen


def test_clouds_of_like_sizes_share_their_compiled_code():
    def answer(count):
        points = normals(count, 1)
        return points, nf.solve(nf.Bridge(nf.Cloud(points), nf.Cloud(3 + 2 * points), 0.5)).transport(points, 1.0)

    answer(1000)
    with tasks.compilations() as seen:
        answers = answer(900), answer(950)
    assert not seen
    for points, ends in answers:
        np.testing.assert_allclose(ends, 3 + 2 * points, atol=1e-4)


def test_a_new_pair_of_sizes_that_were_each_seen_compiles_nothing():
    def answer(first, second):
        return nf.solve(nf.Bridge(nf.Cloud(normals(first, 1)), nf.Cloud(3 + 2 * normals(second, 1)), 0.5))

    answer(1000, 1000)
    with tasks.compilations() as seen:
        answers = answer(300, 950), answer(900, 600)
    assert not seen
    assert [each.transport(1.0, 1.0).item() for each in answers] == pytest.approx([5, 5], abs=0.3)


def test_a_concrete_cloud_of_three_wells_gets_three_sites():
    cloud = nf.Cloud((tasks.WELLS + 0.5**0.5 * normals(100, 3, 2)).reshape(-1, 2))
    solution = nf.solve(nf.Control(nf.Gaussian([0, 0], std=1), cloud, 0.5, well_std=0.5**0.5))
    chex.assert_trees_all_equal_shapes(solution._flow, nf.solve(tasks.wells())._flow)


def test_four_wells_nearly_in_a_line_are_out_of_range():
    lined, spread = [[-5.2, 1], [-1.9, 2.2], [3.2, 0], [5.1, 2]], [[-5.2, 1], [-1.9, 2.2], [3.2, 0], [2, -5.1]]
    start, operator = nf.Gaussian([0, 0], std=0.6), nf.pretrained("control")
    assert [bool(operator(nf.Control(start, each, 0.5)).in_range) for each in (lined, spread)] == [False, True]


def test_far_obstacles_count_once_the_noise_reaches_them():
    far = [([0, y], [[0.04, 0], [0, 0.04]]) for y in (-3.9, 3.9)]
    calm = tasks.swarm(far)
    wild = nf.Planning(calm.initial, calm.target, calm.obstacles, 1.2, obstacle_weight=1e4)
    assert [bool(nf.pretrained("planning")(task).in_range) for task in (calm, wild)] == [True, False]


def test_equal_columns_are_noticed_on_any_axis():
    points = normals(1024, 300)
    assert compiled(nf.Cloud.non_gaussianity)(nf.Cloud(points)) == 0
    points[:, 299] = points[:, 298]
    assert compiled(nf.Cloud.non_gaussianity)(nf.Cloud(points)) == 1
