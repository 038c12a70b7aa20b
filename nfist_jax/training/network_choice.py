"""Choosing the network that suits some families of tasks, as a `Design`.

Throughout, `tasks` holds one draw from each of the `samplers`.
"""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.direct.probing import looks_quadratic
from nfist_jax.dynamics import require_standard
from nfist_jax.measures import Cloud, Gaussian
from nfist_jax.operators.design import Design, NetworkName, task_shapes
from nfist_jax.operators.operator import require_encodable
from nfist_jax.operators.streams import FamilyGuess
from nfist_jax.problems.task import Task
from nfist_jax.problems.user_problem import Problem
from nfist_jax.prompts.table import encoder_for
from nfist_jax.prompts.task_numbers import flat_numbers, named_numbers
from nfist_jax.training.samplers import Sampler, central_draw, map_over_draws, require_fixed_solids
from nfist_jax.training.streams import family_guess, suits_streams

# The draws of a family that must all test as quadratic for it to get an affine network. A single one might be so by
# chance, and each one is probed by itself, which takes time.
QUADRATIC_TEST_DRAWS = 8


def design_without_couplings(
    samplers: list[Sampler], tasks: list[Task], key: PRNGKeyArray
) -> tuple[Design, FamilyGuess | None] | None:
    """Return an affine network, or one that answers with streams and its first guess, if either suits the families."""
    if all(map(_stays_gaussian, samplers)):
        return _for_one_shape(_plain_design("affine", tasks), samplers, tasks), None
    if not all(map(suits_streams, tasks)):
        return None
    design = _for_one_shape(_plain_design("streams", tasks), samplers, tasks)
    require_fixed_solids(samplers, design)
    guess = family_guess(central_draw(samplers[0], design), key)
    return None if guess is None else (design, guess)


def design_with_couplings(
    samplers: list[Sampler], tasks: list[Task], architecture: str, cloud_points: int | None
) -> Design:
    """Return the paper's network if it is asked for, else a symmetric one if the tasks allow, else a general one."""
    if tasks[0].is_selfish or tasks[0].order == 2:
        kind = "a game" if tasks[0].is_selfish else "momentum"
        raise ValueError(f"{kind} needs the default architecture, without cloud_points or extend, and few dimensions")
    if architecture == "paper":
        return _paper_design(samplers, tasks, cloud_points)
    design = _plain_design("general", tasks)
    if all(encoder_for(task).is_symmetric() for task in tasks):
        return design._replace(network="symmetric", keeps_proportions=True)
    return _for_one_shape(design, samplers, tasks)


def _stays_gaussian(sampler: Sampler) -> bool:
    """Return whether a few draws are all a user's problems between Gaussians, whose costs test as quadratic."""

    def is_linear_quadratic(task: Task) -> bool:
        if not isinstance(task, Problem) or task.is_selfish or task.obstacles or task.order == 2:
            return False
        return all(isinstance(law, Gaussian) for law in task.laws()) and looks_quadratic(task.frozen())

    return all(is_linear_quadratic(sampler(jax.random.key(seed))) for seed in range(QUADRATIC_TEST_DRAWS))


def _plain_design(network: NetworkName, tasks: list[Task]) -> Design:
    """Return a design with the tasks' problem and most sites, after checking that one such network can serve them."""
    problems = sorted({task.name for task in tasks})
    if len(problems) > 1:
        raise ValueError(f"the families must share one problem, but they draw {' and '.join(problems)}")
    for task in tasks:
        require_standard(task._dynamics(), "an operator")
        if network != "streams":
            require_encodable(task)
    return Design(problems[0], network, capacity=max(encoder_for(task).site_count() for task in tasks))


def _for_one_shape(design: Design, samplers: list[Sampler], tasks: list[Task]) -> Design:
    """Add the shapes that all the tasks must share, and the numbers that vary among them."""
    summaries = [design.summarise(task)[0] for task in tasks]
    design = design._replace(layout=task_shapes(summaries[0]))
    for summary in summaries:
        if mismatch := design.shape_mismatch(summary):
            raise ValueError(f"these families need an operator each, since their shapes differ: {mismatch}")
    numbers = np.concatenate([map_over_draws(flat_numbers, sampler, design) for sampler in samplers]).astype(float)
    indices = np.flatnonzero(np.ptp(numbers, axis=0) > 0)
    means, stds = ([float(f"{value:.6g}") for value in row[indices]] for row in (numbers.mean(0), numbers.std(0)))
    return design._replace(varying=tuple(zip(indices.tolist(), means, stds, strict=True)))


def _paper_design(samplers: list[Sampler], tasks: list[Task], cloud_points: int | None) -> Design:
    design = _plain_design("paper", tasks)
    if len({task.initial.dim for task in tasks}) > 1:
        raise ValueError("the paper architecture serves one dimension, but the families have several")
    _require_variation_in_slots(tasks[0], [map_over_draws(named_numbers, sampler, design) for sampler in samplers])
    has_clouds = any(isinstance(law, Cloud) for task in tasks for law in task.named_laws().values())
    summary, _ = design.summarise(tasks[0])
    return design._replace(layout=task_shapes(summary), reads_clouds=has_clouds or cloud_points is not None)


def _require_variation_in_slots(task: Task, draws_by_family: list[dict[str, np.ndarray]]) -> None:
    """Raise if the draws differ in a number for which the paper's prompt has no token."""
    fields_in_slots = encoder_for(task).fields_in_slots()
    for name, values in draws_by_family[0].items():
        is_varied = any(
            name not in draws or draws[name].shape[1:] != values.shape[1:] or np.any(draws[name] != values[0])
            for draws in draws_by_family
        )
        field = name.partition(".")[0]
        if is_varied and field not in fields_in_slots:
            raise ValueError(
                f"the family varies {name}, which the paper's network never sees; fix it, "
                "or use the default architecture"
            )
