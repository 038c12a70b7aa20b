import numpy as np
import pytest
from scipy import optimize, stats

import nfist_jax as nf
from experiments import planning
from nfist_jax.base.arrays import with_numpy_semantics
from nfist_jax.obstacles.zone_filter import project_onto_half_spaces
from tests import tasks
from tests.tasks import KEY, normals

ROUND = [[0.16, 0], [0, 0.16]]
POCKET = [([-0.2, 1.1], ROUND), ([0.8, 0.1], ROUND), ([-0.2, -0.9], ROUND)]
ASIDE = [([-0.2, 2.1], ROUND), ([2.2, 2.0], ROUND), ([-1.8, -2.2], ROUND)]


@with_numpy_semantics
def inside(task, x):
    return with_numpy_semantics(lambda: task.barriers().contains(x))()


def test_obstacle_cost_is_the_thresholded_density():
    x = 1.5 * normals(50, 2)
    expected = 50 * sum(np.maximum(stats.multivariate_normal(*each).pdf(x) - 1e-3, 0) for each in tasks.OBSTACLES)
    np.testing.assert_allclose(with_numpy_semantics(tasks.swarm().obstacle_cost)(x), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_one_pass_is_near_the_grid_optimum_and_the_sde_pays_that_cost():
    task = tasks.swarm(keep_out=0)
    solution = nf.solve(task)
    cost = planning.cost_of(solution)
    assert -0.002 < cost / nf.reference.grid_optimum(task, spacing=0.07, steps=50).cost - 1 < 0.015
    assert planning.path_cost(solution, task, solution.sample_paths(KEY, tasks.starts(task, 1000))) == pytest.approx(
        cost, rel=0.015
    )


@pytest.mark.slow
@pytest.mark.parametrize("obstacles", [tasks.OBSTACLES, POCKET])
def test_paths_stay_out_of_zones_and_arrive(obstacles):
    entries, arrived, _ = planning.safety(tasks.swarm(obstacles), tasks.starts(tasks.swarm(), 1000))
    assert entries == 0
    assert arrived >= 0.98


@pytest.mark.slow
def test_particles_that_start_inside_are_steered_out():
    task, x = tasks.swarm(POCKET), tasks.starts(tasks.swarm(), 1000).copy()
    x[:100] = 0.4 * normals(100, 2) + [0.3, 0.1]
    x[0] = POCKET[1][0]
    paths = nf.solve(task).sample_paths(KEY, x)
    assert inside(task, x).sum() > 80
    assert inside(task, paths.positions[100]).sum() == 0
    assert np.isfinite(paths.controls).all()


@pytest.mark.slow
def test_no_long_step_cuts_a_zone_and_too_few_steps_are_reported():
    task = tasks.swarm(POCKET)
    solution, x = nf.solve(task, refine=0), tasks.starts(task, 400)
    paths = np.asarray(solution.sample_paths(KEY, x, steps=32).positions)
    between = paths[:-1] + np.linspace(0, 1, 50)[:, None, None, None] * np.diff(paths, axis=0)
    assert min(np.linalg.norm(between - mean, axis=-1).min() for mean, _ in POCKET) >= 3 * 0.4
    with pytest.warns(UserWarning, match="steps=3 may be too few"):
        solution.sample_paths(KEY, x, steps=3)


def test_a_gaussian_too_wide_to_matter_is_reported():
    with pytest.warns(UserWarning, match="never passes the threshold"):
        tasks.swarm([([0, 500], 400 * np.eye(2))])


def test_the_qp_matches_a_general_solver():
    walls, wanted, floors = np.array([[1, 0], [0.6, 0.8], [0, -1]]), np.array([-3.0, -1.0]), np.array([-0.5, -0.2, -2])
    expected = optimize.minimize(
        lambda v: np.sum((v - wanted) ** 2), wanted, constraints=optimize.LinearConstraint(walls, floors)
    ).x
    np.testing.assert_allclose(
        with_numpy_semantics(project_onto_half_spaces)(wanted[None], walls[:, None], floors[:, None])[0],
        expected,
        atol=5e-3,
    )


def test_no_obstacles_and_no_entropy_is_the_plain_bridge():
    task = tasks.swarm([], entropy_weight=0)
    assert max(tasks.errors(nf.solve(task), nf.Bridge(task.initial, task.target, 0.1))) < 2e-3


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.slow
def test_few_and_many_obstacles_are_in_range_and_beat_the_straight_way(count):
    task = tasks.swarm((tasks.OBSTACLES + ASIDE)[:count])
    straight = nf.solve(tasks.swarm([]))._replace(_task=task)
    solution = nf.solve(task, refine=0)
    assert solution.in_range
    assert solution.cost(KEY).total < straight.cost(KEY).total - 1


@pytest.mark.slow
def test_three_dimensions_are_optimised_directly():
    ends = nf.Gaussian([-4, 0, 0], std=0.4), nf.Gaussian([4, 0, 0], std=0.4)
    task = nf.Planning(*ends, [nf.Gaussian([0, 0, 0], std=0.3)], 0.1)
    with pytest.warns(UserWarning, match="dimension is 3"):
        solution = nf.solve(task, refine=800)
    straight = nf.solve(nf.Planning(*ends, [], 0.1))._replace(_task=task)
    assert solution.cost(KEY).total < straight.cost(KEY).total - 1
    assert inside(task, solution.sample_paths(KEY, tasks.starts(task)).positions.reshape(-1, 3)).sum() == 0
