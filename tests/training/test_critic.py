"""The critic changes the noise of the objective, and not its mean."""

import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import nfist_jax as nf
from nfist_jax.base.compiling import compiled
from nfist_jax.descent import step
from nfist_jax.objective.estimate import SamplingRule, estimate_once
from nfist_jax.training.critic import control_variate_cost, initial_critic
from tests import tasks
from tests.tasks import KEY


@pytest.mark.slow
def test_a_fitted_critic_keeps_the_mean_cost_and_gradient_and_quietens_the_couplings_gradient():
    task = nf.Control(nf.Gaussian([0.0, 0.0], std=1.2), 1.2 * tasks.WELLS, 0.5, well_std=0.85, horizon=1.44)
    flow, optimiser = nf.pretrained("control")(task)._flow, optax.adam(1e-2)
    flow = flow._replace(weights=jax.tree.map(lambda leaf: 0.9 * leaf, flow.weights))

    def fit(critic):
        objective = lambda critic, key: control_variate_cost(critic, task, flow, key, 64, 4)  # noqa: E731
        return step.run_to(500, step.init(critic, optimiser), objective, optimiser, KEY).params

    def draws(cost):
        def once(key):
            found = jax.value_and_grad(
                lambda ridges: cost(flow._replace(weights=flow.weights._replace(ridges=ridges)), key)
            )
            return ravel_pytree(found(flow.weights.ridges))[0]

        return np.asarray(compiled(lambda keys: jax.lax.map(once, keys))(jax.random.split(KEY, 2000)), float)

    critic = compiled(fit)(initial_critic())
    quiet = draws(lambda flow, key: control_variate_cost(critic, task, flow, key, 64, 4))
    plain = draws(lambda flow, key: estimate_once(task, flow, key, SamplingRule(64, 4)).total)
    stderr = np.sqrt((quiet.var(0) + plain.var(0)) / 2000)
    np.testing.assert_array_less(abs(quiet.mean(0) - plain.mean(0)), 5 * stderr + 1e-8)
    assert quiet.var(0)[1:].sum() < plain.var(0)[1:].sum() / 4
