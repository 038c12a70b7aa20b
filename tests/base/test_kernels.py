"""What is compiled when: after an edit only the task's side, and for other counts and maps nothing."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfist_jax as nf
from nfist_jax.base import compiling
from tests.tasks import KEY, normals

pytestmark = pytest.mark.filterwarnings("ignore:.*optimised directly")
START, TARGET = nf.Gaussian([-4.0, 0.0], std=0.5), nf.Gaussian([4.0, 0.0], std=0.5)


def built_by(call, *arguments):
    """The calls that needed a new kernel, whether or not the store had it."""
    with pytest.MonkeyPatch.context() as patch:
        calls, built = [], compiling._build
        patch.setattr(compiling, "_build", lambda call, shapes: calls.append(call) or built(call, shapes))
        call(*arguments)
    return calls


def visit(task, count=100, samples=4096, paths=2048):
    solution, x = nf.solve(task), normals(count, 2) / 2 + np.array([-4.0, 0.0])
    solution.transport(x, 0.5), solution.sample_paths(KEY, x), solution.gap(KEY, paths)
    return float(solution.cost(KEY, samples).total)


def hill(height):
    return nf.Problem(START, 0.3, target=TARGET, running_cost=lambda x, u, *_: u @ u / 2 + height * jnp.exp(-x @ x))


@pytest.mark.slow
def test_an_edit_compiles_only_the_tasks_side_and_other_counts_compile_nothing():
    assert visit(hill(50.0)) > visit(hill(40.0)) + 0.2
    calls = built_by(visit, hill(45.0))
    assert 0 < len(calls) <= 8
    assert not any(call.library_name() for call in calls)
    assert not built_by(visit, hill(45.0), 83, 7000, 1500)


@pytest.mark.slow
def test_a_descent_on_quadratic_costs_is_the_librarys_own():
    task = nf.Problem(START, 0.3, target=TARGET, running_cost=lambda x, u, *_: u @ u / 2 + 0.37 * x[1] ** 2)
    descents = [call for call in built_by(nf.solve, task) if call.function.__name__ == "_take_steps"]
    assert [bool(call.library_name()) for call in descents] == [True]


@pytest.mark.slow
def test_a_map_of_another_size_needs_no_new_kernel():
    def planning(rows, columns):
        blocked = np.zeros((rows, columns), bool)
        blocked[: rows // 2 + 3, columns // 2] = True
        return nf.Planning(START, TARGET, [nf.Occupancy(blocked, cell=0.25, origin=(-columns / 8, -rows / 8))], 0.1)

    visit(planning(40, 60))
    assert not built_by(visit, planning(47, 71))


def test_a_users_function_is_forgotten_once_newer_ones_push_it_out(monkeypatch):
    monkeypatch.setattr(compiling, "_memory", type(compiling._memory)())
    monkeypatch.setattr(compiling, "MOST_IN_MEMORY", 3)
    functions = [lambda x, factor=factor: factor * x for factor in range(6)]
    assert [float(compiling.compiled(each)(1.0)) for each in functions] == [*range(6)]
    functions = [weakref.ref(each) for each in functions]
    gc.collect()
    assert [each() is None for each in functions] == [True] * 3 + [False] * 3


def test_a_subclass_of_problem_keeps_the_drift_and_the_params_that_its_own_hooks_read():
    class Windy(nf.Problem):
        __init__ = nf.Problem.__init__

        def own_drift(self, x, population, t):
            return self.params + 0 * x

    plain = nf.solve(nf.Bridge(START, TARGET, 0.3))
    windy = plain._replace(_task=Windy(START, 0.3, target=TARGET, params=np.array([1.0, 2.0])))
    np.testing.assert_allclose(plain.drift([0.0, 1.0], 0.5) - windy.control([0.0, 1.0], 0.5), [1, 2], rtol=1e-4)


def test_an_edit_of_a_derivative_alone_is_another_function():
    def with_slope(slope):
        line = jax.custom_jvp(lambda x: x)
        line.defjvps(lambda change, *_: slope * change)
        return nf.Problem(START, 0.3, running_cost=lambda x, u, *_: u @ u + line(x[0])).frozen().running_cost

    assert with_slope(1.0) == with_slope(1.0) != with_slope(0.5)
