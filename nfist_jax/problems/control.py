"""Stochastic optimal control: steer a population into the wells of a terminal potential."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp

from nfist_jax.base.arrays import Point, Points, Scalar, as_array, reshaped
from nfist_jax.base.record import Rule, finite, positive
from nfist_jax.measures import Cloud, Measure, Mixture
from nfist_jax.measures.mixture import Wells, as_mixture
from nfist_jax.problems.task import Costs, Outlook, Portable, as_measure, optional_scalar, scalars

PAPER_WELL_STD = 0.5**0.5


class Control(Portable):
    """Minimise `E[ integral |v|^2 / 2 dt + V(X_T) / 2 ]`.

    `wells` sets `V`. Centres `(k, d)` give `-log sum exp(-|x - well|^2 / (2 well_std^2))`, where `well_std` is
    `sqrt(1/2)` unless given. A measure gives `-log density`. A `Cloud` with a `well_std` is read as samples of equally
    deep wells of that width, whose centres are inferred.

    >>> from nfist_jax import Gaussian
    >>> Control(Gaussian(0.0, std=1.0), wells=[-4.0, 4.0], gamma=0.5).wells.shape
    (2, 1)
    """

    wells: Points | Measure
    gamma: Scalar
    well_std: Scalar | None

    _name = "control"

    def __init__(self, initial: Measure, wells: Any, gamma: Any, *, well_std: Any = None, horizon: Any = 1.0) -> None:
        dim = as_measure(initial, "initial").dim
        if isinstance(wells, Measure):
            wells = as_measure(wells, "wells", initial)
            if well_std is not None and not isinstance(wells, Cloud):
                raise ValueError(f"well_std cannot go with a {type(wells).__name__}, which has its own width; omit it")
        else:
            wells = as_array(wells, "wells")
            if wells.size == 0 or wells.ndim > 2 or (dim > 1 or wells.ndim == 2) and wells.shape[-1:] != (dim,):
                raise ValueError(
                    f"wells have shape {wells.shape} but initial has dimension {dim} (shape ({dim},)); "
                    f"give one or more wells, each with {dim} coordinates"
                )
            wells, well_std = reshaped(wells, -1, dim), PAPER_WELL_STD if well_std is None else well_std
        numbers = scalars(gamma=gamma, horizon=horizon)
        self._set(initial=initial, wells=wells, well_std=optional_scalar(well_std, "well_std"), **numbers)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if not isinstance(self.wells, Measure):
            yield finite("wells", self.wells)
        if self.well_std is not None:
            yield positive("well_std", self.well_std)

    def _potential(self) -> Mixture:
        """The measure whose log-density is `-V`."""
        if isinstance(self.wells, Measure):
            return as_mixture(self.wells)
        assert self.well_std is not None
        return Wells(jnp.ones(len(self.wells)), self.wells, self.well_std)

    def _terminal_costs(self, population: Outlook) -> Costs:
        return {"terminal": -jnp.mean(self._potential()._log_density(population.points)) / 2}

    def _moved(self, offset: Point) -> Self:
        task = super()._moved(offset)
        return task if isinstance(self.wells, Measure) else task._replace(wells=self.wells + offset)

    def _is_quadratic(self) -> bool:
        return len(self._potential().weights) == 1
