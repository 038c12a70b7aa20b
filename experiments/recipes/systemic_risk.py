"""The `"systemic-risk"` operator. All five parameters vary at once, over more than the paper's sweeps."""

from pathlib import Path

import jax
from jaxtyping import PRNGKeyArray

import nfist_jax as nf
from experiments.recipes.draws import Draws


def banks(key: PRNGKeyArray) -> nf.SystemicRisk:
    draw = Draws(key)
    epsilon = draw.log_uniform(0, 5, offset=0.3)
    return nf.SystemicRisk(
        nf.Gaussian(0.0, std=1.0),
        a=draw.log_uniform(0, 2, offset=0.1),
        q=draw.uniform(0, 1) * epsilon**0.5,
        epsilon=epsilon,
        c=draw.log_uniform(0, 5, offset=0.5),
        sigma=draw.log_uniform(0, 4.5, offset=0.3),
    )


FAMILIES = [banks]


def build(checkpoints: Path, steps: int = 10_000) -> nf.Operator:
    return nf.train(
        banks,
        key=jax.random.key(3),
        steps=steps,
        batch=128,
        checkpoints=checkpoints,
        progress=True,
        checkpoint_every=5000,
    )
