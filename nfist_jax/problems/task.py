"""What every problem states: its dynamics, its costs and its rules."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar, as_scalar
from nfist_jax.base.record import Record, Rule, non_negative, positive
from nfist_jax.measures import Cloud, Measure
from nfist_jax.obstacles.keep_out import KeepOut

Costs = dict[str, Scalar]


class Population(NamedTuple):
    """The law at one time, as equally weighted points."""

    points: Points
    log_density: Float[Array, " n"]
    mean: Point


class Task(Record):
    """A stochastic mean-field control problem for `dX = v dt + sqrt(2 gamma) dW` on `[0, horizon]`.

    A new problem gives its costs. It then works with `solve` and `train`, through the general prompt.
    """

    initial: Measure
    horizon: Scalar

    _name: ClassVar[str]
    # A subclass that has one of these declares it as a field or a property.
    if TYPE_CHECKING:
        gamma: Any
        target: Any
        kl_weight: Any
    else:
        target = kl_weight = None

    def _own_drift(self, x: Points, population: Population, t: Scalar) -> Points:
        """How agents at `x` move without control."""
        return jnp.zeros_like(x)

    def _running_costs(self, population: Population, control: Points, t: Scalar) -> Costs:
        return {"control": jnp.mean(jnp.sum(control**2, axis=-1)) / 2}

    def _terminal_costs(self, population: Population) -> Costs:
        """The costs at the horizon, beside that of missing the `target`."""
        return {}

    def _is_quadratic(self) -> bool:
        """Whether all costs are known to be quadratic, so that a Gaussian stays one."""
        return False

    def _is_coupled(self, part: str | None = None) -> bool:
        """Whether this `part` of an agent's running cost, or any, may read more of the law than mean and density."""
        return True

    def _keep_out(self) -> KeepOut | None:
        """Where SDE paths may not go."""
        return None

    def _start_time(self) -> Scalar | float:
        return 0.0

    def _moved(self, offset: Point) -> Self | None:
        """The same task elsewhere in space, if it can be moved."""
        return None

    def _check_functions(self) -> None:
        """Raise if something that the task computes, rather than holds, is unusable."""

    def _frozen(self) -> Self:
        """The task with the values that its functions read today, if it holds any."""
        return self

    def _measures(self) -> dict[str, Measure]:
        return {name: value for name, value in self._fields().items() if isinstance(value, Measure)}

    def _rules(self) -> Iterator[Rule]:
        yield positive("horizon", self.horizon)
        yield non_negative("gamma", self.gamma)
        if self.kl_weight is not None:
            yield positive("kl_weight", self.kl_weight)


class Portable(Task):
    """A problem in which only relative positions matter, and agents feel each other only through the law."""

    def _is_coupled(self, part: str | None = None) -> bool:
        return False

    def _moved(self, offset: Point) -> Self:
        return self._replace(**{name: measure._moved(offset) for name, measure in self._measures().items()})


def as_measure(value: Any, name: str, initial: Measure | None = None) -> Measure:
    if not isinstance(value, Measure):
        raise ValueError(f"{name} must be a Gaussian, Mixture or Cloud, but is {value!r:.60}; wrap samples in Cloud")
    if initial is not None and value.dim != initial.dim:
        raise ValueError(
            f"{name} has dimension {value.dim} (points of shape ({value.dim},)) but initial has dimension "
            f"{initial.dim} (shape ({initial.dim},)); give both the same number of coordinates"
        )
    return value._aligned(initial, name) if isinstance(value, Cloud) and initial is not None else value


def scalars(**values: Any) -> dict[str, Scalar]:
    return {name: as_scalar(value, name) for name, value in values.items()}


def optional_scalar(value: Any, name: str) -> Scalar | None:
    return None if value is None else as_scalar(value, name)
