"""Games against closed forms, potentials and a grid's best response: `python -m experiments.games`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_bvp, solve_ivp

import nfist_jax as nf
from experiments import protocol, scenes
from experiments.report import publish, table, timed_solve

KEY, TIMES, SPREAD = jax.random.key(5), np.linspace(0, 1, 201), 0.2


def _pull(x: Any, t: Any, population: Any, params: Any) -> Any:
    return params["matrix"] @ x + population.mean


def _effort(x: Any, control: Any, t: Any, population: Any, params: Any) -> Any:
    return (x @ x + jnp.sum((x - population.mean) ** 2) + control @ control) / 2


def _last(x: Any, population: Any, params: Any) -> Any:
    return (x @ x + params["c"] * jnp.sum((x - population.mean) ** 2)) / 2


def _everyones_last(population: Any, params: Any) -> Any:
    return jnp.mean(jax.vmap(lambda x: _last(x, population, params))(population.points))


def linear_quadratic(c: Any, matrix: Any = ((1.0,),), *, is_planned: bool = False) -> Any:
    """Laurière's example (arXiv 2106.06231), with any drift matrix."""
    start, params = nf.Gaussian(np.ones(len(matrix)), std=SPREAD), {"c": c, "matrix": np.array(matrix, float)}
    if is_planned:
        return nf.Problem(start, 0.5, drift=_pull, running_cost=_effort, terminal_cost=_everyones_last, params=params)
    return nf.Game(start, 0.5, drift=_pull, running_cost=_effort, terminal_cost=_last, params=params)


def equilibrium(c: float, matrix: Any = ((1.0,),)) -> tuple[float, np.ndarray, np.ndarray]:
    """An agent's cost, and the means and stds at `TIMES`, for the control `-(P x + r)` by Riccati's equation."""
    a, eye = np.array(matrix, float), np.eye(dim := len(matrix))

    def integrated(rate: Any, span: tuple[int, int], first: np.ndarray) -> Any:
        found = solve_ivp(
            lambda t, y: rate(t, y.reshape(dim, dim)).ravel(),
            span,
            first.ravel(),
            dense_output=True,
            rtol=1e-9,
            atol=1e-11,
        )
        return lambda t: found.sol(t).T.reshape(*np.shape(t), dim, dim)

    gain = integrated(lambda t, p: p @ p - a.T @ p - p @ a - 2 * eye, (1, 0), (1 + c) * eye)
    covs = integrated(lambda t, s: (a - gain(t)) @ s + s @ (a - gain(t)).T + eye, (0, 1), SPREAD**2 * eye)(TIMES)

    def rates(t: np.ndarray, y: np.ndarray) -> np.ndarray:
        (m, r), p = np.split(y.T[..., None], 2, axis=1), gain(t)
        return np.hstack([(a + eye - p) @ m - r, (p - a.T) @ r + (eye - p) @ m])[..., 0].T

    ends = solve_bvp(
        rates,
        lambda y0, y1: np.r_[y0[:dim] - 1, y1[dim:] + c * y1[:dim]],
        TIMES[::10],
        np.ones((2 * dim, 21)),
        tol=1e-7,
    )
    (means, r), p, spread = np.split(ends.sol(TIMES).T, 2, axis=1), gain(TIMES), np.trace(covs, axis1=1, axis2=2)
    controls = np.sum(((p @ means[..., None])[..., 0] + r) ** 2, axis=1) + np.trace(p @ covs @ p, axis1=1, axis2=2)
    running = np.trapezoid(np.sum(means**2, axis=1) + 2 * spread + controls, TIMES)
    return (
        float(running + means[-1] @ means[-1] + (1 + c) * spread[-1]) / 2,
        means,
        np.sqrt(np.diagonal(covs, axis1=1, axis2=2)),
    )


def errors(solution: nf.Solution, c: float, matrix: Any = ((1.0,),)) -> tuple[float, float, float]:
    """In the cost, and at worst in the mean and the std as fractions of the spread."""
    (cost, means, stds), eye = equilibrium(c, matrix), np.eye(len(matrix))
    points = np.asarray(solution.rollout(1 + SPREAD * len(eye) ** 0.5 * np.r_[eye, -eye], TIMES[::10]).positions)
    mean_error, std_error = (
        float(np.max(np.abs(ours - truth[::10]) / stds[::10]))
        for ours, truth in ((points.mean(axis=1), means), (points.std(axis=1), stds))
    )
    return abs(float(solution.cost(KEY, 2**15).total) / cost - 1), mean_error, std_error


def wall(x: Any) -> Any:
    def bump(u: Any, width: float) -> Any:
        return jnp.exp(-(u**2) / (2 * width**2))

    return 200 * bump(x[0], 0.3) * (1 - bump(x[1] - 1, 0.4) - bump(x[1] + 1.3, 0.4))


def dislike(x: Any, others: Any) -> Any:
    """Of each other agent that is near and further along."""
    return (
        30
        * jnp.exp(-((others[:, 0] - x[0]) ** 2 + (others[:, 1] - x[1]) ** 2) / 0.5)
        * jax.nn.sigmoid((others[:, 0] - x[0]) / 0.1)
    )


def at_two_doors(kind: Any, crowding: Any) -> Any:
    def running_cost(x: Any, control: Any, t: Any, population: Any, params: Any) -> Any:
        return control @ control / 2 + wall(x) + crowding(x, population)

    return kind(nf.Gaussian([-4, 0], std=0.5), 0.2, target=nf.Gaussian([4, 0], std=0.5), running_cost=running_cost)


def congestion_games() -> dict[str, tuple[Any, Any]]:
    """Each with the planner's problem that is its potential."""
    tunnel = scenes.tunnel()

    def cost(x: Any, control: Any, t: Any, population: Any, params: Any) -> Any:
        squares = (population.points[:, 0] - x[0]) ** 2 + (population.points[:, 1] - x[1]) ** 2
        return control @ control / 2 + tunnel.potential(x) + 100 * jnp.mean(2 / (1 + squares))

    doors = (
        at_two_doors(kind, lambda x, population: 0.2 * population.log_density_here) for kind in (nf.Game, nf.Problem)
    )
    game = nf.Game(tunnel.initial, tunnel.gamma, target=tunnel.target, running_cost=cost)
    return {"two doors": (next(doors), next(doors)), "tunnel": (game, tunnel.task(mean_field=True))}


def best_response(solution: nf.Solution) -> float:
    """The least cost of one agent at the two doors, against the solution's frozen population, by Sinkhorn on a grid."""
    from scipy.signal import fftconvolve

    spacing, steps, gamma = 0.06, 100, 0.2
    x, y = np.arange(-7, 7, spacing), np.arange(-4, 4, spacing)
    points, near = (
        np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) for axes in ((x, y), [spacing * np.arange(-40, 41)] * 2)
    )
    kernel = np.asarray(dislike(np.zeros(2), -near.reshape(-1, 2))).reshape(near.shape[:2]) * spacing**2
    laws = np.exp(
        [solution.log_density(points.reshape(-1, 2), t) for t in np.linspace(0, 1, steps + 1)], dtype=float
    ).reshape(-1, *points.shape[:2])
    costs = np.asarray(wall(points.reshape(-1, 2).T)).reshape(points.shape[:2]) + fftconvolve(
        laws, kernel[None], "same", axes=(1, 2)
    )
    survival = np.exp(-np.r_[0.5, np.ones(steps - 1), 0.5][:, None, None] * costs / (2 * gamma * steps))
    left, right = (
        np.exp(-((axis - axis[:, None] - way / steps) ** 2) * steps / (4 * gamma)) for axis, way in ((x, 8), (y, 0))
    )
    left, right = (np.where(each > 1e-40, each, 0) / each[len(each) // 2].sum() for each in (left, right))
    start, end, last = laws[0] / laws[0].sum(), laws[-1] / laws[-1].sum(), np.ones(points.shape[:2])
    for _ in range(30):
        values = last * survival[-1]
        for each in survival[-2::-1]:
            values = each * (left @ values @ right.T)
        first = start / (values + 1e-300)
        values = first * survival[0]
        for each in survival[1:]:
            values = each * (left.T @ values @ right)
        last = end / (values + 1e-300)
    return 32 + 2 * gamma * float(
        np.sum(start * np.log(first / (start + 1e-300) + 1e-300) + end * np.log(last + 1e-300))
    )


def _twice(task: Any) -> tuple[nf.Solution, float]:
    timed_solve(task)
    return timed_solve(task, key=KEY)


def main() -> None:
    rows = []
    random = protocol.generator("wide game", 20).normal(size=(20, 20)) / 20**0.5
    for name, c, matrix in (("c = 1", 1.0, np.eye(1)), ("c = 2.45", 2.45, np.eye(1)), ("c = 1, d = 20", 1.0, random)):
        (game, seconds), (planned, theirs) = (
            _twice(linear_quadratic(c, matrix, is_planned=each)) for each in (False, True)
        )
        anarchy = float(game.cost(KEY, 2**15).total / planned.cost(KEY, 2**15).total)
        rows.append(
            [
                name,
                " / ".join(f"{each:.2%}" for each in errors(game, c, matrix)),
                f"{anarchy:.3f}",
                f"{seconds / theirs:.1f}",
            ]
        )
    operator = nf.train(
        lambda key: linear_quadratic(jax.random.uniform(key, minval=0.5, maxval=2.5)), key=KEY, steps=1000
    )
    worst = np.max(
        [errors(operator(linear_quadratic(c)), c) for c in protocol.generator("games").uniform(0.5, 2.5, 8)], axis=0
    )
    rows.append(["an operator, on 8 unseen c", " / ".join(f"{each:.2%}" for each in worst), "", ""])
    publish(
        "results",
        "quadratic games",
        table(["game", "error in the cost / mean / std", "price of anarchy", "time, relative to the planner"], rows),
    )

    rows = []
    for name, tasks in congestion_games().items():
        (game, seconds), (planned, theirs) = map(_twice, tasks)
        potential = game._replace(_task=planned._task).cost(KEY).total / planned.cost(KEY).total - 1
        rows.append(
            [
                name,
                f"potential {potential:+.2%} from the planner's",
                f"{game.gap(KEY).relative:.2%}",
                f"{seconds / theirs:.1f}",
            ]
        )
    (game, seconds), (planned, theirs) = (
        _twice(at_two_doors(kind, lambda x, population: jnp.mean(dislike(x, population.points))))
        for kind in (nf.Game, nf.Problem)
    )
    for name, each, ratio in (
        ("dislike of those ahead", game, f"{seconds / theirs:.1f}"),
        ("its planner's answer, as a game", planned._replace(_task=game._task), ""),
    ):
        saving = 1 - best_response(each) / float(each.cost(KEY).total)
        rows.append([name, f"a grid's best response saves {saving:.2%}", f"{each.gap(KEY).relative:.2%}", ratio])
    publish("results", "crowd games", table(["game", "truth", "`gap`", "time, relative to the planner"], rows))


if __name__ == "__main__":
    main()
