"""From a nearby solution, and under JAX's transformations: against closed forms and a grid's differences."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from experiments import own_families, walls
from tests import tasks
from tests.obstacles.test_solids import trip
from tests.tasks import KEY, normals

pytestmark = pytest.mark.filterwarnings("ignore:.*optimised directly")
HILLS = own_families.two_hills()


@functools.cache
def between_hills():
    return nf.solve(HILLS.task(HILLS.middle))


def moved(shift, weight=0.7, gamma=0.2):
    start = nf.Mixture([0.5, 0.5], [-9, 9], std=0.5)
    return nf.Bridge(start, nf.Mixture(jnp.stack([weight, 1 - weight]), jnp.array([-8, 8]) + shift, std=0.5), gamma)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (tasks.wells, "it solves a Bridge, and the task is a Control"),
        (lambda: nf.Bridge(*[nf.Gaussian([0, 0], std=1)] * 2, 0.5), "its dimension is 1, and the task's is 2"),
        (lambda: tasks.bridge(kl_weight=2.0), "its kl_weight is absent"),
        (lambda: moved(0.0), "its initial is a law of 1 components, and the task's is a law of 2"),
    ],
)
def test_an_unlike_task_is_refused_by_what_differs(other, message):
    with pytest.raises(ValueError, match=message):
        nf.solve(other(), near=nf.solve(tasks.bridge()))


def test_other_functions_and_shapes_are_refused_and_so_is_a_search_under_jit():
    def task(cost, params=1.0):
        return nf.Problem(nf.Gaussian(0.0, std=1.0), 0.5, terminal_cost=cost, params=params)

    def first(population, params):
        return jnp.sum(params * population.mean)

    near = nf.solve(tasks.bridge())._replace(_task=task(first).frozen())
    with pytest.raises(ValueError, match="its terminal_cost is another function"):
        nf.solve(task(lambda population, params: population.mean[0] ** 2), near=near)
    with pytest.raises(ValueError, match=r"its params is of shape \(\), and the task's is of shape \(2,\)"):
        nf.solve(task(first, np.ones(2)), near=near)
    with pytest.raises(ValueError, match=r"among solids needs a search.*give it as near"):
        jax.jit(lambda: nf.solve(trip([nf.Polygon([(4, 0), (5, 0), (5, 3)])]), refine=5))()


@pytest.mark.slow
def test_a_bridge_follows_its_modes_and_their_shares_with_the_costs_own_gradient():
    near = nf.solve(moved(0.0))

    def cost(numbers):
        solution = nf.solve(moved(*numbers), near=near)
        return solution.cost(KEY).total, solution.converged

    numbers, steps = jnp.array([0.5, 0.74, 0.3]), 0.02 * np.eye(3)
    sloped = jax.jit(jax.value_and_grad(cost, has_aux=True))
    (value, converged), slope = sloped(numbers)
    # No stream of near can carry so many more across, and the flag must say so.
    assert not sloped(numbers.at[1].set(0.9))[0][1]
    fresh = np.array(
        [[nf.solve(moved(*(numbers + sign * step))).cost(KEY).total for sign in (1, -1)] for step in steps]
    )
    assert converged
    assert value == pytest.approx(fresh.mean(), rel=0.01)
    np.testing.assert_allclose(slope, (fresh[:, 0] - fresh[:, 1]) / 0.04, rtol=0.1, atol=1.5)


@pytest.mark.slow
def test_the_costs_gradient_is_the_optimums_in_the_ends_gamma_and_params():
    near = between_hills()

    def cost(numbers):
        solution = nf.solve(HILLS.task(numbers), near=near)
        return solution.cost(KEY).total, solution.converged

    numbers = HILLS.unseen(1, "test")[0]
    (value, converged), slope = jax.jit(jax.value_and_grad(cost, has_aux=True))(numbers)
    truth = HILLS.gradient(numbers)
    assert converged
    assert value == pytest.approx(HILLS.grid(numbers, True).cost, rel=0.016)
    assert np.linalg.norm(slope * HILLS.spans - truth) < 0.034 * np.linalg.norm(truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "read",
    [lambda solution: solution.transport(jnp.zeros(2), 0.5)[0], lambda solution: solution.cost(KEY).parts["running"]],
)
def test_any_other_gradient_in_the_task_is_refused_even_through_a_closure(read):
    def task(height):
        def running_cost(x, control, t, population, params):
            return control @ control / 2 + height * jnp.exp(-x @ x)

        return nf.Problem(
            nf.Gaussian([-4, 0], std=0.5), 0.3, target=nf.Gaussian([4, 0], std=0.5), running_cost=running_cost
        )

    with pytest.raises(ValueError, match=r"is not known.*train"):
        jax.jit(jax.grad(lambda height: read(nf.solve(task(height), refine=2)))).trace(3.0)
    jax.jit(jax.grad(lambda x: nf.solve(task(3.0), refine=2).transport(x, 0.5)[0])).trace(jnp.zeros(2))


@pytest.mark.slow
def test_a_solution_is_a_loops_carry_and_a_batch_lowers_for_cuda():
    def step(solution, numbers):
        solution = nf.solve(HILLS.task(numbers), near=solution)
        return solution, solution.converged

    numbers = np.linspace(HILLS.middle, HILLS.unseen(1, "test")[0], 3, dtype="f")
    last, converged = jax.jit(lambda first: jax.lax.scan(step, first, numbers))(between_hills())
    assert converged.all()
    assert last.cost(KEY).total == pytest.approx(HILLS.grid(numbers[-1], True).cost, rel=0.015)
    batch = jax.jit(jax.vmap(functools.partial(step, between_hills()))).trace(numbers)
    assert "callback" not in batch.lower(lowering_platforms=("cuda",)).as_text()


def test_a_scene_with_two_hills_reaches_the_grids_optimum():
    assert between_hills().checked
    assert between_hills().cost(KEY).total == pytest.approx(HILLS.grid(HILLS.middle, True).cost, rel=0.01)


@pytest.mark.parametrize(
    "solve",
    [
        pytest.param(lambda numbers: nf.solve(HILLS.task(numbers), near=between_hills()), id="from near"),
        pytest.param(
            jax.jit(lambda numbers: nf.solve(HILLS.task(numbers), refine=150)), id="traced", marks=pytest.mark.slow
        ),
    ],
)
def test_a_warm_start_and_a_traced_fan_reach_the_optimum(solve):
    numbers = HILLS.unseen(1, "test")[0]
    solution = solve(numbers)
    assert solution.converged
    assert solution.cost(KEY).total == pytest.approx(HILLS.grid(numbers, True).cost, rel=0.015)


@pytest.mark.slow
def test_a_moved_wall_and_cloud_are_followed_or_flagged_and_the_cost_has_the_walls_gradient():
    def task(height, shift=0.3):
        wall = nf.Polygon(jnp.array([[4.5, -4.0], [5.5, -4.0], [5.5, height], [4.5, height]]))
        return trip([wall])._replace(initial=nf.Cloud(1.5 + shift + 0.3 * normals(200, 2)))

    near = nf.solve(task(3.0, 0.0))
    follow = jax.jit(lambda height: nf.solve(task(height), near=near, refine=72))
    solution = follow(2.8)
    assert solution.converged
    assert solution.cost(KEY).total == pytest.approx(float(nf.solve(task(2.8)).cost(KEY).total), rel=0.03)
    assert walls.touches(task(2.8), solution.sample_paths(KEY, task(2.8).initial.points).positions) == 0
    assert not follow(3.3).converged
    # From there the way below the wall is 8% cheaper, and `near` has no stream on it.
    below = task(3.0, jnp.array([[2.0, -3.5]]))
    assert not jax.jit(lambda task: nf.solve(task, near=near, refine=72))(below).converged
    assert nf.solve(below, near=near).cost(KEY).total == pytest.approx(float(nf.solve(below).cost(KEY).total), rel=0.02)
    lower, higher = (nf.solve(task(height)).cost(KEY, 2**14).total for height in (2.5, 3.1))
    slope = jax.jit(jax.grad(lambda height: follow(height).cost(KEY).total))(2.8)
    assert slope == pytest.approx(float(higher - lower) / 0.6, rel=0.15)


@pytest.mark.slow
def test_the_docks_shares_may_turn_round():
    docks = own_families.docks()
    near, numbers = nf.solve(docks.task(np.array([0, 0, 0.7]))), np.array([0.3, -0.2, 0.25], "f")
    solution = jax.jit(lambda numbers: nf.solve(docks.task(numbers), near=near))(numbers)
    task = docks.task(numbers)
    ends = solution.transport(task.initial.points, task.horizon)
    nearest = np.linalg.norm(ends[:, None] - task.target.means[None], axis=-1).argmin(axis=1)
    assert np.mean(nearest == 0) == pytest.approx(0.25, abs=0.06)
    assert solution.cost(KEY).total == pytest.approx(float(nf.solve(task).cost(KEY).total), rel=0.02)


@pytest.mark.slow
def test_a_solution_of_format_1_serves_as_near():
    near = nf.load(Path(__file__).parents[1] / "fixtures" / "solution-1" / "walls")
    solution = nf.solve(near._task, near=near)
    assert solution.converged
    assert solution.cost(KEY).total < 1.02 * near.cost(KEY).total


@pytest.mark.slow
def test_both_clouds_of_a_bridge_are_followed_when_one_is_stretched_and_the_other_reweighed():
    start, is_right = 0.7 * normals(600, 1), np.arange(1000) >= 300
    end = 0.5 * normals(1000, 1) + np.where(is_right, 2.3, -1.8)[:, None]

    def task(scale, weight):
        return nf.Bridge(nf.Cloud(scale * start), nf.Cloud(end, weights=1 + weight * is_right), 0.3)

    near = nf.solve(task(1.0, 0.0))
    solution = jax.jit(lambda *numbers: nf.solve(task(*numbers), near=near))(2.0, -0.5)
    landed = np.asarray(solution.transport(2 * start, 1.0))
    assert np.mean(landed > 0.25) == pytest.approx(350 / 650, abs=0.02)
    # Closed-form streams take no steps, so they keep the pairs of `near`. Their gap must own up to what that costs.
    ours, fresh = (float(each.cost(KEY).total - each.gap(KEY).excess) for each in (solution, nf.solve(task(2.0, -0.5))))
    assert ours == pytest.approx(fresh, rel=0.03)
