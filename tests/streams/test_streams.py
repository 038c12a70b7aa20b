"""Streams, with random bends, against the continuity equation, dense Jacobians and SciPy's integrator."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nfist_jax.base.arrays import on_device
from nfist_jax.base.compiling import compiled
from nfist_jax.base.timeline import graded_knots
from nfist_jax.direct.stream_descent import as_curves
from nfist_jax.pairing.block_layout import BlockLayout
from nfist_jax.pairing.legs import Leg, streams_from_legs
from nfist_jax.streams.bridges import Gaussians
from tests.tasks import normals


def some_normals(count, parts, rank, seed):
    factors = normals(count, parts, rank, rank, seed=seed).astype(float) / 2
    return Gaussians(
        2 * normals(count, parts, rank, seed=seed + 1).astype(float), factors @ factors.mT + np.eye(rank) / 3
    )


@functools.cache
def streams(kind):
    """Three streams in a turned plane, with a shared third axis: bent, or through two legs."""
    ends = [(some_normals(3, 1, 2, seed), some_normals(1, 1, 1, seed + 5)) for seed in (0, 10, 20)]
    layout, weights = BlockLayout(np.linalg.qr(normals(3, 3))[0], 2), np.array([0.2, 0.3, 0.5])
    if kind == "two legs":
        return on_device(
            streams_from_legs([Leg(weights, *ends[:2]), Leg(weights, *ends[1:])], layout, np.array([0, 0.4, 1]), 0.3)
        )
    plain = streams_from_legs([Leg(weights, *ends[:2])], layout, np.array([0.0, 1]), 0.3)
    curves = as_curves(plain, graded_knots(4, 1, 1))
    bent = tuple(block._replace(nodes=block.nodes + normals(*block.nodes.shape) / 10) for block in curves.blocks)
    return on_device(curves._replace(blocks=bent))


fields = compiled(lambda flow, y, t: flow.fields(None, y, t))


@pytest.mark.parametrize("kind", ["bent", "two legs"])
def test_the_density_obeys_the_continuity_equation_and_the_score_is_its_gradient(kind):
    @compiled
    def by_autodiff(flow, y, t):
        def at(y, t):
            return jax.tree.map(lambda leaf: leaf[0], flow.fields(None, y[None], t))

        by_place, by_time = (jax.vmap(jax.jacfwd(at, index), (0, None))(y, t) for index in (0, 1))
        return by_place.log_density, by_time.log_density + jnp.trace(by_place.velocities, axis1=1, axis2=2)

    y, t = normals(20, 3), np.float32(0.7)
    now, (gradient, change) = fields(streams(kind), y, t), by_autodiff(streams(kind), y, t)
    np.testing.assert_allclose(now.scores, gradient, atol=1e-3)
    np.testing.assert_allclose(change, -np.sum(now.velocities * now.scores, axis=1), atol=5e-3, rtol=1e-3)


@pytest.mark.slow
def test_transport_matches_scipy_and_its_log_det_the_dense_jacobian():
    flow, x, t = streams("two legs"), normals(20, 3), np.float32(0.8)

    @compiled
    def carried(flow, x, t):
        y, log_det = flow.forward(x, t)
        jacobians = jax.jacfwd(lambda shift: flow.forward(x + shift, t)[0])(jnp.zeros(3))
        return y, log_det, jacobians, flow.inverse(y, t)[0]

    def rate(t, y):
        return np.ravel(fields(flow, y.reshape(x.shape).astype(np.float32), np.float32(t)).velocities)

    y, log_det, jacobians, back = carried(flow, x, t)
    np.testing.assert_allclose(
        y, solve_ivp(rate, (0, t), x.ravel(), rtol=1e-7, atol=1e-7).y[:, -1].reshape(x.shape), atol=1e-3
    )
    np.testing.assert_allclose(log_det, np.linalg.slogdet(jacobians)[1], atol=5e-3)
    np.testing.assert_allclose(back, x, atol=1e-3)
