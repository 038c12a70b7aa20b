"""The host's side of training: chunks of steps, with progress and checkpoints between them."""

from collections.abc import Callable

import numpy as np

from nfist_jax.base.warning import warn
from nfist_jax.descent.progress import progress_bar
from nfist_jax.descent.step import TrainState

# Training ends after this many steps in a row that are not finite. An unlucky batch spoils a step or two, but so long a
# run means that the parameters are at fault, and skipped steps never change them.
MOST_BAD_STEPS = 25
DEFAULT_REMEDY = "The last good state is kept; check the task's costs, or lower the learning rate"


def require_finite(state: TrainState, remedy: str = DEFAULT_REMEDY) -> None:
    """Raise an error if too many steps in a row were not finite."""
    streak = np.asarray(state.streak).max()
    if streak >= MOST_BAD_STEPS:
        raise FloatingPointError(
            f"the objective or its gradient was not finite in the {streak} steps before step {np.max(state.step)}. "
            + remedy
        )


def run(
    advance: Callable[[TrainState, int], TrainState],
    state: TrainState,
    *,
    steps: int,
    chunk: int,
    save: Callable[[TrainState], None],
    save_every: int,
    progress: bool | None,
) -> TrainState:
    """Advance to `steps`, a chunk at a time. The state is also saved on Ctrl-C, and when bad steps end the training."""
    with progress_bar("Training", steps, progress) as report:
        try:
            while (done := int(state.step)) < steps:
                next_save = (done // save_every + 1) * save_every
                stop = min(steps, done + chunk, next_save)
                state = advance(state, stop)
                report(int(state.step), f"loss {float(state.loss):.5g}")
                require_finite(state)
                if stop % save_every == 0 or stop == steps:
                    save(state)
        except (KeyboardInterrupt, FloatingPointError):
            save(state)
            raise
    if state.skipped:
        warn(f"{state.skipped} of {steps} steps were not finite, and were skipped")
    return state
