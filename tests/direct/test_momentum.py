"""Agents with momentum, against closed forms, Riccati's equation, a grid and exact geometry."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from experiments import walls
from experiments.momentum import judging as measured
from experiments.momentum import tasks, truths
from nfist_jax.base.arrays import with_numpy_semantics
from nfist_jax.dynamics import Momentum
from nfist_jax.objective.inertial import inertial_node_gradient, mirrored_times
from nfist_jax.obstacles.braking_filter import BrakingFilter
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.obstacles.zones import Zones
from nfist_jax.streams.bridges import Gaussians
from nfist_jax.streams.inertial_bridges import optimal_bridges_under
from nfist_jax.streams.inertial_curves import inertial_curves_along
from tests.tasks import KEY, normals

GAMMA, HORIZON = 0.3, 2.5


def law(seed):
    factor = 0.3 * normals(4, 4, seed=seed).astype(float)
    return 2 * normals(4, seed=seed + 9).astype(float), factor @ factor.T + 0.05 * np.eye(4)


def bridge(**options):
    start, end = (nf.Gaussian(mean, cov=cov) for mean, cov in (law(0), law(1)))
    return nf.Bridge(start, end, GAMMA, horizon=HORIZON, **{"order": 2} | options)


def curves(intervals):
    ends = (Gaussians(mean[None, None], cov[None, None]) for mean, cov in (law(0), law(1)))
    bridges = optimal_bridges_under(Momentum(np.array(GAMMA), np.array(HORIZON)), *ends)
    return inertial_curves_along(bridges, np.linspace(0, 1, intervals + 1), GAMMA * HORIZON)


def test_a_bridge_between_gaussians_has_the_least_cost_and_its_paths_pay_that_and_arrive():
    solution, least = nf.solve(bridge()), truths.bridge_cost(law(0), law(1), GAMMA, HORIZON)
    assert solution.checked and solution.cost(KEY).total == pytest.approx(least, rel=1e-4)
    paths = jax.device_get(solution.sample_paths(KEY, bridge().initial.sample(KEY, 4096)))
    assert paths.controls.shape == (200, 4096, 2)
    assert np.mean(paths.controls**2) * HORIZON == pytest.approx(least, rel=0.02)
    np.testing.assert_allclose(paths.positions[-1].mean(axis=0), law(1)[0], atol=0.04)
    np.testing.assert_allclose(np.cov(paths.positions[-1].T), law(1)[1], atol=0.04)
    places, velocities = np.split(paths.positions, 2, axis=-1)
    np.testing.assert_allclose(
        np.diff(places, axis=0) * 200 / HORIZON, (velocities[1:] + velocities[:-1]) / 2, atol=0.15
    )


def test_curves_along_a_bridge_cost_what_it_does_and_their_gradient_is_that_of_their_cost():
    with jax.enable_x64():
        along = jax.tree.map(jnp.asarray, curves(40))
        pairs, blank = mirrored_times(along.knots, jnp.full((40, 1), 0.3))[1], jnp.zeros((80, 1, 1, 4, 5))

        @jax.jit
        @with_numpy_semantics
        def alone(nodes):
            return inertial_node_gradient(
                along._replace(nodes=nodes), pairs, GAMMA * HORIZON, blank, blank, jnp.ones(1)
            )

        gradient, cost, _ = alone(along.nodes)
        assert cost[0] / HORIZON == pytest.approx(truths.bridge_cost(law(0), law(1), GAMMA, HORIZON), rel=2e-3)
        way = 1e-6 * normals(*along.nodes.shape).astype(float)
        change = alone(along.nodes + way)[1][0] - alone(along.nodes - way)[1][0]
        assert jnp.vdot(gradient, way) == pytest.approx(float(change) / 2, rel=1e-4)


def test_the_metric_solves_the_bi_laplacian_in_float32_on_hundreds_of_intervals():
    """A beam that is clamped at both ends sags by `t^2 (1 - t)^2 / 24` under a unit load."""
    beam, t = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), curves(768)), np.linspace(0, 1, 769)
    loads = jnp.zeros_like(beam.nodes).at[..., 0, 0].set(1 / 768)
    sag = jax.jit(with_numpy_semantics(lambda beam: beam.metric(has_free_end=False).solve(loads)))(beam)[:, 0, 0, 0, 0]
    np.testing.assert_allclose(sag, HORIZON**2 * (t * (1 - t)) ** 2 / 24, atol=2e-5)


@pytest.mark.slow
def test_the_filter_changes_only_velocities_and_no_reckless_agent_enters_a_zone():
    zone, dt = Zones(jnp.zeros((1, 2)), jnp.eye(2)[None], jnp.array(1.0)), 0.05
    guard = BrakingFilter(KeepOut(zone, (), jnp.zeros(())), None, jnp.array(3.0), jnp.array(dt))
    starts = jnp.asarray(np.c_[np.full(64, -3.0), np.linspace(-1.2, 1.2, 64), np.full(64, 3.0), np.zeros(64)], float)
    starts = starts.at[0].set(jnp.array([-1.02, 0, 3, 0]))

    def step(states, _):
        pushed = states.at[:, 2:].add(-2 * dt * states[:, :2])
        return (guard.confine(jnp.zeros(64), states, pushed)[1],) * 2

    states = np.r_[starts[None], jax.jit(with_numpy_semantics(lambda: jax.lax.scan(step, starts, length=60)[1]))()]
    assert np.linalg.norm(np.linspace(states[:-1, :, :2], states[1:, :, :2], 9), axis=-1).min() > 1
    np.testing.assert_allclose(
        np.diff(states[..., :2], axis=0), dt * (states[1:] + states[:-1])[..., 2:] / 2, atol=1e-5
    )
    assert np.flatnonzero(with_numpy_semantics(guard.is_too_fast)(starts)).tolist() == [0]

    leaving = jnp.array([[-1.0001, 0, -1, 1]])
    assert with_numpy_semantics(guard.confine)(jnp.zeros(1), leaving, leaving)[1][0, 0] < -1.02


@pytest.mark.slow
def test_a_start_inside_a_wall_follows_the_plan_and_is_led_only_if_it_stays_there():
    zone, homing = Zones(jnp.zeros((1, 2)), jnp.eye(2)[None], jnp.array(1.0)), jnp.ones((2, 2, 2))
    homing = NavigationField(jnp.zeros(2), jnp.array(1.0), homing, homing[0], None)
    steer = with_numpy_semantics(
        BrakingFilter(KeepOut(zone, (), jnp.zeros(())), homing, jnp.array(3.0), jnp.array(0.05)).steer
    )
    inside, drifts = jnp.array([[0.9, 0, 0, 0]]), jnp.array([[0, 0, 0.1, -0.2]])
    np.testing.assert_array_equal(steer(jnp.zeros(1), inside, drifts, jnp.array(0.0))[1], drifts)
    assert steer(jnp.zeros(1), inside, drifts, jnp.array(1.0))[1][0, 3] > 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bridge(order=3), "order must be 1"),
        (lambda: nf.Problem(nf.Gaussian([0, 0, 0], std=1), 0.1, order=2), r"odd dimension 3.*write Gaussian"),
        (lambda: nf.Gaussian([0, 0], std=[1, 0]), "velocity at rest, write"),
        (lambda: nf.Problem(nf.Cloud(normals(9, 2) * [1, 0]), 0.1, order=2), "velocit.*(add|write)"),
        (lambda: nf.Planning(*bridge().laws(), [bridge().target], 0.1, order=2), "only the 2 places"),
        (lambda: nf.solve(nf.Problem(bridge().initial, 0.1, drift=lambda x, *_: x, order=2)), "acceleration"),
        (lambda: nf.pretrained("bridge")(bridge()), "momentum"),
        (lambda: nf.reference.trajectories(bridge(), np.zeros((1, 4)), [0.5]), "momentum"),
        (lambda: nf.solve(bridge(), near=nf.solve(bridge(order=1), refine=0)), "order"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_what_momentum_cannot_take_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_task_file_takes_the_order_and_its_solution_is_stored_whole(tmp_path):
    ends = "initial = { mean = [0, 0], std = 0.4 }\ntarget = { mean = [3, 1], std = 0.3 }"
    (tmp_path / "task.toml").write_text(f'problem = "bridge"\ngamma = 0.2\norder = 2\n{ends}')
    nf.save(nf.solve(nf.read_task(tmp_path / "task.toml")), tmp_path / "solution")
    least = truths.bridge_cost((np.zeros(2), 0.16 * np.eye(2)), (np.array([3, 1]), 0.09 * np.eye(2)), 0.2, 1)
    assert nf.load(tmp_path / "solution").cost(KEY).total == pytest.approx(least, rel=1e-4)


def test_the_grid_agrees_with_the_closed_form():
    ends = np.zeros(2), np.diag([0.16, 0.09])
    found = truths.on_a_line(tasks.gate(), lambda x, t: 0 * x * t, steps=25)
    assert found == pytest.approx(truths.bridge_cost(ends, ends, 0.15, 4), rel=2e-3)


@pytest.mark.slow
def test_drones_follow_riccatis_control():
    assert measured.drones_error() < 0.0024


@functools.cache
def gate():
    return nf.solve(tasks.gate())


@pytest.mark.slow
def test_the_gate_is_passed_on_both_sides_and_a_like_task_is_followed_under_jit():
    assert gate().checked and gate().cost(KEY).total == pytest.approx(2.916, rel=0.012)
    task = tasks.gate()._replace(horizon=jnp.array(4.3), initial=nf.Gaussian([0.2, -0.1], std=[0.4, 0.3]))
    least = truths.on_a_line(task, functools.partial(measured._hill, task), steps=30)
    assert jax.jit(lambda task: nf.solve(task, near=gate()).cost(KEY).total)(task) == pytest.approx(least, rel=0.02)


@pytest.mark.slow
def test_weighted_paths_have_the_optimal_cost_and_its_gradient_in_the_noise_and_the_hill():
    def like_the_gate(numbers):
        task = tasks.gate()
        return task._replace(gamma=numbers[0], params=task.params.at[0].set(numbers[1]))

    def truth(numbers):
        return truths.on_a_line(task := like_the_gate(jnp.array(numbers)), functools.partial(measured._hill, task), 25)

    def weighed(numbers, t=2.0):
        return solution._replace(_task=like_the_gate(numbers)).weighted_paths(KEY, jnp.array([t])).optimal_cost

    here, solution = np.array([0.15, 12]), gate()
    with pytest.raises(ValueError, match="in the horizon or the times is not known"):
        jax.eval_shape(jax.grad(weighed, 1), here, 2.0)
    cost, gradient = jax.jit(jax.value_and_grad(weighed))(here)
    assert cost == pytest.approx(2.916, rel=0.003)
    slopes = [(truth(here + step) - truth(here - step)) / 2 / step.sum() for step in np.diag(here / 10)]
    np.testing.assert_allclose(gradient, slopes, rtol=0.04)


@pytest.mark.slow
def test_the_few_who_are_heading_for_the_far_side_of_a_hill_pass_it_there():
    ends = (nf.Gaussian(mean, std=[0.43, 0.37]) for mean in ([-0.4, -0.2], [-0.5, 0.25]))
    task = tasks.gate().with_laws([*ends])._replace(params=jnp.array([7.2, 0, 0.67, 2.1, 0.37]), gamma=jnp.array(0.27))
    least = truths.on_a_line(task, functools.partial(measured._hill, task), steps=30)
    assert nf.solve(task).cost(KEY).total == pytest.approx(least, rel=0.015)


@pytest.mark.slow
def test_groups_that_coast_past_each_other_are_paired_by_their_velocities_and_no_stray_is_sent_back():
    start, end = (nf.Mixture([1, 1], [[-x, 4], [x, -4]], std=0.1) for x in (2, -2))
    task = tasks.gate().with_laws([start, end])._replace(gamma=jnp.array(0.01), horizon=jnp.array(1.0))
    ends = ((np.array([x, 4]), 0.01 * np.eye(2)) for x in (-2, 2))
    found = nf.solve(task._replace(params=task.params.at[0].set(0))).cost(KEY).total
    assert found == pytest.approx(truths.bridge_cost(*ends, 0.01, 1), rel=0.02)


@pytest.mark.slow
def test_a_spring_that_swings_many_times_is_flagged():
    ends = nf.Gaussian([1, 0], std=0.1), nf.Gaussian([0, 0], std=0.1)
    task = nf.Problem(ends[0], 0.01, target=ends[1], drift=lambda x, *_: -40 * x[:1], horizon=10, order=2)
    with pytest.warns(UserWarning, match="to and fro about 10 times"):
        assert not nf.solve(task).converged


def test_paths_whose_steps_are_too_long_for_a_narrow_target_come_with_a_warning():
    task = nf.Bridge(nf.Gaussian([0, 1], std=0.4), nf.Gaussian([6, 0], std=0.01), 1.0, horizon=10, order=2)
    with pytest.warns(UserWarning, match="so narrow a target; raise steps"):
        nf.solve(task).sample_paths(KEY, task.initial.sample(KEY, 64))


@pytest.mark.slow
def test_carts_round_a_wall_without_a_touch_and_arrive_at_rest():
    task = tasks.trip((0, 0), (12, 0), [nf.Polygon([(5, -4), (6, -4), (6, 1.5), (5, 1.5)])], 0.2, 0.2)
    solution, starts = nf.solve(task), np.array(task.initial.sample(KEY, 512))
    states = np.asarray(solution.sample_paths(KEY, starts).positions)
    assert solution.converged and walls.touches(task, states[..., :2]) == 0
    np.testing.assert_allclose(states[-1].mean(axis=0), [12, 0, 0, 0], atol=0.03)
    starts[0] = 4.7, 0, 3, 0
    with pytest.warns(UserWarning, match="too fast to brake"):
        assert walls.touches(task, solution.sample_paths(KEY, starts).positions[..., :2]) == 0


@pytest.mark.slow
def test_a_plan_with_momentum_keeps_out_of_a_zone_so_its_paths_pay_what_it_says():
    task = tasks.trip((0, 0), (12, 0), [nf.Gaussian([6, 0.5], std=0.5)], 0.2)._replace(obstacle_weight=jnp.zeros(()))
    solution = nf.solve(task)
    paths = solution.sample_paths(KEY, task.initial.sample(KEY, 512))
    assert np.linalg.norm(paths.positions[..., :2] - np.array([[[6, 0.5]]]), axis=-1).min() > 1.5
    assert 20 * np.mean(np.sum(paths.controls**2, axis=-1)) == pytest.approx(float(solution.cost(KEY).total), rel=0.05)
