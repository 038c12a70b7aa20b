"""`fit`: learn the dynamics, solve the snapshots under them, and warn of what is in doubt."""

import itertools

import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import fixed_key, on_device
from nfist_jax.base.inputs import as_key
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.warning import warn
from nfist_jax.descent.progress import progress_bar
from nfist_jax.direct.method import Budget
from nfist_jax.learning.diagnostics import fit_warnings, integer_params_warning
from nfist_jax.learning.fit import Fit
from nfist_jax.learning.least_squares import MOST_FIT_ITERATIONS, FitState
from nfist_jax.learning.leg_data import snapshot_sample
from nfist_jax.learning.stages import learn_params, learn_smooth_field
from nfist_jax.problems.scaling_advice import rounding_advice
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.solver import solve_directly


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
        A `Fit`. A warning names each parameter that the data cannot pin down, and each leg that is fitted badly.

    Examples:
        >>> laws = [nf.Gaussian(mean, std=1.0) for mean in (4.0, 2.0, 1.0)]
        >>> task = nf.Snapshots(laws, [0, 1, 2], drift=lambda x, t, population, rate: -rate * x, params=0.1)
        >>> round(float(nf.fit(task).params), 1)
        0.7
    """
    key = as_key(fixed_key() if key is None else key)
    if not isinstance(task, Snapshots):
        raise ValueError(f"fit learns from Snapshots, but was given {task!r:.60}")
    if task.masses is not None:
        raise ValueError(
            "fit cannot learn growth, and would take it for motion; omit masses if the fractions are steady"
        )
    if is_tracing((task, key)):
        raise ValueError("fit cannot run under jit, vmap or grad; fit outside, and pass the result in")
    learns_gamma = bool(task._lacks_gamma)
    task = task.frozen()
    task._check()
    task.check_functions()
    if task._drifting is not None and task._drifting._drift_reads_density():
        raise ValueError("fit cannot learn a drift that reads a log-density; let it read population.points or mean")
    for message in (rounding_advice(task), integer_params_warning(task.params)):
        if message:
            warn(message)

    with progress_bar("Fitting", MOST_FIT_ITERATIONS, progress) as show_progress:
        iterations = itertools.count(1)

        def on_iteration(state: FitState) -> None:
            # A fit has several minimisations, whose iterations together may overrun the bar.
            done = min(next(iterations), MOST_FIT_ITERATIONS)
            show_progress(done, f"misfit {state.prediction.misfit.mean():.3g} nats a leg")

        learn = learn_smooth_field if task.drift is None else learn_params
        samples = [snapshot_sample(measure) for measure in task.measures]
        learnt = learn(task, samples, key, on_iteration, learns_gamma)
    for message in fit_warnings(learnt):
        warn(message)

    try:
        solution = solve_directly(learnt.task, None, None, Budget(key, 0, False))[0]
    except FloatingPointError as error:
        raise FloatingPointError(f"{error}. The fit had ended at the params {learnt.task.params!s:.400}") from None
    return Fit(solution, on_device(np.maximum(learnt.misfit, 0)), learnt.time_step)
