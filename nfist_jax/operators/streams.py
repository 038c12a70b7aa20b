"""The network that answers with streams. It corrects a first guess that holds every route of its family.

The guess is first carried onto the task's own laws. From the task's numbers the network then gives a whitened move z
of each stream's nodes, and a logit a for each stream:

    nodes += scale C z,    log weights += R tanh(s a / R).

C C^T is the inverse of the metric of descent, so that every output costs about as much as any other. R limits the
change of a log-weight, and s is its scale. The weights are then rebalanced to meet the marginal constraints.
"""

from typing import Any, Final, NamedTuple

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
from nfist_jax.operators.layers import NumberConditioner
from nfist_jax.problems.task import Task
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.frames import FrameParts, split_frames
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.marginals import MarginalConstraints, project_differentiably
from nfist_jax.streams.refitting import refit_to_cloud
from nfist_jax.streams.retargeting import retarget_streams

# The first guess is kept beside the weights under this name, and is not trained.
FAMILY_GUESS: Final = "guess"
# An output of 1 moves a stream by about this many of its stds.
MOVE_OUTPUT_SCALE: Final = 2.0
# A small output changes a stream's log-weight by this many times as much, and none changes it by more than the limit.
LOGIT_OUTPUT_SCALE: Final = 8.0
LOGIT_OUTPUT_LIMIT: Final = 6.0


class FamilyGuess(NamedTuple):
    """The streams of one task of a family, and that task's laws.

    Each row of `memberships` marks the streams that share an end. `navigation` guides agents among solids.
    """

    streams: Streams
    laws: tuple[Measure, ...]
    memberships: Array
    navigation: NavigationField | None


def serialise_guess(guess: FamilyGuess) -> dict[str, Any]:
    """Return the guess as named arrays.

    The names are part of the stored format of operators, and so are the fields of the blocks and the navigation field.
    """
    streams = guess.streams
    arrays = {"members": guess.memberships, "log_weights": streams.log_weights, "origin": streams.origin}
    if streams.basis is not None:
        arrays["basis"] = streams.basis
    for index, block in enumerate(streams.blocks):
        arrays[f"block_{index}"] = block._asdict()
    for index, law in enumerate(map(as_mixture, guess.laws)):
        arrays[f"law_{index}"] = {"weights": law.weights, "means": law.means, "cov": law.covs}
    if guess.navigation is not None:
        arrays["homing"] = guess.navigation._asdict()
    return arrays


def deserialise_guess(arrays: dict[str, Any]) -> FamilyGuess:
    """Return the guess that `serialise_guess` turned into these arrays."""
    block_type = InertialCurves if "horizon" in arrays["block_0"] else Curves
    blocks = tuple(block_type(**arrays[name]) for name in sorted(arrays) if name.startswith("block_"))
    laws = tuple(Mixture(**arrays[name]) for name in sorted(arrays) if name.startswith("law_"))
    # The stops and the noise are placeholders, which the task's own replace.
    stops = jnp.array([0.0, 1.0])
    streams = Streams(arrays["log_weights"], blocks, None, stops, stops[1], arrays["origin"], arrays.get("basis"))
    navigation = NavigationField(**arrays["homing"]) if "homing" in arrays else None
    return FamilyGuess(streams, laws, arrays["members"], navigation)


def with_hashed_maps(task: Task) -> Task:
    """Return the task with each map's cells replaced by four bytes of a hash, which change if any cell does."""

    def hash_cells(solid: Occupancy) -> Occupancy:
        codes = jnp.arange(1, solid.blocked.size + 1, dtype=jnp.uint32) * jnp.uint32(2_654_435_761)
        digest = jnp.sum(jnp.where(solid.blocked.ravel(), (codes ^ (codes >> 15)) * codes, 0), dtype=jnp.uint32)
        return solid._replace(blocked=(digest >> jnp.arange(0, 32, 8, dtype=jnp.uint32)) & 255, _squares=None)

    def is_map(node: Any) -> bool:
        return isinstance(node, Occupancy)

    return jax.tree.map(lambda node: hash_cells(node) if is_map(node) else node, task, is_leaf=is_map)


class StreamsModel(nn.Module):
    """Maps the task's numbers to a whitened move of each block's nodes, and a change in each stream's log-weight."""

    @nn.compact
    def __call__(self, numbers: Array, streams: Streams) -> tuple[list[Array], Array]:
        shapes = [block.nodes.shape[1:] for block in streams.blocks]
        sizes = [int(np.prod(shape)) for shape in shapes]
        outputs = NumberConditioner(sum(sizes) + streams.log_weights.size, name="numbers")(numbers)
        *flat_moves, logits = jnp.split(outputs, np.cumsum(sizes))
        moves = list(map(jnp.reshape, flat_moves, shapes))
        return moves, LOGIT_OUTPUT_LIMIT * jnp.tanh(LOGIT_OUTPUT_SCALE / LOGIT_OUTPUT_LIMIT * logits)


def _second_order_move(frames: Array, move: Array) -> Array:
    """Add `D L^-1 D / 2` to the move `D` of the frames' factors `L`, which keeps those from passing through zero."""
    square = matmul(move[..., 1:], matmul(linalg.factor_inverse(frames[..., 1:]), move[..., 1:]))
    return move.at[..., 1:].add(square / 2)


def _move_curves(curves: Curves, guess: Curves, whitened_move: Array, *, has_free_end: bool) -> Curves:
    """Move the curves' nodes, with the scale and the metric of the first guess."""
    scale = MOVE_OUTPUT_SCALE * jnp.sqrt(jnp.mean(guess.nodes[..., 1:] ** 2) * guess.shape[-1])
    move = guess.metric(has_free_end=has_free_end).unwhiten(scale * whitened_move)
    return curves._replace(nodes=curves.nodes + _second_order_move(curves.nodes, move))


def _move_inertial_curves(
    curves: InertialCurves, guess: InertialCurves, whitened_move: Array, *, has_free_end: bool
) -> InertialCurves:
    """Move the frames' positions as far as in first order, and their velocity factor `M` by a fraction of itself."""
    guessed_positions = split_frames(guess.nodes).position
    metric = guess.metric(has_free_end=has_free_end)
    speed = 48**0.5 * jnp.sqrt(jnp.mean(guessed_positions[..., 1:] ** 2) * guessed_positions.shape[-2]) / guess.horizon
    position_moves, velocity_moves, factor_moves = split_frames(metric.unwhiten(MOVE_OUTPUT_SCALE * whitened_move))
    log_growth = factor_moves / 2
    positions, velocities, factors = split_frames(curves.nodes)
    position_moves, velocity_moves = jax.jvp(
        _second_order_move, (positions, speed * position_moves), (velocities, speed * velocity_moves)
    )
    factor_moves = matmul(factors, log_growth + matmul(log_growth, log_growth) / 2)
    return curves._replace(nodes=curves.nodes + FrameParts(position_moves, velocity_moves, factor_moves).frames())


def predict_streams(params: dict[str, Any], task: Task, numbers: Array) -> tuple[Task, Streams, MarginalConstraints]:
    """Return the task with its clouds fitted by mixtures, the network's streams, and their marginal constraints."""
    guess = deserialise_guess(jax.lax.stop_gradient(params[FAMILY_GUESS]))
    if task.order != guess.streams.order:
        raise ValueError(f"the task's order is {task.order}, but the operator was trained with {guess.streams.order}")
    laws = list(map(refit_to_cloud, guess.laws, task.laws()))
    new_laws = task.with_laws(laws).hard_laws()
    old_laws = guess.laws[: len(new_laws)]
    streams, constraints = retarget_streams(
        guess.streams, old_laws, new_laws, guess.streams.stops, task._dynamics(), guess.memberships
    )

    # Flax annotates `apply` as returning the mutated variables too.
    outputs: Any = StreamsModel().apply({"params": {"numbers": params["numbers"]}}, numbers, streams)
    moves, log_weight_changes = outputs
    move_block = _move_inertial_curves if task.order == 2 else _move_curves
    blocks = tuple(
        move_block(block, guessed_block, move, has_free_end=task.has_free_end())
        for block, guessed_block, move in zip(streams.leg_blocks(0), guess.streams.leg_blocks(0), moves, strict=True)
    )
    log_weights = project_differentiably(streams.log_weights[0] + log_weight_changes, constraints)
    # Both get back their axis of legs, of which there is one.
    blocks, log_weights = jax.tree.map(lambda leaf: leaf[None], (blocks, log_weights))
    return task.with_laws(laws), streams._replace(blocks=blocks, log_weights=log_weights), constraints
