"""A trial's least cost, by the Bellman equation on a grid, in float64.

    V(x, t) = min_u [ l(x, u, t) dt + E V(x + (f + u) dt + sqrt(2 gamma dt) z, t + dt) ]

A step is half the noise, a move, and the other half, so it is of second order. A target enters by its dual: the least
cost is the greatest of `E V(start) - E g(target)` over all final costs `g`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from experiments.trials import tasks
from experiments.trials.tasks import Kind, Numbers, Trial

# The nodes along a side and the steps: on a line, in the plane, and on a line with momentum.
SIZES = {(1, 1): (640, 200), (2, 1): (128, 64), (1, 2): (192, 64)}
# A population: its density at each time and node, and its mean at each time.
Crowd = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Optimum(NamedTuple):
    """`error` is how far a grid of half the resolution is from it."""

    cost: float
    control_cost: float
    error: float = 0.0


class Grid(NamedTuple):
    """`blur` is the noise of half a step along one axis. Nodes are listed in one flat array."""

    points: Any
    spacing: Any
    blur: Any


class Costs(NamedTuple):
    """The first two have a row for each time."""

    standing: Any
    prices: Any
    final: Any


def _grid(trial: Trial, side: int, steps: int) -> Grid:
    dim, n = trial.kind.axes, trial.numbers
    rewards = np.pad(n["centres"][n["heights"] < 0], [(0, 0), (0, dim - trial.kind.dim)])
    centres = np.vstack([n["starts"], n["ends"][n["end weights"] > 0], rewards])
    margin = 4 * np.sqrt(n["start std"] ** 2 + n["gamma"]) + 1.5 * trial.kind.has_drift + trial.kind.order - 0.5
    half, middle = np.ptp(centres, axis=0).max() / 2 + margin, (centres.min(axis=0) + centres.max(axis=0)) / 2
    axis, spacing = np.linspace(-half, half, side, retstep=True)
    differences = np.diff(np.eye(side), axis=0) / spacing
    rates, modes = np.linalg.eigh(differences.T @ differences)
    points = middle + np.stack(np.meshgrid(*[axis] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    return Grid(points, spacing, modes * np.exp(-n["gamma"] * rates / (2 * steps)) @ modes.T)


def _blurred(kind: Kind, grid: Grid, values: Any) -> Any:
    along_last = values.reshape(-1, len(grid.blur)) @ grid.blur
    return (along_last if kind.dim == 1 else grid.blur @ along_last).ravel()


def _read(grid: Grid, values: Any, x: Any, offsets: tuple[int, ...] = (0, 1)) -> Any:
    """By Lagrange's polynomial through the nodes at these offsets. Beyond the grid it is constant."""
    side, found = len(grid.blur), 0.0
    indices = jnp.clip((x - grid.points[0]) / grid.spacing, 0, side - 1).T
    firsts = jnp.clip(jnp.floor(indices), -offsets[0], side - 1 - offsets[-1])
    rests = indices - firsts
    weights = {i: functools.reduce(jnp.multiply, [(rests - j) / (i - j) for j in offsets if j != i]) for i in offsets}
    strides = side ** np.arange(len(indices))[::-1]
    first = sum(each.astype(int) * stride for each, stride in zip(firsts, strides, strict=True))
    for corner in itertools.product(offsets, repeat=len(indices)):
        weight = functools.reduce(jnp.multiply, [weights[i][axis] for axis, i in enumerate(corner)])
        found += weight * values.at[first + strides @ corner].get(mode="promise_in_bounds")
    return found


def _derivatives(kind: Kind, grid: Grid, values: Any) -> tuple[list[Any], Any]:
    """Along the axes that the control moves."""
    slopes: Any = [jnp.gradient(values, grid.spacing, axis=axis) for axis in range(-kind.dim, 0)]
    laplacian: Any = sum(jnp.gradient(slope, grid.spacing, axis=axis) for axis, slope in enumerate(slopes, -kind.dim))
    return [slope.ravel() for slope in slopes], laplacian.ravel()


def _values(kind: Kind, n: Numbers, grid: Grid, costs: Costs) -> tuple[Any, Any]:
    """The least cost from each node, and the effort there at each step. Controls are constants, as in the envelope."""
    x, dt, shape = grid.points, 1 / (len(costs.standing) - 1), (len(grid.blur),) * kind.axes
    drift = jax.vmap(lambda x: tasks.drift(kind, x, n))
    here, steered = drift(x), np.eye(kind.axes)[-kind.dim :]

    def step(state: tuple[Any, Any], row: Any) -> tuple[Any, Any]:
        (later, u), ((standing, prices), (next_standing, next_prices)) = state, row
        later = _blurred(kind, grid, later) + dt / 2 * next_standing
        coasted = x + dt * drift(x + dt / 2 * (u @ steered + here)) if kind.has_drift or kind.order == 2 else x
        slopes, laplacian = _derivatives(kind, grid, jax.lax.stop_gradient(later).reshape(shape))
        fixed_prices = jax.lax.stop_gradient(prices)

        def improved(_: int, u: Any) -> Any:
            """By Newton's method, about."""
            y = coasted + dt * u @ steered
            slope = jnp.stack([_read(grid, each, y) for each in slopes], axis=1)
            size = jnp.linalg.norm(slope, axis=1) + 1e-300
            speed, give = jax.jvp(lambda size: tasks.best_speed(kind, size / fixed_prices, n), (size,), (size**0,))
            damping = 1 + dt * give * jnp.maximum(_read(grid, laplacian, y), 0)
            return u + (-slope * (speed / size)[:, None] - u) / damping[:, None]

        u = jax.lax.fori_loop(0, 4 - kind.dim, improved, u)
        y, efforts = coasted + dt * u @ steered, tasks.effort(kind, jnp.sum(u**2, axis=1), n)
        paid = standing + (prices + _read(grid, next_prices, y)) * efforts
        return (_blurred(kind, grid, dt / 2 * paid + _read(grid, later, y, (-1, 0, 1, 2))), u), efforts

    rows = (costs.standing[:-1], costs.prices[:-1]), (costs.standing[1:], costs.prices[1:])
    (values, _), efforts = jax.lax.scan(step, (costs.final, 0 * x @ steered.T), rows, reverse=True)
    return values, efforts


@functools.partial(jax.jit, static_argnums=0)
def _solved(kind: Kind, n: Numbers, grid: Grid, start: Any, costs: Costs) -> tuple[tuple[Any, Any], Costs]:
    """The least cost with the efforts, and its gradient, which in a cost of standing is the mass that stands there."""

    def least(costs: Costs) -> tuple[Any, Any]:
        values, efforts = _values(kind, n, grid, costs)
        return start @ values, efforts

    return jax.value_and_grad(least, has_aux=True)(costs)


@functools.partial(jax.jit, static_argnums=0)
def _costs(kind: Kind, n: Numbers, x: Any, times: Any, densities: Any, means: Any) -> Costs:
    def at(x: Any, t: Any, density: Any, mean: Any) -> tuple[Any, Any]:
        return tasks.standing_cost(kind, x, t, density, mean, n), tasks.price(kind, x, density, n) + 0 * t

    standing, prices = jax.vmap(jax.vmap(at, (0, None, 0, None)), (None, 0, 0, 0))(x, times, densities, means)
    return Costs(standing, prices, jax.vmap(tasks.final_cost, (0, None))(x, n))


def _log_masses(grid: Grid, weights: Any, means: Any, std: float) -> np.ndarray:
    squares = np.sum((grid.points[:, None] - means) ** 2, axis=-1)
    return scipy.special.log_softmax(scipy.special.logsumexp(-squares / (2 * std**2), b=weights, axis=1))


def _optimum(cost: Any, costs: Costs, gradients: Costs) -> Optimum:
    return Optimum(float(cost), float(np.vdot(costs.prices, gradients.prices)))


def _to_target(trial: Trial, grid: Grid, solved: Any, costs: Costs, first: Any, steps: int) -> tuple[Optimum, Any]:
    """By L-BFGS on the dual, from the final cost `first`, and in a metric that is about its Hessian's."""
    dim, n, side = trial.kind.axes, trial.numbers, len(grid.blur)
    logs, shape = _log_masses(grid, n["end weights"], n["ends"], n["end std"]), (side,) * dim
    squares = functools.reduce(np.add.outer, [(np.arange(side) * np.pi / (side * grid.spacing)) ** 2] * dim)
    scales = np.sqrt((1 / (squares + 0.1) + 2 * n["gamma"]) / grid.spacing**dim)
    scales *= np.exp(
        -squares * max(grid.spacing, 0.05) ** 2
    )  # Ripples that the grid cannot follow would fool the dual.
    found = []

    def loss(terms: np.ndarray) -> tuple[float, np.ndarray]:
        final = first + scipy.fft.idctn(scales * terms.reshape(shape), norm="ortho").ravel()
        (cost, _), gradients = solved(costs._replace(final=final))
        masses, paid = np.exp(logs), np.exp(logs) @ final
        if trial.kind.end == "soft":
            tilted = logs + final / n["kl weight"]
            masses, paid = scipy.special.softmax(tilted), n["kl weight"] * scipy.special.logsumexp(tilted)
        found.append((_optimum(cost - paid, costs, gradients), final))
        misses = (masses - np.asarray(gradients.final)).reshape(shape)
        return np.nan_to_num(float(paid - cost), nan=1e6), np.nan_to_num(
            scales * scipy.fft.dctn(misses, norm="ortho")
        ).ravel()

    options = {"maxfun": steps, "maxiter": steps, "maxcor": 40, "ftol": 1e-7}
    scipy.optimize.minimize(loss, np.zeros(side**dim), jac=True, method="L-BFGS-B", options=options)
    return max(found, key=lambda each: np.nan_to_num(each[0].cost, nan=-np.inf))


def _congested(n: Numbers, grid: Grid, solved: Any, costs: Costs) -> Optimum:
    """A planner's agents also pay for the delay that they cause. It is the best of some damped best responses."""
    spans = np.r_[0.5, np.ones(len(costs.prices) - 2), 0.5][:, None] / (len(costs.prices) - 1)
    delays, tolls, found = 0.0, 0.0, []
    for turn in range(150):
        (cost, _), gradients = solved(costs._replace(standing=costs.standing + tolls, prices=costs.prices + delays))
        masses, efforts = np.asarray(gradients.standing), np.asarray(gradients.prices)
        new_delays, new_tolls = (n["congestion"] * each.clip(0) / (spans * grid.spacing) for each in (masses, efforts))
        cost += np.sum(efforts * (new_delays - delays) - masses * tolls)
        found.append(Optimum(float(cost), float(np.sum(efforts * (1 + new_delays)))))
        rate = 2 / (turn + 4)
        delays, tolls = delays + rate * (new_delays - delays), tolls + rate * (new_tolls - tolls)
    return min(found)


def _at_resolution(trial: Trial, crowd: Crowd | None, side: int, steps: int, final: Any) -> tuple[Optimum, Any]:
    """With the final cost that it found for a target, which a finer grid starts from."""
    (kind, n), grid, times = trial, _grid(trial, side, steps), np.linspace(0, 1, steps + 1)
    nobody = np.zeros((steps + 1, len(grid.points))), np.zeros((steps + 1, kind.axes))
    costs = _costs(kind, n, grid.points, times, *(crowd(grid.points, times) if crowd else nobody))
    start = np.exp(_log_masses(grid, n["start weights"], n["starts"], n["start std"]))
    control = kind.control if kind.control in ("quartic", "limited") else "quadratic"
    moving = kind._replace(is_game=False, end="free", control=control)  # Fewer kinds to compile.
    solved = functools.partial(_solved, moving, n, jax.device_put(grid), start)
    if kind.end != "free":
        if final is None:
            return _to_target(trial, grid, solved, costs, np.zeros(len(start)), 150 if kind.dim == 1 else 70)
        coarse = final.reshape((side // 2,) * kind.axes)
        first = scipy.ndimage.zoom(coarse, 2, mode="nearest").ravel()
        return _to_target(trial, grid, solved, costs, first, 60 if kind.axes == 1 else 8 * kind.order)
    if kind.control == "by density" and not crowd:
        return _congested(n, grid, solved, jax.device_get(costs)), None
    (cost, _), gradients = solved(costs)
    return _optimum(cost, costs, gradients), None


def optimum_of(trial: Trial, crowd: Crowd | None = None) -> Optimum:
    """A planner's, or that of one agent among a `crowd` which does not react."""
    side, steps = SIZES[trial.kind.dim, trial.kind.order]
    with jax.enable_x64(), jax.numpy_rank_promotion("allow"):
        coarse, final = _at_resolution(trial, crowd, side // 2, steps // 2, None)
        fine, _ = _at_resolution(trial, crowd, side, steps, final)
    return fine._replace(error=abs(fine.cost - coarse.cost))
