"""A first guess from the solution of a like task: its streams, with their ends moved onto the new laws. It is pure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.arrays import fixed_key
from nfist_jax.base.frozen import is_same_function
from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import COMPONENTS, INTERVALS, LAYER
from nfist_jax.direct import fan
from nfist_jax.direct.axes import axis_of
from nfist_jax.direct.streaming import FINER_STREAMS, as_curves, centres_of
from nfist_jax.dynamics import require_standard
from nfist_jax.flow.base import Flow
from nfist_jax.measures import Cloud, Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.solution.members import Solution
from nfist_jax.streams.ends import Ties, ties_of
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.following import (
    MOST_MISFIT,
    followed,
    law_at,
    refitted,
    stretched,
    uncut,
    with_one_set_of_weights,
)
from nfist_jax.streams.product import Product
from nfist_jax.streams.warped import unwarped

# The share of the population, at any one time, that moved solids may come to cover.
MOST_OVERRUN = 0.15
# Among solids, the streams' ends may move by this share of their length. Beyond it another route is often better.
MOST_STRAYED = 0.25


def require_like(task: Task, near: Any) -> None:
    """A solution holds its clouds as they were read, so a cloud is like any law of its dimension."""
    if not isinstance(near, Solution):
        raise ValueError(f"near must be a solution, but is {near!r:.60}")
    near._require_one()
    require_standard(task._dynamics(), "near")
    old = near._task

    def refuse(difference: str) -> None:
        raise ValueError(f"near must be the solution of a like task, but {difference}; solve this one without near")

    if type(old) is not type(task):
        refuse(f"it solves a {type(old).__name__}, and the task is a {type(task).__name__}")
    if old.initial.dim != task.initial.dim:
        refuse(f"its dimension is {old.initial.dim}, and the task's is {task.initial.dim}")
    if isinstance(task, Snapshots) and old._has_drift() != task._has_drift():
        refuse("only one of the two has a drift")
    if old.order != task.order:
        refuse(f"its order is {old.order}, and the task's is {task.order}")
    if len(old.laws()) != len(task.laws()):
        refuse(f"it has {len(old.laws())} laws, initial and target among them, and the task has {len(task.laws())}")
    for name, ours in task._fields().items():
        if name in ("_origin", "_first_time", "_drifting", "_lacks_gamma") or name == "growth_length" and ours is None:
            continue
        theirs = getattr(old, name)
        if callable(ours) and callable(theirs):
            is_like, found = is_same_function(ours, theirs), "is another function"
        else:
            is_like, found = _is_like(ours, theirs), f"is {_outline(theirs)}, and the task's is {_outline(ours)}"
        if not is_like:
            refuse(f"its {name.strip('_')} {found:.300}")


def _outline(value: Any) -> Any:
    """What must agree: a law's count of components, and any other pytree's structure and shapes."""
    if isinstance(value, Measure):
        return "a cloud" if isinstance(value, Cloud) else f"a law of {np.size(getattr(value, 'weights', 1))} components"
    if isinstance(value, tuple) and any(isinstance(each, Measure) for each in value):
        return [*map(_outline, value)]
    leaves = jax.tree.leaves_with_path(value)
    shapes = {jax.tree_util.keystr(path): np.shape(leaf) for path, leaf in leaves if "_squares" not in str(path)}
    return "absent" if value is None else "a function" if callable(value) else f"of shape {shapes.get('', shapes)}"


def _is_like(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, tuple) and isinstance(theirs, tuple) and len(ours) == len(theirs):
        return all(map(_is_like, ours, theirs))
    return isinstance(ours, Cloud) and theirs is not None or _outline(ours) == _outline(theirs)


class Start(NamedTuple):
    """`task` has its clouds as they were read, and `laws` are those that the flow is tied to."""

    task: Task
    flow: Any
    ties: Ties
    laws: tuple[Measure, ...]


def tied_to(task: Task, flow: Any, olds: tuple[Measure, ...], news: tuple[Measure, ...]) -> tuple[Flow, Ties]:
    """The flow, with the task's times and noise, and with ends that have gone from the laws `olds` to `news`."""
    stops = (task.stops() - task.stops()[0]) / task.horizon
    if isinstance(flow, Product):
        before, after = task.with_laws(olds), task.with_laws(news)

        def line(streams: Streams, index: Any) -> tuple[Streams, Ties]:
            old, new = ([axis_of(each, index).initial] for each in (before, after))
            return followed(streams, old, new, stops, task._dynamics())

        lines, ties = jax.vmap(line)(flow.weights, jnp.arange(task.initial.dim))
        return Product(lines), ties
    streams, ties = followed(flow, olds, news, stops.at[-1].set(1), task._dynamics())
    if isinstance(task, Snapshots) and task.masses is not None and streams.gains is not None:
        grown = jax.nn.logsumexp(streams.log_weights + streams.gains, axis=1)
        streams = streams._replace(gains=streams.gains + (jnp.diff(jnp.log(task.masses)) - grown)[:, None])
    return streams, ties


def _carried(task: Task, flow: Any, olds: tuple[Measure, ...], news: tuple[Measure, ...]) -> tuple[Flow, Ties]:
    """Each piece of a cut end leads to few modes. Where they cannot carry the modes' new shares, they are merged."""
    tied, has_modes = tied_to(task, flow, olds, news), any(len(as_mixture(law).weights) > 1 for law in olds)
    if len(olds) != 2 or not has_modes or flow.is_closed_form or flow.log_weights.size < FINER_STREAMS:
        return tied
    streams: Any = tied[0]
    is_loose = jnp.abs(tied[1].members @ jnp.exp(streams.log_weights[0]) - tied[1].shares).sum() > MOST_MISFIT / 2
    return jax.lax.cond(is_loose, lambda: tied_to(task, uncut(flow, olds), olds, news), lambda: tied)


def _thinned(cloud: Any, count: int) -> Cloud:
    levels = (jnp.arange(count) + 0.5) / count
    rows = jnp.minimum(jnp.searchsorted(jnp.cumsum(cloud.normalised_weights()), levels), len(cloud.points) - 1)
    return cloud._replace(points=cloud.points[rows], weights=jnp.ones(count))


def read_like(task: Task, near: Solution) -> tuple[Task, tuple[Measure, ...], tuple[Measure, ...]]:
    """The task with its clouds read as `near` read its own; and the laws that the streams leave and are to follow."""
    old = near._task
    flow: Any = near._flow
    olds = [law_at(flow, stop) if isinstance(law, Cloud) else law for stop, law in enumerate(old.laws())]
    firsts = list(map(stretched, olds, task.laws()))
    if [type(law) for law in (*old.laws(), *task.laws())] == [Cloud] * 4 and not flow.has_growth:
        firsts = with_one_set_of_weights(firsts, task.laws())
    news = list(map(refitted, firsts, task.laws()))
    kept = [
        _thinned(given, len(was.points)) if isinstance(was, Cloud) else new
        for was, given, new in zip(old.laws(), task.laws(), news, strict=True)
    ]
    others = {name: each for name, each in task.named_laws().items() if name not in ("initial", "target")}
    task = task.with_laws(kept)._replace(**{name: refitted(getattr(old, name), each) for name, each in others.items()})
    if isinstance(old, Snapshots) and isinstance(task, Snapshots) and task.growth_length is None:
        task = task._replace(growth_length=old.growth_length)
    count = len(task.hard_laws())
    return task, tuple(olds[:count]), tuple(news[:count])


def inherited_homing(task: Task, near: Solution) -> NavigationField | None:
    """That of `near`, with the room measured again if the solids have changed."""
    homing, now, before = near._homing, task.barriers(), near._task.barriers()
    if homing is None or now is None:
        return None
    if homing.room is None:
        return homing.with_room_of(now)
    is_same = jnp.array(jax.tree.leaves(jax.tree.map(jnp.array_equal, now, before))).all()
    return jax.lax.cond(is_same, lambda: homing, lambda: homing.with_room_of(now))


def is_overrun(task: Task, near: Solution) -> Any:
    """Whether the solids have moved so far onto the streams of `near` that descent may leave those jammed."""
    solids, flow = (task.barriers(), near._task.barriers()), near._flow
    if near._homing is None or flow.time_knots is None:
        return False
    times = jnp.linspace(0, 1, 4 * len(flow.time_knots))
    points = jax.vmap(lambda t: flow.particles(task.initial, fixed_key(), 32, t)[0])(times)
    now, before = (jax.lax.map(each.room, points) < 0 for each in solids if each is not None)
    return jnp.max(jnp.mean(now & ~before, axis=1)) > MOST_OVERRUN


def has_strayed(flow: Any, near: Solution) -> Any:
    """Whether the `flow` that followed a task from `near` has left its routes among solids in doubt."""
    if near._homing is None:
        return False
    now, before = (flow.dynamics().positions(centres_of(each)) for each in (flow, unwarped(near._flow)))
    moves = jnp.linalg.norm(now - before, axis=-1)
    lengths = jnp.linalg.norm(jnp.diff(before, axis=0), axis=-1).sum(axis=0)
    return jnp.exp(flow.log_weights[0]) @ (moves[0] + moves[-1] - MOST_STRAYED * lengths) > 0


def start_for(task: Task, near: Solution | None) -> Start:
    """From `near` if that has streams, and otherwise from a fan."""
    if near is None or near._flow.kind != "streams":
        if reason := fan.refusal(task):
            raise ValueError(
                f"{reason}, so a traced solve has no first guess; solve a like task first, and give it as near"
            )
        task = task._summary(COMPONENTS)[0]
        streams = fan.fan(jax.lax.stop_gradient(task), is_lone=near is not None and near._flow.is_affine)
        return Start(task, streams, ties_of(streams, has_free_end=task.has_free_end()), task.hard_laws())
    task, olds, news = read_like(task, jax.lax.stop_gradient(near))
    flow: Any = unwarped(near._flow)
    if flow.is_closed_form and task.has_free_end():
        flow = as_curves(flow, jnp.asarray(graded_knots(INTERVALS // 2, LAYER, LAYER), float))
    return Start(task, *_carried(*jax.lax.stop_gradient((task, flow, olds, news))), news)
