"""Snapshots: the cheapest evolution through several laws."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Scalar, Times, as_array, as_scalar, conventions, floats, is_concrete
from nfist_jax.base.record import Rule, finite
from nfist_jax.measures import Cloud, Measure
from nfist_jax.problems.task import Portable, as_measure

# Without a gamma, the noise adds twice this share of the data's variance from one snapshot to the next.
NOISE_SHARE = 0.05


class Snapshots(Portable):
    """Minimise `E[ integral |v|^2 / 2 dt ]` through the laws `measures`, at the increasing `times`.

    Its solution takes `t` in the units of `times`. `gamma=None` is 0.05 times the variance within a snapshot, averaged
    over the axes and the snapshots, over the mean time between snapshots.

    >>> from nfist_jax import Gaussian
    >>> task = Snapshots([Gaussian(mean, std=2.0) for mean in (0, 5, 3)], times=[1990, 2000, 2010])
    >>> round(float(task.gamma), 3)
    0.02
    """

    # `initial`, `target` and `horizon` follow from the measures and the times.
    _between: tuple[Measure, ...]
    target: Measure
    times: Times
    gamma: Scalar

    _name = "snapshots"

    def __init__(self, measures: Sequence[Measure], times: Any, gamma: Any = None) -> None:
        if not isinstance(measures, Sequence) or len(measures) < 2:
            raise ValueError(f"measures must be a list of two or more laws, but is {measures!r:.60}")
        first = as_measure(measures[0], "measures[0]")
        laws = [first, *(as_measure(each, f"measures[{i}]", first) for i, each in enumerate(measures) if i)]
        times = as_array(times, "times")
        if times.shape != (len(laws),):
            raise ValueError(f"times has shape {times.shape} but there are {len(laws)} measures; give one time each")
        moments: Any = np.asarray(times) if is_concrete(times) else times
        horizon = moments[-1] - moments[0]
        if gamma is None:
            gamma = NOISE_SHARE * sum(map(_variance, laws)) / len(laws) * (len(laws) - 1) / (abs(horizon) + 1e-30)
        self._set(
            initial=first,
            _between=tuple(laws[1:-1]),
            target=laws[-1],
            times=times,
            horizon=as_scalar(horizon, "times"),
            gamma=as_scalar(gamma, "gamma"),
        )

    @property
    def measures(self) -> tuple[Measure, ...]:
        """The laws, in the order of `times`."""
        return self.initial, *self._between, self.target

    def _rules(self) -> Iterator[Rule]:
        yield finite("times", self.times)
        rises = linalg.namespace(self.times).diff(self.times, prepend=-np.inf) > 0
        yield Rule("times", self.times, rises, "increasing, by more than rounding (count them from the first)")
        yield from super()._rules()

    def _start_time(self) -> Scalar:
        return self.times[0]

    def _moved(self, offset: Point) -> Self:
        return super()._moved(offset)._replace(_between=tuple(each._moved(offset) for each in self._between))


@conventions
def _variance(law: Measure) -> Any:
    if isinstance(law, Cloud) and is_concrete(law):
        points, weights = floats(law.points), floats(law.weights)
        return np.average((points - np.average(points, 0, weights)) ** 2, 0, weights).mean()
    return (law._moments()._axis_std() ** 2).mean()
