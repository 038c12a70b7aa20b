"""What no path would come upon by itself. The optima on a line are from the Bellman equation on a grid."""

import jax.numpy as jnp
import pytest

import nfist_jax as nf
from experiments.control_costs import REWARDED_OPTIMUM, far_reward
from tests.tasks import KEY


def bell(x, centre, width):
    return jnp.exp(-((x - centre) ** 2) / (2 * width**2))


def moving_reward():
    def running_cost(x, control, t, *_):
        return control @ control / 2 - 100 * bell(x[0], 3 + 5 * t, 0.4)

    return nf.Problem(nf.Gaussian(0.0, std=0.3), 0.1, running_cost=running_cost)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "optimum", "bound"), [(far_reward, REWARDED_OPTIMUM, 0.002), (moving_reward, -33.6, 0.01)]
)
def test_a_reward_far_from_the_way_is_found(task, optimum, bound):
    solution = nf.solve(task())
    assert solution.checked
    assert solution.cost(KEY).total == pytest.approx(optimum, rel=bound)


@pytest.mark.slow
def test_a_cheap_road_beside_the_way_is_taken():
    """The straight way costs 50. Going 2.5 to the road, 10 along it and 2.5 back costs under 27."""

    def running_cost(x, control, *_):
        return (1 - 0.95 * bell(x[1], 2.5, 0.5)) * control @ control / 2

    start, end = nf.Gaussian([0.0, 0.0], std=0.2), nf.Gaussian([10.0, 0.0], std=0.2)
    solution = nf.solve(nf.Problem(start, 0.05, target=end, running_cost=running_cost))
    assert solution.checked and solution.cost(KEY).total < (5 + 10 * 0.05**0.5) ** 2 / 2
