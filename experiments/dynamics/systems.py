"""Systems whose dynamics are known, and unpaired snapshots of them from a fine Euler scheme."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf

STEPS_A_UNIT = 400


def predators(x: Any, t: Any, population: Any, rates: Any) -> Any:
    births, predation, feeding, deaths = rates
    return x * jnp.array([births - predation * x[1], feeding * x[0] - deaths])


def repressilator(x: Any, t: Any, population: Any, rates: Any) -> Any:
    production, threshold, steepness, decay = rates
    return production / (1 + (jnp.abs(jnp.roll(x, 1)) / threshold) ** steepness) - decay * x


def toggle_switch(x: Any, t: Any, population: Any, rates: Any) -> Any:
    """Two genes repress each other, and one of them wins."""
    return rates[:2] / (1 + x[::-1] ** 4) - rates[2] * x


def twisted_fork(x: Any, t: Any, population: Any, rates: Any) -> Any:
    """A cloud spirals inwards while it parts along the spiral's axis."""
    growth, saturation, spin, damping = rates
    return jnp.array(
        [growth * x[0] - saturation * x[0] ** 3, -spin * x[2] - damping * x[1], spin * x[1] - damping * x[2]]
    )


def four_wells(x: Any, t: Any, population: Any, rates: Any) -> Any:
    """Two axes part, and the other two follow them."""
    return jnp.r_[rates[:2] * x[:2] - rates[2] * x[:2] ** 3, rates[3] * (x[:2] - x[2:])]


def three_fates(x: Any, t: Any, population: Any, rates: Any) -> Any:
    """Three regulators race, and each drives a marker."""
    growth, crowding, rivalry, following = rates
    own = x[:3] ** 2
    return jnp.r_[x[:3] * (growth - crowding * own - rivalry * (own.sum() - own)), following * (x[:3] - x[3:])]


def cascade(x: Any, t: Any, population: Any, rates: Any) -> Any:
    """One axis parts, and each of the others follows the one before it."""
    growth, saturation, drive, decay = rates
    return jnp.r_[growth * x[0] - saturation * x[0] ** 3, drive * jnp.tanh(x[:-1]) - decay * x[1:]]


def linear(x: Any, t: Any, population: Any, matrix: Any) -> Any:
    return matrix @ x


class System(NamedTuple):
    """With a `volatility`, the noise is that times the state, and gamma has no true value."""

    drift: Callable[..., Any]
    rates: Any
    gamma: float
    start: Callable[[np.random.Generator, int], np.ndarray]
    times: np.ndarray
    volatility: float = 0.0

    def points_at(self, random: np.random.Generator, t: float, count: int) -> np.ndarray:
        steps, key = max(1, round(STEPS_A_UNIT * t)), jax.random.key(random.integers(2**31))
        start = self.start(random, count)
        return np.asarray(_carried(self.drift, self.rates, self.gamma, self.volatility, start, t / steps, steps, key))

    def snapshots(self, random: np.random.Generator, count: int) -> list[np.ndarray]:
        return [self.points_at(random, t, count) for t in self.times]

    def task(self, clouds: Any, guess: Any) -> nf.Snapshots:
        return nf.Snapshots(
            [nf.Cloud(each) for each in clouds], self.times[: len(clouds)], drift=self.drift, params=guess
        )


@jax.jit(static_argnums=0)
def _carried(drift: Any, rates: Any, gamma: float, volatility: float, x: Any, dt: float, steps: int, key: Any) -> Any:
    def step(number: Any, x: Any) -> Any:
        kicks = ((2 * gamma) ** 0.5 + volatility * x) * jax.random.normal(jax.random.fold_in(key, number), x.shape)
        moves = jax.vmap(lambda x: dt * drift(x + dt / 2 * drift(x, 0, None, rates), 0, None, rates))(x)
        return x + moves + dt**0.5 * kicks

    return jax.lax.fori_loop(0, steps, step, x)


def _box(*corner: float) -> Callable[..., np.ndarray]:
    return lambda random, count: corner + 0.1 * random.uniform(size=(count, len(corner)))


def _ball(centre: Any, std: Any) -> Callable[..., np.ndarray]:
    return lambda random, count: centre + std * random.normal(size=(count, len(centre)))


PUBLISHED = {
    "predators": System(predators, np.array([1, 0.4, 0.1, 0.4]), 0.0, _box(5, 4), np.arange(11.0), 0.02),
    "repressilator": System(repressilator, np.array([10.0, 1, 3, 1]), 0.0, _box(1, 1, 2), np.arange(11.0), 0.02),
}
SIX = np.arange(6.0)
SPLITTING = {
    "toggle switch": System(toggle_switch, np.array([2.5, 2.4, 1.0]), 0.03, _ball([0.2, 0.2], 0.1), 0.7 * SIX),
    "twisted fork": System(twisted_fork, np.array([1.2, 0.6, 1.5, 0.4]), 0.05, _ball([0, 2, 0], 0.2), 0.6 * SIX),
    "four wells": System(four_wells, np.array([1.0, 1.5, 0.7, 0.8]), 0.05, _ball([0, 0, 1, -1], 0.2), 0.6 * SIX),
    "three fates": System(
        three_fates, np.array([1.5, 0.5, 1.2, 1.0]), 0.02, _ball([0.4] * 3 + [0] * 3, 0.1), 0.8 * SIX
    ),
    "cascade": System(cascade, np.array([1.2, 0.5, 1.0, 0.7]), 0.04, _ball([0] + [1, -1, 0] * 3, 0.2), 0.7 * SIX),
}


def varied(system: System, random: np.random.Generator) -> System:
    """With its rates scaled together by up to 1.25 either way, and its noise by up to 1.5."""
    speed = random.uniform(0.8, 1.25)
    return system._replace(rates=speed * system.rates, gamma=system.gamma * 1.5 ** random.uniform(-1, 1))


def linear_system(random: np.random.Generator, dim: int = 10) -> System:
    """A random stable matrix, and a start that is far from round and from the steady state."""
    matrix, axes = random.normal(size=(dim, dim)) / dim**0.5, np.linalg.qr(random.normal(size=(dim, dim)))[0]
    matrix -= (np.linalg.eigvals(matrix).real.max() + 0.1) * np.eye(dim)
    centre, stds = 2 * random.normal(size=dim), np.geomspace(0.2, 3, dim)
    return System(
        linear, matrix, 0.05, lambda random, count: centre + random.normal(size=(count, dim)) * stds @ axes, 0.5 * SIX
    )
