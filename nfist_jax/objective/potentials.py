"""The ends' potentials `a` and `b`: features for each, and the fit that makes the paths' weights most even.

With `l = logs + a(start) + b(end)`, it minimises `K(1)`, where `K(s) = log mean exp(s (l - mean l))`. That is convex in
them. Where few paths would hold all the weight, it takes a lower power `s`, and goes on from there to second order:

    K(1) = K(s) + (1 - s) K'(s) + (1 - s)^2 K''(s) / 2,

which is exact for a Gaussian `l`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, on_device
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import map_rows, numpy_if_eager, scan
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import COMPONENTS, EFFECTIVE_FRACTION, MANY_DRAWS
from nfist_jax.objective.actions import Each
from nfist_jax.objective.process import Process, agents_at, controls
from nfist_jax.objective.task_side import Agents
from nfist_jax.problems.task import Task

Features = Float[Array, "n features"]

# Each end has at most one feature for this many paths, or the fit would explain the gap away.
PATHS_PER_FEATURE = 16
LINE_NODES = 6
# Without a target, each path also learns from this many that start nearest to it, among at most the second number.
NEIGHBOURS = 6
START_STEPS, NEWTON_STEPS = 5, 16
# The power is the highest of these that leaves this share of the paths effective.
POWERS = 2 ** -np.arange(0, 8, 0.25)


def among_survivors(features: Features, survivals: Each) -> Features:
    """Counted from the survivors' means. A fit to any others could gain without limit where no path survives."""
    return features - survivals @ features / (survivals.sum() + 1e-30)


def standardised(columns: Array) -> Array:
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-20)


def seed_distances(z: Points, count: int, stride: int = 1) -> Features:
    """The squared distances to seeds that are spread among every `stride`th point, by taking the farthest each time."""
    xp = namespace(z)

    def farthest(distances: Each, _: Any) -> tuple[Each, Each]:
        new = ((z - z[stride * distances.argmax()]) ** 2).sum(axis=1)
        return xp.minimum(distances, new[::stride]), new

    return scan(farthest, (z[::stride] ** 2).sum(axis=1), np.arange(count))[1].T


def polynomials(z: Points, most: int) -> Features:
    """The richest of these that fits: all terms up to cubic, up to quadratic, squares alone, or linear."""
    xp, dim = namespace(z), z.shape[1]
    pairs = np.triu_indices(min(dim, most))
    if dim <= 3 and most >= 19:
        triples = np.array([(i, j, k) for i, j in zip(*pairs, strict=True) for k in range(j, dim)]).T
        return xp.concatenate([z, z[:, pairs[0]] * z[:, pairs[1]], xp.prod(z[:, triples], axis=1)], axis=1)
    if dim * (dim + 3) // 2 <= most:
        return xp.concatenate([z, z[:, pairs[0]] * z[:, pairs[1]]], axis=1)
    return xp.concatenate([z, z**2], axis=1) if 2 * dim <= most else z[:, :most]


def sharpness(process: Process, y: Points, phase: Scalar) -> Point:
    """Along each axis, how many times narrower the law's modes are than the whole, by its Fisher information."""
    dynamics, variances = numpy_if_eager(process.dynamics), y.var(axis=0)
    # The drift is the velocity plus gamma times the score, so its kernel gives the score too.
    added = variances.mean() / dynamics.horizon
    noisier = process._replace(dynamics=on_device(dynamics._replace(gamma=dynamics.gamma + added)))
    usual, changed = (numpy_if_eager(agents_at(each, y, phase)).drifts for each in (process, noisier))
    return namespace(y).fmax(1, (((changed - usual) / added).var(axis=0) * variances) ** 0.5)


def features_of(
    task: Task,
    process: Process,
    ends: Float[Array, "batches n d"],
    phase: Scalar,
    most: int,
    stride: int = 1,
    stretch: Any = 1,
) -> Features:
    """At `most` so many, for a function of one end. The first is the control's own potential, which is all that an
    exact answer needs. With momentum that leaves out the places, so each cell also has a slope in those.

    The cells are drawn after a `stretch` of the standardised axes, so that none straddles two modes.
    """
    xp, y, dynamics = namespace(ends), ends.reshape(-1, ends.shape[-1]), numpy_if_eager(process.dynamics)
    z, t, unsteered = standardised(y), phase * dynamics.horizon, y.shape[1] - dynamics.controlled_part(y).shape[1]
    count = min(COMPONENTS, max(most // 2 // (1 + unsteered), min(most // 2, 1)))
    cells = (seed_distances(stretch * z, count, stride).argmin(axis=1)[:, None] == np.arange(count)).astype(z.dtype)
    anchors = (cells @ (cells.T @ y / xp.maximum(cells.sum(axis=0), 1)[:, None])).reshape(ends.shape)
    nodes, weights = (xp.asarray(each, y.dtype) for each in np.polynomial.legendre.leggauss(LINE_NODES))

    def along(row: tuple[Array, Array]) -> Each:
        batch, node = row
        way = dynamics.controlled_part(ends[batch] - anchors[batch])
        agents = numpy_if_eager(agents_at(process, ends[batch] + (node - 1) / 2 * dynamics.as_drift(way), phase))
        control = controls(task, process, t[None], Agents(*(leaf[None] for leaf in agents)))
        return (numpy_if_eager(control)[0] * way).sum(axis=1)

    rows = np.tile(np.arange(len(ends)), LINE_NODES), nodes.repeat(len(ends))
    potential = weights @ map_rows(along, rows).reshape(LINE_NODES, -1)
    offsets = (y - anchors.reshape(y.shape))[:, :unsteered]
    cells = xp.concatenate([cells, (cells[..., None] * offsets[:, None]).reshape(len(y), -1)], axis=1)
    return xp.concatenate([potential[:, None], cells, polynomials(z, most - 1 - cells.shape[1])], axis=1)


@compiled
def _neighbours(searched: Points, points: Points, own_rows: Array) -> Array:
    distances = jnp.sum((searched.T - points[..., None]) ** 2, axis=1)
    return jax.lax.top_k(jnp.where(own_rows[:, None] == jnp.arange(len(searched)), -jnp.inf, -distances), NEIGHBOURS)[1]


def local_misses(starts: Float[Array, "batches n d"], logs: Each, features: Features) -> Each:
    """What the features miss of `logs` at the other paths that start nearby.

    Where sharp wells part the start, its value has a crease that no polynomial or cell follows.
    """
    z, ridge = standardised(starts.reshape(len(logs), -1)), 1e-4 * len(logs) * namespace(logs).eye(features.shape[1])
    misses = logs - features @ (linalg.inverse(features.T @ features + ridge) @ (features.T @ logs))
    rows = z.reshape(starts.shape), np.arange(len(z)).reshape(starts.shape[:2])
    nearest = map_rows(lambda batch: _neighbours(z[:MANY_DRAWS], *batch), rows)
    return misses[nearest].mean(axis=-1).ravel()


def tilted(logs: Array, masses: Any = 1.0) -> tuple[Array, Array]:
    """Weights in proportion to `masses exp(logs)` along the last axis, and the log of the mean of that."""
    xp = namespace(logs)
    logs = logs + xp.log(masses + 1e-30) - xp.where(masses > 0, 0, 1e30)
    top = logs.max(axis=-1, keepdims=True)
    powers = xp.exp(xp.maximum(logs - top, -60))
    return powers / powers.sum(axis=-1, keepdims=True), top[..., 0] + xp.log(powers.mean(axis=-1))


def _extrapolated(logs: Each, power: Scalar, survivals: Any = 1.0) -> Scalar:
    weights, spread = tilted(power * (logs := logs - logs.mean()), survivals)
    mean = weights @ logs
    return spread + (1 - power) * mean + (1 - power) ** 2 * weights @ (logs - mean) ** 2 / 2


def _power(logs: Each, survivals: Each) -> Scalar:
    powers = namespace(logs).asarray(POWERS, logs.dtype)
    effective = 1 / (tilted(powers[:, None] * logs, survivals)[0] ** 2).sum(axis=1)
    return ((effective >= EFFECTIVE_FRACTION * survivals.sum()) * powers).max(initial=POWERS[-1])


class Fit(NamedTuple):
    """`K(1)`, the power from which it was reached, each path's `l`, and the features' coefficients."""

    bound: Scalar
    power: Scalar
    logs: Each
    coefficients: Array


def fitted(logs: Each, survivals: Each, features: Features, charged: Features | None, softness: Any) -> Fit:
    """By robust least squares, and then by Newton's method. A path whose survival is 0 has no weight.

    The `features` are counted from the means that they are to have. The `charged` ones are those of a soft target's
    end, whose potential is paid for by a second such term.
    """
    xp, count = namespace(logs), features.shape[1]

    def moments(values: Features, weights: Each) -> tuple[Array, Array]:
        centred = (values - weights @ values) * xp.sqrt(weights)[:, None]
        return weights @ values, centred.T @ centred

    def improve(fit: Array, is_start: Array) -> tuple[Array, None]:
        now = logs + features @ fit
        power = xp.where(is_start, 1, _power(now, survivals))
        # The few paths that meet a stiff wall must not steer the start.
        misses = xp.abs(now - xp.median(now))
        even = tilted(-xp.log(xp.maximum(misses, 2 * xp.median(misses) + 1e-20)))[0]
        gradient, hessian = moments(features, xp.where(is_start, even, tilted(power * now, survivals)[0]))
        gradient = xp.where(is_start, (even * (now - even @ now)) @ features, gradient)
        if charged is not None:
            paying = tilted(-power * softness * charged @ fit)[0]
            charge, stiffness = moments(charged, xp.where(is_start, even, paying))
            gradient += xp.where(is_start, softness * stiffness @ fit, -charge)
            hessian += softness * stiffness
        way = linalg.inverse(hessian + 1e-4 * xp.eye(count)) @ gradient / power
        # Where a feature's paths hold next to no weight, the bound is flat, and the step would overshoot every trial.
        change = xp.max(xp.abs(features @ way) * (survivals > 0))
        way *= xp.where(is_start, 1, xp.minimum(1, (xp.ptp(now) + 1) / (change + 1e-30)))
        trials = fit - xp.array([1, 0.5, 0.15, 0.03, 0.003, 0])[:, None] * way
        paid = 0 if charged is None else tilted(-power * softness * trials @ charged.T)[1] / softness
        bounds = tilted(power * (logs + trials @ features.T), survivals)[1] + paid
        return trials[xp.where(is_start, 0, xp.argmin(xp.nan_to_num(bounds, nan=np.inf)))], None

    fit = scan(improve, xp.zeros(count), np.arange(START_STEPS + NEWTON_STEPS) < START_STEPS)[0]
    power = _power(logs := logs + features @ fit, survivals)
    paid = 0 if charged is None else _extrapolated(-softness * charged @ fit, power) / softness
    return Fit(_extrapolated(logs, power, survivals) + paid, power, logs, fit)
