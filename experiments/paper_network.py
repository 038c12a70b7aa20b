"""The paper's network on the 2-D single well, by a recipe that suits a CPU: `python -m experiments.paper_network`."""

import functools
import time

import jax
import optax

import nfist_jax as nf
from experiments import families
from experiments.report import publish, short, table
from experiments.rows import Case, measure
from nfist_jax.descent import step
from nfist_jax.objective.estimate import SamplingRule
from nfist_jax.training.families import Family, mean_objective

STOPS = (100, 500, 1000, 2000, 4000, 6000, 8000)


def main() -> None:
    key = jax.random.key(0)
    operator = nf.train(families.single_well, key=key, steps=0, architecture="paper")
    objective = functools.partial(
        mean_objective, operator._design, [Family(families.single_well, 4, SamplingRule(8, 2))], None
    )
    rates = optax.warmup_cosine_decay_schedule(0, 3e-4, 100, STOPS[-1], 1e-6)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rates, b2=0.99))
    advance = jax.jit(lambda state, stop: step.run_to(stop, state, objective, optimiser, key))
    state, seconds, rows = step.init(operator.params, optimiser), 0.0, []
    for stop in STOPS:
        began = time.process_time()
        state = jax.block_until_ready(advance(state, stop))
        seconds += time.process_time() - began
        errors = measure(Case("single-well", 2, 1.0), count=8, operator=operator._replace(params=state.params))
        rows.append([f"{stop:,}", f"{seconds / 60:.1f}", short(*errors["parametric"].mean(0)[:2])])
    publish("results", "paper network", table(["steps", "core-minutes", "trajectory / score"], rows))


if __name__ == "__main__":
    main()
