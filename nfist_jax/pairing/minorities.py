"""Routes that only the edge of a population would take.

With momentum a whole stream pays far more for such a route than the agents who are already heading there. So descent
starves it, no path takes it, and the gap cannot see it. Those agents are counted here, before the ends are cut.
"""

from typing import Any

import numpy as np
import scipy

from nfist_jax.base.tuning import SEPARATION
from nfist_jax.streams.ends import ends_of, ties_of
from nfist_jax.streams.flow import Streams

# A route is neglected if at least this share of all would take it, and it has under half of that.
LEAST_SHARE = 0.01


def _routes(means: np.ndarray, covs: np.ndarray, is_alike: Any) -> np.ndarray:
    """A row for each, which marks its streams."""
    apart = means[:, None] - means
    squares = np.einsum("jki,jki->jk", apart, np.linalg.solve(covs, apart[..., None])[..., 0])
    count, labels = scipy.sparse.csgraph.connected_components(
        is_alike & (np.maximum(squares, squares.T) < SEPARATION**2)
    )
    return labels == np.arange(count)[:, None]


def _efforts(curves: Any) -> np.ndarray:
    """What the control costs along each stream's mean."""
    points = np.tile([0.5 - 12**-0.5, 0.5 + 12**-0.5], (len(curves.knots) - 1, 1))
    accelerations = curves.parts_within(points)[1].velocity[..., 0, :, 0] / curves.horizon
    return curves.horizon * np.diff(curves.knots) @ np.sum(accelerations**2, axis=-1).mean(axis=1) / 2


def with_minorities(streams: Streams, *, has_free_end: bool) -> Streams | None:
    """With more weight on each neglected route, if there is one. It takes curves of one leg, in float64 on the host.

    A trip is priced by its control alone. What one route costs more than another is about linear in the trip's ends,
    with a slope that their states half way give. So it is normal over the population.
    """
    curves, weights, dynamics = streams.leg_blocks(0)[0], np.exp(streams.log_weights[0]), streams.dynamics()
    frames, ties = curves.nodes[np.searchsorted(curves.times, 0.5), :, 0], ties_of(streams, has_free_end=has_free_end)
    is_alike = ties.members.T @ ties.members == 2 - has_free_end
    routes = _routes(frames[..., 0], frames[..., 1:] @ frames[..., 1:].mT, is_alike)
    masses, firsts = routes @ weights, routes.argmax(axis=1)
    middles, efforts = (routes * weights / masses[:, None] @ each for each in (frames[..., 0], _efforts(curves)))
    mains = np.argmax(is_alike[np.ix_(firsts, firsts)] * masses, axis=1)

    half = dynamics.horizon / 2
    maps, spreads = dynamics._replace(horizon=half).endpoint_matrices(curves.shape[-1]), np.full(len(routes), 1e-300)
    for (_, covs), near, far in zip(ends_of(curves)[: 2 - has_free_end], maps, maps[::-1], strict=False):
        slopes = (middles - middles[mains]) @ far.T @ near / half
        spreads += np.sqrt(np.einsum("ri,rij,rj->r", slopes, covs[firsts, 0], slopes))
    shares = masses[mains] * scipy.special.ndtr(-np.abs(efforts - efforts[mains]) / spreads)
    is_neglected = (shares > LEAST_SHARE) & (shares > 2 * masses)
    raised = streams.log_weights + np.log(np.where(is_neglected, shares / masses, 1)) @ routes
    return streams._replace(log_weights=raised) if is_neglected.any() else None
