"""What every problem offers to the flow, the objective and the solver."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, as_scalar
from nfist_jax.base.record import Record, Rule, non_negative, positive
from nfist_jax.measures import Cloud, Gaussian, Measure, Mixture
from nfist_jax.prompts.prompt import Frame, Prompt, Sites

Costs = dict[str, Scalar]
Traits = dict[str, Array]


class Population(NamedTuple):
    """The law at one time, as equally weighted points."""

    points: Points
    log_density: Float[Array, " n"]
    mean: Point


class Task(Record):
    """A stochastic mean-field control problem for `dX = v dt + sqrt(2 gamma) dW` on `[0, horizon]`.

    A new problem gives its costs. It then works with `solve` and `train` through a general prompt, which lists its
    numbers. Overriding `_prompt` and `_traits` lets an operator use the problem's symmetries instead.
    """

    initial: Measure
    horizon: Scalar

    _name: ClassVar[str]
    # Random times for each training draw. Costs that act for a short while need more.
    _time_nodes: ClassVar[int] = 4
    # A subclass that has one of these declares it as a field or a property.
    gamma: ClassVar[Any]
    target: ClassVar[Any] = None
    kl_weight: ClassVar[Any] = None

    def _own_drift(self, x: Points, population: Population, t: Scalar) -> Points:
        """How agents at `x` move without control."""
        return jnp.zeros_like(x)

    def _running_costs(self, population: Population, control: Points, t: Scalar) -> Costs:
        return {"control": jnp.mean(jnp.sum(control**2, axis=-1)) / 2}

    def _terminal_costs(self, population: Population) -> Costs:
        """The costs at the horizon, beside that of missing the `target`."""
        return {}

    def _has_symmetric_prompt(self) -> bool:
        """Whether `_prompt` sees all of this task. It depends on the task's structure, never on its values."""
        return False

    def _prompt(self) -> Prompt:
        """Tokens and geometry that respect the problem's symmetries. Clouds are already summarised."""
        raise NotImplementedError

    def _traits(self) -> Traits:
        """The quantities, named for a user, whose ranges say what an operator covers."""
        return {}

    def _function_traits(self) -> Traits:
        """Numbers that change when the task's functions do, if it holds any."""
        return {}

    def _destination(self) -> Measure | None:
        """Where a general flow should head before it has learnt anything."""
        return self.target

    def _site_count(self) -> int:
        """How many wells, obstacles or the like the population must part for."""
        return 0

    def _landmarks(self, frame: Frame) -> list[Sites]:
        """Sites that a general flow needs beside those for the modes at both ends."""
        return []

    def _is_quadratic(self) -> bool:
        """Whether all costs are known to be quadratic, so that a Gaussian stays one."""
        return False

    def _slots(self) -> dict[str, Any]:
        """The raw prompt of the paper's network: measures, and arrays with one token a row."""
        return self._measures()

    def _path_filter(self, x: Points, ends: Points, dt: Scalar) -> "PathFilter | None":
        """What keeps SDE paths safe, if anything must. `ends` is where the flow takes `x`."""
        return None

    def _trespassers(self, x: Points) -> Array:
        """How many of the points lie where the path filter allows none."""
        return jnp.zeros((), int)

    def _check_functions(self) -> None:
        """Raise if something that the task computes, rather than holds, is unusable."""

    def _summary(self, capacity: int) -> tuple[Self, Traits]:
        """The task with clouds as an operator for `capacity` sites reads them, and traits for what that loses."""
        clouds = {name: measure for name, measure in self._measures().items() if isinstance(measure, Cloud)}
        losses = {f"the {name} cloud is not one Gaussian": cloud._misfit() for name, cloud in clouds.items()}
        return self._replace(**{name: cloud._moments() for name, cloud in clouds.items()}), losses

    def _smoothed(self) -> Self:
        """The concrete task with each measure in its simplest form, and clouds replaced by their densities."""
        return self._replace(**{name: simplest(measure) for name, measure in self._measures().items()})

    def _sampled(self, key: PRNGKeyArray, count: int) -> Self:
        """The task as it looks through `count` samples of each measure."""
        measures = self._measures()
        keys = dict(zip(measures, jax.random.split(key, len(measures)), strict=True))
        return self._replace(**{name: Cloud(measure.sample(keys[name], count)) for name, measure in measures.items()})

    def _measures(self) -> dict[str, Measure]:
        return {name: value for name, value in self._fields().items() if isinstance(value, Measure)}

    def _rules(self) -> Iterator[Rule]:
        yield positive("horizon", self.horizon)
        yield non_negative("gamma", self.gamma)
        if self.kl_weight is not None:
            yield positive("kl_weight", self.kl_weight)


class PathFilter(NamedTuple):
    """`steer(state, x, drift, t)` gives the state and the drift to apply; `confine(x, proposal)` the next position."""

    state: Any
    steer: Callable[[Any, Points, Points, Scalar], tuple[Any, Points]]
    confine: Callable[[Points, Points], Points]


def simplest(measure: Measure) -> Measure:
    """A concrete measure as a Gaussian if it is one, with a `std` if its axes are independent."""
    smooth = measure._smooth()
    if isinstance(smooth, Mixture):
        smooth = smooth._trimmed()
        if len(smooth.weights) > 1 or type(smooth) is not Mixture:
            return smooth
    gaussian = smooth._moments()
    return gaussian if gaussian._correlation() > 0 else Gaussian(gaussian.mean, std=gaussian._axis_std().squeeze())


def is_axis_aligned(measure: Measure) -> bool:
    """Whether, by its structure, an operator reads the measure as a Gaussian with independent axes."""
    return isinstance(measure, Cloud) or isinstance(measure, Gaussian) and (measure.cov is None or measure.dim == 1)


def shape_traits(name: str, measure: Measure) -> Traits:
    """How far a measure is from a Gaussian with independent axes."""
    return {
        f"the {name} law is not one Gaussian": measure._misfit(),
        f"the correlation between the {name} law's axes": measure._moments()._correlation(),
    }


def as_measure(value: Any, name: str, initial: Measure | None = None) -> Measure:
    if not isinstance(value, Measure):
        raise ValueError(f"{name} must be a Gaussian, Mixture or Cloud, but is {value!r:.60}; wrap samples in Cloud")
    if initial is not None and value.dim != initial.dim:
        raise ValueError(
            f"{name} has dimension {value.dim} (points of shape ({value.dim},)) but initial has dimension "
            f"{initial.dim} (shape ({initial.dim},)); give both the same number of coordinates"
        )
    return value


def scalars(**values: Any) -> dict[str, Scalar]:
    return {name: as_scalar(value, name) for name, value in values.items()}


def optional_scalar(value: Any, name: str) -> Scalar | None:
    return None if value is None else as_scalar(value, name)
