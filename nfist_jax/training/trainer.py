"""`train`: from families of tasks to an operator."""

import os
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import with_numpy_semantics
from nfist_jax.base.compiling import compiled
from nfist_jax.base.devices import replicated
from nfist_jax.base.inputs import as_count, as_key
from nfist_jax.descent import loop, step
from nfist_jax.descent.soap import soap
from nfist_jax.measures import Cloud
from nfist_jax.objective.estimate import Sampling, noiseless
from nfist_jax.operators.coverage import measure_box
from nfist_jax.operators.design import Design
from nfist_jax.operators.initial import initial_weights
from nfist_jax.operators.operator import Operator
from nfist_jax.operators.streams import GUESS, Guess, StreamsModel, stored_guess
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import reading_of
from nfist_jax.storage.checkpoints import RANGE, Checkpoints, began_with
from nfist_jax.storage.folders import checksum, flattened
from nfist_jax.training.checking import checked
from nfist_jax.training.critic import blank_critic
from nfist_jax.training.families import (
    CRITIC,
    Family,
    Sampler,
    central_draw,
    design_for,
    first_draw,
    has_critic,
    mean_objective,
    prompted,
    stays_gaussian,
    survey,
)
from nfist_jax.training.streams import first_guess, has_routes_or_modes

PAPER_NODES = 16
STREAMS_BATCH = 4
# An affine network's gradient has no noise from particles, so it can bear a higher rate.
USUAL_RATE, RATES = 3e-3, {"paper": 1e-4, "affine": 3e-2}
# The networks without couplings, whose checkpoints name them.
NAMED = "streams", "affine"
# The network that parts the population.
SITES = "sites"


@with_numpy_semantics
def train(
    sample_task: Sampler | Sequence[Sampler],
    *,
    key: PRNGKeyArray,
    steps: int,
    architecture: str = "default",
    cloud_points: int | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch: int | Sequence[int] | None = None,
    particles: int | None = None,
    learning_rate: float | None = None,
    checkpoint_every: int = 500,
    extend: Operator | None = None,
) -> Operator:
    """Train an operator on the control objective of the tasks that `sample_task(key)` draws.

    A family of games, or with solids or momentum, or with a target and routes or modes, gets a network that
    answers with streams. At the end the operator is checked by `gap` on fresh tasks. If it fails, that is a warning,
    and its answers are never `converged`.

    Args:
        sample_task: A family, or a sequence of families of different shapes. Each is traced by JAX.
        key: The seed of the weights and of every draw.
        steps: The number of steps. Zero gives an untrained operator.
        architecture: `"default"`, or `"paper"` for the paper's network and recipe.
        cloud_points: Prompt each measure by this many samples, while the objective uses the true one.
        checkpoints: A folder to save to, and to resume from.
        progress: Whether to show progress. `None` shows it in a terminal.
        batch: Tasks a step, for each family: one number, or one a family.
        particles: Particles a task, for a network with couplings.
        learning_rate: The peak rate.
        checkpoint_every: Steps between checkpoints.
        extend: A default operator to build on. Only the network that parts the population for wells or obstacles is
            trained, from where it stands if it has one. The other weights and the range are kept.

    Returns:
        An `Operator`, whose range is that of the families.

    Example:
        >>> def family(key):
        ...     return nf.Control(nf.Gaussian(0.0, std=1.0), jax.random.normal(key, (1,)), gamma=0.5)
        >>> operator = nf.train(family, key=key, steps=200)
        >>> bool(operator(family(jax.random.key(1))).converged)
        True
    """
    if architecture not in ("default", "paper"):
        raise ValueError(f'architecture must be "default" or "paper", but is {architecture!r}')
    key, steps, paper = as_key(key), as_count(steps, "steps", least=0), architecture == "paper"
    cloud_points = None if cloud_points is None else as_count(cloud_points, "cloud_points", least=2)
    if learning_rate is not None and not 0 < float(learning_rate) < np.inf:
        raise ValueError(f"learning_rate must be positive and finite, but is {learning_rate}")
    samples = list(sample_task) if isinstance(sample_task, Sequence) else [sample_task]
    if not samples:
        raise ValueError("sample_task is an empty list; give at least one family")
    tasks = [first_draw(sample) for sample in samples]
    # A run that began with couplings goes on with them.
    began_with_couplings = "network" not in (began_with(checkpoints) or ["network"])
    needs_couplings = paper or began_with_couplings or cloud_points is not None or extend is not None
    chosen = None if needs_couplings else _design_without_couplings(samples, tasks, key)
    design, guess = chosen or (_couplings_design(samples, tasks, architecture, cloud_points), None)
    rate = float(learning_rate or RATES.get(design.network, USUAL_RATE))
    families = _families(samples, tasks, design, batch, particles)
    coverage = tuple(measure_box(survey(sample, design.traits, design)) for sample in samples)

    params = _initial_params(design, tasks, cloud_points, key, guess)
    kept = {} if guess is None else {GUESS: stored_guess(guess)}

    def finished(learnt: dict[str, Any]) -> Operator:
        operator = Operator(kept | learnt, design, coverage)
        is_shown = sys.stderr.isatty() if progress is None else progress
        # The paper's flow moves each particle by its batch-mates, so `gap` cannot judge it.
        return operator if paper else checked(operator, samples, jax.random.fold_in(key, 2), shown=is_shown)

    if extend is not None:
        design = design._replace(keeps_proportions=extend._design.keeps_proportions)
        if extend._design not in (design, design._replace(capacity=0)) or SITES not in params:
            raise ValueError(
                f"extend must be a default {design.problem!r} operator with no sites or with as many as the families, "
                "which must have some"
            )
        kept = {name: each for name, each in extend.params.items() if name != SITES}
        coverage = extend._coverage + coverage
        params = {SITES: extend.params.get(SITES, params[SITES])}
    if steps == 0:
        return finished(params)

    if any(has_critic(task._summary(design.capacity)[0], design) for task in tasks):
        params |= {CRITIC: blank_critic()}
    optimiser = _paper_optimiser(rate) if paper else soap(rate, steps)
    settings = {
        "architecture": architecture,
        "steps": steps,
        "key": jax.random.key_data(key).tolist(),
        "cloud_points": cloud_points,
        "batch": [family.batch for family in families],
        "particles": families[0].sampling.particles,
        "learning_rate": rate,
        "extend": checksum(flattened(extend.params)) if extend else None,
        "float type": str(jnp.zeros(()).dtype),
        "the problem": design.problem,
        RANGE: coverage,
    } | ({"network": design.network} if design.network in NAMED else {})
    store = Checkpoints(checkpoints, settings)
    state = store.restore(compiled(lambda params: step.init(params, optimiser))(params))

    def advance(constants: tuple[Any, Array], state: step.TrainState, stop: Any) -> step.TrainState:
        frozen, seed = constants

        def objective(params: Any, key: PRNGKeyArray) -> Array:
            return mean_objective(design, families, cloud_points, frozen | params, key)

        return step.run_to(stop, state, objective, optimiser, jax.random.wrap_key_data(seed))

    chunk = compiled(advance, run_length="long" if guess is None else "usual")
    constants = replicated(jax.device_get((kept, jax.random.key_data(jax.random.fold_in(key, 1)))))
    state = loop.run(
        lambda state, stop: chunk(constants, state, np.int32(stop)),
        replicated(state),
        steps=steps,
        chunk=1 if paper else 25,
        save=store.save,
        save_every=as_count(checkpoint_every, "checkpoint_every"),
        progress=progress,
    )
    learnt = {name: weights for name, weights in state.params.items() if name != CRITIC}
    return finished(jax.device_put(jax.device_get(learnt)))


def _design_without_couplings(
    samples: list[Sampler], tasks: list[Task], key: PRNGKeyArray
) -> tuple[Design, Guess | None] | None:
    """An affine network, or one that answers with streams and its first guess, if either suits the families."""
    if all(map(stays_gaussian, samples)):
        return design_for(samples, tasks, "affine", reads_clouds=False), None
    if not all(map(has_routes_or_modes, tasks)):
        return None
    design = design_for(samples, tasks, "streams", reads_clouds=False)
    guess = first_guess(central_draw(samples[0], design), key)
    return None if guess is None else (design, guess)


def _couplings_design(samples: list[Sampler], tasks: list[Task], architecture: str, cloud_points: int | None) -> Design:
    if tasks[0].is_selfish or tasks[0].order == 2:
        kind = "a game" if tasks[0].is_selfish else "momentum"
        raise ValueError(f"{kind} needs the default architecture, without cloud_points or extend, and few dimensions")
    has_clouds = any(isinstance(law, Cloud) for task in tasks for law in task.named_laws().values())
    return design_for(samples, tasks, architecture, reads_clouds=has_clouds or cloud_points is not None)


def _families(
    samples: list[Sampler], tasks: list[Task], design: Design, batch: Any, particles: int | None
) -> list[Family]:
    paper = design.network == "paper"
    if batch is None and design.network == "streams":
        batch = STREAMS_BATCH
    elif batch is None:
        is_exact = [
            design.network == "affine" or design.network == "symmetric" and each.is_quadratic() for each in tasks
        ]
        batch = [16 if paper else 64 if each else 8 for each in is_exact]
    batches = list(batch) if isinstance(batch, Sequence) else [batch] * len(samples)
    if len(batches) != len(samples):
        raise ValueError(f"batch has {len(batches)} numbers for {len(samples)} families; give one, or one a family")
    usual = 100 if paper else 64
    count = usual if particles is None else as_count(particles, "particles")
    sampling = (
        Sampling(count, PAPER_NODES, "differences") if paper else Sampling(count, reading_of(tasks[0]).time_nodes)
    )
    sampling = noiseless(tasks[0]) if design.network == "affine" else sampling
    return [Family(sample, as_count(size, "batch"), sampling) for sample, size in zip(samples, batches, strict=True)]


def _initial_params(
    design: Design, tasks: list[Task], cloud_points: int | None, key: PRNGKeyArray, guess: Guess | None
) -> dict[str, Any]:
    """Families of different shapes may use different parts of the model, so each one initialises its own."""

    def init(tasks: list[Task], key: PRNGKeyArray) -> dict[str, Any]:
        if guess is not None:
            return dict(StreamsModel().init(key, jnp.zeros(max(len(design.varying), 1)), guess.streams)["params"])
        readings = (design.reading(*prompted(task, key, cloud_points, design.capacity)) for task in tasks)
        return {name: part for task in readings for name, part in design.model().init(key, task)["params"].items()}

    return initial_weights(jax.eval_shape(init, tasks, key), key)


def _paper_optimiser(rate: float) -> optax.GradientTransformation:
    plateau = optax.contrib.reduce_on_plateau(factor=0.5, patience=10, accumulation_size=100, min_scale=1e-2)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(rate, weight_decay=1e-3), plateau)
