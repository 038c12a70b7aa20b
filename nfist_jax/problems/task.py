"""What every problem states: its dynamics, its costs and its rules."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar
from nfist_jax.base.inputs import as_array, as_scalar
from nfist_jax.base.linalg import namespace
from nfist_jax.base.record import Record, Rule, non_negative, positive
from nfist_jax.dynamics import Dynamics, dynamics_of
from nfist_jax.measures import Cloud, Measure
from nfist_jax.measures.host import simplest_measure
from nfist_jax.obstacles.keep_out import KeepOut

Costs = dict[str, Scalar]


class Population(NamedTuple):
    """The law at one time, as equally weighted points."""

    points: Points
    log_density: Float[Array, " n"]
    mean: Point


@jax.tree_util.register_pytree_node_class
class Outlook(Population):
    """The population as some `agents` see it, with the `log_density_here` at their own places.

    They are the population's own points unless given. A user's function sees one agent's, and can unpack it as three.
    """

    agents: Any
    log_density_here: Any

    def __new__(cls, points: Any, log_density: Any, mean: Any, *own: Any) -> "Outlook":
        outlook = super().__new__(cls, points, log_density, mean)
        outlook.agents, outlook.log_density_here = own or (points, log_density)
        return outlook

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self.agents, self.log_density_here), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Outlook":
        return cls(*children)


# The first names of the hooks, which subclasses may still define and call.
_PLAIN = "name own_drift running_costs terminal_costs is_quadratic is_coupled moved check_functions frozen rules"
OLD_NAMES = {f"_{name}": name for name in _PLAIN.split()} | {"_keep_out": "barriers", "_measures": "named_laws"}


def _under_both_names(cls: type) -> None:
    for names in OLD_NAMES.items():
        for given, other in (names, names[::-1]):
            if given in vars(cls) and other not in vars(cls):
                setattr(cls, other, vars(cls)[given])


class Task(Record):
    """A stochastic mean-field control problem for `dX = v dt + sqrt(2 gamma) dW` on `[0, horizon]`.

    Its methods are the hooks that a new problem overrides; most give only their costs. It then works with `solve`,
    `train` and `save`. A hook may also be named with the leading underscore that it once had.
    """

    initial: Measure
    horizon: Scalar

    name: ClassVar[str]
    # Whether each agent minimises its own cost, and takes the population as given.
    is_selfish: ClassVar[bool] = False
    # A subclass that has one of these declares it as a field or a property.
    if TYPE_CHECKING:
        gamma: Any
        target: Any
        kl_weight: Any
        order: Any
    else:
        target = kl_weight = None
        order = 1

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _under_both_names(cls)

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        """How agents at `x` move without control, or with momentum, how they accelerate."""
        return jnp.zeros_like(self._dynamics().controlled_part(x))

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        return {"control": jnp.sum(control**2) / (2 * len(control))}

    def terminal_costs(self, population: Outlook) -> Costs:
        """The costs at the horizon, beside that of missing the `target`."""
        return {}

    def is_quadratic(self) -> bool:
        """Whether all costs are known to be quadratic, so that a Gaussian stays one."""
        return False

    def is_coupled(self, part: str | None = None) -> bool:
        """Whether this `part` of an agent's running cost, or any, may read more of the law than mean and density."""
        return True

    def _has_drift(self) -> bool:
        """Whether it states an `own_drift`."""
        return type(self).own_drift is not Task.own_drift

    def _reads_population(self) -> bool:
        """Whether its drift or running cost may read the law at all, if only its mean."""
        return self.is_coupled() or self._has_drift()

    def _only(self, *names: Literal["drift", "running", "terminal"]) -> Self:
        """The task without what these functions do not need, so that a kernel on it outlives an edit of the others."""
        return self.in_the_open()

    def _wells_law(self) -> Measure | None:
        """A law with a component at each minimum of the terminal cost, if those are known."""
        return None

    def _summary(self, capacity: int) -> tuple[Self, dict[str, Array]]:
        """The task with each cloud as one Gaussian, or as at most `capacity` wells, and flags for what that loses."""
        clouds = {name: measure for name, measure in self.named_laws().items() if isinstance(measure, Cloud)}
        losses = {f"the {name} cloud is not one Gaussian": cloud.non_gaussianity() for name, cloud in clouds.items()}
        return self._replace(**{name: cloud.moments() for name, cloud in clouds.items()}), losses

    def _smoothed(self) -> Self:
        """The concrete task with each measure in its simplest form, and clouds replaced by their densities."""
        return self._replace(**{name: simplest_measure(measure) for name, measure in self.named_laws().items()})

    def barriers(self) -> KeepOut | None:
        """Where SDE paths may not go."""
        return None

    def _walls(self) -> KeepOut | None:
        """The barriers, if there are solids among them."""
        barriers = self.barriers()
        return barriers if barriers and barriers.solids else None

    def in_the_open(self) -> Self:
        """The task without its solids, which cost nothing. So a new map compiles no new cost."""
        return self

    def padded(self) -> Self:
        """The same task with its solids at usual sizes, if they are concrete."""
        return self

    def growth_costs(self, rates: Array) -> Costs:
        """Each agent's cost per unit time of growing at these rates."""
        return {}

    def stops(self) -> Any:
        """The times at which the law is given, counted from the `epoch`."""
        return namespace(self.horizon).stack([0 * self.horizon, self.horizon])

    def _first_stop(self) -> Any:
        """The first of the `stops`."""
        return 0.0

    def _delayed(self, time: Scalar) -> Self:
        """The task whose functions take this time for its first. Only one with several legs need heed it."""
        return self

    def epoch(self) -> float:
        """What is taken from the user's times while they are still in float64."""
        return 0.0

    def calendar(self) -> np.ndarray:
        """The `stops` of a concrete task, in the user's own times."""
        return np.array([0.0, self.horizon], float)

    def as_times(self, value: Any, name: str) -> Array:
        """The user's times, counted from the `epoch`."""
        return as_array(value, name)

    def moved(self, offset: Point) -> Self | None:
        """The same task elsewhere in space, if it can be moved."""
        return None

    def check_functions(self) -> None:
        """Raise if something that the task computes, rather than holds, is unusable."""

    def frozen(self) -> Self:
        """The task with the values that its functions read today, if it holds any."""
        return self

    def named_laws(self) -> dict[str, Measure]:
        return {name: value for name, value in self._fields().items() if isinstance(value, Measure)}

    def laws(self) -> tuple[Measure, ...]:
        """The laws that are given at the `stops`, hard or soft."""
        return (self.initial,) if self.target is None else (self.initial, self.target)

    def hard_laws(self) -> tuple[Measure, ...]:
        """Those of the `laws` that must be met exactly."""
        return self.laws()[:1] if self.has_free_end() else self.laws()

    def with_laws(self, laws: Sequence[Measure]) -> Self:
        return self._replace(**dict(zip(("initial", "target"), laws, strict=False)))

    def has_free_end(self) -> bool:
        return self.target is None or self.kl_weight is not None

    def _dynamics(self) -> Dynamics:
        return dynamics_of(self.order, self.gamma, self.horizon)

    def _centre(self) -> Point:
        """A state at the start that can be the origin of a frame."""
        return self._dynamics().at_rest(self.initial.reference_point())

    def noise(self) -> Scalar:
        """Gamma over a horizon of 1, which is the time that flows run in."""
        return self._dynamics().noise

    def rules(self) -> Iterator[Rule]:
        yield positive("horizon", self.horizon)
        yield non_negative("gamma", self.gamma)
        if self.kl_weight is not None:
            yield positive("kl_weight", self.kl_weight)


_under_both_names(Task)


class Portable(Task):
    """A problem in which only relative positions matter, and agents feel each other only through the law."""

    def is_coupled(self, part: str | None = None) -> bool:
        return False

    def moved(self, offset: Point) -> Self:
        return self._replace(**{name: measure.moved(offset) for name, measure in self.named_laws().items()})


def as_measure(value: Any, name: str, initial: Measure | None = None) -> Measure:
    if not isinstance(value, Measure):
        raise ValueError(f"{name} must be a Gaussian, Mixture or Cloud, but is {value!r:.60}; wrap samples in Cloud")
    if initial is not None and value.dim != initial.dim:
        raise ValueError(
            f"{name} has dimension {value.dim} (points of shape ({value.dim},)) but initial has dimension "
            f"{initial.dim} (shape ({initial.dim},)); give both the same number of coordinates"
        )
    return value.with_columns_like(initial, name) if isinstance(value, Cloud) and initial is not None else value


def as_order(value: Any, initial: Measure) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or value not in (1, 2):
        raise ValueError(f"order must be 1, for agents that choose a velocity, or 2, but is {value!r:.60}")
    if value == 2 and initial.dim % 2:
        raise ValueError(
            f"with order=2 a state is all its places and then their velocities, but initial has the odd dimension "
            f"{initial.dim}; for agents at rest at (x, y), write Gaussian([x, y, 0, 0], std=[s, s, 0.05, 0.05])"
        )
    return int(value)


def scalars(**values: Any) -> dict[str, Scalar]:
    return {name: as_scalar(value, name) for name, value in values.items()}


def optional_scalar(value: Any, name: str) -> Scalar | None:
    return None if value is None else as_scalar(value, name)
