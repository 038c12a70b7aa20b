"""The search for the tasks that an operator solves worst. The judge is `gap`, which needs no reference."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import nfist_jax as nf
from nfist_jax.problems.task import Task

Family = Callable[[PRNGKeyArray], Task]

CANDIDATES, PATHS = 2**15, 256
# This fraction of the searched tasks counts as the worst.
WORST = 0.3


def mined(family: Family, operator: nf.Operator, key: PRNGKeyArray, *, searched: int, fraction: float) -> Family:
    """Neighbours of the family's tasks in the operator's range, `fraction` of them near the worst of `searched`."""
    keys = jax.random.split(key, CANDIDATES)
    is_in_range = jax.lax.map(lambda key: operator(family(key)).in_range, keys, batch_size=512)
    keys = keys[np.flatnonzero(is_in_range)]
    gaps = jax.lax.map(lambda key: operator(family(key)).gap(key, PATHS).relative, keys[:searched])
    worst = keys[np.argsort(-np.nan_to_num(gaps))[: int(WORST * searched)]]
    print(f"{len(keys) / CANDIDATES:.0%} in range; median, worst gap {np.nanmedian(gaps):.2%}, {np.nanmax(gaps):.2%}")
    return functools.partial(_drawn, family, jax.random.key_data(keys), jax.random.key_data(worst), fraction)


def _drawn(family: Family, seeds: Array, worst: Array, fraction: float, key: PRNGKeyArray) -> Task:
    choice_key, nudge_key = jax.random.split(key)
    coin, place = jax.random.uniform(choice_key, (2,))
    hard, usual = (pool[(place * len(pool)).astype(int)] for pool in (worst, seeds))
    seed = jnp.where(coin < fraction, hard, usual)
    return family(jnp.stack([jax.random.wrap_key_data(seed), nudge_key]))
