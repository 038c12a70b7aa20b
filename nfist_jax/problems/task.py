"""What every problem states: its dynamics, its costs and its rules."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar, is_concrete
from nfist_jax.base.inputs import as_array, as_scalar
from nfist_jax.base.linalg import namespace
from nfist_jax.base.record import Record, Rule, non_negative, positive
from nfist_jax.dynamics import Dynamics, check_other_dynamics, dynamics_of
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
    """The population as some `agents` see it, with the `log_density_here` at their own positions.

    The agents are the population's own points unless they are given. A user's function gets the outlook of one agent,
    and can unpack it as the three fields of a `Population`.
    """

    agents: Any
    log_density_here: Any

    def __new__(cls, points: Any, log_density: Any, mean: Any, *observers: Any) -> "Outlook":
        outlook = super().__new__(cls, points, log_density, mean)
        outlook.agents, outlook.log_density_here = observers or (points, log_density)
        return outlook

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self.agents, self.log_density_here), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Outlook":
        return cls(*children)


# Subclasses may also define and call these hooks by their older names, which have a leading underscore.
_HOOKS = "name own_drift running_costs terminal_costs is_quadratic is_coupled moved check_functions frozen rules"
OLD_NAMES = {f"_{name}": name for name in _HOOKS.split()} | {"_keep_out": "barriers", "_measures": "named_laws"}


def _alias_hooks(cls: type) -> None:
    """Give each hook that the class defines under one of its two names the other name too."""
    for old, new in OLD_NAMES.items():
        for defined, alias in ((old, new), (new, old)):
            if defined in vars(cls) and alias not in vars(cls):
                setattr(cls, alias, vars(cls)[defined])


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
        _alias_hooks(cls)

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        """Return the velocity of agents at `x` without control, or with momentum their acceleration."""
        return jnp.zeros_like(self._dynamics().controlled_part(x))

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        """Return the population's mean costs per unit time, by name. The default is `|control|^2 / 2`."""
        return {"control": jnp.sum(control**2) / (2 * len(control))}

    def terminal_costs(self, population: Outlook) -> Costs:
        """Return the population's costs at the horizon, by name, apart from that of missing the `target`."""
        return {}

    def is_quadratic(self) -> bool:
        """Return whether all costs are known to be quadratic, so that a Gaussian law stays Gaussian."""
        return False

    def is_coupled(self, part: str | None = None) -> bool:
        """Return whether a cost may read more of the law than its mean and the density at the agent.

        `part` names one running cost, or is `"terminal"`. `None` asks about all the running costs.
        """
        return True

    def _has_drift(self) -> bool:
        """Return whether the task states an `own_drift`."""
        return type(self).own_drift is not Task.own_drift

    def _reads_population(self) -> bool:
        """Return whether the drift or the running cost may read the law at all, if only its mean."""
        return self.is_coupled() or self._has_drift()

    def _only(self, *names: Literal["drift", "running", "terminal"]) -> Self:
        """Return the task with only what these functions need, so that a kernel on it outlives an edit of the rest."""
        return self.in_the_open()

    def _wells_law(self) -> Measure | None:
        """Return a law with a component at each minimum of the terminal cost, if those are known."""
        return None

    def _summary(self, capacity: int) -> tuple[Self, dict[str, Array]]:
        """Return the task with each cloud as one Gaussian or at most `capacity` wells, and flags for what is lost."""
        clouds = {name: measure for name, measure in self.named_laws().items() if isinstance(measure, Cloud)}
        losses = {f"the {name} cloud is not one Gaussian": cloud.non_gaussianity() for name, cloud in clouds.items()}
        return self._replace(**{name: cloud.moments() for name, cloud in clouds.items()}), losses

    def _smoothed(self) -> Self:
        """Return the concrete task with each measure in its simplest form, and clouds replaced by their densities."""
        return self._replace(**{name: simplest_measure(measure) for name, measure in self.named_laws().items()})

    def barriers(self) -> KeepOut | None:
        """Return the zones and solids that SDE paths may not enter, if there are any."""
        return None

    def _walls(self) -> KeepOut | None:
        """Return the barriers if there are solids among them, and otherwise `None`."""
        barriers = self.barriers()
        return barriers if barriers and barriers.solids else None

    def in_the_open(self) -> Self:
        """Return the task without its solids. They cost nothing, so a new map need not compile the costs again."""
        return self

    def padded(self) -> Self:
        """Return the same task with its concrete maps padded to standard sizes, so that they share kernels."""
        return self

    def growth_costs(self, rates: Array) -> Costs:
        """Return each agent's costs per unit time of growing at these rates, by name."""
        return {}

    def stops(self) -> Any:
        """Return the times at which the law is given, counted from the `epoch`."""
        return namespace(self.horizon).stack([0 * self.horizon, self.horizon])

    def _first_stop(self) -> Any:
        """Return the first of the `stops`."""
        return 0.0

    def _delayed(self, time: Scalar) -> Self:
        """Return the task whose functions see their time start `time` later. Only one with several legs needs it."""
        return self

    def epoch(self) -> float:
        """Return the time that is subtracted from the user's times while they are still in float64."""
        return 0.0

    def calendar(self) -> np.ndarray:
        """Return the `stops` of a concrete task, in the user's own times."""
        return np.array([0.0, self.horizon], float)

    def as_times(self, value: Any, name: str) -> Array:
        """Return the user's times as an array, counted from the `epoch`. An error calls them `name`."""
        return as_array(value, name)

    def moved(self, offset: Point) -> Self | None:
        """Return the same task translated by `offset`, or `None` if it cannot be moved."""
        return None

    def check_functions(self) -> None:
        """Raise if something that the task computes, rather than holds, is unusable."""

    def frozen(self) -> Self:
        """Return the task with the outside values that its functions read, such as globals, fixed as they are now."""
        return self

    def named_laws(self) -> dict[str, Measure]:
        """Return the fields that are measures, by name."""
        return {name: value for name, value in self._fields().items() if isinstance(value, Measure)}

    def laws(self) -> tuple[Measure, ...]:
        """Return the laws that are given at the `stops`, hard or soft."""
        return (self.initial,) if self.target is None else (self.initial, self.target)

    def hard_laws(self) -> tuple[Measure, ...]:
        """Return those of the `laws` that must be met exactly."""
        return self.laws()[:1] if self.has_free_end() else self.laws()

    def with_laws(self, laws: Sequence[Measure]) -> Self:
        """Return the task with these in place of its `laws`."""
        return self._replace(**dict(zip(("initial", "target"), laws, strict=False)))

    def has_free_end(self) -> bool:
        """Return whether the last law is left to the solver, because the target is absent or soft."""
        return self.target is None or self.kl_weight is not None

    def _dynamics(self) -> Dynamics:
        return dynamics_of(self.order, self.gamma, self.horizon)

    def _check(self) -> None:
        super()._check()
        if type(self)._dynamics is not Task._dynamics and is_concrete(self):
            with jax.ensure_compile_time_eval():
                check_other_dynamics(self._dynamics(), self.initial.dim)

    def _centre(self) -> Point:
        """Return a state amid the initial law that can be the origin of local coordinates."""
        return self._dynamics().at_rest(self.initial.reference_point())

    def noise(self) -> Scalar:
        """Return gamma times the horizon, which is the diffusion in the unit time that flows run in."""
        return self._dynamics().noise

    def rules(self) -> Iterator[Rule]:
        """Yield the rules that the task's numbers must obey."""
        yield positive("horizon", self.horizon)
        yield non_negative("gamma", self.gamma)
        if self.kl_weight is not None:
            yield positive("kl_weight", self.kl_weight)


_alias_hooks(Task)


class TranslationInvariant(Task):
    """A problem in which only relative positions matter, and agents interact only through the mean and the density."""

    def is_coupled(self, part: str | None = None) -> bool:
        return False

    def moved(self, offset: Point) -> Self:
        return self._replace(**{name: measure.moved(offset) for name, measure in self.named_laws().items()})


def as_measure(value: Any, name: str, initial: Measure | None = None) -> Measure:
    """Return the argument `name` if it is a measure, with the dimension and the order of columns of `initial`."""
    if not isinstance(value, Measure):
        raise ValueError(f"{name} must be a Gaussian, Mixture or Cloud, but is {value!r:.60}; wrap samples in Cloud")
    if initial is None:
        return value
    if value.dim != initial.dim:
        raise ValueError(
            f"{name} has dimension {value.dim} (points of shape ({value.dim},)) but initial has dimension "
            f"{initial.dim} (shape ({initial.dim},)); give both the same number of coordinates"
        )
    return value.with_columns_like(initial, name) if isinstance(value, Cloud) else value


def as_order(value: Any, initial: Measure) -> int:
    """Return the order of the dynamics, if it is 1 or 2 and suits the dimension of `initial`."""
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not is_number or value not in (1, 2):
        raise ValueError(f"order must be 1, for agents that choose a velocity, or 2, but is {value!r:.60}")
    if value == 2 and initial.dim % 2:
        raise ValueError(
            f"with order=2 a state is all its positions and then their velocities, but initial has the odd dimension "
            f"{initial.dim}; for agents at rest at (x, y), write Gaussian([x, y, 0, 0], std=[s, s, 0.05, 0.05])"
        )
    return int(value)


def scalars(**values: Any) -> dict[str, Scalar]:
    """Return each keyword's value as a scalar array, or raise an error that names it."""
    return {name: as_scalar(value, name) for name, value in values.items()}


def optional_scalar(value: Any, name: str) -> Scalar | None:
    return None if value is None else as_scalar(value, name)
