"""The form of a user's costs, and the answers that depend on reading it rightly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import expit, logsumexp, softmax

import nfist_jax as nf
from nfist_jax.direct.probing import looks_quadratic, looks_separable
from tests.tasks import KEY

pytestmark = pytest.mark.filterwarnings("ignore:.*optimised directly")
EXITS = np.array([[3.0, 2.0], [-2.0, -2.5]])


def nearest(x, exits):
    return jnp.min(jnp.sum((x[..., None, :] - exits) ** 2, axis=-1), axis=-1)


@pytest.mark.parametrize(
    ("cost", "form"),
    [
        (lambda x, population: (x - 1e4) @ (x - 1e4) + population.log_density_here, (True, True)),
        (lambda x, population: (x[0] - x[1] + population.mean[0]) ** 2, (True, False)),
        (lambda x, population: jnp.abs(x).sum(), (False, True)),
        (lambda x, population: nearest(x, EXITS), (False, False)),
        (lambda x, population: jnp.minimum(x @ x, nearest(x, 10 * EXITS) - 300), (False, False)),
    ],
)
def test_a_crease_is_seen_although_second_derivatives_miss_it(cost, form):
    game = nf.Game(nf.Gaussian([0.0, 0.0], std=0.7), 0.2, terminal_cost=lambda x, population, _: cost(x, population))
    assert (looks_quadratic(game), looks_separable(game)) == form


def test_a_cost_that_sets_in_late_is_seen():
    def running_cost(x, control, t, population, params):
        return control @ control / 2 + (t > 0.8) * jnp.exp(-x @ x)

    task = nf.Problem(nf.Gaussian([0.0, 0.0], std=0.7), 0.2, running_cost=running_cost)
    assert not looks_quadratic(task)
    assert not looks_separable(task)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "cost"),
    [
        (nf.Game, lambda x, population, exits: nearest(x, exits)),
        (nf.Problem, lambda population, exits: nearest(population.points, exits).mean()),
    ],
)
def test_a_population_parts_for_the_nearest_of_two_exits(kind, cost):
    """The optimum is Hopf and Cole's, on a grid. With `2 gamma = 1`, the start and the noise are `N(0, I)`."""
    axis = np.linspace(-9, 9, 241)
    heat = np.exp(-((axis[:, None] - axis) ** 2) / 2 - logsumexp(-(axis**2) / 2))
    ending = np.exp(-np.asarray(nearest(np.stack(np.meshgrid(axis, axis), axis=-1), EXITS), float))
    optimum = -heat[120] @ np.log(heat @ ending @ heat) @ heat[120]
    solution = nf.solve(kind(nf.Gaussian([0.0, 0.0], std=1.0), 0.5, terminal_cost=cost, params=EXITS))
    assert solution.converged
    assert solution.cost(KEY, 2**14).total == pytest.approx(optimum, rel=0.01)


@pytest.mark.slow
def test_a_deep_well_is_found_far_beyond_where_the_population_would_wander():
    """Each well is a linear-quadratic problem. The far one is cheaper by 6.4, or eleven times `2 gamma`."""

    def terminal_cost(population, params):
        x = population.points[:, 0]
        return jnp.minimum(3 * (x - 1) ** 2, 3 * (x + 7) ** 2 - 27).mean()

    solution = nf.solve(nf.Problem(nf.Gaussian(0.0, std=0.2), 0.3, terminal_cost=terminal_cost))
    optimum = 3 / 7 * (49 + 0.2**2) + 0.3 * np.log(7) - 27
    assert solution.cost(KEY, 2**14).total == pytest.approx(optimum, abs=0.1)


@pytest.mark.slow
def test_the_population_is_steered_over_a_barrier_that_it_would_never_cross():
    """The optimum is by Hopf and Cole, from the exponential of the generator on a grid. Staying costs 3."""
    x, gamma = np.linspace(-2, 2, 401), 0.1
    rises = np.diff((x**2 - 1) ** 2) / (2 * gamma)
    rates = gamma / 0.01**2 * (np.diag(np.exp(-rises), 1) + np.diag(np.exp(rises), -1))
    chances = expm(2 * (rates - np.diag(rates.sum(axis=1)))) @ np.exp(-3 * expit(-8 * x) / (2 * gamma))
    optimum = -2 * gamma * softmax(-((x + 1) ** 2) / 0.02) @ np.log(chances)
    task = nf.Problem(
        nf.Gaussian(-1.0, std=0.1),
        gamma,
        drift=lambda x, *_: -4 * x * (x**2 - 1),
        terminal_cost=lambda population, _: 3 * jax.nn.sigmoid(-8 * population.points).mean(),
        horizon=2.0,
    )
    assert nf.solve(task).cost(KEY, 2**14).total == pytest.approx(optimum, rel=0.02)


def test_a_minimum_over_exits_with_tolls_has_a_gradient():
    def terminal_cost(population, params):
        pull, exits, tolls = params
        return jnp.mean(jax.vmap(lambda x: jnp.min(pull * jnp.sum((x - exits) ** 2, 1) + tolls))(population.points))

    params = 1.7, np.array([[1.3], [-2.1], [0.7]]), np.array([0.3, 0.5, 9.0])
    task = nf.Problem(nf.Gaussian(0.0, std=1.0), 0.3, terminal_cost=terminal_cost, params=params)
    task.check_functions()
    assert not looks_quadratic(task)
