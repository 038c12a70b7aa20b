"""Direct optimisation, refinement, and the user's own problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from experiments import single_tasks
from tests import tasks
from tests.tasks import KEY, normals

START = nf.Gaussian([0.0, 0.0], std=1.0)


def test_a_task_out_of_range_is_optimised_with_a_warning_that_says_why():
    task = nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=20.0), 0.5)
    with pytest.warns(UserWarning, match="the target's std / the initial std is 20, but the operator was trained on"):
        solution = nf.solve(task)
    assert solution.steps > 0
    assert solution.converged
    assert not solution.in_range
    assert max(tasks.errors(solution, task)) < 2e-3


def test_refine_takes_exactly_the_steps_asked_for_and_never_harms():
    refined = nf.solve(tasks.bridge(), refine=7)
    assert (refined.steps, refined.in_range, refined.converged) == (7, True, True)
    assert refined.cost(KEY).total <= nf.solve(tasks.bridge()).cost(KEY).total + 1e-6


def test_too_few_steps_are_reported():
    with pytest.warns(UserWarning, match="did not converge|optimised directly") as caught:
        assert not nf.solve(nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=20.0), 0.5), refine=2).converged
    assert "did not converge in 2 steps" in str(caught[-1].message)


@pytest.mark.parametrize(
    "name",
    [
        "full covariances, d = 2",
        "systemic risk as a `Problem`",
        pytest.param("linear-quadratic, d = 20", marks=pytest.mark.slow),
    ],
)
def test_task_without_an_operator_meets_its_target(name):
    task, judge = single_tasks.TASKS[name](np.random.default_rng(0))
    with pytest.warns(UserWarning, match="optimised directly"):
        solution = nf.solve(task)
    assert solution.converged
    for what, value, most in judge(solution):
        assert value <= most, what


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"drift": lambda x, t, population, params: x[:1]}, r"drift returned shape \(1,\)"),
        ({"running_cost": lambda x, control, t, population, params: control**2}, "running_cost returned shape"),
        ({"interaction": lambda population, t, params: population.mean}, "interaction returned shape"),
        ({"terminal_cost": lambda population, params: jnp.log(population.points).mean()}, "terminal_cost returned NaN"),
        (
            {"interaction": lambda population, t, params: jnp.sqrt(0 * population.mean.sum())},
            "interaction has a gradient",
        ),
        ({"terminal_cost": lambda population: 0.0}, "terminal_cost failed when JAX called it"),
        ({"drift": 3.0}, "drift must be a function"),
    ],
)
def test_a_faulty_function_is_named_before_any_optimisation(functions, message):
    with pytest.raises(ValueError, match=message):
        nf.solve(nf.Problem(START, 0.5, **functions))


def test_optimisation_under_jit_is_refused():
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda gamma: nf.solve(tasks.bridge(gamma), refine=3))(0.5)


@pytest.mark.slow
def test_a_mixture_target_keeps_each_modes_weight():
    with pytest.warns(UserWarning, match="not one Gaussian"):
        solution = nf.solve(
            nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Mixture([1, 3], [-4, 2], std=0.5), 0.3), refine=2500
        )
    assert np.mean(solution.transport(normals(10_000), 1.0) > -1) == pytest.approx(0.75, abs=0.03)
    assert solution.cost(KEY).terminal_kl < 0.1
