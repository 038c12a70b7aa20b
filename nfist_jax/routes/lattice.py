"""A regular lattice of one to three axes, as a graph for Dijkstra's search.

With the slowness n and the linear cost c, the step from a node x to a neighbour y costs

    |y - x| (n(x) + n(y)) / 2 + c(x) . (y - x).

So the least cost V of reaching each node approximates the solution of the eikonal equation |grad V - c| = n.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_matrix

Slices = tuple[slice, ...]

# Above this many nodes, knight's moves are left out. They cut the error of a length from 8% to 3%, but double the
# graph's memory and the time of a search.
MOST_NODES_WITH_KNIGHTS = 600_000


def _is_clear(room: np.ndarray, other_room: np.ndarray, length: float | np.floating) -> np.ndarray:
    """Return whether both ends of a step are free, and the room around them covers its length."""
    return (np.minimum(room, other_room) > 0) & (room + other_room > 0.999 * length)


class Lattice(NamedTuple):
    """Nodes `spacing` apart from `corner`, with the `slowness` at each: the cost of a unit of length.

    A step also costs its product with `linear_cost`, which a drift gives. Among solids, it is allowed only where the
    `room` around its ends covers it. A node is known by its flat index.
    """

    corner: np.ndarray
    spacing: float
    slowness: np.ndarray
    linear_cost: np.ndarray | None = None
    room: np.ndarray | None = None

    def points(self, nodes: np.ndarray) -> np.ndarray:
        """Return the positions of these nodes."""
        return self.corner + self.spacing * np.stack(np.unravel_index(nodes, self.slowness.shape), axis=-1)

    def nodes(self, points: np.ndarray) -> np.ndarray:
        """Return the node that is nearest to each point."""
        indices = np.round((points - self.corner) / self.spacing).astype(int)
        return np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), self.slowness.shape, mode="clip")

    def _stencil(self, radius: int) -> Iterator[tuple[np.ndarray, Slices, Slices]]:
        """Yield each step that is no multiple of a shorter one, with the nodes that it leaves and those it reaches."""
        shape = self.slowness.shape
        for step in itertools.product(range(-radius, radius + 1), repeat=len(shape)):
            if math.gcd(*step) == 1:
                here = tuple(slice(max(-i, 0), side - max(i, 0)) for i, side in zip(step, shape, strict=True))
                there = tuple(slice(max(i, 0), side - max(-i, 0)) for i, side in zip(step, shape, strict=True))
                yield np.array(step), here, there

    def graph(self, *, with_knights: bool = True) -> csr_matrix:
        """Return the steps' costs. Each node has an entry for every step, and one that is not allowed is a loop."""
        shape, size = self.slowness.shape, self.slowness.size
        has_knights = with_knights and len(shape) == 2 and size <= MOST_NODES_WITH_KNIGHTS
        steps = list(self._stencil(2 if has_knights else 1))
        index = np.arange(size, dtype=np.int32).reshape(shape)
        targets, costs = np.repeat(index[None], len(steps), axis=0), np.ones((len(steps), *shape), np.float32)
        # A knight's move could pass over a thin ridge, so it pays for the worst that lies near.
        worst_nearby = scipy.ndimage.maximum_filter(self.slowness, 3) if self.room is None else self.slowness

        for target, cost, (step, here, there) in zip(targets, costs, steps, strict=True):
            length = self.spacing * np.linalg.norm(step)
            slowness = worst_nearby if np.abs(step).max() > 1 else self.slowness
            cost[here] = length * (slowness[here] + slowness[there]) / 2
            if self.linear_cost is not None:
                # Dijkstra's search needs positive costs.
                cost[here] = np.maximum(cost[here] + self.linear_cost[here] @ (self.spacing * step), 0.02 * cost[here])
            if self.room is None:
                target[here] = index[there]
            else:
                target[here] = np.where(_is_clear(self.room[here], self.room[there], length), index[there], index[here])

        entries = costs.reshape(len(steps), size).T.ravel().astype(float)
        columns = targets.reshape(len(steps), size).T.ravel()
        row_starts = np.arange(size + 1, dtype=np.int32) * len(steps)
        return csr_matrix((entries, columns, row_starts), shape=(size, size))

    def regions(self) -> np.ndarray:
        """Return a label for each node of a plane, the same for those that can reach each other along the axes."""
        assert self.room is not None
        # This image has a pixel for each node, and between those a pixel for each step.
        is_open = np.zeros([2 * side - 1 for side in self.room.shape], bool)
        is_open[::2, ::2] = self.room > 0
        is_open[1::2, ::2] = _is_clear(self.room[1:], self.room[:-1], self.spacing)
        is_open[::2, 1::2] = _is_clear(self.room[:, 1:], self.room[:, :-1], self.spacing)
        labels = scipy.ndimage.label(is_open)[0][::2, ::2].ravel()
        return np.where(labels > 0, labels, -np.arange(len(labels)))


def path_from_root(predecessors: np.ndarray, node: int) -> np.ndarray:
    """Return the nodes from the root of a search to `node`."""
    nodes = [node]
    while predecessors[nodes[-1]] >= 0:
        nodes.append(predecessors[nodes[-1]])
    return np.array(nodes[::-1])
