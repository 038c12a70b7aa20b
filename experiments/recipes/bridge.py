"""The `"bridge"` operator. Axes are independent and position and units are symmetries, so one axis teaches it all."""

import functools
from pathlib import Path

import jax
from jaxtyping import PRNGKeyArray

import nfist_jax as nf
from experiments.recipes.draws import Draws


def gaussians(soft: bool, key: PRNGKeyArray) -> nf.Bridge:
    draw = Draws(key)
    end = draw.either(0.5, draw.log_uniform(1 / 3.5, 3.5), draw.log_uniform(1 / 8, 8))
    gamma = end * draw.either(0.05, 0.0, draw.log_uniform(0, 48, offset=0.1))
    kl_weight = (end / draw.log_uniform(0.001, 2.5, offset=0.1)) ** 2 if soft else None
    return nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(2.0, std=end), gamma, kl_weight=kl_weight)


FAMILIES = [functools.partial(gaussians, soft) for soft in (False, True)]


def build(checkpoints: Path, steps: int = 32_000) -> nf.Operator:
    return nf.train(
        FAMILIES, key=jax.random.key(2), steps=steps, checkpoints=checkpoints, progress=True, checkpoint_every=8000
    )
