"""How an operator reads a `Control`: a token for each axis, a site for each well, and a token for each pair."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, safe_log, safe_norm
from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.flow.sites import bisectors, cell_sites, span_basis, splitting_order
from nfist_jax.measures import Gaussian, Measure, Mixture
from nfist_jax.problems.control import PAPER_WELL_STD, Control
from nfist_jax.prompts.prompt import Features, Prompt, stack
from nfist_jax.prompts.reading import Reading, Traits, is_axis_aligned, shape_traits

# Above this dimension the couplings work in the span of the wells, so that their cost does not grow with it.
SPAN_ABOVE = 32
# A well's share of the population falls about as exp(-distance^2 / REACH), at the paper's noise and width.
REACH = 8
# A well with a smaller log-share than this draws nobody, and would only stretch the features.
LEAST_NEARNESS = -12
# With few wells the stack would be shallow, so each round visits this many of them again.
ENCORES = 3
SHARPNESS = "how sharply the population must part"
STD_RATIO = "the ratio of the initial law's stds"


class ControlReading(Reading[Control]):
    def is_symmetric(self) -> bool:
        initial, wells = self.task.initial, self.task.wells
        if isinstance(wells, Mixture):
            return is_axis_aligned(initial) and wells.std is not None and wells.std.ndim == 0
        return is_axis_aligned(initial) and (not isinstance(wells, Measure) or is_axis_aligned(wells))

    def site_count(self) -> int:
        return 0 if self.task.is_quadratic() else len(self.task.potential().weights)

    def slots(self) -> dict[str, Any]:
        return {"initial": self.task.initial, "wells": self.task.wells}

    def sampled(self, key: PRNGKeyArray, count: int) -> Control:
        wells = self.task.wells if isinstance(self.task.wells, Measure) else self.task.potential()
        return Reading(self.task._replace(wells=wells)).sampled(key, count)

    def traits(self) -> Traits:
        potential, length = self.task.potential(), jnp.sqrt(self.task.horizon)
        present = potential.weights > 0
        several = jnp.sum(present) > 1
        first = jnp.argmax(present)
        std = self.task.initial.moments().axis_std()
        widths = jax.vmap(Gaussian.axis_std)(potential.components())
        widths = jnp.where(present[:, None], widths, widths[first])
        distances = safe_norm(potential.means - self.task.initial.moments().mean)
        return shape_traits("initial", self.task.initial) | {
            "the number of wells": jnp.sum(present),
            "gamma": self.task.gamma,
            SHARPNESS: several * self.sharpness(),
            "the initial std / sqrt(horizon)": std / length,
            "the wells' std / sqrt(horizon)": widths / length,
            "the correlation between a well's axes": jax.vmap(Gaussian.largest_correlation)(potential.components())
            * present,
            # A single well is solved axis by axis, and its distance only scales the answer.
            STD_RATIO: jnp.where(several, std.max() / std.min(), 1),
            "the ratio of the wells' weights": potential.weights.max()
            / jnp.min(jnp.where(present, potential.weights, jnp.inf)),
            "the distance to the farthest well / sqrt(horizon)": several * jnp.max(distances * present) / length,
            "the distance to the nearest well / sqrt(horizon)": several
            * jnp.min(jnp.where(present, distances, jnp.inf))
            / length,
        }

    def sharpness(self) -> Scalar:
        """How hard the population must part, relative to the paper's tasks. The powers are a fit to measured errors."""
        task, potential, start = self.task, self.task.potential(), self.task.initial.moments()
        present = (potential.weights > 0).astype(float)
        wells = present[:, None] * (potential.means - start.mean) / jnp.sqrt(task.horizon)
        width = jax.vmap(Gaussian.axis_std)(potential.components()).mean(axis=1) @ potential.normalised_weights()
        emphasis, logs = self.emphasis(), jnp.broadcast_to(jnp.log(start.axis_std()), start.mean.shape)
        width, std = (each / jnp.sqrt(task.horizon) for each in (width, jnp.exp(emphasis @ logs)))
        unevenness = jnp.sqrt(emphasis @ (logs - emphasis @ logs) ** 2)
        reach = 4 * task.gamma * (1 + 2 * width**2) + 2 * std**2
        shares = jax.nn.softmax(safe_log(present) - jnp.sum(wells**2, axis=1) / reach)
        spread = jnp.sqrt(shares @ jnp.sum((wells - shares @ wells) ** 2, axis=1))
        # Wells that crowd into fewer dimensions than they could span hide behind each other.
        offsets = present[:, None] * (wells - wells.sum(axis=0) / present.sum())
        sizes = linalg.eigh(offsets @ offsets.T / present.sum())[0]
        crowding = present.sum() / (1 + jnp.sum(sizes / (sizes + 0.005)))
        # From four wells on, so do those that are only nearly in a line.
        lining = 1 + 0.8 * (present.sum() > 3) * (sizes.max() / (sizes.sum() + 1e-12)) ** 8
        factors = jnp.array([task.gamma / 0.5, width / PAPER_WELL_STD, std, (spread + 0.5) / 4.5, crowding])
        powers = jnp.array([-0.76, -1.26, 0.19, 0.74, 0.83])
        return lining * (jnp.prod(jnp.maximum(factors, 1e-6) ** powers) + 0.8 * unevenness)

    def prompt(self) -> Prompt:
        # In lengths of sqrt(horizon), every task has horizon 1 and keeps its gamma.
        start, potential, length = self.task.initial.moments(), self.task.potential(), jnp.sqrt(self.task.horizon)
        active = (potential.weights > 0).astype(float)
        wells = (potential.means - start.mean) / length * active[:, None]
        nearness = jax.nn.log_softmax(safe_log(potential.weights) - jnp.sum(wells**2, axis=1) / REACH)
        centroid = jnp.exp(nearness) @ wells

        std = start.axis_std() / length
        width = potential.normalised_weights() @ jax.vmap(Gaussian.axis_std)(potential.components()) / length
        axes = stack(2 * jnp.log(std), 3 * jnp.log(width) + 1, jnp.log(self.task.gamma + 0.02) / 1.5 + 1)
        spread = jnp.broadcast_to(start.axis_std(), axes.shape[:1])
        frame = Interpolant(start.mean, centroid * length, spread, spread, jnp.ones_like(spread))
        if len(wells) == 1:
            return Prompt(frame, axes)

        layout = _lay_out(wells, active, nearness, centroid)
        scene = jnp.append(jnp.mean(axes, axis=0) * jnp.array([1, 1, 2]), jnp.log(jnp.sum(active)) - 1.5)
        return Prompt(frame, axes, scene, layout.sites, _well_tokens(layout), _pair_tokens(layout), encores=ENCORES)

    def proportioned(self, prompt: Prompt) -> Prompt:
        if prompt.sites is None or len(prompt.frame.start_scale) == 1:
            return prompt
        assert prompt.axis_features is not None and prompt.scene_features is not None
        emphasis = self.emphasis()
        scene = prompt.scene_features.at[0].set(emphasis @ prompt.axis_features[:, 0])
        return prompt._replace(scene_features=scene, emphasis=emphasis)

    def emphasis(self) -> Point:
        """Each axis's share of the scatter of the wells that draw the population."""
        potential, start = self.task.potential(), self.task.initial.moments()
        wells = (potential.means - start.mean) / jnp.sqrt(self.task.horizon)
        shares = jax.nn.softmax(safe_log(potential.weights) - jnp.sum(wells**2, axis=1) / REACH)
        scatter = shares @ (wells - shares @ wells) ** 2 + 1e-12
        return scatter / scatter.sum()


class Layout(NamedTuple):
    """The wells in the order of parting. `radii` are from the start, and `offsets` from the `centroid`."""

    sites: Sites
    number: Scalar
    radii: Float[Array, " k"]
    nearness: Float[Array, " k"]
    walls: Float[Array, "k k"]
    offsets: Points
    centroid: Point


def _lay_out(wells: Points, active: Array, nearness: Array, centroid: Point) -> Layout:
    order = splitting_order(wells, active)
    wells, active, nearness = wells[order], active[order], jnp.maximum(nearness[order], LEAST_NEARNESS)
    walls, offsets = bisectors(wells), (wells - centroid) * active[:, None]
    basis = span_basis(offsets) if len(centroid) > max(SPAN_ABOVE, len(wells)) else None
    if basis is not None:
        offsets, centroid = offsets @ basis.T, basis @ centroid
    sites = cell_sites(offsets, active, walls)._replace(basis=basis)
    return Layout(sites, jnp.sum(active), safe_norm(wells), nearness, walls, offsets, centroid)


def _well_tokens(layout: Layout) -> Features:
    """The numbers bring each feature near a mean of 0 and a spread of 1, for the paper's wells."""
    sites, number, radii, nearness, _, offsets, centroid = layout
    shares, rank = jnp.exp(nearness), jnp.arange(len(radii))
    extra_trip = radii**2 - shares @ radii**2
    outward = jnp.sum(offsets * sites.directions, axis=1)
    return stack(
        extra_trip / 10,
        nearness / 2 + 1,
        shares * 3 - 1,
        safe_norm(offsets) / 2 - 1.5,
        outward / 2 - 1.5,
        sites.directions @ centroid / 2,
        2 * rank / number - 1,
        rank == 0,
        rank == number - 1,
    )


def _pair_tokens(layout: Layout) -> Features:
    """Entry `[j, i]` is how well `i` looks from well `j`."""
    directions, offsets, rank = layout.sites.directions, layout.offsets, jnp.arange(len(layout.radii))
    distances = safe_norm(offsets[:, None] - offsets)
    facing = -jnp.einsum("jir,jr->ji", layout.sites.keys, directions)
    return stack(
        distances / 2 - 2.5,
        3 * jnp.exp(-(distances**2) / REACH),
        layout.walls,
        facing,
        facing.T,
        2 * directions @ directions.T,
        (directions @ offsets.T) / 2,
        jnp.sign(rank[:, None] - rank),
        rank[:, None] == rank,
        layout.nearness[None] / 2 + 1,
    )
