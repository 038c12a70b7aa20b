"""A solid map of square cells."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Point, Points, Scalar, as_array, as_scalar, floats, is_concrete
from nfist_jax.base.record import Record, Rule, finite, positive

MOST_CELLS = 4096**2


def require_map_size(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise ValueError(
            f"the map has {rows:,} x {columns:,} cells, beyond the limit of 4,096 x 4,096; use coarser cells"
        )


class Occupancy(Record):
    """A solid map. All outside it is blocked.

    `blocked[row, column]` covers x from `origin[0] + cell * column` and y from `origin[1] + cell * row`.

    >>> Occupancy([[False, True], [False, False]], cell=0.5).blocked.shape
    (2, 2)
    """

    blocked: Bool[Array, "rows columns"]
    cell: Scalar
    origin: Point
    # The squared distance from each corner of a cell to the nearest blocked one, in cells.
    _squares: Float[Array, "rows+1 columns+1"]

    def __init__(self, blocked: Any, *, cell: Any = 1.0, origin: Any = (0, 0)) -> None:
        from scipy import ndimage  # Only scenes with maps should wait for it.

        blocked, origin = _as_mask(blocked), as_array(origin, "origin")
        if origin.shape != (2,):
            raise ValueError(f"origin must be one point (x, y), but has shape {origin.shape}")
        walled = np.pad(blocked, 1, constant_values=True)
        touched = walled[1:, 1:] | walled[1:, :-1] | walled[:-1, 1:] | walled[:-1, :-1]
        squares = as_array(np.round(ndimage.distance_transform_edt(~touched) ** 2), "blocked")
        with jax.ensure_compile_time_eval():
            self._set(blocked=jax.device_put(blocked), cell=as_scalar(cell, "cell"), origin=origin, _squares=squares)

    def _rules(self) -> Iterator[Rule]:
        yield positive("cell", self.cell)
        yield finite("origin", self.origin)

    def _moved(self, offset: Point) -> Self:
        return self._replace(origin=self.origin + offset)

    def _bounds(self) -> np.ndarray:
        return floats(self.origin) + float(self.cell) * np.array([(0, 0), self.blocked.shape[::-1]])

    def _distance(self, points: Points) -> Float[Array, " n"]:
        """No more than the distance to the nearest blocked cell, and exact within one cell of it."""
        (rows, columns), (x, y) = self.blocked.shape, ((points - self.origin) / self.cell).T
        column, row = (jnp.floor(jnp.clip(each, -1, size)).astype(int) for each, size in ((x, columns), (y, rows)))
        u, v = x - column, y - row

        def look(table: Array, up: int, right: int, outside: Any) -> Array:
            return table.at[row + up, column + right].get(mode="fill", fill_value=outside, wrap_negative_indices=False)

        near = jnp.ones_like(u)
        for up, dy in ((-1, v), (0, 0), (1, 1 - v)):
            for right, dx in ((-1, u), (0, 0), (1, 1 - u)):
                near = jnp.where(look(self.blocked, up, right, True), jnp.minimum(near, dx**2 + dy**2), near)
        # A squared distance less |x|^2 is concave, so interpolating that never overstates it.
        corners = [(up, right, (v if up else 1 - v) * (u if right else 1 - u)) for up in (0, 1) for right in (0, 1)]
        far = (
            sum(share * look(self._squares, up, right, 0.0) for up, right, share in corners) - u * (1 - u) - v * (1 - v)
        )
        square = jnp.where(near < 1, near, jnp.maximum(far, 1))
        return self.cell * jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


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
