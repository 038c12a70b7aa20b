"""The residuals between a predicted population and an observed one, from their moments in the same windows.

In window k, the prediction has the mass p_k and the Gaussian P_k, and the observation has q_k and Q_k. The residuals r
are chosen so that

    |r|^2 / 2 = N sum_k [2 (sqrt q_k - sqrt p_k)^2 + q_k KL(Q_k | P_k)],

where N is the effective sample size. That is about N times the relative entropy between the two laws, in nats. With L
the Cholesky factor of a window's moments over its mass, and the triangular matrix C = inverse(L_predicted) L_observed,

    2 KL = sum_{i > j} C_ij^2 + sum_i (C_ii^2 - 1 - 2 log C_ii),

so each entry of C gives one residual. The first entry is always 1, and the masses' residual takes its position.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.learning.windows import WindowMoments


def _masses_and_factors(moments: WindowMoments, effective_size: Scalar) -> tuple[Array, Array]:
    """Return each window's mass, and the Cholesky factor of its moments over that mass."""
    order = int((2 * moments.shape[1]) ** 0.5)
    packed_index = np.zeros((order, order), int)
    packed_index[np.tril_indices(order)] = np.arange(moments.shape[1])
    matrices = moments[:, np.maximum(packed_index, packed_index.T)]
    # A few points' worth of the window's own Gaussian gives an empty window a shape. The relative term is there because
    # float32 cannot tell a spread from zero that is far below its distance from the window.
    pseudo_mass = order / effective_size / 8
    matrices += (pseudo_mass + 1e-6 * matrices) * np.eye(order)
    return matrices[:, 0, 0], linalg.cholesky(matrices / matrices[:, :1, :1])


def _std_residuals(ratios: Array) -> Array:
    """Return the signed root of `c^2 - 1 - 2 log c` for each ratio `c` of stds. Near 1, a series keeps the digits."""
    logs = jnp.log(ratios)
    is_near_one = jnp.abs(logs) < 0.05
    safe_logs = jnp.where(is_near_one, 1, logs)
    series = 2**0.5 * logs * (1 + logs / 3)
    exact = jnp.sign(safe_logs) * jnp.sqrt(jnp.expm1(2 * safe_logs) - 2 * safe_logs)
    return jnp.where(is_near_one, series, exact)


def moment_residuals(
    predicted_moments: WindowMoments, observed_moments: WindowMoments, effective_size: Scalar
) -> Float[Array, " f"]:
    """Return the residuals of all the windows, scaled by the square root of the effective sample size."""
    predicted_masses, predicted_factors = _masses_and_factors(predicted_moments, effective_size)
    observed_masses, observed_factors = _masses_and_factors(observed_moments, effective_size)
    rows, columns = np.tril_indices(predicted_factors.shape[-1])
    is_diagonal = rows == columns
    ratios = linalg.matmul(linalg.definite_inverse(predicted_factors)[0], observed_factors)[:, rows, columns]
    shape_residuals = jnp.where(is_diagonal, _std_residuals(jnp.where(is_diagonal, ratios, 1)), ratios)
    residuals = jnp.sqrt(observed_masses)[:, None] * shape_residuals
    residuals = residuals.at[:, 0].set(2 * (jnp.sqrt(observed_masses) - jnp.sqrt(predicted_masses)))
    return jnp.sqrt(effective_size) * residuals.ravel()
