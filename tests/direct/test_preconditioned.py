"""The step's gradient and metric, against autodiff and dense algebra; and free ends, against Hopf and Cole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline

import nfist_jax as nf
from experiments import own_families
from nfist_jax.base.arrays import on_device
from nfist_jax.base.compiling import compiled
from nfist_jax.base.timeline import graded_knots
from nfist_jax.direct import preconditioned
from nfist_jax.objective.cost import cost_of
from nfist_jax.objective.queries import answer_queries, sample_streams
from nfist_jax.objective.task_side import control_curvature
from nfist_jax.objective.variation import StreamObjective, variation_of
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.splines import node_times
from tests.streams.test_streams import streams
from tests.tasks import KEY, normals

KNOTS = graded_knots(5, 0.1, 0.3)


def curves():
    factors = normals(8, 2, 1, 2, 2, seed=1)
    return on_device(Curves(normals(8, 2, 1, 2, 3), KNOTS, factors @ factors.mT))


def test_curves_are_scipys_splines():
    spline = BSpline(np.pad(KNOTS, 3, mode="edge"), np.asarray(curves().nodes[..., 0]), 3)
    for t in (0.0, 0.37, 1.0):
        now = compiled(Curves.at)(curves(), t, 1 - t, 0.0)
        np.testing.assert_allclose([now.means, now.velocities], [spline(t), spline(t, 1)], atol=1e-4)


@pytest.mark.parametrize("is_weighed", [False, True])
def test_the_metric_solves_the_laplacian_plus_the_stiffness(is_weighed):
    gaps, factors = np.diff(node_times(KNOTS)), normals(8, 2, 1, 2, 2, seed=2)
    curvatures = np.eye(2)[None, None, None] + is_weighed * factors @ factors.mT
    steps, stiffness = np.diff(np.eye(8), axis=0), np.asarray(curves().stiffness)[:, 0, 0]
    spans, links = (np.r_[0, gaps] + np.r_[gaps, 0]) / 2, (curvatures[1:] + curvatures[:-1])[:, 0, 0] / 2
    dense = np.einsum("l,li,lj,lrs->irjs", 1 / gaps, steps, steps, links)
    dense = (dense + np.einsum("i,ij,irs->irjs", spans, np.eye(8), stiffness)).reshape(16, 16)

    def response(curves, curvatures):
        return curves.metric(has_free_end=True, curvatures=curvatures).solve(curves.nodes)

    found = compiled(response)(curves(), curvatures if is_weighed else None)
    truth = np.linalg.solve(dense[2:, 2:], np.asarray(curves().nodes)[1:, 0, 0].reshape(14, 3))
    np.testing.assert_allclose(found[:, 0, 0].reshape(16, 3), np.r_[np.zeros((2, 3)), truth], atol=1e-4)


@pytest.mark.slow
def test_the_first_variation_is_the_gradient_of_the_cost():
    def running_cost(x, control, t, population, params):
        return control @ control + 0.02 * (control @ control) ** 1.5 + jnp.sum(jnp.cos(x)) + population.log_density_here

    task = nf.Problem(
        nf.Gaussian(np.zeros(3), std=1.0),
        0.3,
        drift=lambda x, t, population, params: jnp.roll(x, 1),
        running_cost=running_cost,
        terminal_cost=lambda population, params: jnp.mean(population.points**2),
    )

    @compiled
    def both(flow):
        def gradients(key):
            samples, queries = sample_streams(flow, task._dynamics(), key, 0, has_free_end=True)
            terms, weights = (
                StreamObjective(flow, task._dynamics(), control_curvature(task), 0.0),
                jnp.exp(flow.log_weights[0]),
            )
            return variation_of(
                terms, samples, answer_queries(task, None, flow, samples, queries), weights
            ).node_gradients

        truth = jax.grad(lambda flow: cost_of(task, flow, KEY, 2**17).total)(flow)
        ours = jax.lax.map(gradients, jax.random.split(KEY, 4000), batch_size=50)
        return [
            jnp.concatenate([each.ravel() for each in found])
            for found in ([each.mean(axis=0) for each in ours], [block.nodes for block in truth.blocks])
        ]

    ours, truth = both(streams("bent"))
    assert np.linalg.norm(ours - truth) < 0.08 * np.linalg.norm(truth)


@pytest.mark.slow
def test_sharp_wells_are_solved_by_streams_to_two_percent():
    for task, optimum in own_families.sharp_wells()[1:]:
        with pytest.warns(UserWarning, match="optimised directly"):
            solution = nf.solve(task)
        assert (solution.method, bool(solution.converged)) == ("streams", True)
        assert 0.995 < solution.cost(KEY, 2**14).total / optimum < 1.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*optimised directly")
def test_a_reward_far_from_the_way_is_worth_a_detour_and_a_wait():
    def potential(x):
        return -250 * jnp.exp(-(x[0] ** 2 + (x[1] - 4) ** 2) / 0.72)

    start, target = nf.Gaussian([-4.0, 0.0], std=0.5), nf.Gaussian([4.0, 0.0], std=0.5)
    task = nf.Problem(start, 0.4, target=target, running_cost=lambda x, u, *_: u @ u / 2 + potential(x))
    grid = nf.reference.grid_optimum(task, potential=jax.vmap(potential), spacing=0.08, bounds=[[-7, -3], [7, 7]])
    assert grid.cost < 0  # The straight way costs 32.
    assert nf.solve(task).cost(KEY).total == pytest.approx(grid.cost, abs=0.5)


def test_a_node_that_is_pressed_flat_stays_open_and_its_stream_moves_on():
    knots, frames = jnp.linspace(0, 1, 9), jnp.tile(jnp.eye(2, 3, 1), (11, 1, 1, 1, 1))
    curves = Curves(frames, knots, 1e4 * frames[..., 1:])
    force = jnp.zeros_like(frames).at[5, ..., 0, 1].set(1e3).at[8, ..., 1, 0].set(-100)

    def pressed(_, state):
        move = preconditioned._heavy_ball_move(*state, force, 0.5, curves.metric(has_free_end=False))
        return curves._replace(nodes=state[0].nodes + move), move

    with jax.numpy_rank_promotion("allow"):
        nodes = jax.lax.fori_loop(0, 100, pressed, (curves, 0 * frames))[0].nodes
    assert 0.05 < nodes[5, 0, 0, 0, 1] < 0.2
    assert nodes[8, 0, 0, 1, 0] > 3
