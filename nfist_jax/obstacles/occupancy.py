"""An occupancy grid: a solid map of square cells, and the signed distance from its walls.

The squared distance D to the walls is stored at nodes a distance h apart. Since D(x) - |x|^2 is concave, at the
fractions (u, v) of the way between nodes

    D(x) >= (bilinear interpolation of D) - h^2 (u (1 - u) + v (1 - v)).
"""

from collections.abc import Iterator
from typing import Any, Final, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Point, Points, Scalar, as_float64, is_concrete
from nfist_jax.base.inputs import as_array, as_scalar
from nfist_jax.base.record import Record, Rule, finite, positive

MOST_CELLS: Final = 4096**2
# Up to this many cells, distances are kept at every half cell, where the middle of each aisle and door lies. That takes
# four times the memory, which at this size is still a quarter of the largest map's.
MOST_REFINED_CELLS = 1024**2
# Smaller maps are padded to this side, so that they all share their compiled code.
SMALLEST_PADDED_SIDE: Final = 512


def require_map_size(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise ValueError(
            f"the map has {rows:,} x {columns:,} cells, beyond the limit of 4,096 x 4,096; use coarser cells"
        )


class Occupancy(Record):
    """A solid map in the plane of the first two axes. All outside it is blocked.

    Args:
        blocked: Booleans `(rows, columns)`, true in the walls. `blocked[row, column]` covers x from
            `origin[0] + cell * column` and y from `origin[1] + cell * row`.
        cell: The side of a cell.
        origin: The outer corner of `blocked[0, 0]`.
        yaw: The angle by which the map is turned about `origin`, anticlockwise and in radians.

    Examples:
        >>> Occupancy([[False, True], [False, False]], cell=0.5).blocked.shape
        (2, 2)
    """

    blocked: Bool[Array, "rows columns"]
    cell: Scalar
    origin: Point
    yaw: Scalar
    # The squared distance from each node to the nearest wall's face, in cells. It is negative inside a wall.
    _squares: Float[Array, "node_rows node_columns"]

    def __init__(self, blocked: Any, *, cell: Any = 1.0, origin: Any = (0, 0), yaw: Any = 0.0) -> None:
        blocked, origin = _as_mask(blocked), as_array(origin, "origin")
        if origin.shape != (2,):
            raise ValueError(f"origin must be one point (x, y), but has shape {origin.shape}")
        numbers = {"cell": as_scalar(cell, "cell"), "yaw": as_scalar(yaw, "yaw"), "origin": origin}
        with jax.ensure_compile_time_eval():
            self._set(
                blocked=jax.device_put(blocked),
                _squares=as_array(_signed_squared_distances(blocked), "blocked"),
                **numbers,
            )

    def rules(self) -> Iterator[Rule]:
        yield positive("cell", self.cell)
        yield finite("origin", self.origin)
        yield finite("yaw", self.yaw)

    def moved(self, offset: Point) -> Self:
        return self._replace(origin=self.origin + offset[:2])

    def cell_positions(self, cells: Any) -> np.ndarray:
        """Return the positions in space of points that are given as (column, row), in cells."""
        cos, sin = np.cos(float(self.yaw)), np.sin(float(self.yaw))
        return as_float64(self.origin) + float(self.cell) * as_float64(cells) @ np.array([[cos, sin], [-sin, cos]])

    def cell_corners(self) -> np.ndarray:
        """Return the four corners of each blocked cell, and of each cell just outside the map."""
        cells = np.argwhere(np.pad(self.blocked, 1, constant_values=True))[:, None, ::-1] - 1
        return self.cell_positions(cells + np.array([(0, 0), (1, 0), (1, 1), (0, 1)]))

    def bounds(self) -> np.ndarray:
        """Return the lower and the upper corner of the bounding box."""
        corners = self.cell_positions(np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * self.blocked.shape[::-1])
        return np.stack([corners.min(axis=0), corners.max(axis=0)])

    @property
    def _nodes_per_cell(self) -> int:
        return (len(self._squares) - 1) // len(self.blocked)

    def padded(self) -> Self:
        """Return the same solid with more blocked cells beyond it, up to a size that shares kernels with other maps."""
        extra = [max(SMALLEST_PADDED_SIDE, 1 << (side - 1).bit_length()) - side for side in self.blocked.shape]
        blocked = np.pad(self.blocked, [(0, more) for more in extra], constant_values=True)
        squares = np.pad(self._squares, [(0, self._nodes_per_cell * more) for more in extra])
        return self._replace(blocked=jax.device_put(blocked), _squares=jax.device_put(squares))

    def distance(self, points: Points) -> Float[Array, " n"]:
        """Return a lower bound on the distance to the walls. It is exact within a cell of one, and negative inside."""
        east, north = ((points - self.origin) / self.cell).T
        cos, sin = jnp.cos(self.yaw), jnp.sin(self.yaw)
        x, y = cos * east + sin * north, cos * north - sin * east

        # The nine cells around a point give its squared distance exactly, if that is under 1.
        is_blocked, u, v = _neighbourhood(self.blocked, x, y, (-1, 0, 1), outside=True)
        to_columns, to_rows = (jnp.stack([fraction, 0 * fraction, 1 - fraction]) ** 2 for fraction in (u, v))
        near = jnp.min(jnp.where(is_blocked, to_rows[:, None] + to_columns, 1), axis=(0, 1))

        # Further out, the four nodes around it give the lower bound.
        nodes_per_cell = self._nodes_per_cell
        squares, u, v = _neighbourhood(self._squares, nodes_per_cell * x, nodes_per_cell * y, (0, 1), outside=0.0)
        weights = jnp.stack([1 - v, v])[:, None] * jnp.stack([1 - u, u])
        far = jnp.sum(weights * squares, axis=(0, 1)) - (u * (1 - u) + v * (1 - v)) / nodes_per_cell**2
        depth = jnp.sum(weights * jnp.sqrt(jax.lax.stop_gradient(jnp.maximum(-squares, 0))), axis=(0, 1))
        square = jnp.where(near < 1, near, jnp.maximum(far, 1))
        return self.cell * jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), -depth)


def _neighbourhood(
    table: Array, x: Array, y: Array, offsets: tuple[int, ...], outside: Any
) -> tuple[Array, Array, Array]:
    """Return the entries at these offsets from each point's cell, `(up, right, n)`, and its position in that cell."""
    y, x = (jnp.clip(coordinate, -1, size) for coordinate, size in zip((y, x), table.shape, strict=True))
    height, width = table.shape
    steps = np.array(offsets, np.int32)[:, None]
    rows, columns = jnp.floor(y).astype(int) + steps[:, None], jnp.floor(x).astype(int) + steps
    is_within = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    entries = table.ravel().at[rows * width + columns].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(is_within, entries, outside), x - jnp.floor(x), y - jnp.floor(y)


def _signed_squared_distances(blocked: np.ndarray) -> np.ndarray:
    """Return the squared distance in cells from each node to the nearest face of a wall, negative inside one."""
    from scipy import ndimage  # Only scenes with maps should wait for it.

    nodes_per_cell = 2 if blocked.size <= MOST_REFINED_CELLS else 1
    walled = np.pad(blocked.repeat(nodes_per_cell, 0).repeat(nodes_per_cell, 1), 1, constant_values=True)
    around_nodes = np.stack([walled[1:, 1:], walled[1:, :-1], walled[:-1, 1:], walled[:-1, :-1]])
    outside, inside = (
        ndimage.distance_transform_edt(mask) for mask in (~around_nodes.any(axis=0), around_nodes.all(axis=0))
    )
    return np.round(outside**2 - inside**2) / nodes_per_cell**2


def _as_mask(blocked: Any) -> np.ndarray:
    if not is_concrete(blocked):
        raise ValueError("blocked cannot be traced; build the Occupancy outside jit, vmap or grad")
    try:
        mask = np.asarray(blocked)
    except ValueError:
        raise ValueError("blocked must have rows of equal length") from None
    if mask.ndim != 2 or not mask.size:
        raise ValueError(f"blocked must have shape (rows, columns), but has shape {mask.shape}")
    require_map_size(*mask.shape)
    if mask.dtype != bool and (mask.dtype.kind not in "iuf" or not np.isin(mask, (0, 1)).all()):
        raise ValueError("blocked must hold only True and False, or 1 and 0; threshold it, as in grey < 128")
    if mask.all():
        raise ValueError("blocked is true everywhere, so there is nowhere to go; True marks the walls")
    return mask.astype(bool)
