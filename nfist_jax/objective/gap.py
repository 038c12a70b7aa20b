"""How far a flow's cost is above the optimum, with no reference.

For a control that costs `c |u|^2 / 2`, put `e = 2 gamma c` and `l = -action / e + a(start) + b(end)`. Then
`e (log mean exp(l) - mean l)` bounds the gap from above for any `a` and `b`, in the limit of many paths, and is
convex in them. `b` is zero at a free end. At a soft target it is paid for by a second such term.

Where the curvature `c` varies, its mean over the paths stands in. That is no bound: it takes an answer's losses to lie
evenly among stiff and soft stretches of its paths.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from nfist_jax.base.arrays import Scalar, on_device
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.control_flow import fold_in, host_driven, map_rows, numpy_if_eager, without_gradient
from nfist_jax.base.linalg import namespace
from nfist_jax.flow.base import Flow
from nfist_jax.objective.actions import Actions, actions_of, phases_for
from nfist_jax.objective.cost import Cost
from nfist_jax.objective.potentials import (
    PATHS_PER_FEATURE,
    among_survivors,
    features_of,
    fitted,
    local_misses,
    sharpness,
    standardised,
)
from nfist_jax.objective.process import Process, centred, process_of
from nfist_jax.problems.task import Task

# The paths that are simulated together.
BATCH = 512
# An estimate that is reached from a lower power of the weights than this is rough.
LEAST_POWER = 0.2
# A gap below this share of the yardstick is lost in the steps' own error, and does not matter.
NEGLIGIBLE = 1e-3


class Gap(NamedTuple):
    """`excess` is the estimated cost above the optimum, and `relative` its share of the cost's absolute parts."""

    excess: Scalar
    relative: Scalar
    reliable: Bool[Array, ""]


class Excess(NamedTuple):
    """An estimate of the cost above the optimum, beside a `yardstick` that no unit or added constant moves.

    That is the control's cost plus `2 gamma c`, with the harmonic mean of the curvature `c`.
    """

    estimate: Any
    yardstick: Any
    reliable: Any

    def as_gap(self, cost: Cost) -> Gap:
        size = without_gradient(sum(map(abs, cost.parts.values())))
        return Gap(self.estimate, self.estimate / (size + 1e-30), self.reliable)


UNKNOWN = Excess(np.float32(np.nan), np.float32(np.nan), np.False_)


def _leg_gap(task: Task, process: Process, found: Actions, temperature: Scalar) -> tuple[Scalar, ...]:
    """The excess, the part of it that was the steps' error, and the power from which it was reached."""
    xp, taken = namespace(found.actions), 1 if task.target is None else 2
    ends = xp.stack([found.starts, found.ends][:taken]), phases_for(task)[[0, -1]][:taken].astype(found.ends.dtype)
    most = found.actions.size // PATHS_PER_FEATURE

    def features_at(end: tuple[Array, Scalar]) -> Array:
        points, phase = end
        return features_of(task, process, points, phase, most, stretch=sharpness(process, points[0], phase))

    blocks = list(map_rows(features_at, ends))
    batches = np.eye(len(found.actions), dtype=found.ends.dtype)[:, 1:].repeat(found.actions.shape[1], axis=0)
    blocks[0] = xp.concatenate([blocks[0], batches], axis=1)
    logs = (found.actions.mean(axis=1, keepdims=True) - found.actions).ravel() / temperature
    if task.kl_weight is not None:
        blocks.append(found.log_ratios.reshape(-1, 1))
    if task.target is None:
        blocks.append(local_misses(found.starts, logs, standardised(blocks[0]))[:, None])
    features, charged, softness = standardised(xp.concatenate(blocks, axis=1).astype(float)), None, None
    if task.kl_weight is not None:
        charged = features * (np.arange(features.shape[1]) >= blocks[0].shape[1])
        softness = temperature / numpy_if_eager(task.kl_weight)

    survivals = found.survivals.ravel()
    bound, power, *_ = fitted(logs, survivals, among_survivors(features, survivals), charged, softness)
    # Each feature that is fitted takes its share of the scatter with it.
    bound *= len(logs) / (len(logs) - features.shape[1])
    return temperature * bound, found.error.mean() / (2 * temperature), power


@host_driven
def _excess(task: Task, flow: Flow, key: PRNGKeyArray, added: Scalar, batches: int, size: int) -> Excess:
    task, flow, _ = centred(*without_gradient((task, flow)))
    solids, flow, xp = on_device(task._walls()), flow.padded(), namespace(task.horizon)
    shares = xp.diff(flow.leg_ends())

    def of_leg(index: Array) -> tuple[Scalar, ...]:
        """Each leg runs on its own clock, since float32 could not resolve a short one on the whole's."""
        leg = task._only("drift", "running", "terminal")._replace(horizon=task.horizon * shares[index])
        leg = leg._delayed(task.horizon * xp.asarray(flow.leg_ends())[index])
        leg, process = on_device((leg, process_of(leg, flow.leg(index, in_any_axes=task.kl_weight is None))))
        found = actions_of(leg, process, solids, fold_in(key, index), batches, size)
        effort, curvature, give = found.means.mean(axis=0)
        temperature = xp.where((task.gamma > 0) & (curvature > 0), 2 * task.gamma * curvature, np.nan)
        yardstick = effort * task.horizon * shares[index] + 2 * task.gamma / give
        return *_leg_gap(leg, process, found, temperature), yardstick

    bounds, errors, powers, yardsticks = map_rows(of_leg, np.arange(len(shares)))
    error, yardstick = errors.sum(), yardsticks.sum()
    estimate = xp.maximum(bounds.sum() - error + numpy_if_eager(added), 0)
    is_resolved = (error < 2 * estimate + 2 * NEGLIGIBLE * yardstick) & xp.isfinite(estimate)
    # The paper's flow moves each particle by its batch-mates.
    return Excess(estimate, yardstick, (powers.min() >= LEAST_POWER) & is_resolved & flow.pointwise)


def excess_of(task: Task, flow: Flow, key: PRNGKeyArray, paths: int, added: Any = 0.0) -> Excess:
    """From at least so many paths, with what is `added` to the flow's cost when it is applied.

    The bound holds for motion alone, under standard dynamics. Otherwise it is NaN.
    """
    size = min(BATCH, 1 << (paths - 1).bit_length())
    if flow.has_growth or not task._dynamics().is_standard:
        return UNKNOWN
    return _excess(task.padded(), flow, key, added, -(-paths // size), size)


def gap_of(task: Task, flow: Flow, key: PRNGKeyArray, paths: int, cost: Cost, added: Any = 0.0) -> Gap:
    return _as_gap(excess_of(task, flow, key, paths, added), cost)


_as_gap = quickly_compiled(Excess.as_gap)
