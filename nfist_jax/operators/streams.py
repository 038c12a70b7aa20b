"""The network that answers with streams: it bends and weighs a first guess that holds every route of its family."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.linalg import matmul
from nfist_jax.measures import Measure, Mixture
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.operators.layers import NumberReader
from nfist_jax.problems.task import Task
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.ends import Ties
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.following import followed, rebalanced, refitted
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.inertial_metric import Parts, parts_of

# The first guess is kept beside the weights under this name, and is not trained.
GUESS = "guess"
# An output of 1 bends a stream by about this many of its stds, and changes its log-weight by about this much.
BEND_SCALE, WEIGHT_SCALE = 2.0, 8.0
# No log-weight changes by more than this.
WEIGHT_RANGE = 6.0


class Guess(NamedTuple):
    """Streams for one task of the family, its laws, the groups of streams that share an end, and the way home."""

    streams: Streams
    laws: tuple[Mixture, ...]
    members: Array
    homing: NavigationField | None


def stored_guess(guess: Guess) -> dict[str, Any]:
    """As named arrays. The names are part of the format of operators."""
    streams, stored = guess.streams, dict[str, Any](members=guess.members)
    stored |= {
        name: each for name in ("log_weights", "origin", "basis") if (each := getattr(streams, name)) is not None
    }
    stored |= {f"block_{index}": block._asdict() for index, block in enumerate(streams.blocks)}
    for index, law in enumerate(map(as_mixture, guess.laws)):
        stored[f"law_{index}"] = {"weights": law.weights, "means": law.means, "cov": law.covs}
    return stored if guess.homing is None else stored | {"homing": guess.homing._asdict()}


def restored_guess(stored: dict[str, Any]) -> Guess:
    kind = InertialCurves if "horizon" in stored["block_0"] else Curves
    blocks = tuple(kind(**stored[name]) for name in sorted(stored) if name.startswith("block_"))
    laws = tuple(Mixture(**stored[name]) for name in sorted(stored) if name.startswith("law_"))
    unit = jnp.array([0.0, 1.0])
    streams = Streams(stored["log_weights"], blocks, None, unit, unit[1], stored["origin"], stored.get("basis"))
    return Guess(streams, laws, stored["members"], NavigationField(**stored["homing"]) if "homing" in stored else None)


def outlined(task: Any) -> Task:
    """The task with a few numbers in place of each map's cells, which change if any cell does."""

    def outline(solid: Occupancy) -> Occupancy:
        places = jnp.arange(1, solid.blocked.size + 1, dtype=jnp.uint32) * jnp.uint32(2_654_435_761)
        digest = jnp.sum(jnp.where(solid.blocked.ravel(), (places ^ (places >> 15)) * places, 0), dtype=jnp.uint32)
        return solid._replace(blocked=(digest >> jnp.arange(0, 32, 8, dtype=jnp.uint32)) & 255, _squares=None)

    def is_map(node: Any) -> bool:
        return isinstance(node, Occupancy)

    return jax.tree.map(lambda node: outline(node) if is_map(node) else node, task, is_leaf=is_map)


class StreamsModel(nn.Module):
    """From the task's numbers as tokens to white bends for each block, and a change in each stream's log-weight."""

    @nn.compact
    def __call__(self, numbers: Array, streams: Streams) -> tuple[list[Array], Array]:
        shapes = [block.nodes.shape[1:] for block in streams.blocks]
        sizes = [int(np.prod(shape)) for shape in shapes]
        outputs = NumberReader(sum(sizes) + streams.log_weights.size, name="numbers")(numbers)
        *bends, logits = jnp.split(outputs, np.cumsum(sizes))
        return list(map(jnp.reshape, bends, shapes)), WEIGHT_RANGE * jnp.tanh(WEIGHT_SCALE / WEIGHT_RANGE * logits)


def _opened(frames: Array, move: Array) -> Array:
    """The move with a square, which keeps the frames' factors from passing through zero."""
    square = matmul(move[..., 1:], matmul(linalg.factor_inverse(frames[..., 1:]), move[..., 1:]))
    return move.at[..., 1:].add(square / 2)


def _bent_with_momentum(curves: InertialCurves, first: InertialCurves, white: Array, *, has_free_end: bool) -> Any:
    """The frames' places are bent as much as in first order, and `M` by a share of itself."""
    place, metric = parts_of(first.nodes).place, first.metric(has_free_end=has_free_end)
    speed = 48**0.5 * jnp.sqrt(jnp.mean(place[..., 1:] ** 2) * place.shape[-2]) / first.horizon
    places, velocities, sways = parts_of(metric.coloured(BEND_SCALE * white))
    growth, now = sways / 2, parts_of(curves.nodes)
    places, velocities = jax.jvp(_opened, (now.place, speed * places), (now.velocity, speed * velocities))
    moves = Parts(places, velocities, matmul(now.sway, growth + matmul(growth, growth) / 2))
    return curves._replace(nodes=curves.nodes + moves.frames())


def _bent(curves: Any, first: Any, white: Array, *, has_free_end: bool) -> Curves:
    """Through the metric of the `first` guess, so that every output costs about as much as any other."""
    if isinstance(curves, InertialCurves):
        return _bent_with_momentum(curves, first, white, has_free_end=has_free_end)
    scale = BEND_SCALE * jnp.sqrt(jnp.mean(first.nodes[..., 1:] ** 2) * first.shape[-1])
    move = first.metric(has_free_end=has_free_end).coloured(scale * white)
    return curves._replace(nodes=curves.nodes + _opened(curves.nodes, move))


def streams_for(params: dict[str, Any], task: Task, numbers: Array) -> tuple[Task, Streams, Ties]:
    """The task with its clouds as mixtures, and its streams with their ties."""
    guess, is_free = restored_guess(jax.lax.stop_gradient(params[GUESS])), task.has_free_end()
    if task.order != guess.streams.order:
        raise ValueError(f"the task's order is {task.order}, but the operator was trained with {guess.streams.order}")
    laws: list[Measure] = list(map(refitted, guess.laws, task.laws()))
    news = task.with_laws(laws).hard_laws()
    olds = guess.laws[: len(news)]
    streams, ties = followed(guess.streams, olds, news, guess.streams.stops, task._dynamics(), guess.members)
    answer: Any = StreamsModel().apply({"params": {"numbers": params["numbers"]}}, numbers, streams)
    bends, logits = answer
    each = zip(streams.leg_blocks(0), guess.streams.leg_blocks(0), bends, strict=True)
    blocks = tuple(_bent(*parts, has_free_end=is_free) for parts in each)
    blocks, log_weights = jax.tree.map(
        lambda leaf: leaf[None], (blocks, rebalanced(streams.log_weights[0] + logits, ties))
    )
    return task.with_laws(laws), streams._replace(blocks=blocks, log_weights=log_weights), ties
