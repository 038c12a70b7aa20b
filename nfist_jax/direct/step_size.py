"""The step size of descent on streams: its schedule, and the test of progress that anneals it.

The step size `s` is relative: it starts at `s_0 <= 1`, and scales all the rates in `preconditioned.py`. A descent of a
fixed length `N` decays it geometrically to `s_min`, after the first three tenths:

    s(n) = s_0 (s_min / s_0) ^ (max(n / N - 0.3, 0) / 0.7)

Any other descent halves it after each window of steps that gains too little, and ends when `s / s_0 < s_min`. The loss
is too noisy to show a gain, so the gain is estimated to first order, as

    gain = -(mean gradient over this window) . (change of the parameters over the last window)

That is positive while descent keeps its direction. Where only noise moves the parameters, it is negative on average.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Scalar
from nfist_jax.streams.frames import Frames

# The steps between two tests of progress. A window must average out the gradient's noise, and each halving of the step
# size costs at least one.
WINDOW_STEPS = 12
# A window that gains less than this fraction of the control cost has stalled. It would take dozens of such windows to
# gain a percent.
STALLED_GAIN = 2e-4
# The step size at which descent ends, which is five halvings. The noise that is left in the streams falls with it, and
# each further halving would cost more windows.
FINAL_STEP_SIZE = 0.04
# A descent of a fixed length has settled if a window at the full step size would gain less than this fraction of the
# streams' energy. It is far looser than the test of a stall, since it only decides whether to doubt the answer.
SETTLED_WINDOW_GAIN = 0.02


class StepSizeSchedule(NamedTuple):
    """The step size falls over exactly `steps` steps if `has_fixed_length`, and otherwise as progress stalls."""

    steps: Any
    has_fixed_length: Any
    initial_step_size: Any = 1.0

    def step_size(self, step: Array, decay: Scalar) -> Scalar:
        """Return the step size at this step. `decay` is the product of the halvings so far."""
        annealed_fraction = jnp.clip(step / self.steps - 0.3, 0) / 0.7
        geometric_decay = (FINAL_STEP_SIZE / self.initial_step_size) ** annealed_fraction
        return self.initial_step_size * jnp.where(self.has_fixed_length, geometric_decay, decay)


class StreamParameters(NamedTuple):
    """What descent changes, or a gradient in that: each block's frames at its nodes, and the streams' log-weights."""

    nodes: tuple[Frames, ...]
    log_weights: Float[Array, " k"]


class ProgressWindow(NamedTuple):
    """The state of the test of progress.

    Attributes:
        start: The parameters when this window began.
        last_change: Their change over the last window.
        gain: This window's gain along that change, so far.
        last_relative_gain: The last whole window's gain as a fraction of the energy, scaled to the full step size.
    """

    start: StreamParameters
    last_change: StreamParameters
    gain: Scalar
    last_relative_gain: Scalar

    def has_stopped_gaining(self) -> Any:
        """Return whether a descent of a fixed length that ends here has settled."""
        return (self.last_relative_gain < SETTLED_WINDOW_GAIN).all()


def update_window(
    window: ProgressWindow,
    step: Array,
    parameters: StreamParameters,
    gradient: StreamParameters,
    *,
    energy: Scalar,
    control_cost: Scalar,
    last_step_size: Scalar,
) -> tuple[ProgressWindow, Array]:
    """Add one step's gradient to the window. Return the window, and whether this step ends one that has stalled.

    `parameters` are those after the step, and `last_step_size` is that at which the last window's change was made.
    """
    slope = sum(map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(window.last_change)))
    gain = window.gain - slope / WINDOW_STEPS
    is_last_step = (step + 1) % WINDOW_STEPS == 0
    # The weights start to move only in the third window.
    has_stalled = is_last_step & (step >= 3 * WINDOW_STEPS) & (gain < STALLED_GAIN * control_cost)
    relative_gain = jnp.where(step < WINDOW_STEPS, 1, gain / (energy * last_step_size))
    change = jax.tree.map(jnp.subtract, parameters, window.start)
    next_window, same_window = ProgressWindow(parameters, change, 0 * gain, relative_gain), window._replace(gain=gain)
    return jax.tree.map(lambda new, old: jnp.where(is_last_step, new, old), next_window, same_window), has_stalled
