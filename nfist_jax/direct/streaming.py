"""What the methods that descend on streams share: the step, its rounds, and streams made ready for it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar, as_float64, on_device, on_host
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.control_flow import numpy_if_eager, repeat
from nfist_jax.base.tracing import is_tracing
from nfist_jax.direct import preconditioned
from nfist_jax.direct.method import Attempt, Descent
from nfist_jax.direct.momentum import trip_price, twin_gamma
from nfist_jax.direct.preconditioned import Schedule, Setting, State
from nfist_jax.objective.control_costs import has_one_curvature
from nfist_jax.objective.task_side import control_curvature
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.obstacles.wall_penalty import WallPenalty, wall_penalty_along
from nfist_jax.pairing.cutting import can_be_cut, in_finer_pieces, with_finer_knots
from nfist_jax.pairing.layout import stream_count
from nfist_jax.pairing.minorities import with_minorities
from nfist_jax.problems.task import Task
from nfist_jax.solution.doubts import Doubt, Kind
from nfist_jax.streams.curves import curves_along
from nfist_jax.streams.ends import Ties, balanced, ties_of
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_curves import inertial_curves_along

# A descent that has not settled by then is given up.
MOST_STEPS = 1200
# A descent that goes on from an answer starts at this pace.
WARM_PACE = 0.5
FINER_STREAMS = 64


def _rounds(attempt: Attempt, steps: int | None) -> list[Schedule]:
    pace = WARM_PACE if attempt.steps or attempt.setting.is_warm else 1.0
    return [Schedule(steps or MOST_STEPS, steps is not None, pace)]


def _start(attempt: Attempt) -> State:
    return on_device(preconditioned.start(numpy_if_eager(attempt.flow), attempt.setting))


def _advance(task: Task, setting: Setting, state: State, key: PRNGKeyArray, schedule: Schedule, count: int) -> State:
    return repeat(count, lambda state: preconditioned.step(task, setting, state, key, schedule), state)


def has_settled(state: State, schedule: Schedule) -> Any:
    return preconditioned.is_steady(numpy_if_eager(state.progress)) if schedule.is_counted else state.has_annealed


def _conclude(attempt: Attempt, state: State, schedule: Schedule) -> Attempt:
    flow = exactly_tied(state.streams, attempt.setting.ties)
    is_drifting = attempt.task.is_selfish and not (schedule.is_counted or state.has_annealed)
    doubt = Doubt(Kind.DRIFTING) if is_drifting else attempt.doubt
    return attempt._replace(flow=flow, is_settled=has_settled(state, schedule), doubt=doubt)


def _finer(attempt: Attempt, is_rough: bool) -> Attempt | None:
    streams, is_free = jax.tree.map(as_float64, attempt.flow), attempt.task.has_free_end()
    if streams.order == 2 and (wider := with_minorities(streams, has_free_end=is_free)):
        streams, is_rough = jax.tree.map(as_float64, exactly_tied(wider, attempt.setting.ties)), True
    if not is_rough or not can_be_cut(streams, FINER_STREAMS, has_free_end=is_free):
        return None
    streams = with_finer_knots(in_finer_pieces(streams, FINER_STREAMS, has_free_end=is_free))
    finer = attempt_on(attempt.task, streams, attempt.homing)
    return attempt._replace(flow=finer.flow, setting=finer.setting)


ON_STREAMS = Descent(_rounds, _start, _advance, _conclude, _finer, aim=1.0)


def exactly_tied(streams: Streams, ties: Ties) -> Streams:
    """With weights that give each end its share, to float64's precision on the host."""
    logits, members, shares = (each if is_tracing() else as_float64(each) for each in (streams.log_weights, *ties))
    return streams._replace(
        log_weights=on_device(balanced(logits[0], members, shares, 2 if is_tracing() else 20)[None])
    )


def as_curves(streams: Streams, knots: Any) -> Streams:
    """Closed-form streams of one leg, as curves that follow them."""
    along: Any = curves_along if streams.order == 1 else inertial_curves_along
    curves = tuple(along(block, knots, streams.noise) for block in streams.leg_blocks(0))
    return streams._replace(blocks=jax.tree.map(lambda leaf: leaf[None], curves), costs=None)


def with_nodes(streams: Streams, nodes: Any) -> Streams:
    """With these frames for the dense block."""
    return streams._replace(blocks=(streams.blocks[0]._replace(nodes=nodes[None]), *streams.blocks[1:]))


def centres_of(streams: Streams) -> Any:
    """Each stream's mean at each node of the dense block, `(nodes, k, d)`, where that block has the task's own axes."""
    return streams.origin + streams.blocks[0].nodes[0, :, :, 0, :, 0]


def leaning(streams: Streams) -> Streams:
    """With each stream bowed by a quarter of its std, so that copies can part."""
    curves = streams.leg_blocks(0)[0]
    factors = curves.nodes[np.searchsorted(curves.times, 0.5), ..., 1:]
    ways = factors @ np.random.default_rng(0).normal(size=(*factors.shape[:-1], 1)) / 4
    return with_nodes(streams, curves.bowed(ways[..., 0]).nodes)


def concrete_ties(task: Task, streams: Streams) -> Ties:
    """Without the empty groups, but for those that fill them up to a usual count."""
    members, shares = ties_of(on_host(streams), has_free_end=task.has_free_end())
    is_used = members.any(axis=1).reshape(-1, members.shape[1])
    kept = np.argsort(~is_used, kind="stable")[:, : stream_count(max(2, int(is_used.sum(axis=1).max())))]
    kept = np.ravel(kept + members.shape[1] * np.arange(len(kept))[:, None])
    return Ties(members[kept], shares[kept])


@quickly_compiled
def _walls_of(
    streams: Streams, homing: NavigationField, gamma: Scalar, horizon: Scalar, curvature: Scalar
) -> WallPenalty:
    return wall_penalty_along(centres_of(streams)[..., :2], homing, gamma, horizon, curvature)


_with_margin = quickly_compiled(WallPenalty.with_margin)


def walls_of(task: Task, streams: Streams, homing: NavigationField | None) -> WallPenalty | None:
    """The task's solids as a penalty on the raster of `homing`, if it has any."""
    if homing is None:
        return None
    curvature = control_curvature(task._only("drift", "running"))
    if task.order == 1:
        return _walls_of(streams, homing, task.gamma, task.horizon, curvature)
    task, curvature = numpy_if_eager((task, curvature))
    return _with_margin(_walls_of(streams, homing, twin_gamma(task), task.horizon, trip_price(task) * curvature))


def attempt_on(
    task: Task,
    streams: Streams,
    homing: NavigationField | None = None,
    ties: Ties | None = None,
    *,
    is_warm: bool = False,
) -> Attempt:
    ties, (streams, homing) = on_device(ties or concrete_ties(task, streams)), on_device((streams, homing))
    curvature = control_curvature(task._only("drift", "running"))
    setting = Setting(ties, walls_of(task, streams, homing), curvature, has_one_curvature(task), is_warm)
    return Attempt(task, streams, ON_STREAMS, setting, homing=homing)
