"""Cutting a wide Gaussian into narrower pieces, so that each piece can have its own destination.

For rows A that are orthonormal under the inverse of C, and a fraction s of the variance along them,

    N(m, C) = the mean over z ~ N(0, I) of  N(m + sqrt(s) A^T z, C - s A^T A).

Gauss–Hermite quadrature in z makes that a finite mixture. The rows are the axes along which a point's position changes
the probabilities of its destinations.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from nfist_jax.base.tuning import COMPONENTS, DENSE_AXES
from nfist_jax.pairing.block_mixtures import BlockMixture, pair_costs
from nfist_jax.pairing.legs import MOST_LEG_STREAMS
from nfist_jax.pairing.plans import sinkhorn
from nfist_jax.streams.bridges import Gaussians

# With n nodes, the variance between the pieces is n times this of that within each. Their sum is then the whole to
# 1e-6. With more it would be bumpy, and with less the pieces would overlap too much to part.
VARIANCE_RATIO_PER_NODE = 0.15
# A component is cut along an axis if the log-probabilities of its destinations change by this much over one std. Below
# that, its pieces would all choose alike.
LEAST_LOGIT_CHANGE = 0.3


def cutting_axes(logit_gradients: np.ndarray, masses: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the axes, each one std long, along which a component's points choose between destinations.

    The component sends these `masses` to them, and `logit_gradients` are those of their logits in a point's position.
    """
    factor, fractions = np.linalg.cholesky(cov), masses / masses.sum()
    centred = logit_gradients - fractions @ logit_gradients
    _, changes, axes = np.linalg.svd(np.sqrt(fractions)[:, None] * centred @ factor, full_matrices=False)
    return axes[changes > max(LEAST_LOGIT_CHANGE, changes[0] / 4)] @ factor.T


def driftless_cutting_axes(
    mixture: BlockMixture, destinations: Gaussians, plan: np.ndarray, noise: float, destination_std: float
) -> list[np.ndarray]:
    """Return each component's `cutting_axes`, when the `plan` sends it to the `destinations` with no drift."""
    axes = []
    for cov, masses in zip(mixture.blocks[0].covs[:, 0], plan, strict=True):
        temperature = 2 * noise + destination_std * np.sqrt(np.trace(cov) / len(cov))
        axes.append(cutting_axes(destinations.means[:, 0] / temperature, masses, cov))
    return axes


def cut_components(mixture: BlockMixture, axes: Sequence[np.ndarray], budget: int) -> BlockMixture:
    """Return the same law in at most `budget` pieces, with each component cut along its own `axes`.

    If that allows fewer than four nodes an axis, the weakest axes are dropped, and at last the law is left whole.
    """
    ranks = [len(rows) for rows in axes]
    count = next((n for n in range(COMPONENTS, 3, -1) if sum(n**rank for rank in ranks) <= budget), None)
    if count is None:
        if max(ranks) <= 1:
            return mixture
        return cut_components(mixture, [rows[: max(ranks) - 1] for rows in axes], budget)

    nodes, node_weights = np.polynomial.hermite_e.hermegauss(count)
    variance_ratio = VARIANCE_RATIO_PER_NODE * count
    between_fraction = variance_ratio / (1 + variance_ratio)
    pieces = []
    components = zip(mixture.weights, *mixture.blocks[0], axes, strict=True)
    for parent, (weight, (mean,), (cov,), rows) in enumerate(components):
        piece_cov = cov - between_fraction * rows.T @ rows
        for index in map(list, itertools.product(range(count), repeat=len(rows))):
            mass = np.prod(node_weights[index] / node_weights.sum())
            if mass > 1e-8:
                pieces.append((weight * mass, mean + between_fraction**0.5 * nodes[index] @ rows, piece_cov, parent))
    weights, means, covs, parents = map(np.array, zip(*pieces, strict=True))
    return BlockMixture(
        weights / weights.sum(), (Gaussians(means[:, None], covs[:, None]), *mixture.blocks[1:]), parents
    )


def cut_both_ends(
    start: BlockMixture, end: BlockMixture, noise: float, budgets: Sequence[int | None]
) -> tuple[BlockMixture, BlockMixture]:
    """Cut the wide components of both ends by where their points go. An end's budget of `None` is the largest."""
    _, independent_parts, rank = start.blocks[0].means.shape
    are_gaussians = len(start.weights) == len(end.weights) == 1
    if are_gaussians or independent_parts > 1 or rank > 32:
        return start, end
    plan = sinkhorn(pair_costs(start, end, noise), start.weights, end.weights, 2 * noise)
    # A piece's covariance grows as the square of the rank, so a large block gets fewer pieces.
    affordable = min(1, (DENSE_AXES / rank) ** 2)
    start_budget, end_budget = (int(affordable * (MOST_LEG_STREAMS // 2 if each is None else each)) for each in budgets)

    def cut_towards(mixture: BlockMixture, destinations: Gaussians, plan: np.ndarray, budget: int) -> BlockMixture:
        std = np.sqrt(np.linalg.eigvalsh(destinations.covs).mean())
        return cut_components(mixture, driftless_cutting_axes(mixture, destinations, plan, noise, std), budget)

    return cut_towards(start, end.blocks[0], plan, start_budget), cut_towards(end, start.blocks[0], plan.T, end_budget)
