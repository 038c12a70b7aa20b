"""How far a flow's cost is above the optimum, with no reference.

For a control that costs `c |u|^2 / 2`, put `e = 2 gamma c` and `l = -action / e + a(start) + b(end)`. Then
`e (log mean exp(l) - mean l)` bounds the gap from above for any `a` and `b`, in the limit of many paths, and is
convex in them. `b` is zero at a free end. At a soft target it is paid for by a second such term.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.flow.base import Flow
from nfist_jax.objective.actions import Each, simulate
from nfist_jax.objective.cost import Cost
from nfist_jax.objective.dynamics import Agents, agents_at, joining, own_drift, total
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task

Features = Float[Array, "n features"]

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
# A gap below this share of the cost is lost in the steps' own error, and does not matter.
NEGLIGIBLE = 1e-3


class Gap(NamedTuple):
    """`excess` is the estimated cost above the optimum, and `relative` its share of the cost's absolute parts."""

    excess: Scalar
    relative: Scalar
    reliable: Bool[Array, ""]


def _curvature(task: Task, flow: Flow) -> Scalar:
    """The `c` of a control cost `c |u|^2 / 2`, or NaN if the cost is not that at some test points."""
    phase, dim = jnp.full((), 0.4), task.initial.dim
    points, log_density = flow.particles(task.initial, jax.random.key(0), 8, phase)
    usual = jnp.sqrt(jnp.mean((points - points.mean(axis=0)) ** 2)) / task.horizon
    drifts, ways = jnp.asarray(np.random.default_rng(0).normal(size=(2, 8, dim)), float)
    agents = Agents(points, log_density, usual * drifts * 3.0 ** jnp.arange(-2, 6)[:, None])

    def bends(agent: Agents, way: Array, t: Scalar) -> Array:
        heeded = joining(task, t, None, points.mean(axis=0))
        return jax.jvp(jax.grad(lambda drift: total(heeded(agent._replace(drifts=drift)))), (agent.drifts,), (way,))[1]

    found = jax.vmap(bends)(agents, ways, task.horizon * (jnp.arange(8) + 0.5) / 8)
    curvature = jnp.sum(found * ways) / jnp.sum(ways**2)
    return jnp.where(jnp.max(jnp.abs(found - curvature * ways)) < 1e-3 * curvature, curvature, jnp.nan)


def _standardised(columns: Array) -> Array:
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-20)


def _cells(z: Points, count: int) -> Features:
    """Which cell each point is in. Their seeds are spread by taking the farthest point each time."""

    def farthest(distances: Each, _: None) -> tuple[Each, Each]:
        new = jnp.sum((z - z[jnp.argmax(distances)]) ** 2, axis=1)
        return jnp.minimum(distances, new), new

    distances = jax.lax.scan(farthest, jnp.sum(z**2, axis=1), length=count)[1]
    return jax.nn.one_hot(jnp.argmin(distances, axis=0), count)


def _polynomials(z: Points, most: int) -> Features:
    """The richest of these that fits: all terms up to cubic, up to quadratic, squares alone, or linear."""
    dim = z.shape[1]
    pairs = np.triu_indices(min(dim, most))
    if dim <= 3 and most >= 19:
        triples = np.array([(i, j, k) for i, j in zip(*pairs, strict=True) for k in range(j, dim)]).T
        return jnp.concatenate([z, z[:, pairs[0]] * z[:, pairs[1]], jnp.prod(z[:, triples], axis=1)], axis=1)
    if dim * (dim + 3) // 2 <= most:
        return jnp.concatenate([z, z[:, pairs[0]] * z[:, pairs[1]]], axis=1)
    return jnp.concatenate([z, z**2], axis=1) if 2 * dim <= most else z[:, :most]


def _features(task: Task, flow: Flow, y: Points, phase: Scalar) -> Features:
    """For a function of one end. The first is the control's own potential, which is all that an exact answer needs."""
    most = len(y) // PATHS_PER_FEATURE
    z = _standardised(y)
    cells = _cells(z, min(CELLS, most // 2))
    anchors = cells @ (cells.T @ y / jnp.maximum(cells.sum(axis=0), 1)[:, None])

    def along(node: Scalar) -> Each:
        x = anchors + (node + 1) / 2 * (y - anchors)
        control = agents_at(task, flow, x, phase).drifts - own_drift(task, flow, x, phase * task.horizon)
        return jnp.sum(control * (y - anchors), axis=1)

    nodes, weights = (jnp.asarray(each, float) for each in np.polynomial.legendre.leggauss(LINE_NODES))
    potential = weights @ jax.lax.map(along, nodes)
    return jnp.concatenate([potential[:, None], cells, _polynomials(z, most - 1 - cells.shape[1])], axis=1)


def _local_misses(starts: Points, logs: Each, features: Features) -> Each:
    """What the features miss of `logs` at the other paths that start nearby.

    Where sharp wells part the start, its value has a crease that no polynomial or cell follows.
    """
    z, ridge = _standardised(starts), 1e-4 * len(logs) * jnp.eye(features.shape[1])
    misses = logs - features @ linalg.inverse(features.T @ features + ridge) @ (features.T @ logs)

    def around(index: Array) -> Scalar:
        distances = jnp.sum((z[:MOST_SEARCHED] - z[index]) ** 2, axis=1).at[index].set(jnp.inf, mode="drop")
        return misses[jax.lax.top_k(-distances, NEIGHBOURS)[1]].mean()

    return jax.lax.map(around, jnp.arange(len(z)), batch_size=min(len(z), 256))


def _spread(logs: Each, is_alive: Array | bool = True) -> Scalar:
    return jax.nn.logsumexp(jnp.where(is_alive, logs - logs.mean(), -1e30)) - jnp.log(len(logs))


def _fitted(
    logs: Each, is_alive: Array, features: Features, charged: Features, softness: Scalar
) -> tuple[Scalar, Each]:
    """The least of the bound, and its `l`: by robust least squares, and then by Newton's method."""
    count = features.shape[1]

    def bound(fit: Array) -> Scalar:
        return _spread(logs + features @ fit, is_alive) + _spread(-softness * charged @ fit) / softness

    def moments(values: Features, weights: Each) -> tuple[Array, Array]:
        centred = values - weights @ values
        return weights @ values, (centred.T * weights) @ centred

    def improve(index: Array, fit: Array) -> Array:
        now, is_start = logs + features @ fit, index < START_STEPS
        # The few paths that meet a stiff wall must not steer the start.
        misses = now - jnp.median(now)
        even = jax.nn.softmax(-jnp.log(jnp.maximum(jnp.abs(misses), 2 * jnp.median(jnp.abs(misses)) + 1e-20)))
        slope, bend = moments(features, jnp.where(is_start, even, jax.nn.softmax(jnp.where(is_alive, now, -1e30))))
        price, stiffness = moments(charged, jnp.where(is_start, even, jax.nn.softmax(-softness * charged @ fit)))
        slope = jnp.where(is_start, (even * (now - even @ now)) @ features + softness * stiffness @ fit, slope - price)
        way = linalg.inverse(bend + softness * stiffness + 1e-4 * jnp.eye(count)) @ slope
        # While one path holds nearly all the weight, the bound is flat, and Newton's step would overshoot every trial.
        change = jnp.max(jnp.abs(features @ way) * is_alive)
        way *= jnp.where(is_start, 1, jnp.minimum(1, (jnp.ptp(now) + 1) / (change + 1e-30)))
        trials = fit - jnp.array([1, 0.5, 0.15, 0.03, 0.003, 0])[:, None] * way
        return trials[jnp.where(is_start, 0, jnp.argmin(jnp.nan_to_num(jax.vmap(bound)(trials), nan=jnp.inf)))]

    fit = jax.lax.fori_loop(0, START_STEPS + NEWTON_STEPS, improve, jnp.zeros(count))
    return bound(fit), logs + features @ fit


def _leg_gap(
    task: Task, flow: Flow, key: PRNGKeyArray, paths: int, solids: KeepOut | None, heat: Scalar
) -> tuple[Scalar, ...]:
    """The excess, the part of it that was the steps' error, and the effective number of paths."""
    found = simulate(task, flow, key, paths, solids)
    ends, phases = jnp.stack([found.starts, found.ends]), found.phases
    taken = 1 if task.target is None else 2
    blocks = list(jax.lax.map(lambda end: _features(task, flow, *end), (ends[:taken], phases[:taken])))
    softness = jnp.ones(())
    if task.kl_weight is not None:
        log_ratio = flow.log_density(task.initial, found.ends, phases[1]) - task.target.log_density_at(found.ends)
        blocks[1], softness = jnp.concatenate([blocks[1], log_ratio[:, None]], axis=1), heat / task.kl_weight
    logs = (found.actions.mean() - found.actions) / heat
    if task.target is None:
        blocks.append(_local_misses(found.starts, logs, _standardised(blocks[0]))[:, None])
    features = _standardised(jnp.concatenate(blocks, axis=1))
    charged = features * (jnp.arange(features.shape[1]) >= blocks[0].shape[1]) * (task.kl_weight is not None)

    bound, logs = _fitted(logs, found.is_alive, features, charged, softness)
    effective = 1 / jnp.sum(jax.nn.softmax(jnp.where(found.is_alive, logs, -1e30)) ** 2)
    # Each feature that is fitted takes its share of the scatter with it.
    bound *= len(logs) / (len(logs) - features.shape[1])
    # With few effective paths the mean misses the upper tail of `l`, which is then taken to be Gaussian.
    middle, upper = jnp.quantile(logs - logs.mean(), jnp.array([0.5, 0.841]))
    tail = jnp.where(
        jnp.all(found.is_alive) & (effective < FEWEST_EFFECTIVE), middle + (upper - middle) ** 2 / 2, -jnp.inf
    )
    return heat * jnp.maximum(bound, tail), found.error / (2 * heat), effective


def excess_of(
    task: Task, flow: Flow, solids: KeepOut | None, key: PRNGKeyArray, paths: int
) -> tuple[Scalar, Scalar, Bool[Array, ""]]:
    """The estimate with the steps' error still in it, that error, and whether enough paths stand behind them."""
    if flow.grows:  # The bound holds for motion alone.
        return jnp.full((), jnp.nan), jnp.zeros(()), jnp.array(False)
    task, flow, solids = jax.lax.stop_gradient((task, flow, solids))
    heat = jnp.where(task.gamma > 0, 2 * task.gamma * _curvature(task, flow), jnp.nan)
    shares = jnp.diff(flow.leg_ends())

    def of_leg(index: Array) -> tuple[Scalar, ...]:
        """Each leg runs on its own clock, since float32 could not resolve a short one on the whole's."""
        leg = flow.leg(index, in_any_axes=task.kl_weight is None)
        brief = task._replace(horizon=task.horizon * shares[index])
        return _leg_gap(brief, leg, jax.random.fold_in(key, index), paths, solids, heat)

    bounds, errors, effective = jax.lax.map(of_leg, jnp.arange(len(shares)))
    # Paths meet a thin wall between steps unseen, and the paper's flow moves each particle by its batch-mates.
    applies = flow.pointwise and solids is None
    return bounds.sum(), errors.sum(), (effective.min() >= FEWEST_EFFECTIVE) & applies


def gap_from(cost: Cost, bound: Scalar, error: Scalar, is_sampled: Bool[Array, ""]) -> Gap:
    scale = jax.lax.stop_gradient(sum(map(jnp.abs, cost.parts.values())))
    excess = jnp.maximum(bound - error, 0)
    is_resolved = error < 2 * excess + 2 * NEGLIGIBLE * scale
    return Gap(excess, excess / (scale + 1e-30), is_sampled & is_resolved & jnp.isfinite(excess))
