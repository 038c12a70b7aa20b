import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf
from nfist_jax.direct.quadratic import as_quadratic
from nfist_jax.objective.task_side import Agents, running_costs, sum_costs, terminal_costs


@jax.numpy_rank_promotion("allow")
def test_a_quadratic_task_and_its_stand_in_cost_the_same_for_any_population():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(2, 2))
    task = nf.Problem(
        nf.Gaussian([1.0, -2.0], std=0.5),
        0.3,
        drift=lambda x, t, population, _: t * matrix @ x + population.mean,
        running_cost=lambda x, u, t, population, _: (1 + t) * u @ u + u @ x + 0.2 * population.log_density_here + 3,
        interaction=lambda population, t, _: population.mean[0] * population.mean[1] - t * population.points.var(),
        terminal_cost=lambda population, _: jnp.mean((population.points[:, 0] - 4) ** 2) + population.mean[1] ** 2,
        horizon=2.0,
    )
    phases = jnp.array([0.1, 0.5, 0.8])
    stand_in = as_quadratic(task, phases)
    agents = Agents(*(jnp.asarray(3 * random.normal(size=shape), float) for shape in [(7, 2), 7, (7, 2)]))
    for t in 2 * phases:
        np.testing.assert_allclose(*(sum_costs(running_costs(each, t, agents)) for each in (stand_in, task)), rtol=1e-5)
    np.testing.assert_allclose(*(sum_costs(terminal_costs(each, agents)) for each in (stand_in, task)), rtol=1e-5)
