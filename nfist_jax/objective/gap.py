"""How far a flow's cost is above the optimum, with no reference.

For a control that costs `c |u|^2 / 2`, put `e = 2 gamma c` and `l = -action / e + a(start) + b(end)`. Then
`e (log mean exp(l) - mean l)` bounds the gap from above for any `a` and `b`, in the limit of many paths, and is
convex in them. `b` is zero at a free end. At a soft target it is paid for by a second such term.

Where the curvature `c` varies, its mean over the paths stands in. That is no bound: it takes an answer's losses to lie
evenly among stiff and soft stretches of its paths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, Scalar, on_device
from nfist_jax.base.compiling import brief, compiled
from nfist_jax.base.driving import constant, driven, each, folded, hosted, scan
from nfist_jax.base.linalg import namespace
from nfist_jax.flow.base import Flow
from nfist_jax.objective.actions import Actions, Each, actions_of, phases_for
from nfist_jax.objective.cost import Cost
from nfist_jax.objective.process import Process, agents_at, centred, controls, process_of
from nfist_jax.objective.task_side import Agents
from nfist_jax.problems.task import Task

Features = Float[Array, "n features"]

# The paths that are simulated together.
BATCH = 512
# An end is cut into this many cells, each with its own constant. So modes far apart need no polynomial between them.
CELLS = 24
# Each end has at most one feature for this many paths, or the fit would explain the gap away.
PATHS_PER_FEATURE = 16
LINE_NODES = 6
# Without a target, each path also learns from this many that start nearest to it, among at most the second number.
NEIGHBOURS, MOST_SEARCHED = 6, 2048
START_STEPS, NEWTON_STEPS = 5, 16
# With fewer effective paths than this, the estimate reads low.
FEWEST_EFFECTIVE = 60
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
        size = constant(sum(map(abs, cost.parts.values())))
        return Gap(self.estimate, self.estimate / (size + 1e-30), self.reliable)


UNKNOWN = Excess(np.float32(np.nan), np.float32(np.nan), np.False_)


def _standardised(columns: Array) -> Array:
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-20)


def _cells(z: Points, count: int) -> Features:
    """Which cell each point is in. Their seeds are spread by taking the farthest point each time."""
    xp = namespace(z)

    def farthest(distances: Each, _: Any) -> tuple[Each, Each]:
        new = ((z - z[distances.argmax()]) ** 2).sum(axis=1)
        return xp.minimum(distances, new), new

    distances = scan(farthest, (z**2).sum(axis=1), np.arange(count))[1]
    return (distances.argmin(axis=0)[:, None] == np.arange(count)).astype(z.dtype)


def _polynomials(z: Points, most: int) -> Features:
    """The richest of these that fits: all terms up to cubic, up to quadratic, squares alone, or linear."""
    xp, dim = namespace(z), z.shape[1]
    pairs = np.triu_indices(min(dim, most))
    if dim <= 3 and most >= 19:
        triples = np.array([(i, j, k) for i, j in zip(*pairs, strict=True) for k in range(j, dim)]).T
        return xp.concatenate([z, z[:, pairs[0]] * z[:, pairs[1]], xp.prod(z[:, triples], axis=1)], axis=1)
    if dim * (dim + 3) // 2 <= most:
        return xp.concatenate([z, z[:, pairs[0]] * z[:, pairs[1]]], axis=1)
    return xp.concatenate([z, z**2], axis=1) if 2 * dim <= most else z[:, :most]


def _features(task: Task, process: Process, ends: Float[Array, "batches n d"], phase: Scalar) -> Features:
    """For a function of one end. The first is the control's own potential, which is all that an exact answer needs."""
    xp, y = namespace(ends), ends.reshape(-1, ends.shape[-1])
    most, z, t = len(y) // PATHS_PER_FEATURE, _standardised(y), phase * hosted(process.dynamics.horizon)
    cells = _cells(z, min(CELLS, most // 2))
    anchors = (cells @ (cells.T @ y / xp.maximum(cells.sum(axis=0), 1)[:, None])).reshape(ends.shape)
    nodes, weights = (xp.asarray(each, y.dtype) for each in np.polynomial.legendre.leggauss(LINE_NODES))

    def along(row: tuple[Array, Array]) -> Each:
        batch, node = row
        way = ends[batch] - anchors[batch]
        agents = hosted(agents_at(process, anchors[batch] + (node + 1) / 2 * way, phase))
        control = controls(task, process, t[None], Agents(*(leaf[None] for leaf in agents)))
        return (hosted(control)[0] * way).sum(axis=1)

    rows = np.tile(np.arange(len(ends)), LINE_NODES), nodes.repeat(len(ends))
    potential = weights @ each(along, rows).reshape(LINE_NODES, -1)
    return xp.concatenate([potential[:, None], cells, _polynomials(z, most - 1 - cells.shape[1])], axis=1)


@compiled
def _neighbours(searched: Points, points: Points, own_rows: Array) -> Array:
    distances = jnp.sum((searched.T - points[..., None]) ** 2, axis=1)
    return jax.lax.top_k(jnp.where(own_rows[:, None] == jnp.arange(len(searched)), -jnp.inf, -distances), NEIGHBOURS)[1]


def _local_misses(starts: Float[Array, "batches n d"], logs: Each, features: Features) -> Each:
    """What the features miss of `logs` at the other paths that start nearby.

    Where sharp wells part the start, its value has a crease that no polynomial or cell follows.
    """
    z, ridge = _standardised(starts.reshape(len(logs), -1)), 1e-4 * len(logs) * namespace(logs).eye(features.shape[1])
    misses = logs - features @ (linalg.inverse(features.T @ features + ridge) @ (features.T @ logs))
    rows = z.reshape(starts.shape), np.arange(len(z)).reshape(starts.shape[:2])
    nearest = each(lambda batch: _neighbours(z[:MOST_SEARCHED], *batch), rows)
    return misses[nearest].mean(axis=-1).ravel()


def _tilted(logs: Array) -> tuple[Array, Array]:
    """Weights in proportion to `exp(logs)` along the last axis, and the log of the mean of that."""
    xp, top = namespace(logs), logs.max(axis=-1, keepdims=True)
    powers = xp.exp(xp.maximum(logs - top, -60))
    return powers / powers.sum(axis=-1, keepdims=True), top[..., 0] + xp.log(powers.mean(axis=-1))


def _spread(logs: Array, is_alive: Any = True) -> Array:
    return _tilted(namespace(logs).where(is_alive, logs - logs.mean(axis=-1, keepdims=True), -1e30))[1]


def _fitted(
    logs: Each, is_alive: Array, features: Features, charged: Features | None, softness: Any
) -> tuple[Scalar, Each]:
    """The least of the bound, and its `l`: by robust least squares, and then by Newton's method.

    The `charged` features are those of a soft target's end.
    """
    xp, count = namespace(logs), features.shape[1]

    def bound(fits: Array) -> Array:
        paid = 0 if charged is None else _spread(-softness * fits @ charged.T) / softness
        return _spread(logs + fits @ features.T, is_alive) + paid

    def moments(values: Features, weights: Each) -> tuple[Array, Array]:
        centred = (values - weights @ values) * xp.sqrt(weights)[:, None]
        return weights @ values, centred.T @ centred

    def improve(fit: Array, is_start: Array) -> tuple[Array, None]:
        now = logs + features @ fit
        # The few paths that meet a stiff wall must not steer the start.
        misses = xp.abs(now - xp.median(now))
        even = _tilted(-xp.log(xp.maximum(misses, 2 * xp.median(misses) + 1e-20)))[0]
        gradient, hessian = moments(features, xp.where(is_start, even, _tilted(xp.where(is_alive, now, -1e30))[0]))
        gradient = xp.where(is_start, (even * (now - even @ now)) @ features, gradient)
        if charged is not None:
            charge, stiffness = moments(charged, xp.where(is_start, even, _tilted(-softness * charged @ fit)[0]))
            gradient += xp.where(is_start, softness * stiffness @ fit, -charge)
            hessian += softness * stiffness
        way = linalg.inverse(hessian + 1e-4 * xp.eye(count)) @ gradient
        # While one path holds nearly all the weight, the bound is flat, and Newton's step would overshoot every trial.
        change = xp.max(xp.abs(features @ way) * is_alive)
        way *= xp.where(is_start, 1, xp.minimum(1, (xp.ptp(now) + 1) / (change + 1e-30)))
        trials = fit - xp.array([1, 0.5, 0.15, 0.03, 0.003, 0])[:, None] * way
        return trials[xp.where(is_start, 0, xp.argmin(xp.nan_to_num(bound(trials), nan=np.inf)))], None

    fit = scan(improve, xp.zeros(count), np.arange(START_STEPS + NEWTON_STEPS) < START_STEPS)[0]
    return bound(fit), logs + features @ fit


def _leg_gap(task: Task, process: Process, found: Actions, temperature: Scalar) -> tuple[Scalar, ...]:
    """The excess, the part of it that was the steps' error, and the effective number of paths."""
    xp, is_alive, taken = namespace(found.actions), found.is_alive.ravel(), 1 if task.target is None else 2
    ends = xp.stack([found.starts, found.ends][:taken]), phases_for(task)[[0, -1]][:taken].astype(found.ends.dtype)
    blocks = list(each(lambda end: _features(task, process, *end), ends))
    batches = np.eye(len(found.actions), dtype=found.ends.dtype)[:, 1:].repeat(found.actions.shape[1], axis=0)
    blocks[0] = xp.concatenate([blocks[0], batches], axis=1)
    logs = (found.actions.mean(axis=1, keepdims=True) - found.actions).ravel() / temperature
    if task.kl_weight is not None:
        blocks.append(found.log_ratios.reshape(-1, 1))
    if task.target is None:
        blocks.append(_local_misses(found.starts, logs, _standardised(blocks[0]))[:, None])
    features, charged, softness = _standardised(xp.concatenate(blocks, axis=1).astype(float)), None, None
    if task.kl_weight is not None:
        charged = features * (np.arange(features.shape[1]) >= blocks[0].shape[1])
        softness = temperature / hosted(task.kl_weight)

    bound, logs = _fitted(logs, is_alive, features, charged, softness)
    effective = 1 / xp.sum(_tilted(xp.where(is_alive, logs, -1e30))[0] ** 2)
    # Each feature that is fitted takes its share of the scatter with it.
    bound *= len(logs) / (len(logs) - features.shape[1])
    # With few effective paths the mean misses the upper tail of `l`, which is then taken to be Gaussian.
    middle, upper = xp.quantile(logs - logs.mean(), xp.array([0.5, 0.841]))
    tail = xp.where(is_alive.all() & (effective < FEWEST_EFFECTIVE), middle + (upper - middle) ** 2 / 2, -np.inf)
    return temperature * xp.maximum(bound, tail), found.error.mean() / (2 * temperature), effective


@driven
def _excess(task: Task, flow: Flow, key: PRNGKeyArray, batches: int, size: int) -> Excess:
    task, flow, _ = centred(*constant((task, flow)))
    solids, flow, xp = task.barriers(), flow.padded(), namespace(task.horizon)
    solids, shares = on_device(solids) if solids and solids.solids else None, xp.diff(flow.leg_ends())

    def of_leg(index: Array) -> tuple[Scalar, ...]:
        """Each leg runs on its own clock, since float32 could not resolve a short one on the whole's."""
        leg = task._only("drift", "running", "terminal")._replace(horizon=task.horizon * shares[index])
        leg, process = on_device((leg, process_of(leg, flow.leg(index, in_any_axes=task.kl_weight is None))))
        found = actions_of(leg, process, solids, folded(key, index), batches, size)
        effort, curvature, give = found.means.mean(axis=0)
        temperature = xp.where((task.gamma > 0) & (curvature > 0), 2 * task.gamma * curvature, np.nan)
        yardstick = effort * task.horizon * shares[index] + 2 * task.gamma / give
        return *_leg_gap(leg, process, found, temperature), yardstick

    bounds, errors, effective, yardsticks = each(of_leg, np.arange(len(shares)))
    error, yardstick = errors.sum(), yardsticks.sum()
    estimate = xp.maximum(bounds.sum() - error, 0)
    is_resolved = (error < 2 * estimate + 2 * NEGLIGIBLE * yardstick) & xp.isfinite(estimate)
    # Paths meet a thin wall between steps unseen, and the paper's flow moves each particle by its batch-mates.
    applies = flow.pointwise and solids is None
    return Excess(estimate, yardstick, (effective.min() >= FEWEST_EFFECTIVE) & is_resolved & applies)


def excess_of(task: Task, flow: Flow, key: PRNGKeyArray, paths: int) -> Excess:
    """From at least so many paths. The bound holds for motion alone, so it is NaN for a population that grows."""
    size = min(BATCH, 1 << (paths - 1).bit_length())
    return UNKNOWN if flow.grows else _excess(task.padded(), flow, key, -(-paths // size), size)


def gap_of(task: Task, flow: Flow, key: PRNGKeyArray, paths: int, cost: Cost) -> Gap:
    return _as_gap(excess_of(task, flow, key, paths), cost)


_as_gap = brief(Excess.as_gap)
