"""Control costs that are not `c |u|^2 / 2`, and a verdict that no unit or constant loosens."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from experiments.control_costs import START, speed_limit
from nfist_jax.objective.control_costs import has_one_curvature, is_concave_somewhere
from nfist_jax.objective.gap import excess_of
from tests.tasks import KEY


@pytest.mark.parametrize(
    ("running_cost", "is_plain", "is_convex"),
    [
        (lambda x, u, t: 3 * jnp.sum(u**2) + u @ x + jnp.cos(t * x[0]), True, True),
        (lambda x, u, t: u[0] ** 2 + 5 * u[1] ** 2, False, True),
        (lambda x, u, t: (1 + t) * u @ u, False, True),
        (lambda x, u, t: u @ u * (1 + (x[0] > 30)), False, True),
        (lambda x, u, t: jnp.sqrt(1 + u @ u), False, True),
        (lambda x, u, t: jnp.log1p(u @ u), False, False),
        (lambda x, u, t: (u @ u - 1) ** 2, False, False),
        (lambda x, u, t: -u @ u, False, False),
    ],
)
def test_the_form_of_a_control_cost_is_read_rightly(running_cost, is_plain, is_convex):
    task = nf.Problem(nf.Gaussian([0.0, 0.0], std=0.5), 0.1, running_cost=lambda x, u, t, *_: running_cost(x, u, t))
    assert (has_one_curvature(task), not is_concave_somewhere(task)) == (is_plain, is_convex)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "optimum", "bound"), [(1.0, 0.723, 0.028), (1.5, 0.565, 0.016)])
def test_a_speed_limit_is_solved_in_silence_and_its_gap_is_near_the_truth(limit, optimum, bound):
    """The optima are from the Bellman equation on a grid. The few paths beyond the limit make the gap noisy."""
    with warnings.catch_warnings(action="error"):
        solution = nf.solve(speed_limit(limit))
    excess, gap = solution.cost(KEY, 2**14).total - optimum, solution.gap(KEY, 2**14)
    assert solution.converged and gap.reliable
    assert 0 < excess < bound * optimum
    assert 1 / 3 < gap.excess / excess < 3


@pytest.mark.slow
def test_a_cost_that_is_not_convex_in_the_control_is_flagged():
    task = nf.Problem(
        START, 0.1, running_cost=lambda x, u, *_: jnp.log1p(u @ u) + 0.01 * u @ u, target=nf.Gaussian(0.3, std=0.6)
    )
    with pytest.warns(UserWarning, match="not convex in the control"):
        assert not nf.solve(task).converged


@pytest.mark.slow
def test_a_poor_answer_is_doubted_whatever_the_constant_and_the_unit_of_its_cost():
    def running_cost(x, control, t, population, params):
        height, unit, constant = params
        return unit * (control @ control / 2 + height * jnp.exp(-2 * (x[0] - 1) ** 2) + constant)

    def task(*params):
        return nf.Problem(START, 0.3, running_cost=running_cost, target=nf.Gaussian(2.0, std=0.5), params=params)

    near, fractions = nf.solve(task(0.5, 1.0, 0.0)), []
    for unit, constant in [(1.0, 0.0), (1.0, 300.0), (1e-3, -20.0)]:
        with pytest.warns(UserWarning, match="above the optimum"):
            solution = nf.solve(task(9.0, unit, constant), near=near, refine=0)
        found = excess_of(solution._task, solution._flow, KEY, 1024)
        fractions.append(found.estimate / found.cost_scale)
        assert not solution.converged
    np.testing.assert_allclose(fractions, fractions[0], rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_game_with_no_equilibrium_is_flagged_and_one_with_a_far_one_is_found_or_flagged():
    """The mean ends at `m = (1 + r m) / 2`."""

    def solved(r):
        start = nf.Gaussian(1.0, std=0.5)
        return nf.solve(nf.Game(start, 0.2, terminal_cost=lambda x, p, r: (x[0] - r * p.mean[0]) ** 2 / 2, params=r))

    assert not solved(2.0).converged
    far = solved(1.98)
    assert not far.converged or far.transport(1.0, 1.0) == pytest.approx(50, rel=0.03)
