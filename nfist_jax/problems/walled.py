"""What the problems that take solids share."""

from collections.abc import Sequence
from typing import Any, Self

from nfist_jax.base.arrays import is_concrete
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import DENSE_AXES
from nfist_jax.measures import Measure
from nfist_jax.obstacles.keep_out import Solid
from nfist_jax.obstacles.occupancy import Occupancy


class Walled:
    """For a task with a tuple of `obstacles`, some or all of them solid."""

    obstacles: Any
    _replace: Any

    def solids(self) -> tuple[Solid, ...]:
        return tuple(each for each in self.obstacles if isinstance(each, Solid))

    def padded(self) -> Self:
        if is_tracing() or not is_concrete(self.obstacles):
            return self
        return self._replace(
            obstacles=tuple(each.padded() if isinstance(each, Occupancy) else each for each in self.obstacles)
        )


def require_plane(obstacles: Sequence[Any], initial: Measure, order: int) -> None:
    for index, obstacle in enumerate(obstacles):
        if isinstance(obstacle, Solid) and not 2 * order <= initial.dim <= DENSE_AXES:
            raise ValueError(
                f"obstacles[{index}] lies in the plane of the first two axes, and needs {2 * order} to {DENSE_AXES} "
                f"dimensions, but initial has dimension {initial.dim}; "
                + ("give each state its velocities" if order == 2 and initial.dim == 2 else "use a soft obstacle")
            )
