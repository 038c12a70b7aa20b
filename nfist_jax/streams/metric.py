"""The metric that preconditions descent on curves: the Laplacian in time, plus the stiffness.

It is roughly the cost's Hessian H in a stream's nodes. For a move e_i of each node, at the time t_i,

    e^T H e = sum_i (e_{i+1} - e_i)^T W_i (e_{i+1} - e_i) + sum_i s_i e_i^T K_i e_i,    W_i = C_i / (t_{i+1} - t_i).

C is the cost's curvature in the control, K is the stiffness, and s_i is the time that a node stands for. H is
block-tridiagonal, so the Thomas algorithm factorises it as (I + E) D (I + E)^T, with E just below the diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Times
from nfist_jax.base.linalg import matmul
from nfist_jax.streams.frames import Frames, NodeMatrices


def links_and_spans(times: Times) -> tuple[Times, Times]:
    """Return the Laplacian's weight between each node and the next, and the time that each node stands for."""
    steps = jnp.pad(jnp.diff(times), 1)
    return 1 / steps[1:-1], (steps[1:] + steps[:-1]) / 2


def stiffness_times(times: Times, stiffness: NodeMatrices, moves: Frames) -> Frames:
    """Return `s_i K_i e_i`, which is the stiffness's part of `H e`."""
    _, spans = links_and_spans(times)
    return spans[:, None, None, None, None] * matmul(stiffness, moves)


def _apply_link(link: Array, moves: Array) -> Array:
    """Multiply by a link, which is a number unless the curvature in the control was given."""
    return matmul(link, moves) if link.ndim else link * moves


class LaplacianMetric(NamedTuple):
    """The factorised `H`. `inverse_pivots` are the blocks of `D^-1`, or zero at a pinned node. `links` are `W`."""

    inverse_pivots: NodeMatrices
    links: Times | NodeMatrices

    def _forward_sweep(self, gradients: Frames) -> Frames:
        """Apply `D^-1 (I + E)^-1`."""

        def step(from_earlier: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse_pivot, link, gradient = row
            move = matmul(inverse_pivot, gradient + from_earlier)
            return _apply_link(link, move), move

        return jax.lax.scan(step, jnp.zeros_like(gradients[0]), (self.inverse_pivots, self.links, gradients))[1]

    def _backward_sweep(self, moves: Frames) -> Frames:
        """Apply `(I + E)^-T`."""

        def step(later_move: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse_pivot, link, move = row
            move = move + matmul(inverse_pivot, _apply_link(link, later_move))
            return move, move

        return jax.lax.scan(step, jnp.zeros_like(moves[0]), (self.inverse_pivots, self.links, moves), reverse=True)[1]

    def solve(self, gradients: Frames) -> Frames:
        """Return `H^-1 gradients`, which is zero at the pinned ends."""
        return self._backward_sweep(self._forward_sweep(gradients))

    def extend_from_ends(self, first: Array, last: Array) -> Frames:
        """Return the cheapest move of all the nodes in which the pinned ends move by `first` and `last`."""
        gradients = jnp.zeros((len(self.links), *first.shape)).at[1].set(_apply_link(self.links[0], first))
        return self._backward_sweep(self._forward_sweep(gradients).at[0].set(first).at[-1].add(last))

    def unwhiten(self, white: Frames) -> Frames:
        """Return a move `e` of the nodes with `e^T H e = |white|^2`, where the pinned nodes' entries do not count."""
        is_free = self.inverse_pivots[..., :1, :1] > 0
        roots = linalg.cholesky(jnp.where(is_free, self.inverse_pivots, np.eye(white.shape[-2])))
        return self._backward_sweep(is_free * matmul(roots, white))


def laplacian_metric(
    times: Times, stiffness: NodeMatrices, has_free_end: bool, curvatures: NodeMatrices | None
) -> LaplacianMetric:
    """Factorise `H`. The `curvatures` are `C` at each node, and are the identity if they are not given."""
    links, spans = links_and_spans(times)
    eye = jnp.eye(stiffness.shape[-1])
    if curvatures is not None:
        links = links[:, None, None, None, None] * (curvatures[1:] + curvatures[:-1]) / 2
    links_before = jnp.concatenate([0 * links[:1], links])
    links_after = jnp.concatenate([links, 0 * links[:1]])
    is_free = np.r_[0.0, np.ones(len(spans) - 2), has_free_end]

    def eliminate(previous_inverse: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        stiffness, span, link_before, link_after, is_free = row
        diagonal = (link_before + link_after) * (1 if link_before.ndim else eye) + span * stiffness
        pivot = diagonal - _apply_link(link_before, _apply_link(link_before, previous_inverse).mT)
        inverse_pivot = is_free * linalg.definite_inverse(pivot)[0]
        return inverse_pivot, inverse_pivot

    rows = stiffness, spans, links_before, links_after, jnp.asarray(is_free, float)
    return LaplacianMetric(jax.lax.scan(eliminate, jnp.zeros_like(stiffness[0]), rows)[1], links_after)
