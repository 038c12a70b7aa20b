"""Stochastic optimal control: steer a population into the wells of a terminal potential."""

from collections.abc import Iterator
from typing import Any, Final, Self

import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base.arrays import Point, Points, Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.inputs import as_array, reshaped
from nfist_jax.base.record import Rule, finite, positive
from nfist_jax.measures import Cloud, Measure, Mixture
from nfist_jax.measures.mixture import Wells, as_mixture
from nfist_jax.measures.well_search import find_wells
from nfist_jax.problems.task import Costs, Outlook, TranslationInvariant, as_measure, optional_scalar, scalars

PAPER_WELL_STD: Final = 0.5**0.5
# The most wells that a direct solve infers from a cloud. A cloud with more is refused, and the work of the search grows
# with this number.
MOST_INFERRED_WELLS = 32


class Control(TranslationInvariant):
    r"""Steer a population into the wells of a terminal potential $V$.

    $$\min_v E\Big[\int_0^T \frac{|v|^2}{2}\,dt + \frac{V(X_T)}{2}\Big], \qquad
    V(x) = -\log \sum_j e^{-|x - w_j|^2 / (2 s^2)}$$

    Args:
        initial: The law at time 0.
        wells: The centres $w_j$, `(k, d)`; or a measure, for which $V$ is minus its log-density. A `Cloud` with a
            `well_std` is read as samples of equally deep wells of that width, whose centres are inferred.
        gamma: The noise, at least 0.
        well_std: $s$. For centres, `None` is the square root of 1/2.
        horizon: The length of time, $T$.

    Examples:
        >>> nf.Control(nf.Gaussian(0.0, std=1.0), wells=[-4.0, 4.0], gamma=0.5).wells.shape
        (2, 1)
    """

    wells: Points | Measure
    gamma: Scalar
    well_std: Scalar | None

    name = "control"

    def __init__(self, initial: Measure, wells: Any, gamma: Any, *, well_std: Any = None, horizon: Any = 1.0) -> None:
        dim = as_measure(initial, "initial").dim
        if isinstance(wells, Measure):
            wells = as_measure(wells, "wells", initial)
            if well_std is not None and not isinstance(wells, Cloud):
                raise ValueError(f"well_std cannot go with a {type(wells).__name__}, which has its own width; omit it")
        else:
            wells = as_array(wells, "wells")
            is_list_on_line = dim == 1 and wells.ndim < 2
            has_coordinates = is_list_on_line or wells.shape[-1:] == (dim,)
            if wells.size == 0 or wells.ndim > 2 or not has_coordinates:
                raise ValueError(
                    f"wells have shape {wells.shape} but initial has dimension {dim} (shape ({dim},)); "
                    f"give one or more wells, each with {dim} coordinates"
                )
            wells = reshaped(wells, -1, dim)
            if well_std is None:
                well_std = PAPER_WELL_STD
        numbers = scalars(gamma=gamma, horizon=horizon)
        self._set(initial=initial, wells=wells, well_std=optional_scalar(well_std, "well_std"), **numbers)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if not isinstance(self.wells, Measure):
            yield finite("wells", self.wells)
        if self.well_std is not None:
            yield positive("well_std", self.well_std)

    def potential(self) -> Mixture:
        """Return the measure whose log-density is `-V`."""
        if isinstance(self.wells, Measure):
            return as_mixture(self.wells)
        assert self.well_std is not None
        return Wells(jnp.ones(len(self.wells)), self.wells, self.well_std)

    def _wells_law(self) -> Mixture:
        return self.potential()

    def _summary(self, capacity: int) -> tuple[Self, dict[str, Array]]:
        cloud, std = self.wells, self.well_std
        if not isinstance(cloud, Cloud) or std is None:
            return super()._summary(capacity)
        most_wells = max(capacity, 1)
        wells, is_explained = find_wells(cloud.points, cloud.normalised_weights(), std, most_wells)
        task, losses = self._replace(wells=wells)._summary(capacity)
        loss = f"the wells cloud is not {most_wells} or fewer wells of width well_std"
        return task, losses | {loss: 1.0 - is_explained}

    def _smoothed(self) -> Self:
        cloud, std = self.wells, self.well_std
        if not isinstance(cloud, Cloud) or std is None:
            return super()._smoothed()
        wells, is_explained = _infer_wells(cloud, std, MOST_INFERRED_WELLS)
        if not is_explained:
            raise ValueError(
                f"the wells cloud does not look like samples of up to {MOST_INFERRED_WELLS} wells of width "
                f"well_std={std:.3g}; correct well_std, or omit it to use the cloud's own density"
            )
        return self._replace(wells=wells)._smoothed()

    def terminal_costs(self, population: Outlook) -> Costs:
        return {"terminal": -jnp.mean(self.potential().log_density_at(population.points)) / 2}

    def moved(self, offset: Point) -> Self:
        task = super().moved(offset)
        return task if isinstance(self.wells, Measure) else task._replace(wells=self.wells + offset)

    def is_quadratic(self) -> bool:
        if isinstance(self.wells, Measure):
            return not isinstance(self.wells, Mixture) or len(self.wells.weights) == 1
        return len(self.wells) == 1


@compiled
def _infer_wells(cloud: Cloud, std: Scalar, most_wells: int) -> tuple[Wells, Array]:
    """Return the wells of this width that the cloud was drawn from, and whether they explain it."""
    return find_wells(cloud.points, cloud.normalised_weights(), std, most_wells)
