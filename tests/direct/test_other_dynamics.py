"""A kind of dynamics that the library does not know is solved rightly, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nfist_jax as nf
from nfist_jax.direct.local_coordinates import translate_attempt
from nfist_jax.direct.method import Attempt
from nfist_jax.dynamics import Dynamics
from nfist_jax.flow.base import Flow

KEY, GAMMA = jax.random.key(0), 0.5
FACTORS, GAINS = np.array([1.0, 0.1]), np.array([1.0, 2.0])
START = nf.Gaussian([2.0, -1.0], std=0.5)


class Uneven(Dynamics):
    """dX = (f + GAINS u) dt + sqrt(2 gamma FACTORS) dW."""

    @property
    def diffusion(self):
        return self.gamma * FACTORS

    def control(self, drift, own_drift):
        return (drift - own_drift) / GAINS


class UnevenProblem(nf.Problem):
    def _dynamics(self):
        return Uneven(self.gamma, self.horizon)


class UnevenBridge(nf.Bridge):
    def _dynamics(self):
        return Uneven(self.gamma, self.horizon)


def _terminal(population, params):
    return jnp.mean(jnp.sum(population.points**2, axis=1)) / 2


TASK = UnevenProblem(START, GAMMA, terminal_cost=_terminal)


def _riccati(t):
    return 1 / (1 + GAINS**2 * (1 - t))


@pytest.mark.slow
def test_uneven_noise_and_gains_give_riccatis_control_and_variance():
    solution = nf.solve(TASK)
    x = np.array([[1.5, -0.4]])
    assert np.allclose(solution.control(x, 0.5), -GAINS * _riccati(0.5) * x, rtol=0.02)

    def rate(t, variances):
        return 2 * GAMMA * FACTORS - 2 * GAINS**2 * _riccati(t) * variances

    variances = solve_ivp(rate, (0, 1), np.full(2, 0.25), rtol=1e-8).y[:, -1]
    starts = START.sample(KEY, 8000)
    assert np.allclose(np.var(solution.transport(starts, 1.0), axis=0), variances, rtol=0.06)
    assert np.allclose(np.var(solution.sample_paths(KEY, starts).positions[-1], axis=0), variances, rtol=0.06)
    assert solution.converged and not solution.checked and np.isnan(solution.gap(KEY).excess)
    with pytest.raises(ValueError, match="Uneven dynamics"):
        solution.weighted_paths(KEY, [0.5])


@pytest.mark.parametrize(
    "use",
    [
        lambda task: nf.pretrained("bridge")(task),
        lambda task: jax.jit(nf.solve)(task),
        lambda task: nf.solve(task, near=nf.solve(nf.Bridge(START, START, GAMMA))),
        lambda task: nf.train(lambda key: task, key=KEY, steps=1),
    ],
)
def test_what_assumes_the_standard_dynamics_refuses_others(use):
    with pytest.raises(ValueError, match="Uneven dynamics"):
        use(UnevenBridge(START, START, GAMMA))


@pytest.mark.slow
def test_a_bridge_between_round_laws_is_that_of_each_axis_and_opens_only_with_its_own_dynamics(tmp_path):
    task = UnevenBridge(START, START, GAMMA)
    solution, x = nf.solve(task), np.array([2.5, -0.2])
    for axis in (0, 1):
        end = nf.Gaussian(START.mean[axis], std=0.5)
        drift = nf.solve(nf.Bridge(end, end, GAMMA * FACTORS[axis])).control(x[axis], 0.25)
        assert np.allclose(solution.control(x, 0.25)[axis], drift / GAINS[axis], atol=0.003)

    nf.save(solution, tmp_path / "bridge")
    assert np.allclose(nf.load(tmp_path / "bridge", task=task).control(x, 0.25), solution.control(x, 0.25))
    with pytest.raises(ValueError, match="differs from the one that was solved"):
        nf.load(tmp_path / "bridge", task=nf.Bridge(START, START, GAMMA))


class Unactuated(Dynamics):
    def control(self, drift, own_drift):
        return (drift - own_drift) * np.array([1.0, 0.0])


@pytest.mark.parametrize(("kind", "cause"), [(Dynamics, "must return a subclass"), (Unactuated, "must be invertible")])
def test_dynamics_that_would_be_solved_wrongly_are_refused(kind, cause):
    class Other(nf.Bridge):
        def _dynamics(self):
            return kind(self.gamma * FACTORS, self.horizon)

    with pytest.raises((TypeError, ValueError), match=cause):
        Other(START, START, GAMMA)


def test_a_flow_that_cannot_be_moved_back_from_local_coordinates_is_refused():
    with pytest.raises(NotImplementedError, match="needs a method `moved`"):
        translate_attempt(Attempt(TASK, Flow()), np.array([1000.0, 0.0]))
