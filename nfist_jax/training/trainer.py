"""`train`, which chooses a network for some families of tasks, optimises its weights, and checks the operator."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Any, Final, NamedTuple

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
from nfist_jax.operators.coverage import Box, bounding_box
from nfist_jax.operators.default import SITE_CONDITIONER
from nfist_jax.operators.design import Design
from nfist_jax.operators.initial import initial_weights
from nfist_jax.operators.operator import Operator
from nfist_jax.operators.streams import FAMILY_GUESS, FamilyGuess, StreamsModel, serialise_guess
from nfist_jax.problems.task import Task
from nfist_jax.storage.checkpoints import RANGE_SETTING, Checkpoints, saved_settings
from nfist_jax.storage.folders import checksum, named_arrays
from nfist_jax.training.checking import check_operator
from nfist_jax.training.critic import initial_critic
from nfist_jax.training.families import CRITIC, Family, build_families, has_critic, mean_objective, prompt_task
from nfist_jax.training.network_choice import design_with_couplings, design_without_couplings
from nfist_jax.training.samplers import Sampler, first_draw, map_over_draws

# The documented peak learning rates. An affine network's gradient has no noise from particles, so it can bear more.
DEFAULT_LEARNING_RATE: Final = 3e-3
NETWORK_LEARNING_RATES: Final = {"paper": 1e-4, "affine": 3e-2}


class TrainingRun(NamedTuple):
    """What a run trains and how. The `frozen_params` are part of the operator, but are not trained."""

    design: Design
    coverage: tuple[Box, ...]
    initial_params: dict[str, Any]
    frozen_params: dict[str, Any]
    families: list[Family]
    cloud_points: int | None
    learning_rate: float
    steps: int
    key: PRNGKeyArray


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
        extend: A default operator to build on. Only the network that splits the population for wells or obstacles is
            trained, from where it stands if it has one. The other weights and the range are kept.

    Returns:
        An `Operator`, whose range is that of the families.

    Examples:
        >>> def family(key):
        ...     return nf.Control(nf.Gaussian(0.0, std=1.0), jax.random.normal(key, (1,)), gamma=0.5)
        >>> operator = nf.train(family, key=key, steps=200)
        >>> bool(operator(family(jax.random.key(1))).converged)
        True
    """
    if architecture not in ("default", "paper"):
        raise ValueError(f'architecture must be "default" or "paper", but is {architecture!r}')
    key = as_key(key)
    steps = as_count(steps, "steps", least=0)
    cloud_points = None if cloud_points is None else as_count(cloud_points, "cloud_points", least=2)
    if learning_rate is not None and not 0 < float(learning_rate) < np.inf:
        raise ValueError(f"learning_rate must be positive and finite, but is {learning_rate}")
    if extend is not None and not isinstance(extend, Operator):
        raise ValueError(f"extend must be an operator from pretrained, train or load, but is {extend!r:.60}")
    samplers = _as_samplers(sample_task)
    tasks = [first_draw(sampler) for sampler in samplers]

    needs_couplings = _began_with_couplings(checkpoints) or extend is not None
    design, guess = _choose_network(samplers, tasks, key, architecture, cloud_points, needs_couplings=needs_couplings)
    run = TrainingRun(
        design=design,
        families=build_families(samplers, tasks, design, batch, particles),
        coverage=tuple(bounding_box(map_over_draws(design.traits, sampler, design)) for sampler in samplers),
        initial_params=_initial_params(design, tasks, cloud_points, key, guess),
        frozen_params={} if guess is None else {FAMILY_GUESS: serialise_guess(guess)},
        cloud_points=cloud_points,
        learning_rate=float(learning_rate or NETWORK_LEARNING_RATES.get(design.network, DEFAULT_LEARNING_RATE)),
        steps=steps,
        key=key,
    )
    if extend is not None:
        run = _extend_operator(run, extend)

    params = run.initial_params
    is_paper = architecture == "paper"
    if steps > 0:
        optimiser = paper_optimiser(run.learning_rate) if is_paper else soap(run.learning_rate, steps)
        store = Checkpoints(checkpoints, _checkpoint_settings(run, architecture, extend))
        state = store.restore(_initial_state(run, tasks, optimiser))
        state = loop.run(
            _compile_steps(run, optimiser),
            replicated(state),
            steps=steps,
            chunk=1 if is_paper else 25,
            save=store.save,
            save_every=as_count(checkpoint_every, "checkpoint_every"),
            progress=progress,
        )
        params = _trained_params(state)

    operator = Operator(run.frozen_params | params, run.design, run.coverage)
    if is_paper:  # Its flow moves each particle by the others in its batch, so `gap` cannot judge it.
        return operator
    verbose = sys.stderr.isatty() if progress is None else progress
    return check_operator(operator, samplers, jax.random.fold_in(key, 2), verbose=verbose)


def _as_samplers(sample_task: Sampler | Sequence[Sampler]) -> list[Sampler]:
    samplers = list(sample_task) if isinstance(sample_task, Sequence) else [sample_task]
    if not samplers:
        raise ValueError("sample_task is an empty list; give at least one family")
    return samplers


def _began_with_couplings(checkpoints: str | os.PathLike[str] | None) -> bool:
    """Return whether the folder holds a run with couplings, which must go on with them."""
    settings = saved_settings(checkpoints)
    return settings is not None and "network" not in settings


def _choose_network(
    samplers: list[Sampler],
    tasks: list[Task],
    key: PRNGKeyArray,
    architecture: str,
    cloud_points: int | None,
    *,
    needs_couplings: bool,
) -> tuple[Design, FamilyGuess | None]:
    """Return the network's design, with its first guess if it answers with streams."""
    if architecture == "default" and cloud_points is None and not needs_couplings:
        choice = design_without_couplings(samplers, tasks, key)
        if choice is not None:
            return choice
    return design_with_couplings(samplers, tasks, architecture, cloud_points), None


def _initial_params(
    design: Design, tasks: list[Task], cloud_points: int | None, key: PRNGKeyArray, guess: FamilyGuess | None
) -> dict[str, Any]:
    """Return untrained weights. Families of different shapes may use different layers, so each one is traced."""

    def init(tasks: list[Task], key: PRNGKeyArray) -> dict[str, Any]:
        if guess is not None:
            numbers = jnp.zeros(max(len(design.varying), 1))
            return dict(StreamsModel().init(key, numbers, guess.streams)["params"])
        params: dict[str, Any] = {}
        for task in tasks:
            network_input = design.network_input(*prompt_task(task, key, cloud_points, design.capacity))
            params.update(design.coupling_model().init(key, network_input)["params"])
        return params

    return initial_weights(jax.eval_shape(init, tasks, key), key)


def _extend_operator(run: TrainingRun, base: Operator) -> TrainingRun:
    """Return a run that trains only the sites' conditioner, and keeps the other weights and the range of `base`."""
    design = run.design._replace(keeps_proportions=base._design.keeps_proportions)
    if base._design not in (design, design._replace(capacity=0)) or SITE_CONDITIONER not in run.initial_params:
        raise ValueError(
            f"extend must be a default {design.problem!r} operator with no sites or with as many as the families, "
            "which must have some"
        )
    return run._replace(
        design=design,
        coverage=base._coverage + run.coverage,
        initial_params={SITE_CONDITIONER: base.params.get(SITE_CONDITIONER, run.initial_params[SITE_CONDITIONER])},
        frozen_params={name: weights for name, weights in base.params.items() if name != SITE_CONDITIONER},
    )


def _checkpoint_settings(run: TrainingRun, architecture: str, extend: Operator | None) -> dict[str, Any]:
    """Return what must be the same for a run to resume. Checkpoints store it by these names."""
    settings = {
        "architecture": architecture,
        "steps": run.steps,
        "key": jax.random.key_data(run.key).tolist(),
        "cloud_points": run.cloud_points,
        "batch": [family.batch for family in run.families],
        "particles": run.families[0].sampling.particles,
        "learning_rate": run.learning_rate,
        "extend": None if extend is None else checksum(named_arrays(extend.params)),
        "float type": str(jnp.zeros(()).dtype),
        "the problem": run.design.problem,
        RANGE_SETTING: run.coverage,
    }
    if run.design.network in ("streams", "affine"):  # Only a network without couplings is named.
        settings["network"] = run.design.network
    return settings


def paper_optimiser(learning_rate: float) -> optax.GradientTransformation:
    plateau = optax.contrib.reduce_on_plateau(factor=0.5, patience=10, accumulation_size=100, min_scale=1e-2)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(learning_rate, weight_decay=1e-3), plateau)


def _initial_state(run: TrainingRun, tasks: list[Task], optimiser: optax.GradientTransformation) -> step.TrainState:
    """Return the state before the first step. It also holds the critic's weights, if any family needs them."""
    params = run.initial_params
    if any(has_critic(task._summary(run.design.capacity)[0], run.design) for task in tasks):
        params = params | {CRITIC: initial_critic()}
    return compiled(lambda params: step.init(params, optimiser))(params)


def _compile_steps(
    run: TrainingRun, optimiser: optax.GradientTransformation
) -> Callable[[step.TrainState, int], step.TrainState]:
    """Return a function that advances a state to a given step number, in one kernel."""

    def advance(constants: tuple[Any, Array], state: step.TrainState, stop: Any) -> step.TrainState:
        frozen_params, key_data = constants

        def objective(params: Any, key: PRNGKeyArray) -> Array:
            return mean_objective(run.design, run.families, run.cloud_points, frozen_params | params, key)

        return step.run_to(stop, state, objective, optimiser, jax.random.wrap_key_data(key_data))

    kernel = compiled(advance, run_length="usual" if run.design.network == "streams" else "long")
    constants = replicated(jax.device_get((run.frozen_params, jax.random.key_data(jax.random.fold_in(run.key, 1)))))
    return lambda state, stop: kernel(constants, state, np.int32(stop))


def _trained_params(state: step.TrainState) -> dict[str, Any]:
    """Return the state's weights without the critic's, no longer replicated across devices."""
    params = {name: weights for name, weights in state.params.items() if name != CRITIC}
    return jax.device_put(jax.device_get(params))
