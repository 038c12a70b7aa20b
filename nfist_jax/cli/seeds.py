"""The `--seed` option, which both commands take."""

import jax
from jaxtyping import PRNGKeyArray


def key_from_seed(seed: int) -> PRNGKeyArray:
    if not 0 <= seed < 2**31:
        raise ValueError(f"--seed must be from 0 to {2**31 - 1}, but is {seed}")
    return jax.random.key(seed)
