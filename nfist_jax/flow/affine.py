"""The affine layer: from whitened coordinates to the population's place and spread at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar
from nfist_jax.flow.curves import Clock, end_basis
from nfist_jax.flow.geometry import Frame

AXIS_TERMS = 14
DENSE_TERMS = 8


class Affine(NamedTuple):
    """`x -> origin + shift + spread x`, where the spread is a matrix or its diagonal."""

    shift: Point
    spread: Float[Array, "axes *d"]

    def stretch(self, x: Points) -> Points:
        return x * self.spread if self.spread.ndim == 1 else x @ self.spread.T

    def shrink(self, x: Points) -> Points:
        return x / self.spread if self.spread.ndim == 1 else x @ linalg.inverse(self.spread).T

    def transposed(self) -> "Affine":
        return self._replace(spread=self.spread.T)

    def log_det(self) -> Scalar:
        if self.spread.ndim == 1:
            return len(self.shift) * jnp.mean(jnp.log(self.spread))
        return linalg.log_det(self.spread)


def blank_affine(frame: Frame, terms: int | None = None) -> Array:
    """The coefficients that leave the frame as it is."""
    axes = len(frame.start_spread)
    return jnp.zeros(
        (axes, 2, terms or AXIS_TERMS) if frame.start_spread.ndim == 1 else (axes, axes + 1, terms or DENSE_TERMS)
    )


def affine_at(frame: Frame, coefficients: Array, t: Scalar, clock: Clock | None) -> Affine:
    """The frame runs in `t`, and its corrections by the `clock` if there is one."""
    phase = t if clock is None else clock.read(t)
    values = coefficients[..., 1:] @ end_basis(phase, coefficients.shape[-1] - 1, is_stretched=clock is not None)
    free = phase * coefficients[..., 0]
    ends = frame.slack[:, None] * free
    diffused = None if clock is None or clock.noise is None else 2 * clock.noise * t * (1 - t * (1 - frame.slack))
    if frame.start_spread.ndim == 1:
        progress, growth = (values + ends).T
        plain = frame.start_spread * jnp.exp(t * jnp.log(frame.end_spread / frame.start_spread))
        plain = plain if diffused is None else jnp.sqrt(plain**2 + diffused)
        return Affine((t + progress) * frame.travel, plain * jnp.exp(growth))

    # A triangular factor reshapes the law. A rotation keeps it, and so stays free when the end is pinned.
    dim = len(frame.origin)
    shape, eye = (values + ends)[:, :dim], jnp.eye(dim)
    factor = jnp.tril(shape, -1) + jnp.diag(jnp.exp(jnp.diagonal(shape)))
    turn = jnp.triu((values + free)[:, :dim], 1) / 2
    rotation = 2 * linalg.inverse(eye - turn + turn.T) - eye
    spread = (1 - t) * frame.start_spread + t * frame.end_spread
    spread = spread if diffused is None else linalg.symmetric_root(spread @ spread + diffused * eye)
    reach = jnp.sqrt(jnp.sum(spread**2, axis=1) + jnp.mean(frame.travel**2) / 4)
    return Affine(t * frame.travel + 2 * reach * (values + ends)[:, dim], spread @ factor @ rotation)
