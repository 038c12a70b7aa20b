"""What the methods that descend on streams share: the step, its rounds, and streams made ready for it."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from nfist_jax.base.arrays import Scalar, floats, on_device, on_host
from nfist_jax.base.compiling import compiled
from nfist_jax.direct import bending
from nfist_jax.direct.method import Attempt, Method
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.obstacles.walls import Walls, walls_along
from nfist_jax.pairing.layout import stream_count
from nfist_jax.problems.task import Task
from nfist_jax.streams.curves import curves_along, node_times
from nfist_jax.streams.ends import Ties, balanced, ties_of
from nfist_jax.streams.flow import Streams

# Streams whose dense block is larger than this are too slow to bend, unless there is only one.
MOST_BENT_AXES, MOST_LONE_AXES = 16, 64
# A descent that has not settled by then is given up.
MOST_STEPS = 1200
# A descent that goes on from an answer starts at this pace.
WARM_PACE = 0.5


class OnStreams(Method):
    step = staticmethod(bending.step)

    def rounds(self, attempt: Attempt, steps: int | None) -> Sequence[bending.Plan]:
        pace = WARM_PACE if attempt.steps or attempt.setting.is_warm else 1.0
        return [bending.Plan(steps or MOST_STEPS, steps is not None, pace)] * (steps != 0)

    def start(self, attempt: Attempt) -> Any:
        return on_device(bending.start(on_host(attempt.flow)))

    def has_settled(self, state: Any) -> bool:
        return bool(np.all(np.asarray(state.pace) < bending.TUNING.coldest))

    def conclude(self, attempt: Attempt, state: Any, plan: bending.Plan) -> Attempt:
        is_settled = bending.is_steady(on_host(state.progress)) if plan.is_counted else self.has_settled(state)
        return attempt._replace(flow=exactly_tied(state.streams, attempt.setting.ties), is_settled=is_settled)


def exactly_tied(streams: Streams, ties: Ties) -> Streams:
    """With weights that give each end its share to float64's precision."""
    logits = balanced(floats(streams.log_weights)[0], floats(ties.members), floats(ties.shares), 20)
    return streams._replace(log_weights=on_device(logits[None]))


def as_curves(streams: Streams, knots: Any) -> Streams:
    """Closed-form streams of one leg, as curves that follow them."""
    curves = tuple(curves_along(block, knots, streams.noise) for block in streams.leg_blocks(0))
    return streams._replace(blocks=jax.tree.map(lambda leaf: leaf[None], curves), prices=None)


def with_nodes(streams: Streams, nodes: Any) -> Streams:
    """With these frames for the dense block."""
    return streams._replace(blocks=(streams.blocks[0]._replace(nodes=nodes[None]), *streams.blocks[1:]))


def centres_of(streams: Streams) -> Any:
    """Each stream's mean at each node of the dense block, `(nodes, k, d)`, where that block has the task's own axes."""
    return streams.origin + streams.blocks[0].nodes[0, :, :, 0, :, 0]


def leaning(streams: Streams) -> Streams:
    """With each stream bowed by a quarter of its std, so that copies can part."""
    (nodes,), (knots,), _ = streams.blocks[0]
    bows = (
        np.random.default_rng(0).normal(size=(*nodes.shape[1:-1], 1))
        * np.sin(np.pi * node_times(knots))[:, None, None, None, None]
    )
    return with_nodes(streams, nodes + nodes[..., 1:] @ bows / 4 * (np.arange(nodes.shape[-1]) == 0))


def concrete_ties(task: Task, streams: Streams) -> Ties:
    """Without the empty groups, but for those that fill them up to a usual count."""
    members, shares = ties_of(on_host(streams), has_free_end=task.has_free_end())
    is_used = members.any(axis=1).reshape(-1, members.shape[1])
    kept = np.argsort(~is_used, kind="stable")[:, : stream_count(max(2, int(is_used.sum(axis=1).max())))]
    kept = np.ravel(kept + members.shape[1] * np.arange(len(kept))[:, None])
    return Ties(members[kept], shares[kept])


@functools.partial(compiled, use="brief")
def _walls_of(streams: Streams, homing: Homing, gamma: Scalar, horizon: Scalar) -> Walls:
    return walls_along(centres_of(streams), homing, gamma, horizon)


def walls_of(task: Task, streams: Streams, homing: Homing | None) -> Walls | None:
    """The task's solids as a penalty on the raster of `homing`, if it has any."""
    return homing and _walls_of(streams, homing, task.gamma, task.horizon)


def attempt_on(
    task: Task, streams: Streams, method: Method, homing: Homing | None = None, *, is_warm: bool = False
) -> Attempt:
    ties, (streams, homing) = concrete_ties(task, streams), on_device((streams, homing))
    setting = on_device(bending.Setting(ties, walls_of(task, streams, homing), is_warm))
    return Attempt(task, streams, method, setting, homing=homing)
