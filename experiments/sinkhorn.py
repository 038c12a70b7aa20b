"""A bridge between clouds by ott-jax's Sinkhorn, and the control that its potential implies."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ott.geometry.pointcloud import PointCloud
from ott.solvers import linear


def end_potential(start: Any, end: Any, gamma: float) -> jax.Array:
    """The log of the Schrödinger potential at each end point. OTT's cost is the squared distance, with no half."""
    return linear.solve(PointCloud(start, end, epsilon=4 * gamma)).g / (4 * gamma)


def control_from(potential: Any, end: Any, gamma: float, x: Any, t: Any) -> jax.Array:
    logits = potential + (x @ end.T - jnp.sum(end**2, axis=1) / 2) / (2 * gamma * (1 - t))
    return (jax.nn.softmax(logits, axis=1) @ end - x) / (1 - t)


def sinkhorn_control(start: np.ndarray, end: np.ndarray, gamma: float) -> Callable[[np.ndarray, float], np.ndarray]:
    potential = jax.block_until_ready(jax.jit(end_potential, static_argnums=2)(start, end, gamma))
    return lambda x, t: np.asarray(jax.jit(control_from)(potential, end, gamma, x, t))
