"""Fields that jump in time."""

import diffrax
import jax.numpy as jnp
import numpy as np
from helpers import assert_close

import jaxhess


def test_the_hessian_ode_crosses_declared_jumps():
    controller = diffrax.PIDController(1e-9, 1e-9, jump_ts=jnp.array([0.25, 0.5]))

    def end(k):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.where(t < 0.5, k, -3 * k) * y),
            diffrax.Tsit5(),
            0.0,
            1.0,
            None,
            1.0,
            stepsize_controller=controller,
            adjoint=jaxhess.HessianAdjoint(),
        ).ys[0]

    assert_close(jaxhess.hessian(end, method="dp")(0.7), np.exp(-0.7))
