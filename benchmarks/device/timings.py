"""Compiled calls, timed inside a plain `jax.jit`. With `is_full` false, the loads are scaled down for a CPU."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import nfist_jax as nf
from experiments import families, protocol, timing
from experiments.timing import Call, median_seconds, standard_load
from nfist_jax.base.limits import memory_limit
from nfist_jax.descent import step
from nfist_jax.objective.estimate import SamplingRule
from nfist_jax.training.families import (
    PAPER_TASK_BATCH,
    PAPER_TRAINING_NODES,
    PAPER_TRAINING_PARTICLES,
    Family,
    mean_objective,
)
from nfist_jax.training.trainer import paper_optimiser

KEY = jax.random.key(0)


def _three_wells(dim: int) -> nf.Control:
    return nf.Control(protocol.standard(dim), protocol.on_sphere(np.random.default_rng(0), 3, dim), 0.5)


def _batch(count: int) -> Call:
    def rollouts(operator: nf.Operator, tasks: Any, x: Any, times: Any) -> Any:
        return jax.vmap(timing.rollout, (None, 0, None, None))(operator, tasks, x, times)

    tasks = jax.jit(jax.vmap(families.multi_well))(jax.random.split(KEY, count))
    return Call(rollouts, nf.pretrained("control"), tasks, *standard_load(_three_wells(2))[1:])


def _paper_step(tasks: int, particles: int) -> Call:
    """A step of the paper's Algorithm 1, with its optimiser."""
    operator = nf.train(families.single_well, key=KEY, steps=0, architecture="paper")
    family = Family(families.single_well, tasks, SamplingRule(particles, PAPER_TRAINING_NODES, "differences"))
    objective, optimiser = functools.partial(mean_objective, operator._design, [family], None), paper_optimiser(1e-4)
    return Call(lambda state: step.step(state, objective, optimiser, KEY), step.init(operator.params, optimiser))


def _calls(is_full: bool) -> Iterator[tuple[str, Call]]:
    operator = nf.pretrained("control")
    yield "one pass: three wells, d = 2", Call(timing.rollout, operator, *standard_load(_three_wells(2)))
    count = 1024 if is_full else 64
    yield f"a batch of {count:,} such tasks", _batch(count)
    for dim in (64, 1024, 16_384, 262_144) if is_full else (1024,):
        yield f"one pass at d = {dim:,}", Call(timing.transport_and_score, operator, *standard_load(_three_wells(dim)))
    tasks, particles = (PAPER_TASK_BATCH, PAPER_TRAINING_PARTICLES) if is_full else (1, 4)
    yield f"a step of the paper's network: {tasks} × {particles} particles", _paper_step(tasks, particles)


def timed_rows(is_full: bool) -> Iterator[list[str]]:
    """For each call: its name, its seconds to compile, its milliseconds to run, and its gigabytes."""
    for name, call in _calls(is_full):
        gigabytes = sum(call.gigabytes())
        fits = gigabytes < 0.9 * memory_limit() / 1e9
        milliseconds = f"{1e3 * median_seconds([call], rounds=3)[0]:,.2f}" if fits else "does not fit in memory"
        yield [name, f"{call.compile_seconds:.1f}", milliseconds, f"{gigabytes:.3f}"]
