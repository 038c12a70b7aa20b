"""Games, against Riccati's equation, their potentials and a grid's best response."""

import jax
import numpy as np
import pytest

import nfist_jax as nf
from experiments import games
from tests.tasks import KEY

pytestmark = pytest.mark.filterwarnings("ignore:.*optimised directly")


@pytest.mark.parametrize("c", [1.0, pytest.param(2.45, marks=pytest.mark.slow)])
def test_the_linear_quadratic_equilibrium_is_riccatis(c, tmp_path):
    solution = nf.solve(games.linear_quadratic(c))
    assert solution.converged
    assert np.all(np.array(games.errors(solution, c)) < [0.001, 0.009, 0.0008])
    nf.save(solution, tmp_path)
    assert nf.load(tmp_path, task=games.linear_quadratic(c)).control(1.0, 0.5) == solution.control(1.0, 0.5)


def test_the_reference_gives_the_published_cost():
    assert games.equilibrium(1.0)[0] == pytest.approx(3.5146, abs=1e-4)


@pytest.mark.slow
def test_the_planners_answer_is_cheaper_and_can_be_exploited():
    game, planned = (nf.solve(games.linear_quadratic(1.0, is_planned=each)) for each in (False, True))
    assert game.cost(KEY, 2**15).total / planned.cost(KEY, 2**15).total == pytest.approx(1.046, abs=0.003)
    assert planned._replace(_task=game._task).gap(KEY).relative > 0.02 > 10 * game.gap(KEY).relative


@pytest.mark.slow
def test_too_few_steps_are_reported_as_exploitable_and_the_costs_gradient_is_refused():
    with pytest.warns(UserWarning, match="an agent could save .* cycle or diverge"):
        assert not nf.solve(games.linear_quadratic(1.0), refine=1, tolerance=0.01).converged
    with pytest.raises(ValueError, match="a game's cost"):
        jax.jit(jax.grad(lambda c: nf.solve(games.linear_quadratic(c), refine=5).cost(KEY).total)).trace(1.0)


@pytest.mark.slow
def test_a_congestion_game_has_its_potentials_law():
    game, planned = map(nf.solve, games.congestion_games()["two doors"])
    assert game.converged
    assert game._replace(_task=planned._task).cost(KEY).total == pytest.approx(
        float(planned.cost(KEY).total), rel=0.0034
    )


@pytest.mark.slow
def test_the_gap_is_the_exploitability_that_a_grid_finds():
    solution = nf.solve(games.at_two_doors(nf.Game, lambda x, population: games.dislike(x, population.points).mean()))
    saving = 1 - games.best_response(solution) / solution.cost(KEY).total
    assert 0 < saving < 0.0054
    assert 0.5 < solution.gap(KEY).relative / saving < 2
