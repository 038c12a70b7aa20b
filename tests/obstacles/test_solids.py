"""Polygons and maps, against Shapely's exact geometry."""

import jax
import numpy as np
import pytest
import shapely

import nfist_jax as nf
from experiments import walls
from nfist_jax.base.compiling import compiled
from nfist_jax.direct import scenes
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.routes.cost_probe import cost_probe_of
from tests.tasks import KEY, normals

CUP = [(-1, 2), (1, 2), (1, -2), (-1, -2), (-1, -1), (0, -1), (0, 1), (-1, 1)]
distance = compiled(KeepOut.distance)


def trip(obstacles, start=(1.5, 1.5), end=(8.5, 1.5), **options):
    ends = nf.Gaussian(start, std=0.3), nf.Gaussian(end, std=0.3)
    return nf.Planning(*ends, obstacles, 0.2, **{"entropy_weight": 0} | options)


def rooms(door=slice(4, 6)):
    blocked = np.zeros((7, 10), bool)
    blocked[:, 5] = True
    blocked[door, 5] = False
    return nf.Occupancy(blocked)


def test_the_distance_to_overlapping_polygons_of_either_sense_is_exact():
    polygons, x = (nf.Polygon(CUP), nf.Polygon([(0.5, 0), (3, 1), (3, -1)])), 2 * normals(500, 2)
    truth = shapely.distance(
        shapely.union_all([shapely.Polygon(each.vertices) for each in polygons]), shapely.points(x)
    )
    found = np.asarray(distance(KeepOut(None, polygons, 0.0), x))
    assert 50 < np.sum(truth == 0) < 450
    np.testing.assert_allclose(np.maximum(found, 0), truth, atol=1e-5)


def test_the_distance_on_a_map_is_never_overstated_and_is_exact_near_walls():
    grid = nf.Occupancy(np.random.default_rng(0).uniform(size=(20, 30)) < 0.04, cell=0.5, origin=(-3, 2))
    x = np.random.default_rng(1).uniform((-3.4, 1.6), (12.4, 12.4), (3000, 2))
    truth = shapely.distance(shapely.union_all(walls.solid_shapes(trip([grid]))), shapely.points(x))
    found = np.asarray(distance(KeepOut(None, (grid,), 0.0), x))
    assert np.all((found <= truth + 1e-5) & (np.maximum(found, 0) >= 0.75 * truth - 1e-5))
    np.testing.assert_allclose(np.maximum(found, 0)[truth < 0.5], truth[truth < 0.5], atol=1e-5)


REFUSALS = {
    "crosses itself": lambda: nf.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]),
    "no area": lambda: nf.Polygon([(0, 0), (1, 1), (2, 2)]),
    "3 to 10,000 points": lambda: nf.Polygon([(0, 0), (1, 1)]),
    "beyond the limit of 4,096": lambda: nf.Occupancy(np.broadcast_to(False, (5000, 5000))),
    "only True and False": lambda: nf.Occupancy([[0, 255]]),
    "cell must be positive": lambda: nf.Occupancy([[0, 1]], cell=0),
    "lies in the plane": lambda: trip([rooms()], 0.0, 1.0),
    r"target is centred in a solid, or off the map, at \(5.5, 1.5\)": lambda: nf.solve(trip([rooms()], end=(5.5, 1.5))),
    r"initial is centred within the clearance": lambda: nf.solve(trip([rooms()], (0.2, 1), clearance=0.3)),
    r"target, at \(8.5, 1.5\), is cut off from initial": lambda: nf.solve(trip([rooms(slice(0))])),
    r"too narrow for the clearance of 0.6, near \([56]\S*, 4\S*\)": lambda: nf.solve(
        trip([rooms(slice(4, 5))], clearance=0.6)
    ),
    "no operator can read a Polygon": lambda: nf.pretrained("planning")(trip([nf.Polygon(CUP)], (-3, 0))),
    "needs fixed solids": lambda: nf.train(
        lambda key: trip([nf.Polygon(np.array(CUP) + jax.random.uniform(key))], (-3, 0)), key=KEY, steps=1
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_faulty_scene_is_refused_with_its_place(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


@pytest.mark.slow
def test_a_swarm_finds_the_door_touches_no_wall_and_costs_little_more_than_the_optimum(tmp_path):
    task = trip([rooms()], start=(0.6, 1.5), clearance=0.1)
    solution = nf.solve(task)
    touches, arrived, cost = walls.simulated(solution, task)
    assert (solution.method, bool(solution.converged), touches) == ("streams", True, 0)
    assert arrived >= 0.998
    assert 0.98 < cost / nf.reference.grid_optimum(task, spacing=0.05, steps=200, tolerance=1e-4).cost < 1.05
    assert set(solution.cost(KEY).parts) == {"control", "obstacles", "entropy"}
    nf.save(solution, tmp_path)
    assert walls.simulated(nf.load(tmp_path), task) == (touches, arrived, cost)
    assert len(nf.plot.gallery([solution]).axes[0].images) == 1


@pytest.mark.slow
def test_no_path_crosses_a_wall_as_thin_as_a_hair_in_any_units():
    def at(x, y):
        return [4000 + 100 * x, -3000 + 100 * y]

    wall = nf.Polygon([at(0, -9), at(1e-3, -9), at(1e-3, 2), at(0, 2)])
    task = nf.Planning(nf.Gaussian(at(-1, 0), std=40), nf.Gaussian(at(1.5, 0), std=30), [wall], 20.0, horizon=60)
    touches, arrived, _ = walls.simulated(nf.solve(task), task)
    assert touches == 0
    assert arrived >= 0.98


def test_an_aisle_that_the_clearance_just_fits_is_open():
    blocked = np.zeros((25, 50), bool)
    blocked[:, 20:30] = True
    blocked[10:15] = False
    task = trip([nf.Occupancy(blocked, cell=0.2)], clearance=0.45)
    places = scenes.find_waypoints(survey := cost_probe_of(task), scenes.with_mixture_laws(task, np.zeros(2))[1])
    scene = scenes.scene_of(survey, places, np.eye(2), np.zeros(2))
    assert len(set(scene.lattice.regions()[scene.nodes])) == 1


def test_a_small_polygon_far_from_zero_is_kept_with_a_word_on_its_rounding():
    with pytest.warns(UserWarning, match="float32 moves these vertices"):
        nf.Polygon(np.array([(0, 0), (0.2, 0), (0, 0.2)]) + np.array([5e5, 5e6]))
