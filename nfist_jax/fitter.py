"""`fit`: learn the dynamics, solve the snapshots under them, and say what is in doubt."""

import itertools
import warnings

import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import as_key, first_key, on_device, on_host
from nfist_jax.base.compiling import is_tracing
from nfist_jax.descent.progress import progress_bar
from nfist_jax.direct.method import Budget
from nfist_jax.learning.cautions import cautions
from nfist_jax.learning.comparisons import sample_from
from nfist_jax.learning.least_squares import MOST_ITERATIONS, Estimate
from nfist_jax.learning.members import Fit
from nfist_jax.learning.smoothing import blank_field
from nfist_jax.learning.stages import learnt
from nfist_jax.learning.unknowns import with_unknowns
from nfist_jax.problems.field import smooth_field
from nfist_jax.problems.precision import coarseness
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.solver import directly


def fit(task: Snapshots, *, key: PRNGKeyArray | None = None, progress: bool | None = None) -> Fit:
    r"""Learn the dynamics $dX = f\,dt + \sqrt{2\gamma}\,dW$ that carry each snapshot into the next.

    It learns the floating leaves of the task's `params`, starting from their values, and gamma if the task left it out.
    With no `drift` it learns a smooth field that does not depend on time. It cannot run under `jit`, `vmap` or `grad`,
    but its result can.

    Args:
        task: `Snapshots`, without `masses`.
        key: The seed of the noise. `None` is `jax.random.key(0)`.
        progress: Whether to show the progress. `None` shows it in a terminal.

    Returns:
        A `Fit`. A warning names each number that the data cannot pin down, and each leg that is fitted badly.

    Example:
        >>> laws = [nf.Gaussian(mean, std=1.0) for mean in (4.0, 2.0, 1.0)]
        >>> task = nf.Snapshots(laws, [0, 1, 2], drift=lambda x, t, population, rate: -rate * x, params=0.1)
        >>> round(float(nf.fit(task).params), 1)
        0.7
    """
    key = as_key(first_key() if key is None else key)
    if not isinstance(task, Snapshots):
        raise ValueError(f"fit learns from Snapshots, but was given {task!r:.60}")
    if task.masses is not None:
        raise ValueError("fit cannot learn growth, and would take it for motion; omit masses if the shares are steady")
    learns_gamma, is_field, task = bool(is_tracing(task) or task._lacks_gamma), task.drift is None, task.frozen()
    if is_tracing((task, key)):
        raise ValueError("fit cannot run under jit, vmap or grad; fit outside, and pass the result in")
    task._check()
    task.check_functions()
    if fault := coarseness(task):
        warnings.warn(fault, stacklevel=2)

    samples = list(map(sample_from, task.measures))
    if is_field:
        field = blank_field(samples, float(task.horizon) / (len(samples) - 1), float(task.gamma))
        task = task.with_drift(smooth_field, field)
    with progress_bar("Fitting", MOST_ITERATIONS, progress) as show:
        steps = itertools.count(1)

        def report(now: Estimate) -> None:
            show(min(next(steps), MOST_ITERATIONS), f"misfit {now.found.misfit.mean():.3g} nats a leg")

        found = learnt(task, samples, key, report, learns_gamma=learns_gamma)
    for caution in cautions(found, task.calendar(), learns_gamma=learns_gamma, is_field=is_field):
        warnings.warn(caution, stacklevel=2)

    leg = on_device(with_unknowns(on_host(found.legs[0].task), found.unknowns))
    task = task.with_params(leg.params)._replace(gamma=leg.gamma if learns_gamma else task.gamma)
    solution = directly(task, None, None, Budget(key, 0, False))[0]
    return Fit(solution, on_device(np.maximum(found.found.misfit, 0)), float(found.step_lengths().min()))
