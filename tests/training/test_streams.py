"""Operators that answer with streams, and the check at the end of training."""

import jax
import numpy as np
import pytest

import nfist_jax as nf
from experiments import own_families
from nfist_jax.training import checking
from tests.obstacles.test_solids import rooms, trip
from tests.tasks import KEY, assert_same, one_well


def test_an_operator_that_fails_its_check_is_never_converged_and_stays_so_when_saved(tmp_path):
    with pytest.warns(UserWarning, match="failed its check on 16 fresh tasks"):
        nf.save(nf.train(one_well, key=KEY, steps=0), tmp_path)
    with pytest.warns(UserWarning, match="failed its check after training"):
        solution = nf.solve(one_well(KEY), operator=nf.load(tmp_path))
    assert (bool(solution.in_range), bool(solution.converged)) == (True, False)


@pytest.mark.slow
def test_a_family_with_two_routes_gets_streams_that_resume_save_and_take_the_right_side(tmp_path):
    family = own_families.two_hills()
    settings = {"key": KEY, "steps": 500, "checkpoints": tmp_path / "run"}
    operator = nf.train(family.sample, **settings)
    assert "streams network" in repr(operator) and "passed" in repr(operator)
    nf.save(operator, tmp_path / "operator")
    assert_same(nf.load(tmp_path / "operator"), nf.train(family.sample, **settings))
    for place in (-0.3, 0.55):
        numbers = np.r_[place, family.middle[1:]]
        solution, grid = nf.solve(family.task(numbers), operator=operator), family.grid(numbers, True)
        middle = solution.transport(family.task(numbers).initial.sample(KEY, 1000), 0.5)[:, 1].mean()
        assert (solution.method, bool(solution.converged)) == ("operator", True)
        assert solution.cost(KEY).total == pytest.approx(grid.cost, rel=0.006)
        assert middle == pytest.approx(np.average(grid.y, weights=grid.density[50].sum(axis=0)), abs=0.25)
    assert not operator(family.task(np.r_[2.0, family.middle[1:]])).in_range


@pytest.mark.slow
def test_an_operator_among_solids_knows_its_own_map(monkeypatch):
    def family(key, floor=rooms()):  # noqa: B008
        return trip([floor], start=1.5 + jax.random.uniform(key, (2,), minval=-0.3, maxval=0.3))

    monkeypatch.setattr(checking, "CHECKED_TASKS", 4)
    operator = nf.train(family, key=KEY, steps=200)
    assert operator(family(KEY)).converged
    assert not operator(family(KEY, rooms(slice(3, 5)))).in_range


def test_families_whose_solids_differ_from_each_other_are_refused():
    def family(height):
        return lambda key: trip([nf.Polygon([(4, 0), (5, 0), (5, height)])])

    with pytest.raises(ValueError, match="varies its obstacles"):
        nf.train([family(3), family(2)], key=KEY, steps=0)


def test_extend_must_be_an_operator():
    with pytest.raises(ValueError, match="extend must be an operator"):
        nf.train(one_well, key=KEY, steps=0, extend="control")
