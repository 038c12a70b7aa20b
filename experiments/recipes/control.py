"""The `"control"` operator: first the single well, axis by axis, and then the parting between several."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

import nfist_jax as nf
from experiments.recipes.draws import Draws
from experiments.recipes.mining import mined
from experiments.recipes.narrowing import narrowed
from nfist_jax.prompts.control import SHARPNESS_TRAIT, STD_RATIO_TRAIT

PAPER_WIDTH = 0.5**0.5
# On tuning tasks, nearly all score errors above 0.12 lay beyond this.
MOST_SHARPNESS = 1.25
TRAINED_SHARPNESS = 1.7
MOST_STD_RATIO = 3.0


def single_well(key: PRNGKeyArray) -> nf.Control:
    draw = Draws(key)
    initial = nf.Gaussian(0.0, std=draw.log_uniform(0.3, 2.4))
    gamma = draw.log_uniform(0, 5.5, offset=0.008)
    return nf.Control(initial, jnp.full(1, 3.0), gamma, well_std=draw.log_uniform(0.42, 1.2))


def several_wells(
    fraction: float, evenness: float, fewest: int, most: int, key: PRNGKeyArray, *, by_axis: bool = False
) -> nf.Control:
    """The usual tasks are near the paper's. The rest vary the count, dimension, distances, noise, widths and weights.

    Every number varies at least a little in every task, so that the operator learns its derivative. `fraction` of the
    tasks are usual, and `evenness` is the chance that the weights are equal after all.
    """
    draw, dim = Draws(key, 3 * most**2 + 4 * most + 48), most - 1
    usual = draw.uniform(0, 1) < fraction
    count = jnp.where(
        usual, draw.either(0.8 if most <= 6 else 0.0, most, draw.integer(fewest, most)), draw.integer(fewest, most)
    )
    span = jnp.where(usual, count - 1, draw.either(0.5, draw.integer(1, min(dim, 3)), draw.integer(1, count)))
    present = jnp.arange(most) < count

    rays = draw.normal(3, most, dim) * (jnp.arange(dim) < span)
    rays = rays / jnp.linalg.norm(rays, axis=-1, keepdims=True)
    gaps = jnp.linalg.norm(rays[:, :, None] - rays[:, None], axis=-1) + 9 * (
        jnp.eye(most) + ~present + ~present[:, None]
    )
    apart = jnp.argmax(jnp.minimum(gaps.min(axis=(1, 2)), 0.75))
    rays = rays[jnp.where(usual, apart, draw.either(0.5, apart, 0))]

    # Wells in more dimensions than they span look like a smaller sphere around the start.
    radius = jnp.where(usual, draw.either(0.7, 4.0, draw.uniform(3, 4.2)), draw.uniform(2, 6))
    unevenness = jnp.where(usual, draw.either(0.6, 0.02, 0.15), draw.either(0.3, 0.02, draw.uniform(0, 1)))
    radii = radius * (1 - unevenness * draw.uniform(-0.3, 1, most)) * jnp.where(usual, 1.007, 1)
    start = jnp.where(usual, 0.0, draw.either(0.5, 0.0, draw.uniform(-2, 2, dim) * (jnp.arange(dim) < 2)))

    def number(paper: float, low: float, high: float) -> jax.Array:
        near = paper * jnp.exp(draw.uniform(-0.08, 0.08))
        return jnp.where(usual, near, draw.either(0.25, near, draw.log_uniform(low, high)))

    ratio = jnp.where(usual, 1.25, draw.either(0.3, 1.25, 3.3))
    ratio = draw.either(evenness, 1.0, ratio) if evenness else ratio
    wells = nf.Mixture(
        present * ratio ** jnp.clip(draw.uniform(-0.1, 1.1, most), 0, 1),
        rays * radii[:, None],
        std=number(PAPER_WIDTH, 0.48, 1.04),
    )
    std, gamma = number(1.0, 0.45, 1.6), number(0.5, 0.19, 1.05)
    if by_axis:
        stretch = jnp.where(usual, 0.0, draw.either(0.5, 0.0, draw.uniform(0, 0.5)))
        std = jnp.clip(std * jnp.exp(stretch * draw.uniform(-1, 1, dim)), 0.45, 1.6)
    return nf.Control(nf.Gaussian(start, std=std), wells, gamma)


COUNTS = [(2, 3), (4, 6), (7, 16)]
PARTICLES = 32


def _several(start: nf.Operator, fraction: float, evenness: float, **settings: Any) -> nf.Operator:
    families = [functools.partial(several_wells, fraction, evenness, *counts) for counts in COUNTS]
    return nf.train(families, particles=PARTICLES, extend=start, progress=True, checkpoint_every=2000, **settings)


def polished(wide: nf.Operator, checkpoints: Path) -> nf.Operator:
    settings = {"key": jax.random.key(5), "steps": 9000, "batch": [14, 5, 1], "learning_rate": 2e-4}
    return _several(wide, 0.75, 0.3, checkpoints=checkpoints / "polish", **settings)


def hardened(operator: nf.Operator, usual: float, seed: int, *, by_axis: bool = False, **settings: Any) -> nf.Operator:
    """The sharpest tasks are left out, since their gradients would drown those of the tasks that will be in range."""
    key, judged = jax.random.key(seed), narrowed(operator, SHARPNESS_TRAIT, TRAINED_SHARPNESS)
    families = [
        mined(
            functools.partial(several_wells, usual, 0.2, *counts, by_axis=by_axis),
            judged,
            key,
            searched=searched,
            fraction=0.15,
        )
        for counts, searched in zip(COUNTS, (500, 200, 30), strict=True)
    ]
    return operator._replace(params=nf.train(families, key=key, extend=operator, progress=True, **settings).params)


def finished(operator: nf.Operator, checkpoints: Path) -> nf.Operator:
    settings = {"steps": 11_000, "batch": [10, 3, 1], "particles": 96, "learning_rate": 2e-4}
    return hardened(
        narrowed(operator, STD_RATIO_TRAIT, MOST_STD_RATIO),
        0.7,
        7,
        by_axis=True,
        checkpoints=checkpoints / "finish",
        **settings,
    )


def build(checkpoints: Path) -> nf.Operator:
    key = jax.random.key(1)
    single = nf.train(
        single_well,
        key=key,
        steps=60_000,
        batch=64,
        learning_rate=1e-3,
        checkpoints=checkpoints / "single",
        checkpoint_every=2000,
        progress=True,
    )
    settings = {"key": key, "steps": 44_000, "batch": [9, 4, 1], "learning_rate": 6e-4}
    wide = _several(single, 0.6, 0.0, checkpoints=checkpoints / "several", **settings)
    longer: dict[str, Any] = {"steps": 26_000, "batch": [12, 6, 1], "particles": PARTICLES, "learning_rate": 4e-4}
    hard = hardened(polished(wide, checkpoints), 0.5, 6, checkpoints=checkpoints / "hard", **longer)
    return narrowed(finished(hard, checkpoints), SHARPNESS_TRAIT, MOST_SHARPNESS)
