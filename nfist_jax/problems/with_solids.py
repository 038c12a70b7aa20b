"""What the problems that take solid obstacles share."""

from collections.abc import Sequence
from typing import Any, Self

from nfist_jax.base.arrays import is_concrete
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import DENSE_AXES
from nfist_jax.measures import Measure
from nfist_jax.obstacles.keep_out import Solid
from nfist_jax.obstacles.occupancy import Occupancy


class WithSolids:
    """A mixin for a task with a tuple of `obstacles`, some or all of them solid."""

    obstacles: Any
    _replace: Any

    def solids(self) -> tuple[Solid, ...]:
        return tuple(obstacle for obstacle in self.obstacles if isinstance(obstacle, Solid))

    def padded(self) -> Self:
        if is_tracing() or not is_concrete(self.obstacles):
            return self
        obstacles = (obstacle.padded() if isinstance(obstacle, Occupancy) else obstacle for obstacle in self.obstacles)
        return self._replace(obstacles=tuple(obstacles))


def require_dimension_for_solids(obstacles: Sequence[Any], initial: Measure, order: int) -> None:
    """Raise if there is a solid, and the states have too few dimensions for its plane, or too many for streams."""
    if 2 * order <= initial.dim <= DENSE_AXES:
        return
    advice = "give each state its velocities" if order == 2 and initial.dim == 2 else "use a soft obstacle"
    for index, obstacle in enumerate(obstacles):
        if isinstance(obstacle, Solid):
            raise ValueError(
                f"obstacles[{index}] lies in the plane of the first two axes, and needs {2 * order} to {DENSE_AXES} "
                f"dimensions, but initial has dimension {initial.dim}; {advice}"
            )
