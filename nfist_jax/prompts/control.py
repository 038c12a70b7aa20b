"""The prompt of a `Control`: a token for each axis, a site and a token for each well, and a token for each pair.

Lengths are in units of sqrt(horizon), in which every task has horizon 1 and keeps its gamma. A well of weight w_k, at
the position b_k from the initial mean, is expected to draw the fraction

    f_k = softmax_k(log w_k - |b_k|^2 / WELL_REACH)

of the population. The interpolant heads for the centroid, sum_k f_k b_k, and the couplings split the population there.
"""

from typing import Any, Final, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, safe_log, safe_norm
from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.flow.sites import bisectors, cell_sites, span_basis, splitting_order
from nfist_jax.measures import Gaussian, Measure, Mixture
from nfist_jax.problems.control import PAPER_WELL_STD, Control
from nfist_jax.prompts.encoder import PromptEncoder, Traits, is_axis_aligned, shape_traits
from nfist_jax.prompts.prompt import Prompt, Tokens, stack_features

# Above this dimension the couplings work in the span of the wells, so that their cost does not grow with it.
MOST_AXES_WITHOUT_SPAN: Final = 32
# A well's fraction of the population falls about as exp(-distance^2 / WELL_REACH), at the paper's noise and width.
WELL_REACH: Final = 8
# A well with a smaller log-fraction than this draws nobody, and would only stretch the features.
LEAST_LOG_FRACTION: Final = -12
# With few wells the stack would be shallow, so each round visits this many of them again.
REPEATED_WELLS: Final = 3
# The names of two traits.
SHARPNESS_TRAIT: Final = "how sharply the population must part"
STD_RATIO_TRAIT: Final = "the ratio of the initial law's stds"


class ControlEncoder(PromptEncoder[Control]):
    def is_symmetric(self) -> bool:
        wells = self.task.wells
        if not is_axis_aligned(self.task.initial):
            return False
        if isinstance(wells, Mixture):
            return wells.std is not None and wells.std.ndim == 0
        return not isinstance(wells, Measure) or is_axis_aligned(wells)

    def site_count(self) -> int:
        return 0 if self.task.is_quadratic() else len(self.task.potential().weights)

    def paper_slots(self) -> dict[str, Any]:
        return {"initial": self.task.initial, "wells": self.task.wells}

    def task_to_sample(self) -> Control:
        wells = self.task.wells if isinstance(self.task.wells, Measure) else self.task.potential()
        return self.task._replace(wells=wells)

    def traits(self) -> Traits:
        potential, length_unit = self.task.potential(), jnp.sqrt(self.task.horizon)
        is_active = potential.weights > 0
        has_several = jnp.sum(is_active) > 1
        first_active = jnp.argmax(is_active)
        std = self.task.initial.moments().axis_std()
        well_stds = jax.vmap(Gaussian.axis_std)(potential.components())
        well_stds = jnp.where(is_active[:, None], well_stds, well_stds[first_active])
        correlations = jax.vmap(Gaussian.largest_correlation)(potential.components()) * is_active
        least_weight = jnp.min(jnp.where(is_active, potential.weights, jnp.inf))
        distances = safe_norm(potential.means - self.task.initial.moments().mean)
        farthest = jnp.max(distances * is_active)
        nearest = jnp.min(jnp.where(is_active, distances, jnp.inf))
        return shape_traits("initial", self.task.initial) | {
            "the number of wells": jnp.sum(is_active),
            "gamma": self.task.gamma,
            SHARPNESS_TRAIT: has_several * self._split_sharpness(),
            "the initial std / sqrt(horizon)": std / length_unit,
            "the wells' std / sqrt(horizon)": well_stds / length_unit,
            "the correlation between a well's axes": correlations,
            # A single well is solved axis by axis, and its distance only scales the answer.
            STD_RATIO_TRAIT: jnp.where(has_several, std.max() / std.min(), 1),
            "the ratio of the wells' weights": potential.weights.max() / least_weight,
            "the distance to the farthest well / sqrt(horizon)": has_several * farthest / length_unit,
            "the distance to the nearest well / sqrt(horizon)": has_several * nearest / length_unit,
        }

    def _split_sharpness(self) -> Scalar:
        """Return how sharply the population must split, relative to the paper's tasks.

        It is a power law in gamma, the wells' std, the initial std, the wells' scatter and their crowding, with a term
        for an initial law whose stds differ. The powers are a fit to measured errors.
        """
        task, potential, start = self.task, self.task.potential(), self.task.initial.moments()
        active = (potential.weights > 0).astype(float)
        wells = active[:, None] * (potential.means - start.mean) / jnp.sqrt(task.horizon)
        well_std = jax.vmap(Gaussian.axis_std)(potential.components()).mean(axis=1) @ potential.normalised_weights()
        well_std = well_std / jnp.sqrt(task.horizon)

        axis_weights = self._axis_weights()
        log_stds = jnp.broadcast_to(jnp.log(start.axis_std()), start.mean.shape)
        std = jnp.exp(axis_weights @ log_stds) / jnp.sqrt(task.horizon)
        anisotropy = jnp.sqrt(axis_weights @ (log_stds - axis_weights @ log_stds) ** 2)

        reach = 4 * task.gamma * (1 + 2 * well_std**2) + 2 * std**2
        fractions = jax.nn.softmax(safe_log(active) - jnp.sum(wells**2, axis=1) / reach)
        scatter = jnp.sqrt(fractions @ jnp.sum((wells - fractions @ wells) ** 2, axis=1))

        # Wells that crowd into fewer dimensions than they could span hide behind each other.
        offsets = active[:, None] * (wells - wells.sum(axis=0) / active.sum())
        eigenvalues = linalg.eigh(offsets @ offsets.T / active.sum())[0]
        crowding = active.sum() / (1 + jnp.sum(eigenvalues / (eigenvalues + 0.005)))
        # From four wells on, so do those that are only nearly in a line.
        collinearity = 1 + 0.8 * (active.sum() > 3) * (eigenvalues.max() / (eigenvalues.sum() + 1e-12)) ** 8

        factors = jnp.array([task.gamma / 0.5, well_std / PAPER_WELL_STD, std, (scatter + 0.5) / 4.5, crowding])
        powers = jnp.array([-0.76, -1.26, 0.19, 0.74, 0.83])
        return collinearity * (jnp.prod(jnp.maximum(factors, 1e-6) ** powers) + 0.8 * anisotropy)

    def prompt(self) -> Prompt:
        start, potential = self.task.initial.moments(), self.task.potential()
        length_unit = jnp.sqrt(self.task.horizon)
        active = (potential.weights > 0).astype(float)
        wells = (potential.means - start.mean) / length_unit * active[:, None]
        log_fractions = jax.nn.log_softmax(safe_log(potential.weights) - jnp.sum(wells**2, axis=1) / WELL_REACH)
        centroid = jnp.exp(log_fractions) @ wells

        std = start.axis_std() / length_unit
        well_std = potential.normalised_weights() @ jax.vmap(Gaussian.axis_std)(potential.components()) / length_unit
        axis_tokens = stack_features(
            2 * jnp.log(std), 3 * jnp.log(well_std) + 1, jnp.log(self.task.gamma + 0.02) / 1.5 + 1
        )
        scale = jnp.broadcast_to(start.axis_std(), axis_tokens.shape[:1])
        interpolant = Interpolant(start.mean, centroid * length_unit, scale, scale, jnp.ones_like(scale))
        if len(wells) == 1:
            return Prompt(interpolant, axis_tokens)

        layout = _lay_out_wells(wells, active, log_fractions, centroid)
        scene_token = jnp.append(jnp.mean(axis_tokens, axis=0) * jnp.array([1, 1, 2]), jnp.log(jnp.sum(active)) - 1.5)
        return Prompt(
            interpolant,
            axis_tokens,
            scene_token,
            layout.sites,
            site_tokens=_well_tokens(layout),
            pair_tokens=_pair_tokens(layout),
            repeated_sites=REPEATED_WELLS,
        )

    def with_proportions(self, prompt: Prompt) -> Prompt:
        if prompt.sites is None or len(prompt.interpolant.start_scale) == 1:
            return prompt
        assert prompt.axis_tokens is not None and prompt.scene_token is not None
        axis_weights = self._axis_weights()
        scene_token = prompt.scene_token.at[0].set(axis_weights @ prompt.axis_tokens[:, 0])
        return prompt._replace(scene_token=scene_token, axis_weights=axis_weights)

    def _axis_weights(self) -> Point:
        """Return each axis's fraction of the variance of the wells, which are weighted by the population they draw."""
        potential, start = self.task.potential(), self.task.initial.moments()
        wells = (potential.means - start.mean) / jnp.sqrt(self.task.horizon)
        fractions = jax.nn.softmax(safe_log(potential.weights) - jnp.sum(wells**2, axis=1) / WELL_REACH)
        variances = fractions @ (wells - fractions @ wells) ** 2 + 1e-12
        return variances / variances.sum()


class WellLayout(NamedTuple):
    """The wells in the order of splitting. `radii` are from the initial mean, and `offsets` from the `centroid`."""

    sites: Sites
    active_count: Scalar
    radii: Float[Array, " k"]
    log_fractions: Float[Array, " k"]
    bisectors: Float[Array, "k k"]
    offsets: Points
    centroid: Point


def _lay_out_wells(wells: Points, active: Array, log_fractions: Array, centroid: Point) -> WellLayout:
    order = splitting_order(wells, active)
    wells, active = wells[order], active[order]
    log_fractions = jnp.maximum(log_fractions[order], LEAST_LOG_FRACTION)
    cell_walls = bisectors(wells)
    offsets = (wells - centroid) * active[:, None]
    basis = None
    if len(centroid) > max(MOST_AXES_WITHOUT_SPAN, len(wells)):
        basis = span_basis(offsets)
        offsets, centroid = offsets @ basis.T, basis @ centroid
    sites = cell_sites(offsets, active, cell_walls)._replace(basis=basis)
    return WellLayout(sites, jnp.sum(active), safe_norm(wells), log_fractions, cell_walls, offsets, centroid)


def _well_tokens(layout: WellLayout) -> Tokens:
    """Return a token for each well. For the paper's wells, each feature has a mean near 0 and a std near 1."""
    sites, active_count, radii, log_fractions, _, offsets, centroid = layout
    fractions, rank = jnp.exp(log_fractions), jnp.arange(len(radii))
    extra_trip = radii**2 - fractions @ radii**2
    outward = jnp.sum(offsets * sites.directions, axis=1)
    return stack_features(
        extra_trip / 10,
        log_fractions / 2 + 1,
        fractions * 3 - 1,
        safe_norm(offsets) / 2 - 1.5,
        outward / 2 - 1.5,
        sites.directions @ centroid / 2,
        2 * rank / active_count - 1,
        rank == 0,
        rank == active_count - 1,
    )


def _pair_tokens(layout: WellLayout) -> Tokens:
    """Return a token for each pair of wells. Entry `[j, i]` describes well `i` as it is seen from well `j`."""
    directions, offsets = layout.sites.directions, layout.offsets
    rank = jnp.arange(len(layout.radii))
    distances = safe_norm(offsets[:, None] - offsets)
    alignments = -jnp.einsum("jir,jr->ji", layout.sites.keys, directions)
    return stack_features(
        distances / 2 - 2.5,
        3 * jnp.exp(-(distances**2) / WELL_REACH),
        layout.bisectors,
        alignments,
        alignments.T,
        2 * directions @ directions.T,
        (directions @ offsets.T) / 2,
        jnp.sign(rank[:, None] - rank),
        rank[:, None] == rank,
        layout.log_fractions[None] / 2 + 1,
    )
