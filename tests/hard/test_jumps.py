"""Fields that jump in time."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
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


@pytest.mark.parametrize(
    ("mode", "states"), [(jax.jacfwd, "auto"), (jax.grad, "reverse")]
)
def test_a_derivative_that_a_jump_takes_from_zero_to_far_above_atol(mode, states):
    def end(dose):
        def field(y, t):
            return jnp.where((t > 1) & (t < 2), 1e15 * dose, 0) - y

        return jaxhess.odeint(field, 1.0, [0.0, 3.0], hmax=0.5, states=states)[-1]

    assert_close(mode(end)(1e-15), 1e15 * (np.exp(-1) - np.exp(-2)), 1e-5)


@pytest.mark.parametrize(
    ("method", "states"), [("dp", "auto"), ("bp2", "auto"), ("auto", "reverse")]
)
def test_the_paper_s_passes_end_a_fixed_step_at_a_jump(method, states):
    def end(k, switch):
        # The solve's own error at the jump is in y alone, on which nothing depends.
        def field(t, y, _):
            return jnp.where(t < switch, 1.0, 1.2) * jnp.sin(k * t)

        term, adjoint = diffrax.ODETerm(field), jaxhess.HessianAdjoint(states)
        steps = diffrax.Tsit5(), 0.0, 1.0, 0.125
        return diffrax.diffeqsolve(term, *steps, 1.0, adjoint=adjoint).ys[0]

    def exact(k, switch):
        return (1 + 0.2 * jnp.cos(k * switch) - 1.2 * jnp.cos(k)) / k

    hessian = jax.jit(jaxhess.hessian(end, method=method))
    for switch in 0.3, 0.5:
        assert_close(hessian(0.7, switch), jax.hessian(exact)(0.7, switch))
