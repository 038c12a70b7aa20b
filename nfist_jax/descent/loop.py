"""The host's side of training: chunks of steps, with progress and checkpoints between them."""

import warnings
from collections.abc import Callable

import numpy as np

from nfist_jax.descent.progress import progress_bar
from nfist_jax.descent.step import State

LONGEST_STREAK = 25
KEPT = "The last good state is kept; check the task's costs, or lower the learning rate"


def require_finite(state: State, remedy: str = KEPT) -> None:
    if (streak := np.asarray(state.streak).max()) >= LONGEST_STREAK:
        raise FloatingPointError(
            f"the objective or its gradient was not finite in the {streak} steps before step {np.max(state.step)}. "
            + remedy
        )


def run(
    advance: Callable[[State, int], State],
    state: State,
    *,
    steps: int,
    chunk: int,
    save: Callable[[State], None],
    save_every: int,
    progress: bool | None,
) -> State:
    """Advance to `steps`. The state is also saved on Ctrl-C, and when a run of bad steps ends the training."""
    with progress_bar("Training", steps, progress) as report:
        try:
            while (done := int(state.step)) < steps:
                stop = min(steps, done + chunk, (done // save_every + 1) * save_every)
                state = advance(state, stop)
                report(int(state.step), f"loss {float(state.loss):.5g}")
                require_finite(state)
                if stop % save_every == 0 or stop == steps:
                    save(state)
        except (KeyboardInterrupt, FloatingPointError):
            save(state)
            raise
    if state.skipped:
        warnings.warn(f"{state.skipped} of {steps} steps were not finite, and were skipped", stacklevel=4)
    return state
