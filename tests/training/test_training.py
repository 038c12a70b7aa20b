"""Training, and what happens when it is interrupted."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from experiments.recipes import planning
from nfist_jax.base.arrays import with_numpy_semantics
from nfist_jax.descent import loop, step
from nfist_jax.descent.soap import soap
from nfist_jax.prompts.table import encoder_for
from nfist_jax.storage import folders
from nfist_jax.storage.checkpoints import Checkpoints
from tests import tasks
from tests.tasks import KEY, assert_same, one_well

RUN = {"key": KEY, "steps": 600, "checkpoint_every": 200}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "déjà vu"
    return nf.train(one_well, checkpoints=folder, **RUN), folder


def test_a_short_training_reaches_an_error_of_two_in_a_thousand(unbroken):
    task = one_well(jax.random.key(7))
    assert max(tasks.errors(unbroken[0](task), task)) < 2e-3
    assert tasks.errors(nf.train(one_well, key=KEY, steps=0)(task), task).score > 0.1


def test_the_range_is_recorded_from_the_draws(unbroken):
    assert unbroken[0](one_well(KEY)).in_range
    assert not unbroken[0](nf.Control(nf.Gaussian(0.0, std=1.0), [2.0], gamma=1.1)).in_range


@pytest.mark.slow
def test_a_damaged_checkpoint_falls_back_to_the_one_before(unbroken, tmp_path):
    folder = shutil.copytree(unbroken[1], tmp_path / "copy")
    for file in (folder / "step-000000600").rglob("d/*"):
        file.write_bytes(file.read_bytes()[:-40])
    with pytest.warns(UserWarning, match="damaged.*checkpoint before"):
        assert_same(nf.train(one_well, checkpoints=folder, **RUN), unbroken[0])


@pytest.mark.slow
def test_ctrl_c_saves_and_the_run_resumes_bit_for_bit(unbroken, tmp_path, monkeypatch):
    def interrupt(state):
        if state.step == 75:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loop, "require_finite", interrupt)
        with pytest.raises(KeyboardInterrupt):
            nf.train(one_well, checkpoints=tmp_path, **RUN)
    assert [entry.name for entry in tmp_path.iterdir()] == ["step-000000075"]
    assert_same(nf.train(one_well, checkpoints=tmp_path, **RUN), unbroken[0])


@pytest.mark.parametrize("change", [{"steps": 700}, {"key": jax.random.key(1)}, {"batch": 3}, {"learning_rate": 0.1}])
def test_resuming_with_other_settings_is_refused(unbroken, change):
    with pytest.raises(ValueError, match=f"differ from this run in {next(iter(change))}"):
        nf.train(one_well, checkpoints=unbroken[1], **RUN | change)


def test_a_checkpoint_survives_a_failed_attempt_to_write_it_again(unbroken, tmp_path, monkeypatch):
    folder = shutil.copytree(unbroken[1], tmp_path / "copy")
    state = step.init(jnp.ones(2), soap(0.1, 1))._replace(step=jnp.array(600))
    monkeypatch.setattr(folders, "flush", lambda file: 1 / 0)
    with pytest.raises(OSError, match="unchanged"):
        Checkpoints(folder, {}).save(state)
    assert folders.read(folder / "step-000000600", "checkpoint")[1]["step"] == 600


@pytest.mark.slow
def test_another_large_array_of_like_numbers_is_out_of_range():
    def task(matrix):
        return nf.Problem(nf.Gaussian(0.0, std=1.0), 0.5, params=matrix)

    matrix = tasks.normals(9, 9)
    operator = nf.train(lambda key: task(matrix), key=KEY, steps=0)
    assert [bool(operator(task(each)).in_range) for each in (matrix, matrix.T)] == [True, False]


def test_the_papers_network_refuses_a_family_that_varies_what_it_cannot_see():
    with pytest.raises(ValueError, match="varies gamma, which the paper's network never sees"):
        nf.train(lambda key: tasks.bridge(jax.random.uniform(key)), key=KEY, steps=0, architecture="paper")


def test_resuming_with_another_family_is_refused(unbroken):
    with pytest.raises(ValueError, match=r"family's range.*gamma"):
        nf.train(lambda key: one_well(key)._replace(gamma=jnp.array(0.5)), checkpoints=unbroken[1], **RUN)


def test_a_failed_checkpoint_is_an_error(tmp_path, monkeypatch):
    def full_disk(file):
        raise OSError("No space left on device")

    monkeypatch.setattr(folders, "flush", full_disk)
    with pytest.raises(OSError, match=r"could not save the checkpoint.*No space"):
        nf.train(one_well, checkpoints=tmp_path, **RUN)
    assert not list(tmp_path.iterdir())


def run_loop(objective, saved):
    optimiser = soap(0.1, 100)
    advance = jax.jit(lambda state, stop: step.run_to(stop, state, objective, optimiser, KEY))
    start = step.init(jnp.ones(2), optimiser)
    return loop.run(advance, start, steps=100, chunk=10, save=saved.append, save_every=100, progress=False)


def test_steps_that_are_not_finite_are_skipped_and_counted():
    with pytest.warns(UserWarning, match=r"\d+ of 100 steps were not finite"):
        state = run_loop(lambda x, key: x @ x * jnp.where(jax.random.uniform(key) < 0.2, jnp.nan, 1), [])
    assert 10 < state.skipped < 30
    assert np.abs(state.params).max() < 0.5


def test_a_run_of_bad_steps_stops_training_and_keeps_the_last_good_state():
    saved = []
    with pytest.raises(FloatingPointError, match="last good state is kept"):
        run_loop(lambda x, key: jnp.log(x - 0.5).sum(), saved)
    assert np.all((saved[-1].params > 0) & (saved[-1].params < 0.6))


def test_a_family_with_invalid_draws_is_refused_before_training():
    with pytest.raises(ValueError, match=r"invalid tasks.*q\^2 <= epsilon"):
        nf.train(lambda key: tasks.banks(q=jax.random.uniform(key, maxval=1.02)), key=KEY, steps=10)


@pytest.mark.slow
def test_one_step_on_clouds_smaller_than_the_batch_runs():
    operator = nf.train(one_well, key=KEY, steps=1, cloud_points=5, batch=8)
    assert np.isfinite(operator(one_well(KEY)).transport(0.5, 1.0)).all()


@pytest.mark.slow
def test_an_operator_for_a_users_problem_learns_and_survives_saving(tmp_path):
    def pulled_to(goal, strength=0.5):
        cost = lambda population, goal: strength * jnp.mean((population.points - goal) ** 2)  # noqa: E731
        return nf.Problem(nf.Gaussian(0.0, std=1.0), 0.5, terminal_cost=cost, params=goal)

    nf.save(nf.train(lambda key: pulled_to(jax.random.uniform(key, minval=1, maxval=3)), key=KEY, steps=1000), tmp_path)
    solution = nf.solve(pulled_to(2.2), operator=nf.load(tmp_path))
    assert solution.steps == 0
    assert tasks.errors(solution, nf.Control(nf.Gaussian(0.0, std=1.0), [2.2], 0.5)).trajectory < 0.02
    assert not nf.load(tmp_path)(pulled_to(4.0)).in_range
    assert not nf.load(tmp_path)(pulled_to(2.2, strength=5.0)).in_range


@pytest.mark.slow
@pytest.mark.parametrize(("family", "cloud_points"), [(one_well, 20), (planning.FAMILIES[0], None)])
def test_the_papers_architecture_learns(family, cloud_points, tmp_path):
    settings = {
        "key": KEY,
        "architecture": "paper",
        "cloud_points": cloud_points,
        "batch": 1,
        "particles": 8,
        "learning_rate": 3e-4,
    }
    nf.save(nf.train(family, steps=20, **settings), tmp_path)

    @jax.jit
    def penalised(operator, key):
        task = with_numpy_semantics(family)(key)
        cost = operator(encoder_for(task).with_sampled_laws(key, cloud_points) if cloud_points else task).cost(key, 64)
        return cost.total + (0 if cost.terminal_kl is None else 100 * cost.terminal_kl)

    before, after = (
        sum(penalised(each, key) for key in jax.random.split(KEY, 4))
        for each in (nf.train(family, steps=0, **settings), nf.load(tmp_path))
    )
    # Twenty steps on one task each gain only a few percent, and how few depends on rounding.
    assert after < 0.99 * before


@pytest.mark.slow
def test_an_operator_for_quadratic_costs_is_right_at_the_first_instant():
    """That control is all that a planning loop uses, and the cost hardly feels it."""

    def task(q, mean):
        return nf.Problem(
            nf.Gaussian(mean, std=0.5), 0.3, running_cost=lambda x, u, t, _, q: (u @ u + q * x @ x) / 2, params=q
        )

    def family(key):
        q, *mean = jax.random.uniform(key, (3,), minval=-2, maxval=2)
        return task(2.5 + q, jnp.array(mean))

    operator, x = nf.train(family, key=KEY, steps=500), np.array([1.0, -0.5]) + 0.5 * tasks.normals(64, 2)
    for q in (1.0, 4.0):
        control, truth = operator(task(q, [1.0, -0.5])).control(x, 0.0), -np.sqrt(q) * np.tanh(np.sqrt(q)) * x
        assert np.linalg.norm(control - truth) < 0.03 * np.linalg.norm(truth)
