"""Direct optimisation, refinement, and the user's own problems."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from experiments import scenes, single_tasks
from nfist_jax.direct import flow_descent
from tests import tasks
from tests.tasks import KEY, normals

START = nf.Gaussian([0.0, 0.0], std=1.0)


@pytest.mark.parametrize("changes", [{"c": 1000.0}, pytest.param({"horizon": 365.0}, marks=pytest.mark.slow)], ids=str)
def test_a_task_out_of_range_is_optimised_with_a_warning_and_its_thin_layers_are_resolved(changes):
    task = tasks.banks(**changes)
    with pytest.warns(UserWarning, match=r"horizon is \S+, but the operator was trained on"):
        solution = nf.solve(task)
    assert (solution.method, bool(solution.converged), bool(solution.in_range)) == ("flow", True, False)
    x, times = tasks.starts(task), float(task.horizon) * np.array([0, 1e-3, 3e-3, 0.01, 0.5, 0.99, 0.997, 0.999, 1])
    spreads = (
        np.std(each.positions, axis=1)
        for each in (solution.rollout(x, times), nf.reference.trajectories(task, x, times))
    )
    np.testing.assert_allclose(*spreads, rtol=0.01)


def test_too_few_steps_are_reported_with_the_gap():
    with pytest.warns(UserWarning, match="did not converge|optimised directly") as caught:
        assert not nf.solve(tasks.banks(c=200.0), refine=2).converged
    assert re.search(
        r"did not converge in 2 steps: it is above the optimum by .*%.*give refine=",
        str(caught[-1].message),
    )


@pytest.mark.slow
def test_refine_takes_exactly_the_steps_asked_for_and_never_harms(monkeypatch):
    """At a rate this high, descent on a noisy objective wrecks the flow."""
    task = tasks.swarm()
    before, refined = nf.solve(task).cost(KEY), nf.solve(task, refine=300)
    assert (int(refined.steps), bool(refined.in_range), bool(refined.converged), refined.method) == (
        300,
        True,
        True,
        "flow",
    )
    assert refined.cost(KEY).total < before.total
    monkeypatch.setattr(flow_descent, "_learning_rate", lambda *_: 0.3)
    assert nf.solve(task, refine=100).cost(KEY).total == before.total


@pytest.mark.slow
def test_a_tolerance_is_met_or_reported():
    assert nf.solve(tasks.swarm(), tolerance=0.05).method == "operator"
    with pytest.warns(UserWarning, match="beyond the tolerance of 0.01%"):
        assert not nf.solve(tasks.swarm(), tolerance=1e-4, refine=0).converged
    with pytest.warns(UserWarning, match="gap cannot be estimated"):
        assert not nf.solve(tasks.bridge(0.0), tolerance=0.01).converged


@pytest.mark.slow
def test_each_solve_sees_todays_variables_and_an_earlier_solution_keeps_its_own():
    class Pull:
        rates = np.zeros(1)

        def __eq__(self, other):
            return self.rates == other.rates

        def __call__(self, x, t, population, params):
            return -self.rates * x

    def terminal_cost(population, params):
        return (
            jnp.mean((population.points - goal) ** 2) / 2 + 0 * jax.random.uniform(params["key"])[None][params["index"]]
        )

    task = nf.Problem(
        nf.Gaussian(0.0, std=1.0), 0.5, drift=Pull(), terminal_cost=terminal_cost, params={"key": KEY, "index": 0}
    )
    solutions = {}
    for goal in (5.0, -3.0):
        solutions[goal] = nf.solve(task)
    for place, solution in solutions.items():
        assert solution.transport(0.0, 1.0)[0] == pytest.approx(place / 2, abs=0.01)
        # A new count of samples traces the functions again.
        assert solution.cost(KEY, 2000).total == pytest.approx(place**2 / 4 + 0.25 + np.log(2) / 2, rel=0.03)
    with tasks.compilations() as seen:
        nf.solve(task)
    assert not [name for name in seen if "lambda" not in name]


@pytest.mark.slow
def test_a_drift_with_two_basins_on_each_axis_keeps_them_all():
    solution = nf.solve(single_tasks.double_well_task(2))
    x = 0.1 * normals(2048, 2)
    ends = solution.transport(x, 1.0)
    assert solution.converged
    np.testing.assert_allclose(np.mean(ends > 0, axis=0), 0.5, atol=0.06)
    np.testing.assert_allclose(solution.inverse(ends, 1.0), x, atol=2e-3)
    assert solution.cost(KEY, 2**16).total == pytest.approx(2 * single_tasks.DOUBLE_WELL_OPTIMA[1], rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bound"), [("cup", 2e-4), ("crowd", 2.6e-3)])
def test_streams_find_the_route_and_reach_the_grid_optimum(name, bound):
    scene = scenes.cup() if name == "cup" else scenes.crowd(10)
    solution = nf.solve(scene.task())
    cost = solution.cost(KEY, 2**15)
    assert (solution.method, bool(solution.converged)) == ("streams", True)
    assert cost.total == pytest.approx(scene.optimum, rel=bound)
    assert abs(cost.terminal_kl) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bounds"), [("systemic risk as a `Problem`", [0.0036, 1e-4]), ("linear-quadratic, d = 20", [9e-5])]
)
def test_a_quadratic_task_without_an_operator_has_riccatis_control(name, bounds):
    task, judge = single_tasks.TASKS[name](np.random.default_rng(0))
    solution = nf.solve(task)
    assert solution.converged
    np.testing.assert_array_less([error for _, error in judge(solution)], bounds)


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*optimised directly")
def test_descent_is_stable_where_the_cost_ties_five_axes_together():
    def running_cost(x, control, t, population, params):
        return control @ control / 2 + 60 * jnp.exp(-x @ x)

    start = nf.Gaussian([-4, 0, 0, 0, 0], std=0.5)
    end = nf.Mixture([0.5, 0.5], [[4, 1.5, 0, 0, 0], [4, -1, 1, 0, 0]], std=0.4)
    solution = nf.solve(nf.Problem(start, 0.2, target=end, running_cost=running_cost))
    free = nf.solve(nf.Bridge(start, end, 0.2))
    places = free.rollout(start.sample(KEY, 2048), np.linspace(0, 1, 64)).positions
    toll = 60 * np.exp(-np.sum(places**2, axis=-1)).mean()
    assert solution.converged
    assert 0 < solution.cost(KEY).total - free.cost(KEY).total < 0.9 * toll


@pytest.mark.slow
def test_a_constant_in_the_cost_does_not_let_a_strict_tolerance_pass_a_poor_answer():
    start = nf.Gaussian([2.0, 1.0], std=0.5)
    task = nf.Problem(start, 0.5, running_cost=lambda x, u, *_: u @ u / 2 + 2 * x @ x + 1000)
    with pytest.warns(UserWarning, match="of its control's cost, beyond the tolerance of 1.00%"):
        solution = nf.solve(task, refine=10, tolerance=0.01)
    assert not solution.converged and solution.gap(KEY).relative < 0.01
