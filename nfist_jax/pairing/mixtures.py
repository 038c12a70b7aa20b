"""Optimal transport between Gaussian mixtures, on the host and with no descent.

Each pair of components has a closed-form Schrödinger bridge of cost C_ij. The streams' weights P are the entropic plan
between the components' weights a and b:

    minimise <C, P> + eps KL(P | a b^T),    with P 1 = a and P^T 1 = b.

The temperature eps is proportional to the noise.
"""

import numpy as np

from nfist_jax.pairing.block_mixtures import BlockMixture, every_pair, pair_costs, select_components
from nfist_jax.pairing.legs import MOST_LEG_STREAMS, Leg
from nfist_jax.pairing.plans import TEMPERATURE_FACTOR, sinkhorn, sparsify_plan
from nfist_jax.streams.bridges import Gaussians, optimal_bridges, optimal_soft_end


def pair_components(
    start: BlockMixture, end: BlockMixture, noise: float, most: int = MOST_LEG_STREAMS
) -> tuple[Leg, np.ndarray, np.ndarray]:
    """Return a leg of about `most` streams at most, and the components that each starts and ends on."""
    temperature = TEMPERATURE_FACTOR * 2 * noise
    plan = sinkhorn(pair_costs(start, end, noise), start.weights, end.weights, temperature, rounds=100)
    plan = sparsify_plan(plan, start.weights, end.weights, most)
    rows, columns = np.nonzero(plan)
    return (
        Leg(plan[rows, columns], select_components(start.blocks, rows), select_components(end.blocks, columns)),
        rows,
        columns,
    )


def end_under_soft_target(start: BlockMixture, target: BlockMixture, noise: float, kl_weight: float) -> BlockMixture:
    """Return the law that the population reaches under a soft target, with a component for each of the target's.

    Each pair of components has its own optimal end. The ends that head for one component are merged by their moments.
    """
    starts, targets = every_pair(start.blocks[0], target.blocks[0])
    reached, divergences = optimal_soft_end(starts, targets, noise, kl_weight)
    costs = optimal_bridges(starts, reached, noise).costs(noise) + kl_weight * divergences
    costs = costs.reshape(len(start.weights), -1)
    plan = sinkhorn(costs, start.weights, target.weights, 2 * noise, rounds=300, kl_weights=(None, kl_weight))

    responsibilities = plan / plan.sum(axis=0, keepdims=True).clip(1e-300)
    means, covs = (leaf.reshape(*plan.shape, *leaf.shape[1:]) for leaf in reached)
    merged_means = np.einsum("ij,ij...->j...", responsibilities, means)
    offsets = means - merged_means
    merged_covs = np.einsum("ij,ij...->j...", responsibilities, covs + offsets[..., None] * offsets[..., None, :])

    shared_pairs = zip(start.blocks[1:], target.blocks[1:], strict=True)
    blocks = (
        Gaussians(merged_means, merged_covs),
        *(optimal_soft_end(*pair, noise, kl_weight)[0] for pair in shared_pairs),
    )
    weights = plan.sum(axis=0) / plan.sum()
    is_reached = weights > 1e-9
    return BlockMixture(weights[is_reached], select_components(blocks, is_reached))
