"""Routes by Dijkstra's search on a regular lattice of one to three axes."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_matrix

Window = tuple[slice, ...]

# Above this many nodes, knight's moves are left out. They cut the error of a length from 8% to 3%.
MOST_WITH_KNIGHTS = 600_000


class Lattice(NamedTuple):
    """Nodes `spacing` apart from `corner`, with the `slowness` at each: the cost of a unit of length.

    A step also costs its product with `current`. It is allowed only where the `room` around its ends covers it.
    """

    corner: np.ndarray
    spacing: float
    slowness: np.ndarray
    current: np.ndarray | None = None
    room: np.ndarray | None = None

    def points(self, nodes: np.ndarray) -> np.ndarray:
        return self.corner + self.spacing * np.stack(np.unravel_index(nodes, self.slowness.shape), axis=-1)

    def nodes(self, points: np.ndarray) -> np.ndarray:
        places = np.round((points - self.corner) / self.spacing).astype(int)
        return np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), self.slowness.shape, mode="clip")

    def _steps(self, reach: int) -> Iterator[tuple[np.ndarray, Window, Window]]:
        shape = self.slowness.shape
        for step in itertools.product(range(-reach, reach + 1), repeat=len(shape)):
            if math.gcd(*step) == 1:
                here, there = (
                    tuple(slice(max(-sign * i, 0), n - max(sign * i, 0)) for i, n in zip(step, shape, strict=True))
                    for sign in (1, -1)
                )
                yield np.array(step), here, there

    def graph(self, *, with_knights: bool = True) -> csr_matrix:
        """Every node has an entry for each step. One that is not allowed leads back to the node itself."""
        shape, size = self.slowness.shape, self.slowness.size
        steps = list(self._steps(2 if with_knights and len(shape) == 2 and size <= MOST_WITH_KNIGHTS else 1))
        index = np.arange(size, dtype=np.int32).reshape(shape)
        targets, costs = np.repeat(index[None], len(steps), axis=0), np.ones((len(steps), *shape), np.float32)
        # A long step could pass over a thin ridge, so it pays for the worst that lies near.
        worst = scipy.ndimage.maximum_filter(self.slowness, 3) if self.room is None else self.slowness
        for target, cost, (step, here, there) in zip(targets, costs, steps, strict=True):
            length, field = self.spacing * np.linalg.norm(step), worst if np.abs(step).max() > 1 else self.slowness
            cost[here] = length * (field[here] + field[there]) / 2
            if self.current is not None:
                cost[here] = np.maximum(cost[here] + self.current[here] @ (self.spacing * step), 0.02 * cost[here])
            is_open = (
                True
                if self.room is None
                else (np.minimum(self.room[here], self.room[there]) > 0)
                & (self.room[here] + self.room[there] > 0.999 * length)
            )
            target[here] = np.where(is_open, index[there], index[here])
        starts = np.arange(size + 1, dtype=np.int32) * len(steps)
        entries = (each.reshape(len(steps), size).T.ravel() for each in (costs, targets))
        return csr_matrix((next(entries).astype(float), next(entries), starts), shape=(size, size))

    def regions(self) -> np.ndarray:
        """A label for each node, the same for those that can reach each other along the axes."""
        assert self.room is not None
        woven = np.zeros([2 * side - 1 for side in self.room.shape], bool)
        is_free = woven[::2, ::2] = self.room > 0
        woven[1::2, ::2] = is_free[1:] & is_free[:-1] & (self.room[1:] + self.room[:-1] > 0.999 * self.spacing)
        woven[::2, 1::2] = (
            is_free[:, 1:] & is_free[:, :-1] & (self.room[:, 1:] + self.room[:, :-1] > 0.999 * self.spacing)
        )
        labels = scipy.ndimage.label(woven)[0][::2, ::2].ravel()
        return np.where(labels > 0, labels, -np.arange(len(labels)))


def traced_back(previous: np.ndarray, node: int) -> np.ndarray:
    """The nodes from a search's root to `node`."""
    nodes = [node]
    while previous[nodes[-1]] >= 0:
        nodes.append(previous[nodes[-1]])
    return np.array(nodes[::-1])
