import warnings

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from experiments.dynamics.systems import SPLITTING
from nfist_jax.base.arrays import on_device
from nfist_jax.learning.leg_data import prepare_legs, snapshot_sample
from nfist_jax.learning.prediction import leg_jacobians, predict_leg
from nfist_jax.learning.unknowns import pack_unknowns
from nfist_jax.learning.windows import single_window_moments
from tests.learning.truths import (
    GAMMA,
    SPIRAL,
    START,
    TIMES,
    clouds,
    law_at,
    propagator,
    snapshots,
    spiral,
    spiral_task,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def fit():
    return nf.fit(spiral_task(clouds()))


def said_of(task):
    with warnings.catch_warnings(record=True, action="always") as said:
        nf.fit(task)
    return " ".join(str(each.message) for each in said)


def test_the_rates_and_gamma_of_a_spiral_are_found(fit):
    np.testing.assert_allclose([fit.params["decay"], fit.params["spin"]], [0.5, 1], rtol=0.04)
    np.testing.assert_allclose(fit.gamma, GAMMA, rtol=0.12)
    assert fit.misfit.max() < 0.02
    assert fit.solution.converged


def test_the_units_of_space_and_time_change_nothing(fit):
    times = 1.7e9 + 3600 * TIMES
    other = nf.fit(spiral_task([1e3 * each for each in clouds()], times, 0.2 / 3600, 0.5 / 3600))
    np.testing.assert_allclose(3600 * other.params["spin"], fit.params["spin"], rtol=2e-3)
    np.testing.assert_allclose(other.gamma * 3600 / 1e6, fit.gamma, rtol=0.01)


def settling(x, t, population, p):
    return p["rates"] * (p["level"] - x)


def settling_task(times, scale=(1, 1), level=0.0):
    points = clouds(times, 800, start=(np.array([3.0, 3]), np.eye(2) / 4), matrix=np.diag([-1, -0.5]))
    guess = {"rates": np.full(2, 0.3), "level": np.zeros(2)}
    return snapshots([(each + level) * scale for each in points], times, drift=settling, params=guess)


@pytest.mark.slow
def test_a_number_that_starts_at_zero_reaches_a_value_in_large_units():
    fit = nf.fit(settling_task(TIMES, 1e6, level=1.0))
    np.testing.assert_allclose(fit.params["level"], 1e6, rtol=0.2)
    np.testing.assert_allclose(fit.params["rates"], [1, 0.5], rtol=0.1)


@pytest.mark.slow
def test_a_leg_far_longer_than_the_others_is_followed():
    task = settling_task([0, 0.5, 1, 15])
    fit = nf.fit(nf.Snapshots(task.measures, [0, 0.5, 1, 100], drift=settling, params=task.params))
    np.testing.assert_allclose([*fit.params["rates"], fit.gamma], [1, 0.5, GAMMA], rtol=0.12)


@pytest.mark.slow
def test_noise_that_differs_between_the_axes_is_warned_of():
    assert "the noise differs between the axes" in said_of(settling_task(TIMES, np.array([1, 3])))


@pytest.mark.slow
def test_a_forecast_feels_a_short_dose_after_the_last_snapshot():
    laws = [nf.Gaussian(2 * np.exp(-t), std=0.5) for t in range(3)]
    task = nf.Snapshots(
        laws, range(3), drift=lambda x, t, _, rate: 5 * (jnp.abs(t - 3.53) < 0.02) - rate * x, params=0.5
    )
    ends = nf.fit(task).forecast(KEY, np.zeros((4000, 1)), 4)
    np.testing.assert_allclose(ends.mean(), 0.2 * np.exp(-0.47), atol=0.025)


def test_a_given_gamma_is_kept():
    assert nf.fit(snapshots(clouds(), TIMES, 0.125, drift=spiral, params={"decay": 0.2, "spin": 0.5})).gamma == 0.125


def test_the_jacobian_matches_finite_differences():
    task = spiral_task(clouds()).frozen()
    samples, unknowns = list(map(snapshot_sample, task.measures)), pack_unknowns(task.params, task.gamma)
    leg = prepare_legs(task, samples, single_window_moments(samples[1:]), KEY)[1]
    sides = [
        [predict_leg(leg, on_device(unknowns + way)).residuals for way in size * np.eye(3)] for size in (0.01, -0.01)
    ]
    columns = leg_jacobians(leg, on_device(unknowns))[0].mean(axis=0).T
    np.testing.assert_allclose(columns[:3], np.subtract(*sides) / 0.02, atol=0.1)
    np.testing.assert_allclose(columns[3:].sum(axis=0), columns[2], atol=1e-3)


@pytest.mark.slow
def test_the_misfit_is_the_relative_entropy_that_is_left():
    """A shift by 0.6 of a std, at the steady state."""
    laws = [nf.Gaussian(mean, std=1.0) for mean in (0.0, 0.0, 0.6)]
    fit = nf.fit(nf.Snapshots(laws, [0, 1, 2], 1.0, drift=lambda x, t, population, _: -x))
    np.testing.assert_allclose(fit.misfit, [0, 0.18], atol=0.015)


def test_a_forecast_has_the_law_of_the_learnt_equation(fit):
    decay, spin = fit.params["decay"], fit.params["spin"]
    gain, noise = propagator(np.array([[-decay, -spin], [spin, -decay]]), float(fit.gamma), 0.5)
    point = law_at(2)[0]
    ends = fit.forecast(KEY, np.tile(point, (8000, 1)), 2.5)
    np.testing.assert_allclose(ends.mean(axis=0), gain @ point, atol=0.012)
    np.testing.assert_allclose(np.cov(ends.T), noise, atol=0.005)
    np.testing.assert_allclose(jax.jacobian(lambda x: fit.forecast(KEY, x, 1.5, start=1))(point), gain, atol=2e-3)
    traced = jax.jit(jax.vmap(lambda fit, t: fit.forecast(KEY, np.tile(point, (2000, 1)), t).mean(axis=0), (None, 0)))
    np.testing.assert_allclose(traced(fit, jnp.array([2.5, 1.0])), [gain @ point, [np.nan] * 2], atol=0.025)


def test_a_forecast_that_leaves_the_data_is_warned_of_and_one_backwards_is_refused(fit):
    with pytest.warns(UserWarning, match="leaves the region of the data"):
        fit.forecast(KEY, clouds()[-1] + 8, 2.5)
    with pytest.raises(ValueError, match="forwards only"):
        fit.forecast(KEY, clouds()[0], 1.0)


def test_a_rotation_of_round_clouds_is_named():
    words = said_of(spiral_task(clouds(start=(np.zeros(2), 4 * np.eye(2)))))
    assert "cannot pin down params['spin']" in words
    assert "decay" not in words


def test_at_a_steady_state_the_rates_and_gamma_are_named():
    words = said_of(spiral_task(clouds(start=(np.zeros(2), 0.2 * np.eye(2)))))
    assert "cannot pin down params['decay'], params['spin'], gamma" in words


def test_a_leg_that_is_fitted_badly_is_named():
    *early, last = clouds()
    assert "from t = 1.5 to 2 (" in said_of(spiral_task([*early, last + np.array([1.5, 0])]))


@pytest.mark.slow
def test_a_rotation_that_the_snapshots_alias_is_warned_of():
    times = np.arange(4.0)
    assert "a slower one may fit as well" in said_of(spiral_task(clouds(times), times, 0.5, -5.0))


@pytest.mark.slow
def test_a_whole_number_that_will_not_be_learnt_is_named():
    assert "params['spin'] will stay as given" in said_of(spiral_task(clouds(), spin=1))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(1.0, std=1.0), 0.1), "learns from Snapshots"),
        (lambda: snapshots(clouds(), masses=[1, 2, 3, 4]), "cannot learn growth"),
        (lambda: snapshots(clouds(), drift=lambda x, t, crowd, _: x * crowd.log_density.mean()), "log-density"),
        (lambda: snapshots(clouds(), drift=lambda x, t, crowd, _: x * crowd.log_density_here), "log-density"),
        (lambda: snapshots(clouds(), 1.7e9 + 60 * TIMES, drift=lambda x, t, *_: x * jnp.sin(t)), "count times from"),
        (lambda: spiral_task(clouds(), decay=1e5), "start them nearer"),
    ],
)
def test_what_cannot_be_fitted_is_refused(build, words):
    with pytest.raises(ValueError, match=words):
        nf.fit(build())


def test_a_stored_fit_needs_its_own_drift_and_keeps_the_learnt_numbers(fit, tmp_path):
    nf.save(fit, tmp_path / "fit")
    x, again = clouds()[-1], nf.load(tmp_path / "fit", task=spiral_task(clouds()))
    np.testing.assert_array_equal(again.forecast(KEY, x, 2.2), fit.forecast(KEY, x, 2.2))
    with pytest.raises(ValueError, match="task=task"):
        nf.load(tmp_path / "fit")
    with pytest.raises(ValueError, match="differs"):
        nf.load(tmp_path / "fit", task=snapshots(clouds(), drift=lambda x, *_: x, params=fit.params))


def test_the_overview_of_a_fit_has_its_three_panels(fit):
    titles = [panel.get_title() for panel in nf.plot.overview(fit).axes[:3]]
    assert titles == ["Snapshots", "Learnt drift", "Forecast"]


@pytest.mark.slow
def test_a_pull_towards_the_mean_and_a_forcing_in_time_are_found():
    """The mean follows the forcing alone, and the variance the pull alone."""
    times = np.array([3.0, 4, 5, 7])
    laws = [nf.Gaussian(1.5 * np.sin(t), std=(0.25 + 2 * np.exp(-1.6 * (t - 3))) ** 0.5) for t in times]
    task = nf.Snapshots(
        laws, times, drift=lambda x, t, crowd, p: p[0] * jnp.cos(t) + p[1] * (crowd.mean - x), params=jnp.ones(2) / 2
    )
    fit = nf.fit(task)
    np.testing.assert_allclose([*fit.params, fit.gamma], [1.5, 0.8, 0.2], rtol=0.06)


@pytest.mark.slow
def test_the_rates_of_a_population_that_splits_are_found():
    system = SPLITTING["toggle switch"]
    fit = nf.fit(system.task(system.snapshots(np.random.default_rng(0), 800), np.ones(3)))
    np.testing.assert_allclose(fit.params, system.rates, rtol=0.032)
    np.testing.assert_allclose(fit.gamma, system.gamma, rtol=0.15)


@pytest.mark.slow
def test_a_networks_drift_is_right_though_its_weights_are_loose():
    network, points = nn.Sequential([nn.Dense(8), nn.tanh, nn.Dense(2)]), clouds()
    task = snapshots(
        points, drift=lambda x, t, _, weights: network.apply(weights, x), params=network.init(KEY, START[0])
    )
    with pytest.warns(UserWarning, match="usual for a network"):
        fit = nf.fit(task)
    x = np.vstack(points)
    assert np.linalg.norm(fit.drift(x, 0) - x @ SPIRAL.T) < 0.25 * np.linalg.norm(x @ SPIRAL.T)


@pytest.mark.slow
@pytest.mark.parametrize("still_axes", [0, 5])
def test_a_smooth_field_follows_the_curve_that_straight_lines_cut(still_axes, tmp_path):
    times, random = np.arange(5.0), np.random.default_rng(1)
    points = [np.c_[each, 0.4 * random.normal(size=(600, still_axes))] for each in clouds(times)]
    task = snapshots(points, times)
    nf.save(nf.fit(task), tmp_path / "fit")
    fit = nf.load(tmp_path / "fit")
    curved, straight = (
        np.linalg.norm(each.transport(points[0], 0.5).mean(axis=0)[:2] - law_at(0.5)[0])
        for each in (fit.solution, nf.solve(task))
    )
    assert curved < 0.3 * straight
    ends = fit.forecast(KEY, points[-1], 4.5)
    np.testing.assert_allclose(ends.mean(axis=0), np.r_[law_at(4.5)[0], np.zeros(still_axes)], atol=0.1)
    np.testing.assert_allclose(ends.std(axis=0)[2:], 0.4, rtol=0.15)
