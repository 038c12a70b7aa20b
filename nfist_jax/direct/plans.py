"""Transport plans between weighted things, by Sinkhorn's scaling."""

from typing import Any

import numpy as np

from nfist_jax.base import linalg


def log_sum(logs: Any, axis: int) -> Any:
    top = logs.max(axis=axis, keepdims=True)
    return top + linalg.namespace(logs).log(linalg.namespace(logs).exp(logs - top).sum(axis=axis, keepdims=True))


def scaled(logs: Any, rows: Any, columns: Any) -> Any:
    """One round of Sinkhorn's scaling of a plan's logarithm, to the logs of the shares. It ends on the rows."""
    logs = logs + columns[None] - log_sum(logs, 0)
    return logs + rows[:, None] - log_sum(logs, 1)


def sinkhorn(costs: np.ndarray, rows: np.ndarray, columns: np.ndarray, heat: float, rounds: int = 25) -> np.ndarray:
    """The entropic plan. It is cooled in stages, since a cold start converges slowly, and never quite to zero."""
    costs = costs - (costs @ columns.astype(costs.dtype))[:, None]
    costs -= rows.astype(costs.dtype) @ costs
    rows, columns, scale = rows.astype(costs.dtype), columns.astype(costs.dtype), float(np.abs(costs).mean()) + 1e-30
    heat = max(heat, 2e-3 * scale)
    stages = np.geomspace(max(scale, heat), heat, 1 + int(np.log(max(scale / heat, 1)) / np.log(3) + 0.9))
    for stage in stages.tolist():
        # Far smaller entries would be denormal numbers, which are slow.
        least = costs.min(axis=1, keepdims=True)
        kernel, right = np.exp(np.maximum((least - costs) / stage, -50)), columns
        for _ in range(rounds * (3 if stage == stages[-1] else 1)):
            left = rows / (kernel @ right)
            right = columns / (left @ kernel)
        costs = costs - stage * np.log(right / columns)
    return kernel * left[:, None] * right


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


def balanced(logits: Any, members: Any, shares: Any, steps: int) -> Any:
    """Log-weights near `logits` that give each group its share, by Newton's method. `members` is `(groups, k)`."""
    xp = linalg.namespace(logits)
    for _ in range(steps):
        weights = xp.exp(logits)
        masses = members @ weights + 1e-30
        # The groups' constraints overlap, so the curvature is singular without a little damping.
        curvature = (members * weights) @ members.T / xp.sqrt(xp.outer(masses, masses))
        damped = curvature + (1e-9 if xp is np else 1e-3) * xp.eye(len(shares))
        step = linalg.inverse(damped) @ (xp.sqrt(masses) * xp.log(shares / masses)) / xp.sqrt(masses)
        logits = logits + xp.clip(step @ members, -1, 1)
    return logits
