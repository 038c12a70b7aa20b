"""The protocol's families in JAX, for training small operators from scratch."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

import nfist_jax as nf
from experiments.protocol import RISK_BASE
from experiments.recipes.draws import Draws


def _gaussian(draw: Draws, reach: float = 4) -> nf.Gaussian:
    return nf.Gaussian(draw.uniform(-reach, reach), std=draw.uniform(0.5, 1.5))


def single_well_1d(key: PRNGKeyArray) -> nf.Control:
    draw = Draws(key)
    return nf.Control(_gaussian(draw), draw.uniform(-4, 4, 1), 1.0)


def single_well(key: PRNGKeyArray) -> nf.Control:
    draw = Draws(key)
    angle, radius = draw.uniform(0, 2 * jnp.pi), 15 * draw.uniform(0, 1) ** 0.5
    return nf.Control(nf.Gaussian([0.0, 0.0], std=1.0), radius * jnp.array([jnp.cos(angle), jnp.sin(angle)]), 1.0)


def multi_well(key: PRNGKeyArray) -> nf.Control:
    """Uniform among the triples at least 3 apart: each arc is the shortest allowed, plus a fraction of the rest."""
    draw, least = Draws(key), 2 * jnp.arcsin(3 / 8)
    cuts = jnp.sort(draw.uniform(0, 2 * jnp.pi - 3 * least, 2))
    angles = draw.uniform(0, 2 * jnp.pi) + jnp.append(0, cuts) + least * jnp.arange(3)
    return nf.Control(nf.Gaussian([0.0, 0.0], std=1.0), 4 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1), 0.5)


def bridge(key: PRNGKeyArray) -> nf.Bridge:
    draw = Draws(key)
    return nf.Bridge(_gaussian(draw), _gaussian(draw), 1.0)


def near_bridge(key: PRNGKeyArray) -> nf.Bridge:
    """The means vary little, so that the spreads matter as much."""
    draw = Draws(key)
    return nf.Bridge(_gaussian(draw, reach=1), _gaussian(draw, reach=1), 1.0)


def systemic_risk(key: PRNGKeyArray) -> nf.SystemicRisk:
    draw = Draws(key)
    return nf.SystemicRisk(_gaussian(draw), **RISK_BASE | {"c": draw.log_uniform(1 / 3, 3)})
