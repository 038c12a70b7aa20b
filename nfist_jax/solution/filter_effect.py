"""What the safety filter does to an answer's cost, and to its paths.

    filter cost = J(paths with the filter) - J(paths without it),    J = sum over steps of dt * running cost

Both simulations use the same noise (common random numbers), so that the difference has little variance. J also has
the terminal cost if that couples the agents.
"""

from typing import Any, Final, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import host_driven, numpy_if_eager, without_gradient
from nfist_jax.base.tuning import LARGE_CROWD
from nfist_jax.flow.base import Flow
from nfist_jax.objective.process import agents_at
from nfist_jax.objective.simulator import PathChunk, simulate
from nfist_jax.objective.task_side import Agents, running_costs, sum_costs, terminal_costs
from nfist_jax.obstacles.keep_out import PathFilter
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.solution.sde_paths import DEFAULT_PATH_STEPS, FlowMotion, draw_path_starts, set_up_simulation


class FilterEffect(NamedTuple):
    """What the filter adds to the cost, and the fractions of the paths that miss a hard target or start too fast."""

    cost: Any
    stranded_fraction: Any
    too_fast_fraction: Any


NO_FILTER_EFFECT: Final = FilterEffect(*np.zeros(3, np.float32))


def _mean_and_crowd(agents: Agents) -> tuple[Point, Agents]:
    """Return the agents' mean, and the first of them as the crowd that a mean-field cost reads."""
    return agents.points.mean(axis=0), jax.tree.map(lambda leaf: leaf[:LARGE_CROWD], agents)


@compiled
def _running_cost_rates(task: Task, chunk: PathChunk) -> Float[Array, " steps"]:
    """Return the agents' mean cost per unit time in each step."""

    def cost_rate(step: PathChunk) -> Scalar:
        return sum_costs(running_costs(task, step.steps.t, step.agents, *_mean_and_crowd(step.agents)))

    return jax.lax.map(cost_rate, chunk)


@compiled
def _terminal_cost(task: Task, agents: Agents) -> Scalar:
    return sum_costs(terminal_costs(task, agents, *_mean_and_crowd(agents)))


@host_driven
def _simulate_filter_effect(
    task: Task, flow: Flow, navigation: NavigationField | None, key: PRNGKeyArray, x: Points
) -> FilterEffect:
    setup = set_up_simulation(*without_gradient((task, flow, navigation, x)), None, DEFAULT_PATH_STEPS)
    process, steps = setup.process, setup.steps
    running_task = setup.task._only("drift", "running")

    def observe(_: None, chunk: PathChunk) -> tuple[None, Array]:
        return None, _running_cost_rates(running_task, chunk)

    def cost_and_ends(safety_filter: PathFilter | None) -> tuple[Any, Points]:
        ends, _, cost_rates = simulate(
            FlowMotion(process), setup.starts, steps, key, observe, path_filter=safety_filter
        )
        cost = steps.dt @ cost_rates
        if task.is_coupled("terminal"):
            agents = agents_at(process, ends, steps.after[-1])
            cost = cost + numpy_if_eager(_terminal_cost(setup.task._only("terminal"), agents))
        return cost, ends

    filtered_cost, filtered_ends = cost_and_ends(setup.safety_filter)
    unfiltered_cost, _ = cost_and_ends(None)
    return FilterEffect(
        filtered_cost - unfiltered_cost,
        setup.misses_target(filtered_ends).mean(dtype=unfiltered_cost.dtype),
        setup.starts_too_fast().mean(dtype=unfiltered_cost.dtype),
    )


def estimate_filter_effect(
    task: Task, flow: Flow, navigation: NavigationField | None, key: PRNGKeyArray, path_count: int
) -> FilterEffect:
    """Estimate the safety filter's effect, at the number of steps that `sample_paths` takes by default.

    A task without solids has no `navigation`. In first order, zones alone cost so little that they are left out.
    """
    if navigation is None and (task.order == 1 or task.barriers() is None):
        return NO_FILTER_EFFECT
    starts = draw_path_starts(task.initial, flow, key, path_count)
    return _simulate_filter_effect(task.padded(), flow, navigation, key, starts)
