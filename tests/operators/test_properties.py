"""Properties over random tasks. Shapes come from a few choices, since each one is compiled."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

import nfist_jax as nf
from tests import tasks
from tests.tasks import assert_same

randoms = st.integers(0, 2**32 - 1).map(np.random.default_rng)
shapes = st.sampled_from([(3, 2), (2, 1), (5, 3)])
times = st.floats(0, 1)


def control(random, shape):
    start = nf.Gaussian(random.uniform(-1, 1, shape[1]), std=random.uniform(0.5, 1.5))
    return nf.Control(start, random.uniform(-3, 3, shape), random.uniform(0.2, 1))


def moved(task, x, t):
    return np.asarray(nf.pretrained(task.name)(task).transport(x, t))


@pytest.mark.slow
@given(randoms, shapes, times)
@settings(max_examples=30)
def test_the_flow_is_invertible(random, shape, t):
    task = control(random, shape)
    x = tasks.starts(task)
    np.testing.assert_allclose(nf.pretrained("control")(task).inverse(moved(task, x, t), t), x, atol=2e-3)


@given(randoms, shapes, times)
@settings(max_examples=30)
def test_control_respects_order_translation_and_rotation(random, shape, t):
    task, dim = control(random, shape), shape[1]
    turn, shift = ortho_group.rvs(dim, random_state=random) if dim > 1 else -np.eye(1), random.uniform(-9, 9, dim)
    start = nf.Gaussian(task.initial.mean @ turn + shift, std=task.initial.std)
    other, x = (
        nf.Control(start, random.permutation(np.asarray(task.wells)) @ turn + shift, task.gamma),
        tasks.starts(task),
    )
    np.testing.assert_allclose(moved(other, x @ turn + shift, t), moved(task, x, t) @ turn + shift, atol=5e-3)


@given(randoms, times)
@settings(max_examples=20)
def test_planning_respects_order_translation_and_rotation(random, t):
    task, turn, shift = tasks.swarm(), ortho_group.rvs(2, random_state=random), random.uniform(-9, 9, 2)
    ends = (nf.Gaussian(end.mean @ turn + shift, std=end.std) for end in (task.initial, task.target))
    field = [nf.Gaussian(each.mean @ turn + shift, cov=turn.T @ each.cov @ turn) for each in task.obstacles]
    other, x = nf.Planning(*ends, [field[index] for index in random.permutation(3)], 0.1), tasks.starts(task)
    np.testing.assert_allclose(moved(other, x @ turn + shift, t), moved(task, x, t) @ turn + shift, atol=2e-3)


value_and_gradient = jax.jit(jax.value_and_grad(lambda task, x, t: nf.solve(task).log_density(x, t).mean()))


@pytest.mark.slow
@given(st.lists(st.sampled_from([-4.0, 0.0, 0.001, 2.0]), min_size=2, max_size=2), st.floats(0.2, 1), times)
@settings(max_examples=30)
def test_values_and_gradients_are_finite_even_for_coincident_wells(wells, gamma, t):
    found = value_and_gradient(nf.Control(nf.Gaussian(0.0, std=1.0), wells, gamma), np.array([-50.0, 0, 2]), t)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@given(randoms, st.sampled_from(list(tasks.EACH)))
@settings(max_examples=6)
def test_saving_and_loading_changes_nothing(tmp_path_factory, random, name):
    operator = jax.tree.map(lambda leaf: random.normal(size=leaf.shape).astype(np.float32), nf.pretrained(name))
    folder = tmp_path_factory.mktemp("operator")
    nf.save(operator, folder)
    assert jax.tree.structure(nf.load(folder)) == jax.tree.structure(operator)
    assert_same(nf.load(folder), operator)
