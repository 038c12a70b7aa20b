"""The prompt of a task with no symmetry to use: a dense interpolant, and sites for every mode at either end."""

from typing import Final

import jax.numpy as jnp

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points
from nfist_jax.flow.geometry import Interpolant, Sites, dense_interpolant
from nfist_jax.flow.sites import bisectors, cell_sites, generic_sites, join_sites, splitting_order
from nfist_jax.measures import Gaussian, Measure, Mixture
from nfist_jax.measures.gaussian import unchecked_gaussian
from nfist_jax.problems.task import Task
from nfist_jax.prompts.prompt import Prompt
from nfist_jax.prompts.table import encoder_for

# So many sites can split a crowd three ways across its route and once along it, with nothing known of its costs.
MOST_GENERIC_SITES: Final = 7
# Above this dimension, a few fixed directions add nothing to the sites of the modes.
MOST_GENERIC_AXES: Final = 4
# In whitened coordinates the modes lie about 1 from the mean, and `cell_sites` is tuned for wells about 3 from it.
MODE_SCALE: Final = 3


def _mode_sites(law: Measure | None) -> list[Sites]:
    """Return a mixture's group of sites, one for each component, in its whitened coordinates. Other laws have none."""
    if not isinstance(law, Mixture) or len(law.weights) <= 1:
        return []
    moments = law.moments()
    centres = (law.means - moments.mean) @ linalg.inverse(dense_interpolant(moments, moments, 0.0).start_scale).T
    active = (law.weights > 0).astype(float)
    order = splitting_order(centres, active)
    return [cell_sites(MODE_SCALE * centres[order], active[order], bisectors(centres[order]))]


def _interpolant(task: Task, destination: Measure | None) -> Interpolant:
    start = task.initial.moments()
    end = start if destination is None else destination.moments()
    if task.target is None:
        end = unchecked_gaussian(end.mean, cov=start.covariance())
    is_pinned = task.kl_weight is None and isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian)
    return dense_interpolant(start, end, slack=0.0 if is_pinned else 1.0)


def _leading_directions(interpolant: Interpolant) -> Points:
    """Return directions across the line of travel, where a crowd splits to pass things; along it; and across again."""
    dim = len(interpolant.origin)
    candidates = jnp.concatenate([interpolant.displacement[:, None] + 1e-6, jnp.eye(dim, min(dim, 3))], axis=1)
    directions = jnp.linalg.qr(candidates)[0].T[::-1]
    return jnp.concatenate([directions, directions[:-1], directions[:-1]])[: MOST_GENERIC_SITES - 1]


def _round_count(site_count: int) -> int:
    """Return more rounds for fewer sites, which keeps the depth near 20 couplings."""
    if site_count <= 6:
        return 3
    return 2 if site_count <= 20 else 1


def general_prompt(task: Task, *, has_couplings: bool = True) -> Prompt:
    """Return the geometry of a flow for any task. It has no tokens, since the network reads the task's numbers."""
    encoder, dim = encoder_for(task), task.initial.dim
    interpolant = _interpolant(task, encoder.destination())
    initial_sites, final_sites = _mode_sites(task.initial), _mode_sites(encoder.destination())
    has_modes = bool(initial_sites or final_sites)
    if not has_couplings or (not has_modes and task.is_quadratic()):
        return Prompt(interpolant)

    route_sites = encoder.extra_sites(interpolant)
    if not has_modes or dim <= MOST_GENERIC_AXES:
        generic_count = 2 if route_sites or dim == 1 else MOST_GENERIC_SITES
        route_sites = [generic_sites(dim, generic_count, _leading_directions(interpolant)), *route_sites]
    sites = join_sites(initial_sites + route_sites + final_sites)
    # Modes split smoothly, and so need fewer terms in time.
    return Prompt(interpolant, sites=sites, rounds=_round_count(len(sites.active)), time_terms=5 if has_modes else 8)
