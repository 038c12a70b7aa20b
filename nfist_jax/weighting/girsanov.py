"""Girsanov's theorem: the density of the uncontrolled path measure, times exp(-cost / e), over the flow's.

Write the running cost as W + p . v + c |v|^2 / 2 in the drift v, and let e = 2 gamma c be the temperature. The log of
that density, on a path X that the flow's drift v produced, is

    -(1 / e) [ int (W - gamma div p) dt + int p o dX + terminal cost ] - int v . (dX - v dt / 2) / (2 gamma).

Here "o" is Stratonovich's integral. The bracket is summed by the trapezoid rule, with Hutchinson's estimate of the
divergence. With momentum, X in these integrals is the velocity.

The paths are fixed, so this is all that depends on the task. The exception is the noise, for which see `anchors.py`.
"""

from typing import Final, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, Times, safe_log
from nfist_jax.base.compiling import compiled
from nfist_jax.objective.actions import PerPath
from nfist_jax.objective.task_side import Agents, control_hessian_times, marginal_cost_of, usual_log_density
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task
from nfist_jax.weighting.anchors import anchor_score_term, bridge_fluctuations
from nfist_jax.weighting.mean_field import MeanFieldSample, constant_term, debiased_variation
from nfist_jax.weighting.time_grid import PathGrid, centred_differences

# It stands for the log of zero, for a path that touches a solid.
LOG_SURVIVAL_FLOOR: Final = -1e4


class ProposedPaths(NamedTuple):
    """The `paths`, with the flow's mean field at each node if the task reads it, and at the end if that is free."""

    paths: Agents
    mean_fields: MeanFieldSample | None
    terminal_mean_field: MeanFieldSample | None
    is_resampled: Array


class GirsanovWeights(NamedTuple):
    """The paths' weights before the Schrödinger potentials are added.

    Attributes:
        logs: The log-weights, in which a cost counts in units of the temperature.
        cost_offset: The part of the cost that all paths share, which `logs` leave out.
        temperature: `2 gamma c`, or NaN if the control's cost is not isotropic or there is no noise.
        terminal_costs: The terminal part of each path's cost, less its mean.
        discretisation_error: By how much the time steps underestimate each path's cost.
        survivals: 0 for a path that touches a solid, and otherwise 1.
    """

    logs: PerPath
    cost_offset: Scalar
    temperature: Scalar
    terminal_costs: PerPath
    discretisation_error: PerPath
    survivals: PerPath


class _PathsAtNode(NamedTuple):
    """What the integrals need of one node. The trapezoid rule takes centred differences, and Itô's forward ones."""

    t: Scalar
    centred_dt: Scalar
    drift_scaling: Scalar
    agents: Agents
    rescaled_points: Points
    centred_dx: Points
    forward_dx: Points
    forward_dt: Scalar
    mean_field: MeanFieldSample | None
    key: PRNGKeyArray


def _control_hessian(task: Task) -> Float[Array, "d d"]:
    """Return the Hessian of the running cost in the control, for an agent at rest amid the initial law."""
    position = stop_gradient(task.initial.reference_point())
    agent = Agents(position, stop_gradient(usual_log_density(task)), 0 * position)
    agent_costs = marginal_cost_of(task, stop_gradient(task.horizon), None, position)
    controlled = task._dynamics().controlled_part
    directions = controlled(jnp.eye(len(position))).T
    return jax.vmap(lambda direction: controlled(control_hessian_times(agent_costs, agent, direction)))(directions)


def _relative_to_itself(positive: Array) -> Array:
    """Return ones with the derivative of `log(positive)`. Where the value is zero, the derivative is too."""
    logs = safe_log(positive)
    return 1 + (logs - stop_gradient(logs))


def _log_survival(solids: KeepOut, points: Array, variances: Times) -> PerPath:
    """Return the log of the chance that Brownian bridges between a path's points touch no solid.

    For a step of variance `s` whose ends are `a` and `b` from a flat wall, that chance is `1 - exp(-2 a b / s)`.
    """
    distances = jnp.maximum(jax.lax.map(jax.checkpoint(solids.room), points), 0)
    exponents = 2 * distances[1:] * distances[:-1] / jnp.maximum(variances, 1e-12)[:, None]
    return jnp.maximum(safe_log(-jnp.expm1(-jnp.minimum(exponents, 30))).sum(axis=0), LOG_SURVIVAL_FLOOR)


def _bracket_terms(task: Task, node: _PathsAtNode) -> tuple[PerPath, Points, Scalar]:
    """Return each path's `(W - gamma div p) dt + p o dX` at one node, the gradients of `W`, and the constant term."""
    x, dim = node.rescaled_points, task.initial.dim // task.order
    if node.mean_field is None:
        # The task does not read the population, so any crowd and any mean will do.
        agent_cost = debiased_variation(task, node.t, jax.tree.map(lambda leaf: leaf[:1], node.agents), x[0])
        constant = 0 * node.t
    else:
        mean_field = node.mean_field.with_drifts_times(node.drift_scaling)
        agent_cost = debiased_variation(task, node.t, mean_field.crowd, mean_field.mean)
        constant = constant_term(task, node.t, mean_field)

    def path_term(x: Point, log_density: Scalar, dx: Point, probe: Point) -> Scalar:
        def expand_at_rest(x: Point, direction: Point) -> tuple[Scalar, Scalar]:
            """Return `W` and `p . direction`."""
            return jax.jvp(lambda v: agent_cost(Agents(x, log_density, v)), (jnp.zeros_like(x),), (direction,))

        state_cost, line_integral = expand_at_rest(x, dx)
        divergence = jax.jvp(lambda x: expand_at_rest(x, probe)[1], (x,), (probe,))[1]
        return node.centred_dt * (state_cost - task.gamma * divergence) + line_integral

    probes = task._dynamics().as_drift(jax.random.rademacher(node.key, (len(x), dim), x.dtype))
    terms = jax.vmap(path_term)(x, node.agents.log_density, node.centred_dx, probes)
    gradients = stop_gradient(jax.vmap(jax.grad(agent_cost))(node.agents._replace(drifts=0 * x)).points)
    return terms, gradients, constant


@compiled
def girsanov_weights(
    task: Task, solids: KeepOut | None, grid: PathGrid, output_times: Times, proposed: ProposedPaths, key: PRNGKeyArray
) -> GirsanovWeights:
    """Return the log-weights of the proposed paths, differentiable in the task, the solids and the output times."""
    paths, dim = proposed.paths, task.initial.dim // task.order
    dynamics = stop_gradient(task._dynamics())
    t = grid.times(output_times, task.horizon)
    hessian = _control_hessian(task)
    curvature = jnp.trace(hessian) / dim
    spans = t[grid.between_outputs.right] - t[grid.between_outputs.left]
    temperature = 2 * task.gamma * curvature
    fluctuations = bridge_fluctuations(dynamics, grid, paths.points)
    # This must be zero, but has a derivative if a parameter weighs one axis of the control more than the rest.
    anisotropy = hessian - curvature * jnp.eye(dim)
    temperature = jnp.where((jnp.abs(anisotropy).max() < 1e-4 * curvature) & (task.gamma > 0), temperature, jnp.nan)
    variance_scaling = _relative_to_itself(task.gamma * spans)
    rescaled_points = paths.points + (variance_scaling - 1)[:, None, None] / 2 * fluctuations
    dx = jnp.diff(paths.points, axis=0, append=paths.points[-1:])
    dt = jnp.diff(t, append=t[-1])

    def add_node(
        sums: tuple[PerPath, Scalar, PerPath], node: _PathsAtNode
    ) -> tuple[tuple[PerPath, Scalar, PerPath], None]:
        logs, cost_offset, error = sums
        costs, gradients, constant = _bracket_terms(task, node)
        gradients, drifts, increments = map(dynamics.controlled_part, (gradients, node.agents.drifts, node.forward_dx))
        increments = increments - drifts * stop_gradient(node.forward_dt) / 2
        costs += jnp.sum(drifts @ anisotropy * increments, axis=1)
        mean_cost = stop_gradient(costs.mean())
        node_error = node.centred_dt**3 * jnp.sum(gradients**2, axis=1) / (24 * curvature)
        node_logs = (mean_cost - costs) / temperature - jnp.sum(drifts * increments, axis=1) / (2 * dynamics.gamma)
        return (logs + node_logs, cost_offset + mean_cost + node.centred_dt * constant, error + node_error), None

    nodes = _PathsAtNode(
        t=t,
        centred_dt=centred_differences(t),
        drift_scaling=1 / _relative_to_itself(spans),
        agents=paths,
        rescaled_points=rescaled_points,
        centred_dx=centred_differences(rescaled_points),
        forward_dx=dx,
        forward_dt=dt,
        mean_field=proposed.mean_fields,
        key=jax.random.split(key, len(t)),
    )
    zeros = jnp.zeros(paths.points.shape[1])
    logs, cost_offset, error = jax.lax.scan(jax.checkpoint(add_node), (zeros, zeros[0], zeros), nodes)[0]

    noise_increments = dx - paths.drifts * stop_gradient(dt)[:, None, None]
    logs += anchor_score_term(dynamics, grid, paths.points, noise_increments, proposed.is_resampled, variance_scaling)
    log_survival = zeros if solids is None else _log_survival(solids, rescaled_points, 2 * task.gamma * dt[:-1])
    survivals = (log_survival > log_survival.max() + LOG_SURVIVAL_FLOOR / 2).astype(logs.dtype)
    terminal = zeros
    if proposed.terminal_mean_field is not None:
        mean_field = proposed.terminal_mean_field
        last_agents = jax.tree.map(lambda leaf: leaf[-1], paths)
        agent_cost = debiased_variation(task, None, mean_field.crowd, mean_field.mean)
        terminal = jax.lax.map(jax.checkpoint(agent_cost), last_agents, batch_size=256)
        mean_terminal = stop_gradient(terminal.mean())
        terminal = terminal - mean_terminal
        cost_offset = cost_offset + mean_terminal + constant_term(task, None, mean_field)
    logs = logs + log_survival - terminal / temperature
    return GirsanovWeights(logs, cost_offset, temperature, terminal, stop_gradient(error), survivals)
