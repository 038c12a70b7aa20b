"""`checked` and `report`: what an answer says of itself, wherever it has been."""

import jax
import numpy as np
import pytest

import nfist_jax as nf
from nfist_jax.solution.doubts import Doubt, Kind, describe_doubt
from nfist_jax.solution.findings import doubt_table
from tests import tasks


def lines(solution):
    return [(line[:13].strip(), line[13:]) for line in solution.report().splitlines()]


def test_a_closed_form_is_checked_and_an_operators_answer_only_with_a_tolerance():
    exact = nf.solve(nf.Bridge(nf.Gaussian([0.0, 0.0], cov=[[1, 0.5], [0.5, 1]]), nf.Gaussian([1.0, 0.0], std=1), 0.5))
    assert exact.checked and "not checked" not in dict(lines(exact))
    passed, judged = nf.solve(tasks.banks()), nf.solve(tasks.banks(), tolerance=0.01)
    assert passed.converged and not passed.checked and "none is on record" in passed.report()
    assert judged.checked
    assert float(dict(lines(judged))["cost"].split()[0]) == pytest.approx(float(judged.cost(tasks.KEY).total), rel=1e-3)


@pytest.mark.slow
def test_a_doubt_and_its_remedy_outlast_jit_and_a_file(tmp_path):
    with pytest.warns(UserWarning, match="beyond the tolerance") as warned:
        solution = nf.solve(tasks.wells(), tolerance=1e-5, refine=1)
    assert not solution.checked
    assert dict(lines(solution))["doubt"] in str(warned[0].message)
    nf.save(solution, tmp_path)
    assert lines(nf.load(tmp_path)) == lines(jax.jit(lambda each: each)(solution)) == lines(solution)


def test_a_report_is_refused_inside_a_trace():
    with pytest.raises(ValueError, match="return the solution first"):
        jax.jit(lambda solution: solution.report())(nf.solve(tasks.banks()))


def test_the_doubts_that_hold_are_listed_in_order_and_each_kind_has_words():
    doubts = [Doubt(Kind.NOISY, (1, 2), False), Doubt(Kind.STRANDED, (0.5,)), Doubt(Kind.MISFIT, (1, 2, 0.3))]
    np.testing.assert_array_equal(doubt_table(doubts, np)[:, :2], [[11, 0.5], [1, 1], [0, 0], [0, 0]])
    assert all("{" not in describe_doubt(Doubt(kind, (1, 0.2, 0.1, 0)), 10) for kind in Kind)
