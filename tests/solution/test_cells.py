"""Couplings that give every cell its mass, rare and dying lineages, and fates over labels."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import nfist_jax as nf
from experiments import lineages, transitions
from nfist_jax.pairing import clouds
from nfist_jax.pairing.samples import resample_cloud
from tests.tasks import KEY

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def blobs(*groups, dim=2, seed=0):
    """Each group is a count and the first coordinates of its centre."""
    random = np.random.default_rng([seed, *(count for count, *_ in groups)])
    centres = np.concatenate([np.tile(np.pad(place, (0, dim - len(place))), (count, 1)) for count, *place in groups])
    return centres + 0.5 * random.normal(size=centres.shape)


def growing(*days, **options):
    options = {"masses": list(map(len, days))} | options
    return nf.solve(nf.Snapshots(list(map(nf.Cloud, days)), range(len(days)), **options))


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "fractions"), [(2, [1.0]), (30, [1.0]), (100, [1.0]), (30, transitions.FIVE)])
def test_nearly_every_later_cell_and_every_kind_receives_its_mass(dim, fractions):
    fair, common, _ = transitions.received(*transitions.kinds_of_cell(np.random.default_rng(0), dim, fractions, 2))
    assert (fair >= 0.98, common < 0.1) == (True, True)


@pytest.mark.slow
def test_a_blurred_coupling_keeps_the_wide_axis_and_its_rows_stand_alone():
    stds = np.r_[5.0, np.full(29, 0.5)]
    x, y = stds * np.random.default_rng(0).normal(size=(2, 1000, 30))
    solution = nf.solve(nf.Snapshots([nf.Gaussian(np.zeros(30), std=stds)] * 2, [0, 1], 0.01))
    chances = np.asarray(solution.transitions(x, y, start=0, end=1))
    assert np.polyfit(x[:, 0], chances @ y[:, 0], 1)[0] > 0.9
    np.testing.assert_allclose(solution.transitions(x[:1], y, start=0, end=1), chances[:1], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 10])
def test_each_lineages_descendants_are_right_or_a_warning_names_it(dim):
    cases = [lineages.drawn(np.random.default_rng([seed, dim]), dim) for seed in range(100, 106)]
    errors, is_named = map(np.concatenate, zip(*map(lineages.outcomes, cases), strict=True))
    assert np.all((errors < 0.15) | is_named)
    assert np.mean(errors < 0.15) > 0.9 and is_named.mean() < 0.5


def test_a_rare_lineage_that_moves_has_one_descendant_a_cell():
    x, y = blobs((985, 0), (15, 12)), blobs((985, 0), (15, 12, 3), seed=1)
    solution = growing(x, y)
    np.testing.assert_allclose(solution.descendants(x, 1)[985:], 1, atol=0.01)
    np.testing.assert_allclose(solution.transport(x, 1)[985:].mean(axis=0), y[985:].mean(axis=0), atol=0.05)
    with pytest.warns(UserWarning, match=r"15 points \(1.5% of the snapshot at time 1; its rows 985, .*from nothing"):
        growing(x, y, growth_length=0.75)


@pytest.mark.parametrize("dim", [2, 30])
def test_three_cells_that_stand_apart_get_a_component(dim):
    sample = resample_cloud(nf.Cloud(blobs((2000, 0), (3, 8), (4, 8, 8), dim=dim)))
    np.testing.assert_allclose(np.sort(clouds.fit_mixtures([sample])[0][0].weights)[:2] * 2007, [3, 4], atol=0.01)


def test_a_kind_that_dies_has_no_descendants_and_its_fates_are_warned_of():
    x, y = blobs((500, 0), (500, 0, 8)), blobs((500, 2))
    with pytest.warns(UserWarning, match=r"500 points \(50.0% of the snapshot at time 0; its rows 500, .*get 0 desc"):
        solution = growing(x, y)
    np.testing.assert_allclose(solution.descendants(x, 1), np.repeat([1, 0], 500), atol=0.01)
    with pytest.warns(UserWarning, match="500 of the 1000 points, row 500 first, leave no descendants"):
        solution.fates(x, y, ["alive"] * 500, start=0, end=1)


def test_masses_may_fall_to_a_millionth():
    x, y = blobs((500, 0), (500, 0, 30)), blobs((500, 2))
    solution = growing(x, y, masses=[1, 1e-6])
    assert solution.converged
    np.testing.assert_allclose(1e6 * solution.descendants(x, 1), np.repeat([2, 0], 500), atol=0.01)


@pytest.mark.slow
def test_fates_over_two_legs_count_each_branch_by_its_later_growth():
    days = blobs((600, 0)), blobs((300, 0, 4), (300, 0, -4)), blobs((900, 0, 4), (100, 0, -4))
    with warnings.catch_warnings(action="ignore"):
        solution = growing(*days, gamma=1.0)
    fates = solution.fates([[0.0, 0.0]], days[2], days[2][:, 1] > 0, start=0, end=2)
    assert fates[0] == pytest.approx(0.9, abs=0.03)


@pytest.fixture(scope="module")
def mixing():
    """So much noise that every point has the same fates."""
    return nf.solve(nf.Snapshots([nf.Gaussian(0.0, std=1.0)] * 2, [0, 1], 1e4))


Y = np.repeat(np.random.default_rng(0).normal(size=50), 4)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["7", "0", "7", "7"] * 50, [0.25, 0.75]),
        (np.array(["7", "0", "7", "7"] * 50), [0.25, 0.75]),
        (pd.Series(["7", "0", "7", "7"] * 50, dtype="string"), [0.25, 0.75]),
        (pd.Categorical(["7", "0", "7", "7"] * 50, ["7", "0"]), [0.75, 0.25]),
        (pd.Series([7, 0, 7, 7] * 50, dtype="category"), [0.25, 0.75]),
        (pd.DataFrame({"leiden": [7, 0, 7, 7] * 50}, dtype="category"), [0.25, 0.75]),
        (np.array([7, 0, 7, 7] * 50), 5.25),
    ],
)
def test_labels_give_a_column_each_in_order_and_numbers_a_mean(mixing, labels, expected):
    np.testing.assert_allclose(mixing.fates(0.0, Y, labels, start=0, end=1), expected, rtol=1e-3)


@pytest.mark.parametrize("kind", [list, pd.Categorical, lambda cells: pd.Series(cells, dtype="string")])
def test_missing_labels_are_told(mixing, kind):
    with pytest.warns(UserWarning, match="100 of the 200 points of y have no label"):
        fates = mixing.fates(0.0, Y, kind(["a", None, "b", np.nan] * 50), start=0, end=1)
    np.testing.assert_allclose(fates, [0.25, 0.25], atol=1e-3)


def test_fates_respect_a_clouds_weights_also_under_jit(mixing):
    def fates(solution, y):
        return solution.fates(0.0, y, ["a", "b"] * 100, start=0, end=1)

    for each in (fates, jax.jit(fates)):
        np.testing.assert_allclose(each(mixing, nf.Cloud(Y, [9, 1] * 100)), [0.9, 0.1], atol=1e-3)


@pytest.mark.slow
def test_an_exact_answer_for_kinds_in_30_dimensions_has_no_gap():
    starts, moves = np.random.default_rng(0).normal(size=(2, 4, 30)) * np.reshape([1.5, 0.3], (2, 1, 1))
    laws = [nf.Mixture([4, 3, 2, 1], means, std=1.0) for means in (starts, starts + moves)]
    assert nf.solve(nf.Snapshots(laws, [0, 1], 0.16)).gap(KEY).relative < 0.005


def test_a_large_cloud_keeps_each_kinds_share_when_it_is_thinned():
    points = blobs((60_000, 0), (30_000, 6), (10_000, 0, 6), dim=10)
    kept = resample_cloud(nf.Cloud(points)).points
    np.testing.assert_allclose(np.mean(kept[:, :2] > 3, axis=0), [0.3, 0.1], atol=3e-4)


def test_an_almost_constant_column_is_named():
    table = pd.DataFrame(blobs((500, 0), (500, 1), dim=3) * [1e-8, 1, 1] + [0.03, 0, 0], columns=["DC0", "DC1", "DC2"])
    with pytest.warns(UserWarning, match=r"column 0 \('DC0'\), counting from 0, is almost constant"):
        nf.solve(nf.Snapshots.from_table(table.assign(day=np.repeat([0, 1], 500)), time="day"))


@pytest.mark.parametrize("count", [100, 1000])
def test_a_pseudotime_is_to_be_binned(count):
    with pytest.raises(ValueError, match=r"pseudotime.*bin it"):
        nf.Snapshots.from_table(pd.DataFrame(blobs((count, 0), dim=3), columns=["t", "x", "y"]), time="t")


def test_an_array_of_snapshots_is_a_cloud_for_each_time():
    points = blobs((60, 0)).reshape(3, 20, 2)
    np.testing.assert_allclose([each.points for each in nf.Snapshots(points, [0, 1, 2]).measures], points, rtol=1e-6)


@pytest.mark.slow
def test_heavy_tails_stay_with_their_own_lineage():
    random = np.random.default_rng(2)
    counts, places = np.array([[800, 600, 14], [800, 1200, 56]]), np.pad([[0, 0], [20, 0], [0, 15]], [(0, 0), (0, 18)])
    days = [np.repeat(places, each, axis=0) + _heavy(random, each.sum()) for each in counts]
    found = np.bincount(np.repeat(range(3), counts[0]), growing(*days).descendants(days[0], 1))
    np.testing.assert_allclose(found, counts[1], rtol=0.03)


def _heavy(random, count):
    return 0.7 * np.arange(1, 21) ** -0.35 * random.normal(size=(count, 20)) / random.gamma(2.5, 0.4, (count, 1)) ** 0.5


def test_a_lineage_that_appears_far_from_all_is_named():
    with pytest.warns(UserWarning, match=r"30 points \(.* at time 1; its rows 970, .* may be new"):
        growing(blobs((500, 0), (500, 20)), blobs((500, 0), (470, 20), (30, 0, 15)))


def test_two_clouds_whose_kinds_change_their_shares_keep_both_their_laws():
    counts = [800, 600, 400, 200], [780, 630, 410, 180]
    days = [blobs(*zip(each, [0, 6, 0, 6], [0, 0, 6, 6], strict=True), dim=8) for each in counts]
    leg = clouds.fit_joint_mixture([resample_cloud(nf.Cloud(day)) for day in days], 0.05)[0]
    for (end,), each in zip((leg.starts, leg.ends), counts, strict=True):
        np.testing.assert_allclose(2000 * np.bincount((end.means[:, 0, :2] > 3) @ [1, 2], leg.weights), each, atol=3)
