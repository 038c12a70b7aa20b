"""Stochastic optimal control: steer a population into the wells of a terminal potential."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_array, full_precision, norm, safe_log
from nfist_jax.base.record import Rule, finite, positive
from nfist_jax.flow.sites import bisectors, cell_sites, parting_order, span_basis
from nfist_jax.measures import Cloud, Gaussian, Measure, Mixture
from nfist_jax.measures.centres import find_wells
from nfist_jax.measures.mixture import Wells, as_mixture
from nfist_jax.problems.task import (
    Costs,
    Population,
    Task,
    Traits,
    as_measure,
    is_axis_aligned,
    optional_scalar,
    scalars,
    shape_traits,
)
from nfist_jax.prompts.prompt import Frame, Prompt, stack

PAPER_WELL_STD = 0.5**0.5
MOST_INFERRED_WELLS = 32
# Above this dimension the couplings work in the span of the wells, so that their cost does not grow with it.
SPAN_ABOVE = 32


class Control(Task):
    """Minimise `E[ integral |v|^2 / 2 dt + V(X_T) / 2 ]`.

    `wells` sets `V`. Centres `(k, d)` give `-log sum exp(-|x - well|^2 / (2 well_std^2))`, where `well_std` is
    `sqrt(1/2)` unless given. A measure gives `-log density`. A `Cloud` with a `well_std` is read as samples of equally
    deep wells of that width, whose centres are inferred.

    >>> Control(Gaussian(0.0, std=1.0), wells=[-4.0, 4.0], gamma=0.5).wells.shape
    (2, 1)
    """

    wells: Points | Measure
    gamma: Scalar  # type: ignore[misc]
    well_std: Scalar | None

    _name = "control"

    def __init__(self, initial: Measure, wells: Any, gamma: Any, *, well_std: Any = None, horizon: Any = 1.0) -> None:
        dim = as_measure(initial, "initial").dim
        if isinstance(wells, Measure):
            as_measure(wells, "wells", initial)
            if well_std is not None and not isinstance(wells, Cloud):
                raise ValueError(f"well_std cannot go with a {type(wells).__name__}, which has its own width; omit it")
        else:
            wells = as_array(wells, "wells")
            if wells.size == 0 or wells.ndim > 2 or (dim > 1 or wells.ndim == 2) and wells.shape[-1:] != (dim,):
                raise ValueError(
                    f"wells have shape {wells.shape} but initial has dimension {dim} (shape ({dim},)); "
                    f"give one or more wells, each with {dim} coordinates"
                )
            wells, well_std = wells.reshape(-1, dim), PAPER_WELL_STD if well_std is None else well_std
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

    def _terminal_costs(self, population: Population) -> Costs:
        return {"terminal": -jnp.mean(self._potential()._log_density(population.points)) / 2}

    def _destination(self) -> Measure:
        return self._potential()

    def _is_quadratic(self) -> bool:
        return len(self._potential().weights) == 1

    def _site_count(self) -> int:
        return 0 if self._is_quadratic() else len(self._potential().weights)

    def _has_symmetric_prompt(self) -> bool:
        wells = self.wells
        if isinstance(wells, Mixture):
            return is_axis_aligned(self.initial) and wells.std is not None and wells.std.ndim == 0
        return is_axis_aligned(self.initial) and (not isinstance(wells, Measure) or is_axis_aligned(wells))

    def _slots(self) -> dict[str, Any]:
        return {"initial": self.initial, "wells": self.wells}

    def _summary(self, capacity: int) -> tuple[Self, Traits]:
        if not isinstance(self.wells, Cloud) or self.well_std is None:
            return super()._summary(capacity)
        wells, explained = find_wells(self.wells.points, self.wells._shares(), self.well_std, max(capacity, 1))
        task, losses = self._replace(wells=wells)._summary(capacity)
        return task, losses | {
            f"the wells cloud is not {max(capacity, 1)} or fewer wells of width well_std": 1.0 - explained
        }

    def _smoothed(self) -> Self:
        if not isinstance(self.wells, Cloud) or self.well_std is None:
            return super()._smoothed()
        search = jax.jit(full_precision(find_wells), static_argnums=3)
        wells, explained = search(self.wells.points, self.wells._shares(), self.well_std, MOST_INFERRED_WELLS)
        if not explained:
            raise ValueError(
                f"the wells cloud does not look like samples of up to {MOST_INFERRED_WELLS} wells of width "
                f"well_std={self.well_std:.3g}; correct well_std, or omit it to use the cloud's own density"
            )
        return self._replace(wells=wells)._smoothed()

    def _sampled(self, key: PRNGKeyArray, count: int) -> Self:
        task = self if isinstance(self.wells, Measure) else self._replace(wells=self._potential())
        return super(Control, task)._sampled(key, count)

    def _traits(self) -> Traits:
        potential, length = self._potential(), jnp.sqrt(self.horizon)
        present = potential.weights > 0
        several = jnp.sum(present) > 1
        first = jnp.argmax(present)
        std = self.initial._moments()._axis_std()
        widths = jax.vmap(Gaussian._axis_std)(potential._components())
        widths = jnp.where(present[:, None], widths, widths[first])
        distances = norm(potential.means - self.initial._moments().mean)
        return shape_traits("initial", self.initial) | {
            "the number of wells": jnp.sum(present),
            "gamma": self.gamma,
            "the initial std / sqrt(horizon)": std / length,
            "the wells' std / sqrt(horizon)": widths / length,
            "the correlation between a well's axes": jax.vmap(Gaussian._correlation)(potential._components()) * present,
            # A single well is solved axis by axis, and its distance only scales the answer.
            "the ratio of the initial law's stds": jnp.where(several, std.max() / std.min(), 1),
            "the ratio of the wells' weights": potential.weights.max()
            / jnp.min(jnp.where(present, potential.weights, jnp.inf)),
            "the distance to the farthest well / sqrt(horizon)": several * jnp.max(distances * present) / length,
            "the distance to the nearest well / sqrt(horizon)": several
            * jnp.min(jnp.where(present, distances, jnp.inf))
            / length,
        }

    def _prompt(self) -> Prompt:
        # In lengths of sqrt(horizon), every task has horizon 1 and keeps its gamma.
        start, potential, length = self.initial._moments(), self._potential(), jnp.sqrt(self.horizon)
        active = (potential.weights > 0).astype(float)
        wells = (potential.means - start.mean) / length * active[:, None]
        nearness = jax.nn.log_softmax(safe_log(potential.weights) - jnp.sum(wells**2, axis=1) / 8)
        centroid = jnp.exp(nearness) @ wells

        std = start._axis_std() / length
        width = potential._shares() @ jax.vmap(Gaussian._axis_std)(potential._components()) / length
        axes = stack(2 * jnp.log(std), 3 * jnp.log(width) + 1, jnp.log(self.gamma + 0.02) / 1.5 + 1)
        spread = jnp.broadcast_to(start._axis_std(), axes.shape[:1])
        frame = Frame(start.mean, centroid * length, spread, spread, jnp.ones_like(spread))
        if len(wells) == 1:
            return Prompt(frame, axes)

        order = parting_order(wells, active)
        wells, active, nearness = wells[order], active[order], jnp.maximum(nearness[order], -12)
        walls, radii = bisectors(wells), norm(wells)
        offsets = (wells - centroid) * active[:, None]
        basis = span_basis(offsets) if start.dim > max(SPAN_ABOVE, len(wells)) else None
        if basis is not None:
            offsets, centroid = offsets @ basis.T, basis @ centroid
        sites = cell_sites(offsets, active, walls)._replace(basis=basis)

        count, rank, directions = jnp.sum(active), jnp.arange(len(wells)), sites.directions
        distances = norm(offsets[:, None] - offsets)
        facing = -jnp.einsum("jir,jr->ji", sites.keys, directions)
        return Prompt(
            frame,
            axes,
            jnp.append(jnp.mean(axes, axis=0) * jnp.array([1, 1, 2]), jnp.log(count) - 1.5),
            sites,
            stack(
                (radii**2 - jnp.exp(nearness) @ radii**2) / 10,
                nearness / 2 + 1,
                jnp.exp(nearness) * 3 - 1,
                norm(offsets) / 2 - 1.5,
                jnp.sum(offsets * directions, axis=1) / 2 - 1.5,
                directions @ centroid / 2,
                2 * rank / count - 1,
                rank == 0,
                rank == count - 1,
            ),
            stack(
                distances / 2 - 2.5,
                3 * jnp.exp(-(distances**2) / 8),
                walls,
                facing,
                facing.T,
                2 * directions @ directions.T,
                (directions @ offsets.T) / 2,
                jnp.sign(rank[:, None] - rank),
                rank[:, None] == rank,
                nearness / 2 + 1,
            ),
            encores=3,
        )
