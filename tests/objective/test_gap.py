"""The gap estimate, against costs above a known optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import nfist_jax as nf
from experiments.gaps import detuned
from experiments.own_families import wells_optimum
from nfist_jax.objective.potentials import fit_potentials
from tests import tasks
from tests.tasks import KEY

TASKS = {"hard target": tasks.bridge, "soft target": lambda: tasks.bridge(kl_weight=3.0), "systemic risk": tasks.banks}


@pytest.mark.parametrize("name", TASKS)
def test_an_exact_answer_reads_as_exact_and_a_poor_one_within_a_factor_of_two(name):
    exact = nf.solve(TASKS[name]())
    assert exact.gap(KEY).reliable
    assert exact.gap(KEY).relative < 1e-3
    poor = detuned(exact, 0.15)
    gap, cost = poor.gap(KEY), poor.cost(KEY)
    truth = cost.total - exact.cost(KEY).total
    assert gap.reliable
    assert truth > 0.003 * cost.total
    assert 0.5 < gap.excess / truth < 2
    assert gap.relative == pytest.approx(float(gap.excess / sum(map(abs, cost.parts.values()))))


@pytest.mark.slow
def test_a_swarms_gap_is_near_that_to_the_grid_optimum():
    task = tasks.swarm()
    solution = nf.solve(task)
    truth = solution.cost(KEY, 2**15).total - nf.reference.grid_optimum(task, spacing=0.07, steps=50).cost
    assert 0.5 < solution.gap(KEY).excess / truth < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*optimised directly")
def test_the_crease_between_sharp_wells_is_not_read_as_a_gap():
    wells, std, gamma = np.array([[4.0, 0.0], [-2.0, 3.5], [-2.0, -3.5]]), 0.4, 0.15
    solution = nf.solve(nf.Control(nf.Gaussian([0.0, 0.0], std=1.0), wells, gamma, well_std=std))
    truth = solution.cost(KEY, 2**16).total - wells_optimum(wells, std, gamma)
    assert 0.5 < solution.gap(KEY).excess / truth < 2


@pytest.mark.slow
def test_it_works_under_vmap_and_does_not_apply_without_noise():
    gaps = jax.jit(jax.vmap(lambda gamma: nf.solve(tasks.bridge(gamma)).gap(KEY, 1024)))(jnp.array([0.0, 0.5]))
    assert gaps.reliable.tolist() == [False, True]
    assert np.isnan(gaps.relative[0])


@pytest.mark.slow
def test_four_times_the_control_cost_has_four_times_the_gap():
    poor = detuned(nf.solve(tasks.bridge()), 0.15)
    task = nf.Problem(poor._task.initial, 0.5, target=poor._task.target, running_cost=lambda x, u, *_: 2 * u @ u)
    gap = poor._replace(_task=task).gap(KEY)
    assert gap.reliable
    assert gap.excess == pytest.approx(4 * float(poor.gap(KEY).excess), rel=0.01)


def test_the_bound_is_least_even_if_one_path_starts_with_all_the_weight():
    random = np.random.default_rng(0)
    features = np.c_[random.normal(size=(1024, 4)), np.arange(1024) < 5]
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    logs = random.normal(size=1024) + 30 * (np.arange(1024) == 0)
    least = scipy.optimize.minimize(lambda fit: scipy.special.logsumexp(logs + features @ fit), np.zeros(5)).fun
    found = fit_potentials(logs, np.ones(1024), features, None, None).bound
    assert found == pytest.approx(least - logs.mean() - np.log(1024), rel=0.01)
