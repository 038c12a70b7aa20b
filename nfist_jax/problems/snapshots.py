"""Snapshots: the cheapest evolution through several laws, with or without growth or a drift."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, Times, as_float64, is_concrete, on_device
from nfist_jax.base.control_flow import numpy_if_eager
from nfist_jax.base.inputs import as_array, as_scalar
from nfist_jax.base.record import Rule, finite, positive, short_repr, static
from nfist_jax.base.time_labels import parse_time_among, parse_times
from nfist_jax.measures import Cloud, Gaussian, Measure
from nfist_jax.measures.host import position_and_stds
from nfist_jax.problems.custom import Function, Problem
from nfist_jax.problems.field import smooth_field
from nfist_jax.problems.task import Costs, Outlook, Portable, as_measure, optional_scalar
from nfist_jax.problems.usual_noise import usual_gamma

# Times are counted from the first if float32 would round them by more than this share of the shortest gap.
MOST_ROUNDING = 1e-4
# A drift is given the times as they are, so for one that reads them this share is the limit.
COARSEST_TIME = 3e-3


class Snapshots(Portable):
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

    Example:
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
    # With a drift: what all its legs share, as a problem whose ends are stand-ins.
    _drifting: Problem | None = None
    # 1 if gamma was left out, and otherwise 0. It is data, so that tasks of both kinds can share a batch.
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
        drift: Function = None,
        params: Any = None,
    ) -> None:
        if getattr(measures, "ndim", None) == 3:
            stack: Any = np.asarray(measures) if is_concrete(measures) else measures
            measures = list(map(Cloud, stack))
        if not isinstance(measures, Sequence) or len(measures) < 2:
            raise ValueError(f"measures must be a list of two or more laws, but is {measures!r:.60}")
        first = as_measure(measures[0], "measures[0]")
        laws = [first, *(as_measure(each, f"measures[{i}]", first) for i, each in enumerate(measures) if i)]
        epoch, elapsed = _from_epoch(times)
        masses = None if masses is None else as_array(masses, "masses")
        for name, one, each in (("times", "time", elapsed), ("masses", "mass", masses)):
            if each is not None and each.shape != (len(laws),):
                raise ValueError(f"{name} has shape {each.shape} for {len(laws)} measures; give one {one} each")
        if masses is None and growth_length is not None:
            raise ValueError("growth_length prices growth, but there is none without masses; give masses, or omit it")
        if drift is None and params is not None:
            raise ValueError("params are the numbers of a drift, but there is none; give drift, or omit them")
        if drift is not None and masses is not None:
            raise ValueError(
                "a drift cannot be given with masses, since growth is only solved without one; omit either"
            )
        moments: Any = np.asarray(elapsed) if is_concrete(elapsed) else elapsed
        horizon, lacks_gamma = moments[-1] - moments[0], gamma is None
        if gamma is None:
            gamma = usual_gamma(laws, horizon, grows=masses is not None)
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

    def with_drift(self, drift: Function, params: Any) -> Self:
        anywhere = Gaussian(np.zeros(self.initial.dim), std=1.0)
        drifting = Problem(anywhere, 1.0, drift=drift, params=params)
        return self._replace(_drifting=drifting._replace(_began=as_scalar(self._from(self._first_stop()), "times")))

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
        drift: Function = None,
        params: Any = None,
    ) -> "Snapshots":
        """The snapshots in one long table, by the rules of task files.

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

        Example:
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
        return self.calendar() if self._first_time and is_concrete(self._elapsed) else self._from(self._elapsed)

    @property
    def drift(self) -> Function:
        """The drift that was given, or `None`."""
        return None if self._drifting is None else self._drifting.drift

    @property
    def params(self) -> Any:
        """The drift's numbers, or `None`."""
        return None if self._drifting is None else self._drifting.params

    def _from(self, elapsed: Times) -> Times:
        return elapsed + self._first_time if self._first_time else elapsed

    def __repr__(self) -> str:
        shown = {"times": self.times, "gamma": self.gamma, "masses": self.masses, "growth_length": self.growth_length}
        shown |= {"drift": self.drift, "params": self.params}
        settings = ", ".join(f"{name}={short_repr(value)}" for name, value in shown.items() if value is not None)
        return f"Snapshots({short_repr(self.measures)} of dimension {self.initial.dim}, {settings})"

    def rules(self) -> Iterator[Rule]:
        yield finite("times", self._elapsed)
        rises = linalg.namespace(self._elapsed).diff(self._elapsed, prepend=-np.inf) > 0
        yield Rule("times", self._from(self._elapsed), rises, "increasing, by more than rounding")
        yield from (
            positive(name, each) for name in ("masses", "growth_length") if (each := getattr(self, name)) is not None
        )
        yield from super().rules()

    def growth_costs(self, rates: Array) -> Costs:
        return {} if self.growth_length is None else {"growth": (self.growth_length * rates) ** 2 / 2}

    def stops(self) -> Times:
        return self._elapsed

    def _first_stop(self) -> Any:
        return (np.asarray(self._elapsed) if is_concrete(self._elapsed) else self._elapsed)[0]

    def _only(self, *names: Any) -> Self:
        drifting = self._drifting if "drift" in names else None
        return self._replace(_between=(), _elapsed=None, masses=None, _first_time=0.0, _drifting=drifting)

    def _delayed(self, time: Scalar) -> Self:
        drifting: Any = self._drifting
        return self._replace(_drifting=drifting and drifting._replace(_began=drifting._began + time))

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
        drifting = self._drifting.frozen() if self._drifting and self.drift is not smooth_field else self._drifting
        return self._replace(_drifting=drifting, _lacks_gamma=None)

    def check_functions(self) -> None:
        if self._drifting is None or not is_concrete(self):
            return
        times = self.calendar()
        rounding = np.spacing(np.abs(times).max().astype(self.horizon.dtype))
        if rounding > COARSEST_TIME * np.diff(times).min() and self._drifting._drift_reads_time():
            raise ValueError(f"the drift reads t, which would be rounded by {rounding:.2g}; count times from the first")
        for index, (start, end) in enumerate(itertools.pairwise(map(_box, self.measures))):
            on_device(self.leg(index)._replace(initial=start, target=end)).check_functions()

    def leg(self, index: int) -> Problem:
        """One leg of a task with a drift, as an ordinary task. Its ends are stand-ins, since streams hold their own."""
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
        if not is_concrete(value):
            return as_array(value, name) - self._first_time
        if np.asarray(value).dtype.kind in "USOMm":
            times = self.calendar() if is_concrete(self._elapsed) else np.array([-np.inf, np.inf])
            value = np.reshape([parse_time_among(cell, times) for cell in np.ravel(value)], np.shape(value))
        return as_array(as_float64(value) - self._first_time if self._first_time else value, name)

    def laws(self) -> tuple[Measure, ...]:
        return self.measures

    def with_laws(self, laws: Sequence[Measure]) -> Self:
        return self._replace(initial=laws[0], _between=tuple(laws[1:-1]), target=laws[-1])

    def moved(self, offset: Point) -> Self:
        drifting = self._drifting and self._drifting.moved(offset)
        return self.with_laws([law.moved(offset) for law in self.measures])._replace(_drifting=drifting)


def _box(law: Measure) -> Gaussian:
    """A narrow law at a point within this one. A wider one could leave the region where the drift is defined."""
    centre, spread = position_and_stds(law)
    return Gaussian(centre, std=1e-3 * spread + 1e-12)


def _from_epoch(times: Any) -> tuple[float, Times]:
    """A time to count from, which is zero unless float32 needs another, and the times from it."""
    if not is_concrete(times) or isinstance(times, jax.Array) or np.ndim(times) != 1 or len(times) < 2:
        return 0.0, as_array(times, "times")
    exact = parse_times(list(times))
    is_coarse = np.spacing(np.float32(np.abs(exact).max())) > MOST_ROUNDING * np.diff(exact).min()
    epoch = float(exact[0]) if is_coarse and np.isfinite(exact).all() else 0.0
    return epoch, as_array(exact - epoch, "times")
