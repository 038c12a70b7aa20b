"""Discrete optimal transport: Sinkhorn's algorithm, a sparse rounding of its plan, and the exact linear programme.

For costs C, row masses a, column masses b and a temperature eps, the entropic plan P minimises

    <C, P> + eps KL(P | a b^T) + rho_1 KL(P 1 | a) + rho_2 KL(P^T 1 | b).

A marginal is exact if its rho is infinite. The plan is P_ij = a_i u_i K_ij v_j b_j, with the Gibbs matrix
K_ij = exp((f_i + g_j - C_ij) / eps). Sinkhorn's rounds update the scalings u and v in turn. The potentials f and g
absorb them whenever the temperature is lowered, so that K does not underflow.
"""

import functools
from typing import Any

import numpy as np
import scipy

from nfist_jax.base.linalg import iterate, namespace

# The temperature is annealed, since a cold start converges slowly. A trace needs a fixed number of stages, and with so
# many each lowers it at most about threefold, as on the host.
TRACED_STAGES = 6
# The least temperature, as a fraction of the costs' spread. A colder plan hardly differs, and needs far more rounds.
LEAST_RELATIVE_TEMPERATURE = 2e-3
# To meet a tolerance, a stage's rounds are repeated at most so often. It bounds the time where they stall.
MOST_STAGE_REPEATS = 12
# A plan between components has this fraction of the temperature that the noise gives. Components that overlap already
# blur it, so at 1 it would be blurred twice. Near 0 it would lack the mixing that the noise does cause.
TEMPERATURE_FACTOR = 0.5


def _scaling(potential: Any, sums: Any, kl_weight: Any, temperature: Any) -> Any:
    """Return one marginal's new scaling, from the `sums` of the Gibbs matrix against the other's scaled masses."""
    if kl_weight is None:
        return 1 / sums
    xp, softness = namespace(sums), kl_weight + temperature
    return sums ** (-kl_weight / softness) * xp.exp(xp.clip(-potential / softness, -60, 60))


def sinkhorn(
    costs: Any,
    rows: Any,
    columns: Any,
    temperature: Any,
    rounds: int = 25,
    kl_weights: tuple[Any, Any] = (None, None),
    *,
    tolerance: float | None = None,
) -> Any:
    """Return the entropic plan between the masses `rows` and `columns`. It takes NumPy's arrays or JAX's.

    A marginal with an entry in `kl_weights` is not exact, but pays that much for each nat of its divergence. A soft
    target is one such marginal, and growth is two. With a `tolerance`, for NumPy alone, each stage goes on until the
    rows miss no more than that mass. Clusters far apart need it, since the potentials must drift far before any mass
    crosses.
    """
    xp = namespace(costs)
    row_kl_weight, column_kl_weight = kl_weights
    rows, columns = rows.astype(costs.dtype) + 1e-30, columns.astype(costs.dtype) + 1e-30
    row_means, column_means = costs @ columns / columns.sum(), rows @ costs / rows.sum()
    spread = xp.abs(costs - row_means[:, None] - column_means + rows @ row_means / rows.sum()).mean() + 1e-30
    least_relative = LEAST_RELATIVE_TEMPERATURE if row_kl_weight is None else 0.0
    temperature = xp.maximum(temperature, least_relative * spread)
    g = column_means if column_kl_weight is None else 0 * column_means

    def take_round(f: Any, g: Any, gibbs: Any, eps: Any, scalings: tuple[Any, Any]) -> tuple[Any, Any]:
        u = _scaling(f, gibbs @ (columns * scalings[1]), row_kl_weight, eps)
        return u, _scaling(g, (rows * u) @ gibbs, column_kl_weight, eps)

    stages = 1 + int(np.log(max(spread / temperature, 1)) / np.log(3) + 0.9) if xp is np else TRACED_STAGES
    for stage in range(stages):
        remaining = (stages - 1 - stage) / max(stages - 1, 1)
        eps = (temperature * xp.maximum(spread / temperature, 1) ** remaining).astype(costs.dtype)
        f = (costs - g).min(axis=1)
        g = (costs - f[:, None]).min(axis=0)
        # Far smaller entries would be denormal numbers, which are slow.
        gibbs = xp.exp(xp.maximum((f[:, None] + g - costs) / eps, -50))

        one_round = functools.partial(take_round, f, g, gibbs, eps)
        stage_rounds = 3 * rounds if stage == stages - 1 else rounds
        u, v = iterate(stage_rounds, one_round, (xp.ones_like(f), xp.ones_like(g)))
        if tolerance:
            for _ in range(MOST_STAGE_REPEATS):
                if rows @ np.abs(u * (gibbs @ (columns * v)) - 1) < tolerance:
                    break
                u, v = iterate(rounds, one_round, (u, v))
        g = g + eps * xp.log(v)
    return gibbs * (rows * u)[:, None] * (columns * v)


def sparsify_plan(plan: np.ndarray, rows: np.ndarray, columns: np.ndarray, most: int) -> np.ndarray:
    """Return the plan's largest entries, about `most` of them, and the few more that make its marginals exact."""
    plan = plan * np.minimum(rows / plan.sum(axis=1), 1)[:, None]
    plan = plan * np.minimum(columns / plan.sum(axis=0), 1)
    importance = plan / np.sqrt(np.minimum(rows[:, None], columns))
    threshold = max(np.sort(importance, axis=None)[-min(most, importance.size)], 1e-5)
    kept = np.where(importance >= threshold, plan, 0)

    # Scaling what is kept makes up for most of what is not, and the rest goes where the plan was largest.
    for _ in range(200):
        kept = kept * (rows / (kept.sum(axis=1) + 1e-300))[:, None]
        kept = kept * np.minimum(columns / (kept.sum(axis=0) + 1e-300), 1 + 1e-1)
    kept = kept * np.minimum(rows / (kept.sum(axis=1) + 1e-300), 1)[:, None]
    kept = kept * np.minimum(columns / (kept.sum(axis=0) + 1e-300), 1)
    unsent, unmet = rows - kept.sum(axis=1), columns - kept.sum(axis=0)
    for row, column in zip(*np.unravel_index(np.argsort(-importance, axis=None), importance.shape), strict=True):
        amount = min(unsent[row], unmet[column])
        if amount > 1e-8:
            kept[row, column] += amount
            unsent[row] -= amount
            unmet[column] -= amount
    return kept


def unregularised_plan(costs: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the plan at zero temperature, with exact rows. It has fewer entries than rows and columns together."""
    row_sums = np.kron(np.eye(len(rows)), np.ones(len(columns)))
    column_sums = np.tile(np.eye(len(columns)), len(rows))
    constraints = np.vstack([row_sums, column_sums])
    # The solver's tolerance is absolute, and the lightest masses must stand out from it.
    marginals = 1e4 * np.r_[rows / rows.sum(), columns / columns.sum()]
    plan = scipy.optimize.linprog(costs.ravel() / (costs.max() + 1e-300), A_eq=constraints[:-1], b_eq=marginals[:-1]).x
    plan = np.where(plan > 1e-9, plan, 0).reshape(costs.shape)

    is_empty_row = ~plan.any(axis=1)
    plan[is_empty_row, costs.argmin(axis=1)[is_empty_row]] = 1e-9
    is_empty_column = ~plan.any(axis=0)
    plan[costs.argmin(axis=0)[is_empty_column], is_empty_column] = 1e-9
    return plan * (rows / plan.sum(axis=1))[:, None]
