"""Gaussians that move along cubic splines, which is the form that descent works on.

A stream's point is `x = mean(t) + factor(t) z`, for a standard normal `z`. A *frame* is `[mean | factor]`, of shape
`(r, 1 + r)`, and the frames at the splines' nodes are the unknowns. The first and last are the stream's two ends.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.linalg import matmul, namespace
from nfist_jax.base.tuning import ROUNDING
from nfist_jax.streams.bridges import Bridges, Moving, Transition

Frames = Float[Array, "*times k b r 1+r"]
Matrices = Float[Array, "nodes k b r r"]
# Each interval between two knots feels this many nodes.
ORDER = 4
# A rate is called steady over this many nodes to either side.
STEADY_NODES = 4
# The most intervals of any curves, and the most numbers at a node for which padding up to them is worth its copy.
MOST_INTERVALS, MOST_PADDED = 768, 2048


def node_times(knots: Any) -> Any:
    """The time that each node mostly governs: Greville's abscissae."""
    padded = namespace(knots).pad(knots, 2, mode="edge")
    return (padded[:-2] + padded[1:-1] + padded[2:]) / 3


def _basis(t: Array, near: list[Array]) -> Float[Array, "... 4"]:
    """The four B-splines that are not zero at `t`, by de Boor's recurrence, from the six knots `near` it."""
    values: list[Any] = [1.0]
    for degree in (1, 2, 3):
        rises = [(t - near[3 - degree + i]) / (near[3 + i] - near[3 - degree + i]) for i in range(degree)]
        falling = [(1 - rise) * value for rise, value in zip(rises, values, strict=True)]
        rising = [rise * value for rise, value in zip(rises, values, strict=True)]
        values = [down + up for down, up in zip([*falling, 0], [0, *rising], strict=True)]
    return jnp.stack(values, axis=-1)


def _with_rates(t: Array, near: list[Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda t: _basis(t, near), (t,), (jnp.ones_like(t),))


def basis_at(t: Scalar, knots: Times) -> tuple[Array, Array, Array]:
    """The interval that holds `t`, and the weights of its four nodes in a value and a rate there."""
    interval = jnp.sum((knots[1:-1] <= t) & (knots[1:-1] < knots[-1]))
    near = jax.lax.dynamic_slice_in_dim(jnp.pad(knots, 2, mode="edge"), interval, 6)
    return interval, *_with_rates(t, list(near))


def stencil(knots: Times, shares: Float[Array, "intervals points"]) -> tuple[Array, Array, Array]:
    """The times at these `shares` of each interval, and the weights of its four nodes in a value and a rate there."""
    padded, count = jnp.pad(knots, 2, mode="edge"), len(knots) - 1
    t = knots[:-1, None] + shares * jnp.diff(knots)[:, None]
    return t, *_with_rates(t, [padded[first : first + count, None] for first in range(6)])


def gathered(weights: Float[Array, "intervals points 4"], nodes: Array) -> Array:
    """Values at a stencil's times, from those at the nodes."""
    count, flat = len(weights), nodes.reshape(len(nodes), 1, -1)
    values = sum(weights[..., i, None] * flat[i : i + count] for i in range(weights.shape[-1]))
    return jnp.reshape(values, (-1, *nodes.shape[1:]))


def scattered(weights: Float[Array, "intervals points 4"], values: Array) -> Array:
    """The transpose of `gathered`."""
    flat, reach = values.reshape(*weights.shape[:2], -1), weights.shape[-1]
    parts = (sum(weights[:, p, i, None] * flat[:, p] for p in range(flat.shape[1])) for i in range(reach))
    nodes = sum(jnp.pad(part, [(i, reach - 1 - i), (0, 0)]) for i, part in enumerate(parts))
    return jnp.reshape(nodes, (-1, *values.shape[1:]))


def as_frames(matrices: Matrices) -> Frames:
    """With a mean of zero."""
    return jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 1) + [(1, 0)])


def moving(frames: Frames, rates: Frames) -> Moving:
    factors = frames[..., 1:]
    return Moving(frames[..., 0], matmul(factors, factors.mT), rates[..., 0], matmul(rates[..., 1:], factors.mT))


class Curves(NamedTuple):
    """The frames at the nodes of splines through `knots`.

    `stiffness` is the cost's curvature in each node's place, per unit of time, as descent last measured it.
    """

    nodes: Frames
    knots: Times
    stiffness: Matrices

    @property
    def shape(self) -> tuple[int, ...]:
        """The streams, the independent parts, and each part's axes."""
        return self.nodes.shape[-4:-1]

    @property
    def times(self) -> Times:
        """Of the nodes."""
        return node_times(self.knots)

    def _frames_at(self, t: Scalar) -> tuple[Frames, Frames]:
        """With their rates."""
        interval, values, rates = basis_at(t, self.knots)
        nodes = jax.lax.dynamic_slice_in_dim(self.nodes, interval, ORDER)
        # From the first of the nodes, so that a short interval far from the origin keeps its rate's digits.
        changes = nodes - nodes[0]
        return nodes[0] + jnp.tensordot(values, changes, 1), jnp.tensordot(rates, changes, 1)

    def at(self, t: Scalar, rest: Scalar, noise: Scalar) -> Moving:
        return moving(*self._frames_at(t))

    def _memory(self, before: Scalar, after: Scalar, noise: Scalar) -> Array:
        """The correlation of a path's `z` over a short time. It decays at the rate `noise / (factor^T factor)`."""
        factors = self._frames_at((before + after) / 2)[0][..., 1:]
        decay = noise * jnp.abs(after - before) * linalg.definite_inverse(matmul(factors.mT, factors))[0]
        return linalg.definite_inverse(jnp.eye(decay.shape[-1]) + decay + matmul(decay, decay) / 2)[0]

    def cross_covariance(self, early: Scalar, late: Scalar, noise: Scalar) -> Array:
        """Between a point's places at an earlier and a later time."""
        first, last = (self._frames_at(t)[0][..., 1:] for t in (early, late))
        times = jnp.clip(self.knots, early, late)

        def onward(index: Array, cross: Array) -> Array:
            return matmul(cross, self._memory(times[index], times[index + 1], noise))

        return matmul(jax.lax.fori_loop(0, len(times) - 1, onward, first), last.mT)

    def transition(self, before: Scalar, after: Scalar, noise: Scalar) -> Transition:
        """Where a point goes in a step. However long that is, it keeps the stream's law."""
        (first, _), (last, _), eye = self._frames_at(before), self._frames_at(after), jnp.eye(self.shape[-1])
        kept = matmul(last[..., 1:], self._memory(before, after, noise))
        whole = matmul(last[..., 1:], last[..., 1:].mT)
        covs = whole * (1 + ROUNDING * eye) - matmul(kept, kept.mT)
        gains = matmul(kept, linalg.inverse(first[..., 1:])) - eye
        return Transition(first[..., 0], last[..., 0] - first[..., 0], gains, covs)

    def pull_towards(self, moves: Frames) -> Frames:
        """The force on the nodes if the cost's valley were moved by `moves`."""
        return links_between(self.times)[1][:, None, None, None, None] * matmul(self.stiffness, moves)

    def metric(self, *, has_free_end: bool, curvatures: Matrices | None = None) -> "Metric":
        return laplacian(self.times, self.stiffness, has_free_end, curvatures)

    def bowed(self, ways: Any) -> Self:
        """With each stream's mean moved half way through by its entry of `ways`, `(k, b, r)`."""
        arch = namespace(self.nodes).sin(np.pi * self.times)[:, None, None, None, None]
        return self._replace(nodes=self.nodes + arch * ways[..., None] * (np.arange(self.nodes.shape[-1]) == 0))

    def halved(self) -> Self:
        """About the same, with twice the intervals. It takes NumPy's arrays."""
        knots: Any = np.sort(np.r_[self.knots, (self.knots[1:] + self.knots[:-1]) / 2])
        nodes = scipy.interpolate.make_interp_spline(self.times, self.nodes, k=1)(node_times(knots))
        return self._replace(nodes=nodes, knots=knots, stiffness=0 * nodes[..., 1:])

    def retimed(self, horizon: Scalar) -> Self:
        """Through the same places, in another time."""
        return self


def padded_curves(blocks: tuple[Any, ...]) -> tuple[Any, ...]:
    """For a flow's concrete blocks: with empty intervals after the last, so that all counts of them share a kernel."""
    extra = MOST_INTERVALS + 1 - blocks[0].knots.shape[-1]
    if extra < 0 or sum(block.nodes.size // block.nodes.shape[-5] for block in blocks) > MOST_PADDED:
        return blocks

    def grown(leaf: Any, axis: int) -> np.ndarray:
        return np.take(np.asarray(leaf), np.arange(leaf.shape[axis] + extra), axis, mode="clip")

    return tuple(
        each._replace(nodes=grown(each.nodes, -5), knots=grown(each.knots, -1), stiffness=None) for each in blocks
    )


def curves_along(bridges: Bridges, knots: Any, noise: Any) -> Curves:
    """Splines that follow closed-form bridges, with factors that do not turn. It takes NumPy's arrays or JAX's."""
    xp, t = namespace(bridges.cross), node_times(knots)[:, None, None, None, None]
    first, means = linalg.cholesky(bridges.start.covs), (bridges.start.means[..., None], bridges.end.means[..., None])
    straight = (1 - t) * first + t * bridges.cross.mT @ linalg.inverse(first).mT
    back = linalg.inverse(straight)
    factors = straight @ linalg.cholesky(back @ bridges.covariance(t, 1 - t, noise) @ back.mT)
    nodes = xp.concatenate([(1 - t) * means[0] + t * means[1], factors], axis=-1)
    return Curves(nodes, knots, xp.zeros_like(factors))


def links_between(times: Times) -> tuple[Times, Times]:
    """The time Laplacian's weight between each node and the next, and the share of the horizon that each stands for."""
    gaps = jnp.pad(jnp.diff(times), 1)
    return 1 / gaps[1:-1], (gaps[1:] + gaps[:-1]) / 2


def steady_rates(nodes: Frames, knots: Times) -> Frames:
    """For each interval, the mean rate over the nodes around it."""
    middle = np.arange(len(knots) - 1) + 1
    early, late = np.maximum(middle - STEADY_NODES, 0), np.minimum(middle + 1 + STEADY_NODES, len(nodes) - 1)
    times = node_times(knots).reshape(-1, *[1] * (nodes.ndim - 1))
    return (nodes[late] - nodes[early]) / (times[late] - times[early])


def _applied(link: Array, moves: Array) -> Array:
    return matmul(link, moves) if link.ndim else link * moves


class Metric(NamedTuple):
    """The cost's Hessian in a stream's nodes, roughly: block-tridiagonal, and factorised as `(1 + E) D (1 + E)^T`.

    `inverses` are the blocks of `1 / D`, which are zero where a node is pinned. `links` tie each node to the next.
    """

    inverses: Matrices
    links: Times | Matrices

    def _down(self, forces: Frames) -> Frames:
        def down(carried: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, link, force = row
            move = matmul(inverse, force + carried)
            return _applied(link, move), move

        return jax.lax.scan(down, jnp.zeros_like(forces[0]), (self.inverses, self.links, forces))[1]

    def _up(self, moves: Frames) -> Frames:
        def up(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, link, move = row
            return (move + matmul(inverse, _applied(link, later)),) * 2

        return jax.lax.scan(up, jnp.zeros_like(moves[0]), (self.inverses, self.links, moves), reverse=True)[1]

    def response(self, forces: Frames) -> Frames:
        """How far the nodes give way to these forces."""
        return self._up(self._down(forces))

    def extension(self, first: Array, last: Array) -> Frames:
        """The cheapest move of all the nodes in which the pinned ends move by `first` and `last`."""
        blank = jnp.zeros((len(self.links), *first.shape))
        return self._up(self._down(blank.at[1].set(_applied(self.links[0], first))).at[0].set(first).at[-1].add(last))

    def coloured(self, white: Frames) -> Frames:
        """A move of the nodes that costs about half the square of `white`."""
        is_free = self.inverses[..., :1, :1] > 0
        roots = linalg.cholesky(jnp.where(is_free, self.inverses, np.eye(white.shape[-2])))
        return self._up(is_free * matmul(roots, white))


def laplacian(times: Times, stiffness: Matrices, has_free_end: bool, curvatures: Matrices | None) -> Metric:
    """The Laplacian in time, plus the stiffness. It is weighed by the cost's `curvatures` in each node's control."""
    (links, spans), eye = links_between(times), jnp.eye(stiffness.shape[-1])
    if curvatures is not None:
        links = links[:, None, None, None, None] * (curvatures[1:] + curvatures[:-1]) / 2
    before, after = (jnp.concatenate(each) for each in ([0 * links[:1], links], [links, 0 * links[:1]]))
    is_free = np.r_[0.0, np.ones(len(spans) - 2), has_free_end]

    def eliminate(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        stiffness, span, before, after, is_free = row
        own = (before + after) * (1 if before.ndim else eye) + span * stiffness
        return (is_free * linalg.definite_inverse(own - _applied(before, _applied(before, last).mT))[0],) * 2

    rows = stiffness, spans, before, after, jnp.asarray(is_free, float)
    return Metric(jax.lax.scan(eliminate, jnp.zeros_like(stiffness[0]), rows)[1], after)
