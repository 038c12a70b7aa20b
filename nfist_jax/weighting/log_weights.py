"""The density of paths under the uncontrolled motion, times `exp(-cost / e)`, over that under the flow's control.

With a running cost `W + p . v + c |v|^2 / 2` in the drift `v`, and the temperature `e = 2 gamma c`, its log is

    -(1 / e) [ int (W - gamma div p) dt + int p o dX + terminal cost ] - int v . (dX - v dt / 2) / (2 gamma),

by the trapezoid rule. Only this depends on the task, since the paths are held. But paths of two noises have no density
over each other, so between two anchors a path's wiggles are scaled with the noise. With momentum, `X` in those
integrals is the velocity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, Times, safe_log
from nfist_jax.base.compiling import compiled
from nfist_jax.objective.actions import Each
from nfist_jax.objective.task_side import Agents, hessian_times, joining, usual_log_density
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task
from nfist_jax.weighting.anchors import chords_density, wiggles_of
from nfist_jax.weighting.mean_field import Law, constant_term, variation
from nfist_jax.weighting.timetable import Timetable, centred_steps


class Sample(NamedTuple):
    """The `paths`, with the flow's law on the way if the task reads that, and at a free end."""

    paths: Agents
    laws: Law | None
    last: Law | None
    is_resampled: Array


class LogWeights(NamedTuple):
    """`logs`, in units of the `temperature`, and a `constant` of the cost that they leave out.

    `terminal` is the terminal cost among them, and `error` is by how much the steps read a path's cost too low.
    """

    logs: Each
    constant: Scalar
    temperature: Scalar
    terminal: Each
    error: Each


def _hessian(task: Task) -> Float[Array, "d d"]:
    """Of the running cost in the control."""
    place = stop_gradient(task.initial.reference_point())
    agent = Agents(place, stop_gradient(usual_log_density(task)), 0 * place)
    heeded = joining(task, stop_gradient(task.horizon), None, place)
    steered = task._dynamics().controlled_part
    return jax.vmap(lambda way: steered(hessian_times(heeded, agent, way)))(steered(jnp.eye(len(place))).T)


def _growth(positive: Array) -> Array:
    """One, with the derivative of the log. Where the value is zero it has none."""
    logs = safe_log(positive)
    return 1 + (logs - stop_gradient(logs))


def _survivals(solids: KeepOut, points: Array, variances: Times) -> Each:
    """The log of the chance that a Brownian bridge through the points touches no wall."""
    rooms = jnp.maximum(jax.lax.map(jax.checkpoint(solids.room), points), 0)
    exponents = 2 * rooms[1:] * rooms[:-1] / jnp.maximum(variances, 1e-12)[:, None]
    return jnp.maximum(safe_log(-jnp.expm1(-jnp.minimum(exponents, 30))).sum(axis=0), -1e4)


@compiled
def log_weights(
    task: Task, solids: KeepOut | None, table: Timetable, asked: Times, sample: Sample, key: PRNGKeyArray
) -> LogWeights:
    (paths, laws, last, _), dim = sample, task.initial.dim // task.order
    dynamics = stop_gradient(task._dynamics())
    t, hessian = table.times(asked, task.horizon), _hessian(task)
    curvature, spans = jnp.trace(hessian) / dim, t[table.given.right] - t[table.given.left]
    temperature, wiggles = 2 * task.gamma * curvature, wiggles_of(dynamics, table, paths.points)
    # This must be zero, but has a derivative if a number weighs one axis of the control more than the rest.
    uneven = hessian - curvature * jnp.eye(dim)
    temperature = jnp.where((jnp.abs(uneven).max() < 1e-4 * curvature) & (task.gamma > 0), temperature, jnp.nan)
    widening = _growth(task.gamma * spans)
    points = paths.points + (widening - 1)[:, None, None] / 2 * wiggles
    steps, durations = jnp.diff(paths.points, axis=0, append=paths.points[-1:]), jnp.diff(t, append=t[-1])

    def at_node(sums: tuple[Each, Scalar, Each], row: tuple) -> tuple[tuple[Each, Scalar, Each], None]:
        now, duration, haste, agents, x, chord, step, dt, law, key = row
        if law is None:
            heeded, constant = variation(task, now, jax.tree.map(lambda leaf: leaf[:1], agents), x[0]), 0 * now
        else:
            law = Law(*(each._replace(drifts=haste * each.drifts) for each in law))
            heeded, constant = variation(task, now, law.crowd, law.mean), constant_term(task, now, law)

        def cost(x: Points, log_density: Each, chord: Points, probe: Points) -> Each:
            def at_rest(x: Points, way: Points) -> tuple[Each, Each]:
                return jax.jvp(lambda v: heeded(Agents(x, log_density, v)), (jnp.zeros_like(x),), (way,))

            standing, work = at_rest(x, chord)
            divergence = jax.jvp(lambda x: at_rest(x, probe)[1], (x,), (probe,))[1]
            return duration * (standing - task.gamma * divergence) + work

        probes = dynamics.as_drift(jax.random.rademacher(key, (len(x), dim), x.dtype))
        costs = jax.vmap(cost)(x, agents.log_density, chord, probes)
        forces = stop_gradient(jax.vmap(jax.grad(heeded))(agents._replace(drifts=0 * x)).points)
        forces, pushes, step = map(dynamics.controlled_part, (forces, agents.drifts, step))
        stride = step - pushes * stop_gradient(dt) / 2
        costs += jnp.sum(pushes @ uneven * stride, axis=1)
        usual, error = stop_gradient(costs.mean()), duration**3 * jnp.sum(forces**2, axis=1) / (24 * curvature)
        logs = (usual - costs) / temperature - jnp.sum(pushes * stride, axis=1) / (2 * dynamics.gamma)
        return (sums[0] + logs, sums[1] + usual + duration * constant, sums[2] + error), None

    rows = t, centred_steps(t), 1 / _growth(spans), paths, points, centred_steps(points), steps, durations, laws
    zeros, keys = jnp.zeros(points.shape[1]), jax.random.split(key, len(t))
    logs, constant, error = jax.lax.scan(jax.checkpoint(at_node), (zeros, zeros[0], zeros), (*rows, keys))[0]
    kicks = steps - paths.drifts * stop_gradient(durations)[:, None, None]
    logs += chords_density(dynamics, table, paths.points, kicks, sample.is_resampled, widening)
    if solids is not None:
        logs += _survivals(solids, points, 2 * task.gamma * durations[:-1])
    terminal = zeros
    if last is not None:
        ends = jax.tree.map(lambda leaf: leaf[-1], paths)
        terminal = jax.lax.map(jax.checkpoint(variation(task, None, last.crowd, last.mean)), ends, batch_size=256)
        usual = stop_gradient(terminal.mean())
        terminal, constant = terminal - usual, constant + usual + constant_term(task, None, last)
    return LogWeights(logs - terminal / temperature, constant, temperature, terminal, stop_gradient(error))
