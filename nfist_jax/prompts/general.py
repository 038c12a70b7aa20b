"""The prompt for a task with no symmetry to use: a full linear frame, and sites for every mode at either end."""

from typing import TypeGuard

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, is_key
from nfist_jax.flow.geometry import Interpolant, Sites, dense_interpolant
from nfist_jax.flow.sites import bisectors, cell_sites, generic_sites, join_sites, splitting_order
from nfist_jax.measures import Gaussian, Measure, Mixture
from nfist_jax.measures.gaussian import unchecked_gaussian
from nfist_jax.problems.task import Task
from nfist_jax.prompts.prompt import Prompt
from nfist_jax.prompts.table import reading_of

# Enough to part a crowd three ways across its route and once along it, with nothing known of its costs.
MOST_GENERIC_SITES = 7
# Above this dimension, a few fixed directions add nothing to the sites of the modes.
MOST_GENERIC_AXES = 4
# In whitened coordinates the modes lie about 1 from the mean, and `cell_sites` is tuned for wells about 3 from it.
MODE_SCALE = 3


def named_numbers(task: Task) -> dict[str, Array]:
    """Every array in the task, by its path. A Gaussian's std is listed for each axis, however it was given."""
    task = task._replace(
        **{
            name: measure._replace(std=jnp.broadcast_to(measure.std, measure.mean.shape))
            for name, measure in task.named_laws().items()
            if isinstance(measure, Gaussian) and measure.std is not None
        }
    )
    leaves = jax.tree.leaves_with_path(task)
    named = {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
    # A clearance acts only on solids, which the networks with couplings never read.
    named.pop("clearance", None)
    return {
        name: jnp.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf, float) for name, leaf in named.items()
    }


def listed_numbers(task: Task) -> Float[Array, " count"]:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in named_numbers(task).values()])


def varying_numbers(task: Task, varying: tuple[tuple[int, float, float], ...]) -> Float[Array, " count"]:
    """The numbers that differ within a family, standardised. Each is given as (position, centre, scale)."""
    positions, centres, scales = map(jnp.array, zip(*varying or ((0, 0.0, float("inf")),), strict=True))
    return (listed_numbers(task)[positions] - centres) / scales


def _has_modes(measure: Measure | None) -> TypeGuard[Mixture]:
    return isinstance(measure, Mixture) and len(measure.weights) > 1


def _mode_sites(mixture: Mixture) -> Sites:
    """A site for each component, in the mixture's own whitened coordinates."""
    whole = mixture.moments()
    centres = (mixture.means - whole.mean) @ linalg.inverse(dense_interpolant(whole, whole, 0.0).start_scale).T
    active = (mixture.weights > 0).astype(float)
    order = splitting_order(centres, active)
    return cell_sites(MODE_SCALE * centres[order], active[order], bisectors(centres[order]))


def _frame(task: Task, destination: Measure | None) -> Interpolant:
    start = task.initial.moments()
    end = start if destination is None else destination.moments()
    if task.target is None:
        end = unchecked_gaussian(end.mean, cov=start.covariance())
    is_pinned = task.kl_weight is None and isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian)
    return dense_interpolant(start, end, slack=float(not is_pinned))


def _crosswise(frame: Interpolant) -> Points:
    """Directions across the line of travel, where a crowd parts to pass things; the line itself; and across again."""
    dim = len(frame.origin)
    candidates = jnp.concatenate([frame.displacement[:, None] + 1e-6, jnp.eye(dim, min(dim, 3))], axis=1)
    ways = jnp.linalg.qr(candidates)[0].T[::-1]
    return jnp.concatenate([ways, ways[:-1], ways[:-1]])[: MOST_GENERIC_SITES - 1]


def general_prompt(task: Task, *, has_couplings: bool = True) -> Prompt:
    reading, dim = reading_of(task), task.initial.dim
    frame = _frame(task, reading.destination())
    leaving, arriving = ([_mode_sites(end)] if _has_modes(end) else [] for end in (task.initial, reading.destination()))
    has_modes = bool(leaving or arriving)
    if not has_couplings or not has_modes and task.is_quadratic():
        return Prompt(frame)

    underway = reading.landmarks(frame)
    if not has_modes or dim <= MOST_GENERIC_AXES:
        underway.insert(0, generic_sites(dim, 2 if underway or dim == 1 else MOST_GENERIC_SITES, _crosswise(frame)))
    sites = join_sites(leaving + underway + arriving)
    # Fewer sites get more rounds, which keeps the depth near 20 couplings. Modes part smoothly, and need fewer terms.
    rounds = 3 if len(sites.active) <= 6 else 2 if len(sites.active) <= 20 else 1
    return Prompt(frame, sites=sites, rounds=rounds, terms=5 if has_modes else 8)
