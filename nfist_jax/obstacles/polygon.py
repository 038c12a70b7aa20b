"""A solid polygon. Its signed distance is that to the nearest edge, with the sign from the winding number."""

from collections.abc import Iterator, Sequence
from typing import Any, Final, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, as_float64, in_batches, is_concrete
from nfist_jax.base.inputs import as_array
from nfist_jax.base.record import Record, Rule, finite
from nfist_jax.base.tuning import MOST_ROUNDING
from nfist_jax.base.warning import warn

MOST_VERTICES: Final = 10_000


class Polygon(Record):
    """A solid obstacle in the plane of the first two axes, convex or not.

    Args:
        vertices: `(v, 2)`, in order round its edge, in either sense. There may be up to 10,000.

    Examples:
        >>> nf.Polygon([[0, 0], [2, 0], [1, 1]]).vertices.shape
        (3, 2)
    """

    vertices: Float[Array, "v 2"]

    def __init__(self, vertices: Any) -> None:
        given, vertices = vertices, as_array(vertices, "vertices")
        if vertices.ndim != 2 or vertices.shape[1] != 2 or not 3 <= len(vertices) <= MOST_VERTICES:
            raise ValueError(f"vertices must be 3 to {MOST_VERTICES:,} points (x, y), but have shape {vertices.shape}")
        self._set(vertices=vertices)
        if is_concrete(vertices):
            exact = as_float64(given)
            _require_simple(exact)
            rounding = np.abs(as_float64(vertices) - exact).max()
            if rounding > MOST_ROUNDING * np.ptp(exact, axis=0).max():
                warn(
                    f"{vertices.dtype} moves these vertices by up to {rounding:.2g}. Re-centre the coordinates, or "
                    'switch x64 on with jax.config.update("jax_enable_x64", True)'
                )

    def rules(self) -> Iterator[Rule]:
        yield finite("vertices", self.vertices)

    def moved(self, offset: Point) -> Self:
        return self._replace(vertices=self.vertices + offset[:2])

    def bounds(self) -> np.ndarray:
        """Return the lower and the upper corner of the bounding box."""
        return np.stack([as_float64(self.vertices).min(0), as_float64(self.vertices).max(0)])


def _require_simple(vertices: np.ndarray) -> None:
    import shapely  # Only scenes with polygons should wait for it.

    if shapely.MultiPoint(vertices - vertices[0]).convex_hull.area == 0:
        raise ValueError("vertices lie on one line, so the polygon has no area; give a wall some thickness")
    shape = shapely.Polygon(vertices)
    if not shapely.is_valid(shape):
        raise ValueError(
            f"the polygon crosses itself ({shapely.is_valid_reason(shape)}); list its vertices in order round its edge"
        )


def _edges(polygon: Polygon) -> Float[Array, "5 v"]:
    """Return each edge's two ends, and the polygon's orientation, which is 1 if anticlockwise."""
    start = polygon.vertices
    step, local = jnp.roll(start, -1, axis=0) - start, start - start[0]
    orientation = jnp.sign(jnp.sum(local[:, 0] * step[:, 1] - local[:, 1] * step[:, 0]))
    return jnp.concatenate([start.T, jnp.roll(start, -1, axis=0).T, jnp.full((1, len(start)), orientation)])


def distance_to_polygons(polygons: Sequence[Polygon], points: Points) -> Float[Array, " n"]:
    """Return the distance to the nearest edge, which is negative inside any polygon."""
    x0, y0, x1, y1, orientation = jnp.concatenate([_edges(polygon) for polygon in polygons], axis=1)[..., None]
    dx, dy = x1 - x0, y1 - y0

    def signed_distances(points: Points) -> Array:
        x, y = points[:, 0] - x0, points[:, 1] - y0
        along = jnp.clip((x * dx + y * dy) / (dx**2 + dy**2 + 1e-30), 0, 1)
        nearest = jnp.min((x - along * dx) ** 2 + (y - along * dy) ** 2, axis=0)
        crossings = (y0 <= points[:, 1]).astype(float) - (y1 <= points[:, 1])
        winding = jnp.sum(jnp.where(crossings * (dx * y - dy * x) > 0, crossings * orientation, 0), axis=0)
        return jnp.where(winding > 0, -1, 1) * jnp.sqrt(nearest + 1e-30)

    return in_batches(signed_distances, points, len(x0))
