"""Solids in a user's own tasks, and in more than two dimensions."""

import numpy as np
import pytest

import nfist_jax as nf
from experiments import control_costs, walls
from tests.obstacles.test_solids import rooms
from tests.tasks import KEY

START, END = nf.Gaussian([1.5, 1.5], std=0.3), nf.Gaussian([8.5, 1.5], std=0.3)
REFUSALS = {
    "must be a list of Polygon or Occupancy": lambda: nf.Problem(START, 0.2, obstacles=[END]),
    "needs 2 to 16 dimensions": lambda: nf.Game(nf.Gaussian(0.0, std=1.0), 0.2, obstacles=[rooms()]),
    "clearance must": lambda: nf.solve(nf.Problem(START, 0.2, obstacles=[rooms()], clearance=-1)),
    "no operator can read a Polygon": lambda: nf.train(
        lambda key: nf.Problem(START, 0.2, obstacles=[rooms()]), key=KEY, steps=0, cloud_points=20
    ),
    "cut off from initial": lambda: nf.solve(nf.Problem(START, 0.2, target=END, obstacles=[rooms(slice(0))])),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_faulty_solids_are_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


@pytest.mark.slow
def test_a_wall_extends_along_a_third_axis_and_the_gap_counts_its_filter():
    """The third axis is a free bridge, whose cost adds to that of the plane's grid."""
    ends = nf.Gaussian([1.5, 1.5, 0], std=0.3), nf.Gaussian([8.5, 1.5, 4], std=0.3)
    solution = nf.solve(nf.Problem(ends[0], 0.2, target=ends[1], obstacles=[rooms()]))
    flat = nf.Planning(START, END, [rooms()], 0.2, entropy_weight=0)
    lift = nf.solve(nf.Bridge(nf.Gaussian(0.0, std=0.3), nf.Gaussian(4.0, std=0.3), 0.2)).cost(KEY).total
    optimum = nf.reference.grid_optimum(flat, spacing=0.05, steps=200, tolerance=1e-4).cost + lift
    paths, gap = solution.sample_paths(KEY, ends[0].sample(KEY, 4096)), solution.gap(KEY)
    excess = np.mean(np.sum(np.square(paths.controls), axis=-1)) / 2 - optimum
    assert solution.checked and walls.touches(flat, paths.positions[:, :500, :2]) == 0
    assert 0 < excess < 0.04 * optimum
    assert gap.reliable and 0.5 < gap.excess / excess < 2


@pytest.mark.slow
def test_a_crowd_that_leaves_by_a_door_is_near_an_equilibrium():
    solution = nf.solve(control_costs.evacuation(is_solid=False))
    cost = solution.cost(KEY, 2**14).total
    assert solution.checked
    assert 0 < cost - control_costs.best_response(solution, is_solid=False, spacing=0.08) < 0.03 * cost
