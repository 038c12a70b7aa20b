"""Scenes with soft walls: GSBM's three (Liu et al. 2024), a cup, two public maps and a crowd."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

import nfist_jax as nf
from experiments import protocol

Potential = Callable[[Any], Any]


class Scene(NamedTuple):
    """`optimum` is that of `python -m experiments.optima`, without the mean-field term `interaction`."""

    initial: Any
    target: Any
    gamma: float
    potential: Potential
    optimum: float
    interaction: Callable[..., Any] | None = None

    def task(self, *, mean_field: bool = False) -> nf.Problem:
        def running_cost(x: Any, control: Any, t: Any, population: Any, params: Any) -> Any:
            return control @ control / 2 + self.potential(x)

        interaction = self.interaction if mean_field else None
        return nf.Problem(
            self.initial, self.gamma, target=self.target, running_cost=running_cost, interaction=interaction
        )


def _round(mean: Any, variance: float) -> nf.Gaussian:
    return nf.Gaussian(mean, std=variance**0.5)


def _ring(count: int, radius: float) -> nf.Mixture:
    angles = 2 * np.pi * np.arange(count) / count
    return nf.Mixture(np.ones(count), radius * np.stack([np.cos(angles), np.sin(angles)], axis=1), std=1.0)


def _entropy(weight: float) -> Callable[..., Any]:
    return lambda population, t, params: weight * jnp.mean(population.log_density)


def tunnel() -> Scene:
    def potential(x: Any) -> Any:
        return 1500 * jnp.sum(jax.nn.softplus(90 - (x - jnp.array([[5, 6], [-5, -6]])) ** 2 @ jnp.array([20.0, 1.0])))

    def congestion(population: Any, t: Any, params: Any) -> Any:
        """Over pairs of distinct agents."""
        (x, y), count = population.points.T, len(population.points)
        kernel = 2 / (1 + (x[:, None] - x[None]) ** 2 + (y[:, None] - y[None]) ** 2)
        return 50 * (jnp.sum(kernel) - 2 * count) / max(count * (count - 1), 1)

    return Scene(_round([-11, -1], 0.5), _round([11, 1], 0.5), 0.5, potential, 396.3, congestion)


def neck() -> Scene:
    def potential(x: Any) -> Any:
        return 3000 * jax.nn.softplus(x[1] ** 2 - 5 * x[0] ** 2 - 0.36)

    return Scene(_round([-7, 0], 0.2), _round([7, 0], 0.2), 0.5, potential, 145.2, _entropy(8))


def four_to_eight() -> Scene:
    def potential(x: Any) -> Any:
        distances = jnp.sqrt(jnp.sum((x - jnp.array([[6, 6], [6, -6], [-6, -6]])) ** 2, axis=1) + 1e-12)
        return 1500 * jnp.sum(jax.nn.softplus(100 * (1.5 - distances)))

    return Scene(_ring(4, 4), _ring(8, 16), 0.5, potential, 74.4, _entropy(5))


def cup() -> Scene:
    low, high = jnp.array([[0.5, -2], [-1.5, 1.4], [-1.5, -2]]), jnp.array([[1.1, 2], [1.1, 2], [1.1, -1.4]])

    def potential(x: Any) -> Any:
        sides = jax.nn.sigmoid((x - low) / 0.08) * jax.nn.sigmoid((high - x) / 0.08)
        return 2000 * sides[:, 0] @ sides[:, 1]

    return Scene(_round([-4, 0.3], 0.16), _round([4, 0], 0.16), 0.2, potential, 48.3)


def parting(index: int) -> Scene:
    """One to three modes on a ring must split among more, which lie close together beyond some discs."""
    random = protocol.generator("parting", index)
    starts, turn = 1 + (index + 2) % 3, random.uniform(0, 2 * np.pi)
    ends, radius, std = starts + int(random.integers(2, 4)), random.uniform(6, 9), random.uniform(0.4, 0.8)

    def ring(count: int, radius: float, turn: float) -> np.ndarray:
        angles = turn + 2 * np.pi * np.arange(count) / count
        return radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)

    discs = ring(3, 0.62 * radius, turn) + 0.6 * random.normal(size=(3, 2))
    initial = nf.Mixture(np.ones(starts), ring(starts, radius, turn), std=std)
    modes = ring(ends, random.uniform(1.5, 2.5), random.uniform(0, 2 * np.pi))
    target, gamma = nf.Mixture(random.uniform(0.5, 1.5, ends), modes, std=0.7 * std), random.uniform(0.15, 0.5)

    def potential(x: Any) -> Any:
        return 300 * jnp.sum(jax.nn.sigmoid((0.8**2 - jnp.sum((x - discs) ** 2, axis=1)) / 0.15))

    bridge, steps = nf.Bridge(initial, target, gamma), 150
    spacing = min(0.06, np.sqrt(3 * gamma / steps))  # The grid must resolve the noise of a step.
    optimum = nf.reference.grid_optimum(bridge, potential=jax.vmap(potential), spacing=spacing, steps=steps).cost
    return Scene(initial, target, gamma, potential, optimum)


def read_grid(path: Path) -> np.ndarray:
    return np.array([[letter not in ".G" for letter in row] for row in path.read_text().splitlines()[4:]])


def _soft_walls(path: Path, fineness: int = 16) -> Potential:
    """The signed distance is exact on a lattice of `fineness` nodes a cell, and interpolated between them."""
    cells = np.pad(
        np.kron(np.pad(read_grid(path), 2, constant_values=True), np.ones((fineness,) * 2, bool)), 1, mode="edge"
    )
    corners = np.stack([cells[1:, 1:], cells[1:, :-1], cells[:-1, 1:], cells[:-1, :-1]])
    signed = ndimage.distance_transform_edt(~corners.any(0)) - ndimage.distance_transform_edt(corners.all(0))
    field = jnp.asarray(signed.T / fineness, float)

    def potential(x: Any) -> Any:
        distance = jax.scipy.ndimage.map_coordinates(field, list((x + 2) * fineness), order=1, mode="nearest")
        return 8e4 * jnp.maximum(0.1 - distance, 0) ** 2

    return potential


def maze(maps: Path) -> Scene:
    return Scene(_round([3, 3], 0.16), _round([23, 13], 0.16), 0.5, _soft_walls(maps / "maze-32-32-4.map"), 272.5)


def rooms(maps: Path) -> Scene:
    return Scene(
        _round([6.5, 6.5], 0.09), _round([22.5, 18.5], 0.09), 0.5, _soft_walls(maps / "room-32-32-4.map"), 265.8
    )


def crowd(dim: int) -> Scene:
    """Ruthotto et al. 2020. The optimum is the plane's, plus a free bridge on each other axis."""

    def potential(x: Any) -> Any:
        return 50 * jnp.exp(-(x[0] ** 2) / 2 - x[1] ** 2) / (2 * np.pi * 0.5**0.5)

    plane = nf.Bridge(_round([0, 3], 0.3), _round([0, -3], 0.3), 0.1)
    cross = np.hypot(0.3, 0.1) - 0.1
    optimum = nf.reference.grid_optimum(plane, potential=jax.vmap(potential), spacing=0.07, steps=50).cost
    rest = (dim - 2) * (0.3 - cross - 0.1 * (1 + np.log(cross / 0.3)))
    return Scene(_round(3 * np.eye(dim)[1], 0.3), _round(-3 * np.eye(dim)[1], 0.3), 0.1, potential, optimum + rest)
