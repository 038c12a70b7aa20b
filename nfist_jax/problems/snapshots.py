"""Snapshots: the cheapest evolution through several laws, with or without growth or a drift."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Array, ArrayLike

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, Times, as_float64, is_concrete, on_device
from nfist_jax.base.control_flow import numpy_if_eager
from nfist_jax.base.inputs import as_array, as_scalar
from nfist_jax.base.record import Rule, finite, positive, short_repr, static
from nfist_jax.measures import Cloud, Gaussian, Measure
from nfist_jax.measures.host import position_and_stds
from nfist_jax.problems.default_gamma import default_gamma
from nfist_jax.problems.smooth_drift import smooth_field
from nfist_jax.problems.snapshot_times import MOST_DRIFT_TIME_ROUNDING, split_epoch, time_rounding, times_since_epoch
from nfist_jax.problems.task import Costs, Outlook, TranslationInvariant, as_measure, optional_scalar
from nfist_jax.problems.user_functions import UserFunction
from nfist_jax.problems.user_problem import Problem


class Snapshots(TranslationInvariant):
    r"""The cheapest evolution of a population through the laws `measures`, at increasing `times`. It minimises

    $$\int \frac{m_t}{m_0}\, E\Big[\frac{|v|^2}{2} + \frac{\delta^2 g^2}{2}\Big] dt, \qquad
    \partial_t \rho + \nabla\cdot(\rho (f + v)) = \gamma \Delta \rho + g \rho,$$

    where $\rho$ has the mass $m_t$. Without `masses`, the rate of growth $g$ is zero.

    Args:
        measures: Two or more laws of one dimension, or an array of points `(times, n, d)`.
        times: One for each: numbers, labels such as `"E7.5"`, or dates, which become days from the first. The
            solution takes `t` in these units.
        gamma: The noise. `None` is 0.05 times the variance within a snapshot, over the mean time between snapshots.
            With `masses` it takes the variance within a lineage, from the closest tenth of the pairs of points.
        masses: The population's size at each time. With them it may grow and shrink locally.
        growth_length: $\delta$, the distance that costs as much as growing by a factor of e. It must exceed the
            distance that a lineage travels between snapshots. `None` chooses it from the data.
        drift: $f$, as `drift(x, t, population, params)`, of shape `(d,)`, with `t` in the units of `times`. `None` is
            zero. It cannot be given with `masses`.
        params: A pytree of arrays for the drift. `fit` learns its floating ones.

    Examples:
        >>> from nfist_jax import Gaussian
        >>> task = Snapshots([Gaussian(mean, std=2.0) for mean in (0, 5, 3)], times=["day 0", "day 10", "day 20"])
        >>> task.times.tolist(), round(float(task.gamma), 3)
        ([0.0, 10.0, 20.0], 0.02)
    """

    # `initial`, `target` and `horizon` follow from the measures and the times.
    _between: tuple[Measure, ...]
    target: Measure
    _elapsed: Times
    gamma: Scalar
    masses: Times | None
    growth_length: Scalar | None
    _first_time: float = static(0.0)
    # The drift and its params, as a problem that all the legs share. Its laws are placeholders.
    _drifting: Problem | None = None
    # It is 1 if gamma was left out, and otherwise 0. It is data, so that both kinds of task can share a batch.
    _lacks_gamma: Scalar | None = None

    name = "snapshots"

    def __init__(
        self,
        measures: Sequence[Measure] | ArrayLike,
        times: Any,
        gamma: Any = None,
        *,
        masses: Any = None,
        growth_length: Any = None,
        drift: UserFunction = None,
        params: Any = None,
    ) -> None:
        if getattr(measures, "ndim", None) == 3:
            measures = list(map(Cloud, _numpy_if_concrete(measures)))
        if not isinstance(measures, Sequence) or len(measures) < 2:
            raise ValueError(f"measures must be a list of two or more laws, but is {measures!r:.60}")
        first = as_measure(measures[0], "measures[0]")
        laws = [first, *(as_measure(law, f"measures[{i}]", first) for i, law in enumerate(measures) if i > 0)]
        epoch, elapsed = split_epoch(times)
        masses = None if masses is None else as_array(masses, "masses")
        for name, singular, values in (("times", "time", elapsed), ("masses", "mass", masses)):
            if values is not None and values.shape != (len(laws),):
                raise ValueError(f"{name} has shape {values.shape} for {len(laws)} measures; give one {singular} each")
        if masses is None and growth_length is not None:
            raise ValueError("growth_length prices growth, but there is none without masses; give masses, or omit it")
        if drift is None and params is not None:
            raise ValueError("params are the numbers of a drift, but there is none; give drift, or omit them")
        if drift is not None and masses is not None:
            raise ValueError(
                "a drift cannot be given with masses, since growth is only solved without one; omit either"
            )
        stops = _numpy_if_concrete(elapsed)
        horizon = stops[-1] - stops[0]
        lacks_gamma = gamma is None
        if lacks_gamma:
            gamma = default_gamma(laws, horizon, has_growth=masses is not None)
        self._set(
            initial=first,
            _between=tuple(laws[1:-1]),
            target=laws[-1],
            _elapsed=elapsed,
            _first_time=epoch,
            horizon=as_scalar(horizon, "times"),
            gamma=as_scalar(gamma, "gamma"),
            masses=masses,
            growth_length=optional_scalar(growth_length, "growth_length"),
            _drifting=None,
            _lacks_gamma=as_scalar(float(lacks_gamma), "gamma"),
        )
        if drift is not None:
            vars(self).update(vars(self.with_drift(drift, params)))

    def with_drift(self, drift: UserFunction, params: Any) -> Self:
        placeholder = Gaussian(np.zeros(self.initial.dim), std=1.0)
        drifting = Problem(placeholder, 1.0, drift=drift, params=params)
        began = as_scalar(self._plus_epoch(self._first_stop()), "times")
        return self._replace(_drifting=drifting._replace(_began=began))

    def with_params(self, params: Any) -> Self:
        assert self._drifting is not None
        return self._replace(_drifting=self._drifting._replace(params=params))

    @classmethod
    def from_table(
        cls,
        table: Any,
        *,
        time: str | int,
        columns: Any = None,
        where: dict[str, Any] | None = None,
        gamma: Any = None,
        masses: Any = None,
        growth_length: Any = None,
        drift: UserFunction = None,
        params: Any = None,
    ) -> "Snapshots":
        """Read the snapshots in one long table, by the rules of task files.

        Args:
            table: An AnnData, a data frame, or the path of a table.
            time: The column that says which snapshot each row belongs to.
            columns: The coordinates' columns, or an embedding such as `"X_pca"`. `None` takes every column of numbers.
            where: The values that the rows to keep have, by column.
            gamma: The noise.
            masses: One for each time in order, a mapping from times, or `"counts"` for the rows at each time.
            growth_length: As in `Snapshots`.
            drift: As in `Snapshots`. Its `x` has the coordinates in the order of `columns`.
            params: As in `Snapshots`.

        Returns:
            A task with a `Cloud` for each time, whose points are in the table's order.

        Examples:
            >>> import pandas as pd
            >>> table = pd.DataFrame({"stage": ["E7"] * 3 + ["E9"] * 4, "size": [1.1, 1.4, 0.8, 2.0, 2.9, 2.3, 2.4]})
            >>> Snapshots.from_table(table, time="stage", masses="counts").masses.tolist()
            [3.0, 4.0]
        """
        from nfist_jax.readers.long_tables import read_snapshots

        settings = {"gamma": gamma, "masses": masses, "growth_length": growth_length, "drift": drift, "params": params}
        return read_snapshots(table, time=time, columns=columns, where=where, **settings)

    @property
    def measures(self) -> tuple[Measure, ...]:
        """The laws, in the order of `times`."""
        return self.initial, *self._between, self.target

    @property
    def times(self) -> Any:
        """The snapshots' times as numbers, `(m,)`. Those that float32 cannot hold are NumPy's float64."""
        if self._first_time and is_concrete(self._elapsed):
            return self.calendar()
        return self._plus_epoch(self._elapsed)

    @property
    def drift(self) -> UserFunction:
        """The drift that was given, or `None`."""
        return None if self._drifting is None else self._drifting.drift

    @property
    def params(self) -> Any:
        """The drift's numbers, or `None`."""
        return None if self._drifting is None else self._drifting.params

    def _plus_epoch(self, elapsed: Times) -> Times:
        return elapsed + self._first_time if self._first_time else elapsed

    def __repr__(self) -> str:
        shown = {"times": self.times, "gamma": self.gamma, "masses": self.masses, "growth_length": self.growth_length}
        shown |= {"drift": self.drift, "params": self.params}
        settings = ", ".join(f"{name}={short_repr(value)}" for name, value in shown.items() if value is not None)
        return f"Snapshots({short_repr(self.measures)} of dimension {self.initial.dim}, {settings})"

    def rules(self) -> Iterator[Rule]:
        yield finite("times", self._elapsed)
        is_increasing = linalg.namespace(self._elapsed).diff(self._elapsed, prepend=-np.inf) > 0
        yield Rule("times", self._plus_epoch(self._elapsed), is_increasing, "increasing, by more than rounding")
        for name in ("masses", "growth_length"):
            if getattr(self, name) is not None:
                yield positive(name, getattr(self, name))
        yield from super().rules()

    def growth_costs(self, rates: Array) -> Costs:
        return {} if self.growth_length is None else {"growth": (self.growth_length * rates) ** 2 / 2}

    def stops(self) -> Times:
        return self._elapsed

    def _first_stop(self) -> Any:
        return _numpy_if_concrete(self._elapsed)[0]

    def _only(self, *names: Any) -> Self:
        drifting = self._drifting if "drift" in names else None
        return self._replace(_between=(), _elapsed=None, masses=None, _first_time=0.0, _drifting=drifting)

    def _delayed(self, time: Scalar) -> Self:
        if self._drifting is None:
            return self
        assert self._drifting._began is not None
        return self._replace(_drifting=self._drifting._replace(_began=self._drifting._began + time))

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        if self._drifting is None:
            return super().own_drift(x, population, t)
        return self._drifting.own_drift(x, population, t)

    def _has_drift(self) -> bool:
        return self._drifting is not None or type(self).own_drift is not Snapshots.own_drift

    def is_coupled(self, part: str | None = None) -> bool:
        return self._drifting is not None and self.drift is not smooth_field and self._drifting.is_coupled(part)

    def _reads_population(self) -> bool:
        return super()._reads_population() if self._drifting is None else self.is_coupled()

    def frozen(self) -> Self:
        drifting = self._drifting
        if drifting is not None and self.drift is not smooth_field:
            drifting = drifting.frozen()
        return self._replace(_drifting=drifting, _lacks_gamma=None)

    def check_functions(self) -> None:
        if self._drifting is None or not is_concrete(self):
            return
        rounding, interval = time_rounding(self.calendar(), self.horizon.dtype)
        if rounding > MOST_DRIFT_TIME_ROUNDING * interval and self._drifting._drift_reads_time():
            raise ValueError(f"the drift reads t, which would be rounded by {rounding:.2g}; count times from the first")
        for index, (start, end) in enumerate(itertools.pairwise(map(_narrow_gaussian_in, self.measures))):
            on_device(self.leg(index)._replace(initial=start, target=end)).check_functions()

    def leg(self, index: int) -> Problem:
        """Return one leg of a task with a drift, as a `Problem`. Its laws are placeholders: streams hold their own."""
        if self._drifting is None:
            raise ValueError("Snapshots cannot take a drift from a subclass's own_drift; give it as drift")
        assert self._drifting._began is not None
        stops, began = numpy_if_eager((self._elapsed, self._drifting._began))
        times = {"horizon": stops[index + 1] - stops[index], "_began": began + (stops[index] - stops[0])}
        return self._drifting._replace(target=self._drifting.initial, gamma=self.gamma, **times)

    def epoch(self) -> float:
        return self._first_time

    def calendar(self) -> np.ndarray:
        return self._first_time + as_float64(self._elapsed)

    def as_times(self, value: Any, name: str) -> Array:
        return times_since_epoch(value, name, self._first_time, self._elapsed)

    def laws(self) -> tuple[Measure, ...]:
        return self.measures

    def with_laws(self, laws: Sequence[Measure]) -> Self:
        return self._replace(initial=laws[0], _between=tuple(laws[1:-1]), target=laws[-1])

    def moved(self, offset: Point) -> Self:
        drifting = None if self._drifting is None else self._drifting.moved(offset)
        return self.with_laws([law.moved(offset) for law in self.measures])._replace(_drifting=drifting)


def _numpy_if_concrete(values: Any) -> Any:
    return np.asarray(values) if is_concrete(values) else values


def _narrow_gaussian_in(law: Measure) -> Gaussian:
    """Return a narrow law at a point within this one. A wider one could leave the region where the drift is defined."""
    position, stds = position_and_stds(law)
    return Gaussian(position, std=1e-3 * stds + 1e-12)
