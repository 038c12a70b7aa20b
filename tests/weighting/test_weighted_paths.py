"""Weighted paths and their derivatives, against closed forms and grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from experiments import gradients, weighted_terms
from experiments.gaps import detuned
from experiments.own_families import differences
from experiments.weighted_terms import moments
from tests import tasks
from tests.tasks import KEY


def bridge(n):
    return nf.Bridge(nf.Gaussian(n[0], std=n[1]), nf.Gaussian(n[2], std=n[3]), n[4], horizon=n[5])


def bridges_truth(n):
    """The last number is the time."""
    s = n[6] / n[5]
    variance = ((1 - s) * n[1]) ** 2 + (s * n[3]) ** 2 + 2 * s * (1 - s) * np.hypot(n[1] * n[3], n[4] * n[5])
    return gradients.least_cost(bridge(n)), (mean := (1 - s) * n[0] + s * n[2]), mean**2 + variance


def test_a_poor_flows_paths_are_weighed_to_the_optimal_law():
    truth, poor = bridges_truth([0, 1, 3, 2, 0.5, 1, 0.5]), detuned(nf.solve(tasks.bridge()), 0.2)
    found = poor.weighted_paths(KEY, [0.5, 0.0, 1.0])
    assert found.positions.shape == (3, 8192, 1) and found.reliable
    assert found.weights.sum() == pytest.approx(1, abs=1e-5)
    assert poor.cost(KEY).total > 1.03 * truth[0]
    assert found.optimal_cost == pytest.approx(truth[0], rel=0.01)
    np.testing.assert_allclose(found.positions[..., 0] @ found.weights, [truth[1], 0, 3], atol=0.03)
    np.testing.assert_allclose(found.positions[..., 0] ** 2 @ found.weights, [truth[2], 1, 13], rtol=0.03)


@pytest.mark.slow
def test_paths_that_are_too_few_after_resampling_are_not_reliable_and_say_so():
    with pytest.warns(UserWarning, match="not reliable: only .* of 8,192 are effective"):
        assert not detuned(nf.solve(tasks.bridge(0.02)), 0.3).weighted_paths(KEY, [0.5, 0.0, 1.0]).reliable


def test_a_noise_too_low_for_the_ends_to_move_apart_is_not_reliable():
    with pytest.warns(UserWarning, match="the noise is too low"):
        found = nf.solve(tasks.bridge(0.002)).weighted_paths(KEY, [0.5, 0.0, 1.0])
    assert found.effective > 4000 and not found.reliable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"running_cost": lambda x, u, *_: u @ u + (u @ u) ** 2}, "the control's cost is not"),
        ({"running_cost": lambda x, u, *_: (1 + x @ x) * u @ u}, "the control's cost is not"),
        ({"running_cost": lambda x, u, t, crowd, _: jnp.exp(crowd.log_density_here) * u @ u}, "cost is not"),
        ({"drift": lambda x, t, crowd, _: x * crowd.mean}, "reads the population"),
        ({"gamma": 0.0}, "without noise"),
    ],
)
def test_a_task_whose_optimum_no_weights_can_reach_is_refused_by_name(options, message):
    task = nf.Problem(nf.Gaussian(0.0, std=1.0), **{"gamma": 0.5} | options)
    with pytest.raises(ValueError, match=message):
        nf.solve(tasks.bridge())._replace(_task=task).weighted_paths(KEY, [0.5])


@pytest.mark.parametrize(
    ("times", "paths", "message"), [(0.5, 8192, "list"), ([1.5], 8192, "must lie in"), ([0.5], 100, "paths")]
)
def test_bad_times_and_counts_are_named(times, paths, message):
    with pytest.raises(ValueError, match=message):
        nf.solve(tasks.bridge()).weighted_paths(KEY, times, paths)


@pytest.mark.slow
def test_a_batch_of_bridges_has_the_gradient_in_every_number_and_lowers_for_cuda():
    numbers = np.array([[0, 1, 2, 1.3, 0.7, 1.2, 0.5], [1, 0.7, -1, 0.8, 1.5, 0.9, 0.6]], "f")
    traced = jax.jit(jax.vmap(jax.jacrev(lambda n: moments(nf.solve(bridge(n)), n[6], 2**14), has_aux=True))).trace(
        numbers
    )
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    slopes, too_late, too_near = traced.lower().compile(), 1.3, 0.89
    assert not slopes(np.c_[numbers[:, :6], [too_late, too_near]].astype("f"))[1].any()
    for n, found, reliable in zip(numbers, *slopes(numbers), strict=True):
        truth = differences(bridges_truth, n.astype(float), np.ones(7), 0.005).T
        assert reliable
        np.testing.assert_array_less(np.linalg.norm(found - truth, axis=1), 0.06 * np.linalg.norm(truth, axis=1))


@pytest.mark.slow
def test_the_gradient_follows_a_mean_field():
    case = weighted_terms.systemic_risk()
    numbers = np.array(case.middle)
    found = jax.jit(jax.jacrev(lambda n: moments(nf.solve(case.task(n)), case.time, 2**14)[0]))(numbers)
    np.testing.assert_allclose(found, differences(case.truth, numbers, numbers, 0.01).T / numbers, atol=0.04)


@pytest.mark.slow
def test_a_dislike_of_crowds_does_not_change_how_a_games_mean_follows_its_start():
    """The mean obeys `m'' = 10 m`, and comes to rest. Outside a trace the paths are weighed too."""

    def running_cost(x, control, t, population, _):
        return control @ control / 2 + x @ (x + 8 * population.mean) + population.log_density_here

    def game(start):
        return nf.Game(nf.Gaussian(start, std=0.5), 0.3, running_cost=running_cost)

    solution, truth = nf.solve(game(1.0)), np.cosh(0.6 * 10**0.5) / np.cosh(10**0.5)
    assert moments(solution, 0.4, 8192)[0][1] == pytest.approx(truth, abs=0.01)
    slope = jax.jit(jax.grad(lambda start: moments(solution._replace(_task=game(start)), 0.4, 8192)[0][1]))(1.0)
    assert slope == pytest.approx(truth, abs=0.03)


@pytest.mark.slow
def test_the_costs_gradient_is_right_where_the_population_parts_even_through_a_closure():
    """The truths are from a grid. The envelope theorem alone gave 0.31 for the first, and 0.196 for the second."""

    def task(n):
        def terminal_cost(end, _):
            return -jnp.mean(jnp.logaddexp(-((end.points - n[2]) ** 2) / 2, -((end.points + n[2]) ** 2) / 2 - 0.5))

        def running_cost(x, control, *_):
            return control @ control / 2 + 6 * jnp.exp(-2 * (x[0] - 1) ** 2)

        return nf.Problem(nf.Gaussian(0.0, std=n[0]), n[1], running_cost=running_cost, terminal_cost=terminal_cost)

    numbers = np.array([0.5, 0.3, 2.0])
    near = nf.solve(task(numbers))
    slope = jax.jit(jax.grad(lambda n: nf.solve(task(n), near=near).cost(KEY).total))
    assert slope(numbers)[0] == pytest.approx(0.137, abs=0.02)
    assert slope(numbers * [1, 1, 3])[1] == pytest.approx(0.406, abs=0.04)


@pytest.mark.slow
def test_second_derivatives_and_a_games_cost_are_refused():
    def height(gamma):
        return moments(nf.solve(tasks.bridge(gamma)), 0.5, 1024)[0][2]

    def cost(gamma):
        return nf.solve(nf.Problem(nf.Gaussian(0.0, std=1.0), gamma), refine=1).cost(KEY).total

    def games_cost(gamma):
        solution = nf.solve(tasks.bridge())._replace(_task=weighted_terms.herding_game().task([1.0, 1.0, gamma]))
        return solution.weighted_paths(KEY, [0.5], 1024).optimal_cost

    for function in (height, cost):
        with pytest.raises(ValueError, match="a second derivative"):
            jax.jit(jax.grad(jax.grad(function))).trace(0.5)
    with pytest.raises(ValueError, match="a game's optimal_cost"):
        jax.jit(jax.grad(games_cost)).trace(0.5)


@pytest.mark.slow
def test_at_low_noise_a_free_ends_gradient_is_right_or_not_reliable():
    def mean(numbers):
        """With one well, the mean at t = 1/2 is a quarter of the way there, whatever the noise."""
        task = nf.Control(nf.Gaussian(0.0, std=1.0), numbers[1].reshape(1, 1), gamma=jnp.exp(numbers[0]))
        found = nf.solve(task).weighted_paths(KEY, [0.5])
        return found.weights @ found.positions[0, :, 0], found.reliable

    gradient = jax.jit(jax.grad(mean, has_aux=True))
    for gamma in (1e-2, 2e-3, 1e-3, 3e-4, 1e-4, 1e-6):
        found, reliable = gradient(jnp.array([np.log(gamma), 3.0]))
        assert reliable or gamma < 2e-3
        assert np.allclose(found, [0, 0.25], atol=0.01) or (gamma < 1e-3 and not reliable)
