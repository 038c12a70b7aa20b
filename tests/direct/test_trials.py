"""The trials' grid against closed forms, and a few trials against the grid."""

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies

import nfist_jax as nf
from experiments.trials import grid, tasks
from experiments.trials.judging import judged, trial_number

GAMMA, STD = 0.2, 0.5
PLACES = ("starts", "centres", "mud place", "wind", "phases", "shift")


def plain(dim, control, end, **numbers):
    """From the origin to one place, with nothing in the way."""
    given = tasks.drawn(np.random.default_rng(0)).numbers
    given = {name: np.zeros((*value.shape[:-1], dim)) if name in PLACES else value for name, value in given.items()}
    first = np.eye(tasks.MODES)[0]
    given |= {"heights": 0 * given["heights"], "start weights": first, "end weights": first, "tolls": 0 * first}
    given |= {
        "gamma": GAMMA,
        "start std": STD,
        "ends": np.full((tasks.MODES, dim), 1.5),
        "matrix": np.zeros((dim, dim)),
    }
    return tasks.Trial(tasks.Kind(dim, False, control, end, True), given | numbers)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2])
def test_the_grid_solves_a_well_under_a_steady_wind(dim):
    """With the final cost `|x - m|^2`, the value is `|x + wind - m|^2 / 3 + gamma d log 3` at the start."""
    found = grid.optimum_of(plain(dim, "quadratic", "free", pull=1.0, wind=np.full(dim, 0.4), waves=0.0))
    assert found.cost == pytest.approx(dim * ((1.1**2 + STD**2) / 3 + GAMMA * np.log(3)), rel=1e-3)


@pytest.mark.slow
def test_the_grid_solves_a_bridge_between_gaussians():
    """At `std^2 + 2 gamma` the noise does the spreading, so all move at one speed, whatever its convex cost."""
    trial = plain(1, "quartic", "hard", quartic=0.5, **{"end std": np.sqrt(STD**2 + 2 * GAMMA)})
    assert grid.optimum_of(trial)[:2] == pytest.approx([1.5**2 / 2 + 0.5 * 1.5**4 / 4] * 2, rel=2e-3)


@pytest.mark.slow
def test_the_grid_solves_a_speed_limit_as_another_grid_did():
    ends = np.array([[1.0], [-1.0], [1.0]])
    trial = plain(1, "limited", "free", gamma=0.1, ends=ends, pull=10.0, fine=50.0, limit=1.0)
    assert grid.optimum_of(trial).cost == pytest.approx(0.723, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("is_game", [False, True])
def test_trials_on_a_line_are_solved(is_game):
    kinds = ((index, trial_number(index).kind) for index in range(100))
    first = next(index for index, kind in kinds if kind[:2] == (1, is_game) and not kind.has_drift)
    row = judged(first)
    assert row["converged"]
    assert -3 * row["stderr"] - row["grid error"] < row["excess"] < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "index", "optimum"),
    [
        pytest.param(2028, 163, 5.50, id="the short way past a hill, where a drift favours the long one"),
        pytest.param(2029, 97, 5.13, id="all the way over a hill, to a soft target"),
    ],
)
def test_a_route_that_looks_the_worse_is_tried(monkeypatch, seed, index, optimum):
    """The optima are the grid's. Without that route, each costs over 14% more."""
    monkeypatch.setattr("experiments.protocol.SEED", seed)
    trial = trial_number(index)
    cost = tasks.in_own_units(trial, nf.solve(tasks.task_of(trial)).cost(jax.random.key(0)).total)
    assert cost == pytest.approx(optimum, rel=0.02)


@pytest.mark.slow
@hypothesis.settings(max_examples=3)
@hypothesis.given(seed=strategies.integers(0, 2**32))
def test_units_a_shift_and_added_constants_leave_the_answer_and_the_verdict_alone(seed):
    kinds = ((index, trial_number(index).kind) for index in range(100))
    kind, numbers = trial_number(next(index for index, kind in kinds if kind[:2] == (1, True) and not kind.has_drift))
    plain = {"length": 1.0, "time": 1.0, "cost unit": 1.0, "rent": 0.0, "fee": 0.0, "shift": np.zeros(1)}

    def solved(units):
        trial = tasks.Trial(kind, n := numbers | units)
        solution, x = nf.solve(tasks.task_of(trial)), n["starts"][0] + n["start std"] * np.linspace(-1, 1, 5)[:, None]
        places = np.asarray(solution.transport(n["shift"] + n["length"] * x, n["time"] / 2))
        places = (places - n["shift"]) / n["length"]
        cost = tasks.in_own_units(trial, solution.cost(jax.random.key(0)).total)
        return places, cost, solution._findings.gap, (bool(solution.converged), bool(solution.checked))

    (*first, verdict), (*second, other) = solved(plain), solved(tasks.units(np.random.default_rng(seed), 1))
    assert verdict == other
    for each, twin, tolerance in zip(first, second, (0.03, 0.02, 0.005), strict=True):
        np.testing.assert_allclose(each, twin, atol=tolerance)
