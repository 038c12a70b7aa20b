"""Transport plans between weighted things, by Sinkhorn's scaling."""

from typing import Any

import numpy as np
import scipy

from nfist_jax.base.linalg import iterate, namespace

# The plan is cooled in stages, since a cold start converges slowly; and never below this share of the costs' spread.
STAGES, COLDEST = 6, 2e-3
# To meet a tolerance, a stage's rounds are repeated at most so often.
MOST_REPEATS = 12


def sinkhorn(
    costs: Any,
    rows: Any,
    columns: Any,
    temperature: Any,
    rounds: int = 25,
    firmness: tuple[Any, Any] = (None, None),
    *,
    tolerance: float | None = None,
) -> Any:
    """The entropic plan between the masses `rows` and `columns`. It takes NumPy's arrays or JAX's.

    A marginal with a `firmness` is not exact, but pays that much for each nat of its divergence. A soft target is one
    such marginal, and growth is two. With a `tolerance`, for NumPy alone, each stage goes on until the rows miss
    no more than that mass. Clusters far apart need it, since the potentials must drift far before any mass crosses.
    """
    xp = namespace(costs)
    rows, columns = rows.astype(costs.dtype) + 1e-30, columns.astype(costs.dtype) + 1e-30
    f, g = costs @ columns / columns.sum(), rows @ costs / rows.sum()
    spread = xp.abs(costs - f[:, None] - g + rows @ f / rows.sum()).mean() + 1e-30
    temperature, g = xp.maximum(temperature, COLDEST * spread * (firmness[0] is None)), g * (firmness[1] is None)

    def scaling(potential: Any, sums: Any, firm: Any, stage: Any) -> Any:
        return (
            1 / sums
            if firm is None
            else sums ** (-firm / (firm + stage)) * xp.exp(xp.clip(-potential / (firm + stage), -60, 60))
        )

    stages = STAGES if xp is not np else 1 + int(np.log(max(spread / temperature, 1)) / np.log(3) + 0.9)
    for index in range(stages):
        stage = (
            temperature * xp.maximum(spread / temperature, 1) ** ((stages - 1 - index) / max(stages - 1, 1))
        ).astype(costs.dtype)
        f = (costs - g).min(axis=1)
        g = (costs - f[:, None]).min(axis=0)
        # Far smaller entries would be denormal numbers, which are slow.
        kernel = xp.exp(xp.maximum((f[:, None] + g - costs) / stage, -50))

        def scale(
            both: tuple[Any, Any], f: Any = f, g: Any = g, kernel: Any = kernel, stage: Any = stage
        ) -> tuple[Any, Any]:
            left = scaling(f, kernel @ (columns * both[1]), firmness[0], stage)
            return left, scaling(g, (rows * left) @ kernel, firmness[1], stage)

        left, right = iterate(rounds * (3 if index == stages - 1 else 1), scale, (xp.ones_like(f), xp.ones_like(g)))
        for _ in range(MOST_REPEATS if tolerance else 0):
            if rows @ np.abs(left * (kernel @ (columns * right)) - 1) < tolerance:
                break
            left, right = iterate(rounds, scale, (left, right))
        g = g + stage * xp.log(right)
    return kernel * (rows * left)[:, None] * (columns * right)


def sparse(plan: np.ndarray, rows: np.ndarray, columns: np.ndarray, most: int) -> np.ndarray:
    """The plan's largest entries, about `most` of them, and the few more that give it exactly these shares."""
    plan = plan * np.minimum(rows / plan.sum(axis=1), 1)[:, None]
    plan = plan * np.minimum(columns / plan.sum(axis=0), 1)
    worth = plan / np.sqrt(np.minimum(rows[:, None], columns))
    least = max(np.sort(worth, axis=None)[-min(most, worth.size)], 1e-5)
    kept = np.where(worth >= least, plan, 0)
    # Scaling what is kept makes up for most of what is not, and the rest goes where the plan was largest.
    for _ in range(200):
        kept = kept * (rows / (kept.sum(axis=1) + 1e-300))[:, None]
        kept = kept * np.minimum(columns / (kept.sum(axis=0) + 1e-300), 1 + 1e-1)
    kept = kept * np.minimum(rows / (kept.sum(axis=1) + 1e-300), 1)[:, None]
    kept = kept * np.minimum(columns / (kept.sum(axis=0) + 1e-300), 1)
    unsent, unmet = rows - kept.sum(axis=1), columns - kept.sum(axis=0)
    for row, column in zip(*np.unravel_index(np.argsort(-worth, axis=None), worth.shape), strict=True):
        if (amount := min(unsent[row], unmet[column])) > 1e-8:
            kept[row, column] += amount
            unsent[row] -= amount
            unmet[column] -= amount
    return kept


def cheapest(costs: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The plan without noise, which has fewer entries than rows and columns together. Its rows are exact."""
    sums = np.vstack([np.kron(np.eye(len(rows)), np.ones(len(columns))), np.tile(np.eye(len(columns)), len(rows))])
    # The solver's tolerance is absolute, and the lightest shares must stand out from it.
    shares = 1e4 * np.r_[rows / rows.sum(), columns / columns.sum()]
    plan = scipy.optimize.linprog(costs.ravel() / (costs.max() + 1e-300), A_eq=sums[:-1], b_eq=shares[:-1]).x
    plan = np.where(plan > 1e-9, plan, 0).reshape(costs.shape)
    plan[~plan.any(axis=1), costs.argmin(axis=1)[~plan.any(axis=1)]] = 1e-9
    plan[costs.argmin(axis=0)[~plan.any(axis=0)], ~plan.any(axis=0)] = 1e-9
    return plan * (rows / plan.sum(axis=1))[:, None]
