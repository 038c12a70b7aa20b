"""The prompt for a task with no symmetry to use: a full linear frame, and sites for every mode at either end."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.flow.sites import bisectors, cell_sites, generic_sites, join, parting_order
from nfist_jax.measures import Gaussian, Measure, Mixture
from nfist_jax.measures.gaussian import unchecked
from nfist_jax.problems.task import Task
from nfist_jax.prompts.prompt import Frame, Prompt, Sites, dense_frame

MOST_GENERIC_SITES = 7


def named_numbers(task: Task) -> dict[str, Array]:
    """Every array in the task, by its path. A Gaussian's std is listed for each axis, however it was given."""
    task = task._replace(
        **{
            name: measure._replace(std=jnp.broadcast_to(measure.std, measure.mean.shape))
            for name, measure in task._measures().items()
            if isinstance(measure, Gaussian) and measure.std is not None
        }
    )
    leaves = jax.tree.leaves_with_path(task)
    return {jax.tree_util.keystr(path, simple=True, separator="."): jnp.asarray(leaf, float) for path, leaf in leaves}


def listed_numbers(task: Task) -> Float[Array, " count"]:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in named_numbers(task).values()])


def _modes(measure: Measure | None) -> int:
    return len(measure.weights) if isinstance(measure, Mixture) else 1


def _mode_sites(mixture: Mixture) -> Sites:
    """A site for each component, in the mixture's own whitened coordinates."""
    whole = mixture._moments()
    centres = (mixture.means - whole.mean) @ linalg.inverse(dense_frame(whole, whole, 0.0).start_spread).T
    active = (mixture.weights > 0).astype(float)
    order = parting_order(centres, active)
    return cell_sites(3 * centres[order], active[order], bisectors(centres[order]))


def _frame(task: Task) -> Frame:
    start, destination = task.initial._moments(), task._destination()
    end = start if destination is None else destination._moments()
    if task.target is None:
        return dense_frame(start, unchecked(end.mean, cov=start._covariance()), 1.0)
    if task.kl_weight is None:
        return dense_frame(
            start, end, float(not (isinstance(task.initial, Gaussian) and isinstance(task.target, Gaussian)))
        )
    return dense_frame(start, end, 1.0)


def general_prompt(task: Task) -> Prompt:
    frame, dim = _frame(task), task.initial.dim
    ends = [end for end in (task.initial, task._destination()) if isinstance(end, Mixture) and _modes(end) > 1]
    if not ends and task._is_quadratic():
        return Prompt(frame)
    groups = task._landmarks(frame)
    # Across the line of travel first: that is where a crowd parts to pass things.
    across = jnp.linalg.qr(jnp.concatenate([frame.travel[:, None] + 1e-6, jnp.eye(dim, min(dim, 3))], axis=1))[0].T[
        ::-1
    ]
    if not ends or dim <= 4:
        count = 2 if groups or dim == 1 else MOST_GENERIC_SITES
        groups = [generic_sites(dim, count, jnp.concatenate([across, across[:-1], across[:-1]])[:6]), *groups]
    modes = [_mode_sites(end) for end in ends]
    if _modes(task.initial) > 1:
        groups.insert(0, modes.pop(0))
    sites = join(groups + modes)
    rounds = 3 if len(sites.active) <= 6 else 2 if len(sites.active) <= 20 else 1
    return Prompt(frame, sites=sites, rounds=rounds, terms=5 if ends else 8)
