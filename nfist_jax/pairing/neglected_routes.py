"""Routes that only the edge of a population would take.

With momentum a whole stream pays far more for such a route than the agents who are already heading there. So descent
drains its weight, no path takes it, and the gap cannot see it. Those agents are counted here, before the ends are cut.

A trip is charged for its control alone. What a route costs more than the main one is about linear in the trip's ends,
with a gradient that the two routes' states half way give. So it is normal over the population, with a mean c and a std
s. Of the main route's mass M, the agents who would do better on the other are

    M Phi(-|c| / s),    where Phi is the standard normal distribution function.
"""

import numpy as np
import scipy

from nfist_jax.base.tuning import RARE_FRACTION, SEPARATION
from nfist_jax.pairing.grouping import connected_groups, squared_separations
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.marginals import end_gaussians_of, marginal_constraints_of


def _route_masks(frames: np.ndarray, have_same_ends: np.ndarray) -> np.ndarray:
    """Return a mask of each route's streams: those that have the same ends, and overlap in these frames."""
    squares = squared_separations(frames[..., 0], frames[..., 1:] @ frames[..., 1:].mT)
    return connected_groups(have_same_ends & (np.maximum(squares, squares.T) < SEPARATION**2))


def _mean_control_costs(curves: InertialCurves) -> np.ndarray:
    """Return the control cost along each stream's mean, by Gauss–Legendre quadrature with two nodes an interval."""
    nodes = np.tile([0.5 - 12**-0.5, 0.5 + 12**-0.5], (len(curves.knots) - 1, 1))
    accelerations = curves.parts_in_intervals(nodes)[1].velocity[..., 0, :, 0] / curves.horizon
    return curves.horizon * np.diff(curves.knots) @ np.sum(accelerations**2, axis=-1).mean(axis=1) / 2


def reweight_neglected_routes(streams: Streams, *, has_free_end: bool) -> Streams | None:
    """Return the streams with more weight on each neglected route, or `None` if there is no such route.

    They must be curves of one leg, in float64 on the host.
    """
    curves: InertialCurves = streams.leg_blocks(0)[0]
    weights, given_ends = np.exp(streams.log_weights[0]), 1 if has_free_end else 2
    middle_frames = np.asarray(curves.nodes[np.searchsorted(curves.times, 0.5), :, 0])
    memberships = np.asarray(marginal_constraints_of(streams, has_free_end=has_free_end).memberships)
    have_same_ends = memberships.T @ memberships == given_ends

    routes = _route_masks(middle_frames, have_same_ends)
    masses, representatives = routes @ weights, routes.argmax(axis=1)
    averaging = routes * weights / masses[:, None]
    middles, costs = averaging @ middle_frames[..., 0], averaging @ _mean_control_costs(curves)
    main_routes = np.argmax(have_same_ends[np.ix_(representatives, representatives)] * masses, axis=1)

    dynamics = streams.dynamics()
    half_horizon = dynamics.horizon / 2
    matrices = dynamics._replace(horizon=half_horizon).endpoint_matrices(curves.shape[-1])
    stds = np.full(len(routes), 1e-300)
    for end, (_, covs) in enumerate(end_gaussians_of(curves)[:given_ends]):
        gradients = (middles - middles[main_routes]) @ matrices[1 - end].T @ matrices[end] / half_horizon
        stds += np.sqrt(np.einsum("ri,rij,rj->r", gradients, covs[representatives, 0], gradients))

    deserved = masses[main_routes] * scipy.special.ndtr(-np.abs(costs - costs[main_routes]) / stds)
    is_neglected = (deserved > RARE_FRACTION) & (deserved > 2 * masses)
    if not is_neglected.any():
        return None
    log_factors = np.log(np.where(is_neglected, deserved / masses, 1))
    return streams._replace(log_weights=streams.log_weights + log_factors @ routes)
