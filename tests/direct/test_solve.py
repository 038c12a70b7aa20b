"""Direct optimisation, refinement, and the user's own problems."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import nfist_jax as nf
from experiments import single_tasks
from nfist_jax.objective.loss import divergences
from tests import tasks
from tests.tasks import KEY, normals

START = nf.Gaussian([0.0, 0.0], std=1.0)
TWO_MODES = nf.Mixture([1, 3], [-4, 2], std=0.5)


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


def sinkhorn_share_and_cost(kl_weight, gamma):
    """For `N(0, 1)` to `TWO_MODES`, on a grid: the share that ends in the right mode, and the least cost."""
    x = np.linspace(-8, 8, 400)
    start, target = (mass / mass.sum() for mass in (norm.pdf(x), norm.pdf(x, -4, 0.5) + 3 * norm.pdf(x, 2, 0.5)))
    kernel, b = norm.pdf(x[:, None], x, (2 * gamma) ** 0.5) * (x[1] - x[0]), np.ones(len(x))
    for _ in range(1000):
        a = start / (kernel @ b)
        b = (target / (a @ kernel)) ** (kl_weight / (kl_weight + 2 * gamma))
    end = b * (a @ kernel)
    cost = 2 * gamma * (start @ np.log(a / start) + end @ np.log(b)) + kl_weight * end @ np.log(end / target)
    return end[x > -1].sum(), cost


@pytest.mark.slow
@pytest.mark.parametrize(("kl_weight", "slack"), [(None, 0.03), (3.0, 0.04), (0.3, 0.04)])
def test_a_mixture_target_gets_the_modes_weights_that_sinkhorn_finds(kl_weight, slack):
    with pytest.warns(UserWarning, match="not one Gaussian"):
        solution = nf.solve(nf.Bridge(nf.Gaussian(0.0, std=1.0), TWO_MODES, 0.3, kl_weight=kl_weight), refine=2500)
    share, cost = sinkhorn_share_and_cost(kl_weight or 1e6, 0.3)
    assert np.mean(solution.transport(normals(10_000), 1.0) > -1) == pytest.approx(share, abs=slack)
    if kl_weight:
        assert solution.cost(KEY, 2**15).total == pytest.approx(cost, rel=0.05)
    else:
        assert solution.cost(KEY).terminal_kl < 0.02


class Stretch(NamedTuple):
    shift: jax.Array
    scale: jax.Array

    def forward(self, x, t):
        return self.shift + self.scale * x, jnp.full(len(x), jnp.log(self.scale))

    def inverse(self, y, t):
        return (y - self.shift) / self.scale, jnp.full(len(y), -jnp.log(self.scale))


def test_both_divergences_and_their_gradients_match_the_gaussian_closed_forms():
    task, flow = nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(1.0, std=0.7), 0.3), Stretch(0.2, 1.3)

    def kl(mean, std, other_mean, other_std):
        return jnp.log(other_std / std) + (std**2 + (mean - other_mean) ** 2) / (2 * other_std**2) - 0.5

    def exact(flow):
        return jnp.array([kl(*flow, 1.0, 0.7), kl(1.0, 0.7, *flow)])

    def drawn(flow):
        return jnp.array(divergences(task, flow, KEY, 2**15))

    np.testing.assert_allclose(drawn(flow), exact(flow), atol=5e-3)
    np.testing.assert_allclose(jax.jacobian(drawn)(flow), jax.jacobian(exact)(flow), atol=2e-2)
