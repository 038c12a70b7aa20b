"""A trial: a task whose parts are drawn at random.

It is drawn with a horizon of 1 and a control cost that starts as `|u|^2 / 2`. The solver gets it in other units, at
another origin, and with a constant added to each cost. With momentum it is on a line, and its state is position and
velocity over `SPEED`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf

CONTROLS = ("quadratic", "quartic", "limited", "by terrain", "by density")
ENDS = ("free", "soft", "hard")
HILLS, REWARDS, MODES = 3, 2, 3
SPEED = 2.5
Numbers = dict[str, Any]


class Kind(NamedTuple):
    """What decides a trial's functions. All else is in its numbers."""

    dim: int
    is_game: bool
    control: str
    end: str
    has_drift: bool
    order: int = 1

    @property
    def axes(self) -> int:
        return self.dim * self.order


class Trial(NamedTuple):
    kind: Kind
    numbers: Numbers

    @property
    def reward(self) -> str:
        """The farthest that there is."""
        heights, centres = self.numbers["heights"], self.numbers["centres"]
        distances = np.linalg.norm(centres[heights < 0], axis=1)
        return "none" if not distances.size else "far" if distances.max() > 2.5 else "near"


def _bump(x: Any, centre: Any, width: Any) -> Any:
    return jnp.exp(-jnp.sum((x - centre) ** 2, axis=-1) / (2 * width**2))


def drift(kind: Kind, x: Any, n: Numbers) -> Any:
    """Of the whole state."""
    own = n["matrix"] @ x + n["wind"] * jnp.cos(n["waves"] * x[::-1] + n["phases"])
    return own if kind.order == 1 else jnp.stack([SPEED * x[1], own[1]])


def effort(kind: Kind, squared_speed: Any, n: Numbers) -> Any:
    """The control's cost, before its `price`."""
    if kind.control == "quartic":
        return squared_speed / 2 + n["quartic"] * squared_speed**2 / 4
    if kind.control == "limited":
        return squared_speed / 2 + n["fine"] * jnp.maximum(jnp.sqrt(squared_speed + 1e-12) - n["limit"], 0) ** 2
    return squared_speed / 2


def best_speed(kind: Kind, slope: Any, n: Numbers) -> Any:
    """The speed at which `effort` has this slope."""
    if kind.control == "quartic":
        root = jnp.sqrt(3 * n["quartic"])
        return 2 / root * jnp.sinh(jnp.arcsinh(1.5 * root * slope) / 3)
    if kind.control == "limited":
        return jnp.minimum(slope, (slope + 2 * n["fine"] * n["limit"]) / (1 + 2 * n["fine"]))
    return slope


def price(kind: Kind, x: Any, density: Any, n: Numbers) -> Any:
    if kind.control == "by terrain":
        return 1 + n["mud"] * _bump(x[: kind.dim], n["mud centre"], n["mud width"])
    return 1 + n["congestion"] * density if kind.control == "by density" else 1.0


def standing_cost(kind: Kind, x: Any, t: Any, density: Any, mean: Any, n: Numbers) -> Any:
    """Hills and rewards. In a game, agents also dislike a crush, and being far from the rest."""
    x, mean = x[: kind.dim], mean[: kind.dim]
    is_open = jax.nn.sigmoid((t - n["opens"]) / 0.04) * jax.nn.sigmoid((n["closes"] - t) / 0.04)
    cost = (n["heights"] * is_open) @ _bump(x, n["centres"], n["widths"])
    return cost + n["crush"] * density + n["herding"] * jnp.sum((x - mean) ** 2) / 2 if kind.is_game else cost


def final_cost(x: Any, n: Numbers) -> Any:
    return jnp.min(n["pull"] * jnp.sum((x - n["ends"]) ** 2, axis=1) + n["tolls"])


def unit_of_states(kind: Kind, n: Numbers) -> Any:
    xp = jnp if isinstance(n["length"], jax.Array) else np
    return n["length"] * xp.array([1.0] * kind.dim + [SPEED / n["time"]] * (kind.order - 1))


@functools.cache
def _functions(kind: Kind) -> dict[str, Any]:
    """The same functions in the trial's other units."""

    def own(x: Any, n: Numbers) -> Any:
        return (x - n["shift"]) / unit_of_states(kind, n)

    def moving(x: Any, t: Any, population: Any, n: Numbers) -> Any:
        return (drift(kind, own(x, n), n) * unit_of_states(kind, n))[-kind.dim :] / n["time"]

    def running(x: Any, control: Any, t: Any, population: Any, n: Numbers) -> Any:
        x, u = own(x, n), control * n["time"] / unit_of_states(kind, n)[-1]
        density = jnp.exp(population.log_density_here + jnp.log(unit_of_states(kind, n)).sum())
        standing = standing_cost(kind, x, t / n["time"], density, own(population.mean, n), n)
        return n["cost unit"] / n["time"] * (price(kind, x, density, n) * effort(kind, u @ u, n) + standing + n["rent"])

    def ending(x: Any, population: Any, n: Numbers) -> Any:
        return n["cost unit"] * (final_cost(own(x, n), n) + n["fee"])

    def all_ending(population: Any, n: Numbers) -> Any:
        return jnp.mean(jax.vmap(ending, (0, None, None))(population.points, None, n))

    terminal = None if kind.end != "free" else ending if kind.is_game else all_ending
    return {"drift": moving if kind.has_drift else None, "running_cost": running, "terminal_cost": terminal}


def task_of(trial: Trial) -> nf.Problem:
    kind, n = trial
    unit = unit_of_states(kind, n)

    def law(weights: Any, means: Any, std: float) -> Any:
        means = n["shift"] + unit * means[weights > 0]
        stds = np.tile(unit * std, (len(means), 1))
        return (
            nf.Gaussian(means[0], std=stds[0]) if len(means) == 1 else nf.Mixture(weights[weights > 0], means, std=stds)
        )

    options: dict[str, Any] = _functions(kind) | {"params": n, "horizon": n["time"], "order": kind.order}
    if kind.end != "free":
        options["target"] = law(n["end weights"], n["ends"], n["end std"])
    if kind.end == "soft":
        options["kl_weight"] = n["cost unit"] * n["kl weight"]
    start, gamma = law(n["start weights"], n["starts"], n["start std"]), n["gamma"] * unit[-1] ** 2 / n["time"]
    return (nf.Game if kind.is_game else nf.Problem)(start, gamma, **options)


def in_own_units(trial: Trial, cost: Any) -> float:
    """A cost of the trial's task, without its units and constants."""
    kind, n = trial
    return float(cost) / n["cost unit"] - n["rent"] - n["fee"] * (kind.end == "free")


def _between(random: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    """Log-uniform."""
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _at_distances(random: np.random.Generator, distances: np.ndarray, dim: int) -> np.ndarray:
    ways = random.normal(size=(len(distances), dim))
    return distances[:, None] * ways / np.linalg.norm(ways, axis=1, keepdims=True)


def _kind(random: np.random.Generator, order: int) -> Kind:
    dim, is_game = int(random.integers(1, 4 - order)), bool(random.random() < 0.3)
    control = str(random.choice(CONTROLS, p=[0.32, 0.17, 0.17, 0.17, 0.17]))
    end = str(random.choice(ENDS, p=[0.55, 0.15, 0.3]))
    # A planner who prices the density has a truth only on a line and with a free end, and a game has no soft target.
    is_game |= control == "by density" and (dim * order > 1 or end != "free")
    return Kind(
        dim, is_game, control, "hard" if is_game and end == "soft" else end, bool(random.random() < 0.35), order
    )


def _ends(random: np.random.Generator, dim: int) -> Numbers:
    starts, ends = (
        np.arange(MODES) < random.choice([1, 2, 3], p=odds) for odds in ([0.75, 0.25, 0], [0.45, 0.35, 0.2])
    )
    weights = [used * random.uniform(0.5, 1.5, MODES) for used in (starts, ends)]
    return {
        "starts": _at_distances(random, random.uniform(0.5, 2, MODES), dim) * starts[1],
        "start weights": weights[0] / weights[0].sum(),
        "start std": random.uniform(0.3, 0.7),
        "ends": _at_distances(random, random.uniform(1, 4, MODES), dim),
        "end weights": weights[1] / weights[1].sum(),
        "end std": random.uniform(0.3, 0.6),
        "tolls": np.where(ends, random.uniform(0, 1, MODES), 1e4),
        "pull": _between(random, 0.5, 10),
        "kl weight": _between(random, 1, 10),
    }


def _landscape(random: np.random.Generator, goal: np.ndarray) -> Numbers:
    """Hills lie about the way to the `goal`. A reward is worth up to about twice the trip to it."""
    dim, distances = len(goal), random.uniform(0.5, 5, REWARDS)
    hills = _between(random, 3, 40 if dim == 1 else 120, HILLS) * (np.arange(HILLS) < random.integers(HILLS + 1))
    rewards = (3 + 2 * distances**2) * _between(random, 0.5, 4, REWARDS) * (random.random(REWARDS) < 0.3)
    on_the_way = random.uniform(0.3, 0.9, (HILLS, 1)) * goal + 0.6 * random.normal(size=(HILLS, dim))
    is_timed, opens = random.random(HILLS + REWARDS) < 0.25, random.uniform(0, 0.6, HILLS + REWARDS)
    return {
        "heights": np.r_[hills, -rewards],
        "centres": np.vstack([on_the_way, _at_distances(random, distances, dim)]),
        "widths": random.uniform(0.35, 0.7, HILLS + REWARDS),
        "opens": np.where(is_timed, opens, -1),
        "closes": np.where(is_timed, opens + random.uniform(0.25, 0.5, HILLS + REWARDS), 2),
        "mud": _between(random, 2, 15),
        "mud centre": random.uniform(0.2, 0.8) * goal + 0.4 * random.normal(size=dim),
        "mud width": random.uniform(0.5, 1),
    }


def units(random: np.random.Generator, dim: int) -> Numbers:
    scales = {name: _between(random, 0.03, 30) for name in ("length", "time", "cost unit")}
    constants = {name: random.normal() * _between(random, 1, 100) for name in ("rent", "fee")}
    return scales | constants | {"shift": 10 * scales["length"] * random.normal(size=dim)}


def _with_velocities(random: np.random.Generator, numbers: Numbers) -> Numbers:
    """Half the modes are at rest."""
    velocities = 0.6 * random.normal(size=(2, MODES)) * (random.random((2, MODES)) < 0.5)
    states = {name: np.c_[numbers[name], each] for name, each in zip(("starts", "ends"), velocities, strict=True)}
    return states | {"shift": np.r_[numbers["shift"], 0]}


def drawn(random: np.random.Generator, order: int = 1) -> Trial:
    kind = _kind(random, order)
    dim, numbers = kind.dim, _ends(random, kind.dim)
    goal, reads_density = numbers["ends"][0], kind.is_game or kind.control == "by density"
    numbers |= _landscape(random, goal) | units(random, dim)
    numbers |= _with_velocities(random, numbers) if order == 2 else {}
    numbers |= {
        # A grid resolves a density only with enough noise.
        "gamma": _between(random, 0.1 if reads_density else 0.01 * order**2, 1),
        "matrix": kind.has_drift * 0.6 * random.normal(size=(kind.axes, kind.axes)),
        "wind": kind.has_drift * 1.2 * random.normal(size=kind.axes),
        "waves": 1.0,
        "phases": random.uniform(0, 2 * np.pi, kind.axes),
        "quartic": _between(random, 0.05, 2),
        "limit": np.linalg.norm(goal) * random.uniform(0.6, 1.4) * (1 if order == 1 else 5 / SPEED),
        "fine": _between(random, 5, 50),
        "congestion": _between(random, 1, 10),
        "crush": _between(random, 0.5, 5) * (random.random() < 0.6),
        "herding": _between(random, 0.3, 3) * (random.random() < 0.5),
    }
    return Trial(kind, numbers)
