"""The `"planning"` operator: first the free swarm, axis by axis, and then its parting around obstacles."""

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
from nfist_jax.prompts.planning import BLOCKAGE_TRAIT


def free_swarm(soft: bool, key: PRNGKeyArray) -> nf.Planning:
    draw = Draws(key)
    end = draw.log_uniform(1 / 4, 4)
    return nf.Planning(
        nf.Gaussian(0.0, std=1.0),
        nf.Gaussian(2.0, std=end),
        [],
        gamma=end * draw.log_uniform(0, 6, offset=0.2),
        entropy_weight=end * draw.log_uniform(0, 6, offset=0.3),
        kl_weight=(end / draw.log_uniform(0.01, 1)) ** 2 if soft else None,
    )


def scene(fewest: int, most: int, key: PRNGKeyArray) -> nf.Planning:
    """Obstacles beyond the drawn count are put out of reach."""
    draw = Draws(key, 48 + 16 * most)
    usual, angle = draw.uniform(0, 1) < 0.5, draw.uniform(0, 2 * jnp.pi)
    length = jnp.where(usual, draw.uniform(7.8, 9), draw.uniform(5.7, 10.3))
    count = jnp.where(usual & (most == 3), 3, draw.integer(fewest, most))
    middle = draw.uniform(-1, 1, most, 2) * jnp.array([0.28 * length, 2.1]) + jnp.array([0, draw.uniform(-1.3, 1.3)])
    anywhere = draw.uniform(-1, 1, most, 2) * jnp.array([length / 2 + 2, 3.4])
    positions = jnp.where(draw.uniform(0, 1, most, 1) < jnp.where(usual, 0.0, 0.3), anywhere, middle)
    is_hard = ~usual & (draw.uniform(0, 1) < 0.4)
    positions = jnp.where(is_hard, _formation(draw, most, length), positions)
    positions = jnp.where(jnp.arange(most)[:, None] < count, positions, 30.0)
    # The first stays near the route, so that the family's scenes all have an obstacle.
    positions = positions.at[0].set(
        jnp.clip(positions[0], -jnp.array([length / 2 + 1, 3]), jnp.array([length / 2 + 1, 3]))
    )
    axes = _rotation(draw.uniform(0, jnp.pi, most)) * jnp.where(
        usual, draw.uniform(0.2, 0.5, most, 1, 2), draw.uniform(0.17, 0.62, most, 1, 2)
    )

    stds = jnp.where(usual, draw.uniform(0.3, 0.6, 2, 1), draw.uniform(0.22, 0.78, 2, 1))
    stds = stds * jnp.exp(jnp.where(usual, 0.3, 1.0) * draw.uniform(-0.15, 0.15, 2, 2))
    turn = _rotation(angle)
    return nf.Planning(
        nf.Gaussian(-turn[:, 0] * length / 2, std=stds[0]),
        nf.Gaussian(turn[:, 0] * length / 2, std=stds[1]),
        [nf.Gaussian(turn @ position, cov=axis @ axis.T) for position, axis in zip(positions, axes, strict=True)],
        gamma=jnp.where(usual, draw.log_uniform(0.09, 0.11), draw.log_uniform(0.049, 0.205)),
        obstacle_weight=jnp.where(usual, draw.log_uniform(45, 55), draw.log_uniform(24.5, 102)),
        entropy_weight=draw.either(0.2, 0.0, draw.uniform(0, 0.21)),
        keep_out=0.0,
    )


def _formation(draw: Draws, count: int, length: jax.Array) -> jax.Array:
    """Obstacles in a row, straight or bowed: a wall, a cup or a chain along the route."""
    along = (jnp.arange(count) + 1) // 2 * (-1.0) ** jnp.arange(count) * draw.uniform(0.35, 1.1)
    row = jnp.stack([draw.uniform(-0.4, 0.4) * along**2, along], axis=1) + 0.08 * draw.normal(count, 2)
    return row @ _rotation(draw.uniform(-1.6, 1.6)) + draw.uniform(-1, 1, 2) * jnp.array([0.25 * length, 0.7])


def _rotation(angle: jax.Array) -> jax.Array:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.stack([jnp.stack([cos, -sin], axis=-1), jnp.stack([sin, cos], axis=-1)], axis=-2)


FAMILIES = [functools.partial(scene, *counts) for counts in [(1, 3), (4, 6)]]
BATCH = [6, 5]
# This keeps 99.8% of the protocol's scenes in range, and over 90% of those with 4 to 6 obstacles.
MOST_BLOCKAGE = 0.24


def hardened(operator: nf.Operator, checkpoints: Path, seed: int, **settings: Any) -> nf.Operator:
    key = jax.random.key(seed)
    families = [mined(family, operator, key, searched=1000, fraction=0.5) for family in FAMILIES]
    trained = nf.train(families, key=key, extend=operator, checkpoints=checkpoints, progress=True, **settings)
    return operator._replace(params=trained.params)


def without_tears(operator: nf.Operator, checkpoints: Path) -> nf.Operator:
    """Few particles seldom land in a thin, costly tear, so the last steps have many."""
    return hardened(operator, checkpoints / "tears", 7, steps=9000, batch=[2, 3], particles=256, learning_rate=3e-4)


def build(checkpoints: Path, steps: int = 40_000) -> nf.Operator:
    key, swarms = jax.random.key(4), [functools.partial(free_swarm, soft) for soft in (False, True)]
    free = nf.train(swarms, key=key, steps=3000, checkpoints=checkpoints / "free", progress=True, checkpoint_every=3000)
    operator = nf.train(
        FAMILIES,
        key=key,
        steps=steps,
        batch=BATCH,
        particles=32,
        extend=free,
        checkpoints=checkpoints / "scenes",
        progress=True,
    )
    operator = narrowed(operator, BLOCKAGE_TRAIT, MOST_BLOCKAGE)
    operator = hardened(operator, checkpoints / "hard", 6, steps=22_000, batch=BATCH, particles=32, learning_rate=1e-3)
    return without_tears(operator, checkpoints)
