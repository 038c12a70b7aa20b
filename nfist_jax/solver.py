"""`solve`: choose the method, run it, and judge the result."""

import warnings

from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import as_count, as_key, as_share, first_key
from nfist_jax.base.compiling import is_tracing
from nfist_jax.direct.methods import Effort, is_bridge, is_ordinary, solve_directly
from nfist_jax.direct.precision import coarseness
from nfist_jax.direct.tracing import traced_answer
from nfist_jax.direct.verdict import polish, settle
from nfist_jax.operators.operator import Operator, may_cover, offer
from nfist_jax.problems.task import Task
from nfist_jax.shipped import operator_for
from nfist_jax.solution.members import Solution


def solve(
    task: Task,
    *,
    operator: Operator | None = None,
    refine: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
    tolerance: float | None = None,
) -> Solution:
    """Solve a task: in one pass if an operator covers it, and otherwise directly. Check the answer's `converged`.

    Args:
        task: A `Control`, `Bridge`, `Snapshots`, `SystemicRisk`, `Planning` or `Problem`.
        operator: The operator to use, in place of the shipped one for the task's problem.
        refine: Take this many optimisation steps. 0 forbids them.
        key: The seed of the optimisation. `None` is `jax.random.key(0)`.
        progress: Whether to show the optimisation's progress. `None` shows it in a terminal.
        tolerance: Check any answer by `gap`, and improve it until `.relative` is below this. With `None`, an
            operator's answer in range is not checked, and any other is held to 0.05.

    Under `jit`, `vmap` or `grad` it is one pass: of the operator, or of streams for a bridge that no operator reads.

    >>> import nfist_jax as nf
    >>> solution = nf.solve(nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=2.0), gamma=0.5))
    >>> round(float(solution.transport(1.0, 1.0)[0]), 4)
    5.0
    """
    effort = Effort(
        as_key(first_key() if key is None else key), None if refine is None else as_count(refine, "refine", 0), progress
    )
    tolerance = None if tolerance is None else as_share(tolerance, "tolerance")
    is_chosen, operator = operator is not None, operator_for(task, operator)
    if is_tracing((task, operator)):
        return traced_answer(task, operator, is_chosen=is_chosen, is_refined=bool(refine) or tolerance is not None)

    task = task._frozen()
    task._check()
    task._check_functions()
    _warn(coarseness(task))
    is_quiet = is_ordinary(task) and not is_chosen and refine != 0
    answer, reason = (None, None) if is_quiet and not may_cover(operator, task) else offer(operator, task)
    if answer is not None and reason is None:
        solution, doubt = polish(answer, effort, tolerance)
    elif refine == 0 and answer is not None:
        solution, doubt = answer, f"{reason}. refine=0 forbids optimising, so this answer is not to be trusted"
    elif refine == 0 and not is_bridge(task):
        raise ValueError(f"{reason}, and refine=0 forbids optimising the task; raise refine, or omit it")
    else:
        _warn(None if is_quiet or refine == 0 else f"{reason}, so the task is optimised directly")
        solution, doubt = settle(solve_directly(task, answer._flow if answer else None, effort), effort, tolerance)
    _warn(doubt)
    return solution


def _warn(message: str | None) -> None:
    if message:
        warnings.warn(message, stacklevel=3)
