"""What has no derivative is named, with its operation and its time."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import assert_close, by_odeint

import jaxhess


def sliding(y0, tol, **options):
    """It reaches zero at t = y0 / 0.9."""
    ts = jnp.array([0, 0.5, 1])
    return by_odeint(lambda y, t: 0.1 - jnp.sign(y), y0, ts, tol=tol, **options)


def test_a_solve_that_would_slide_for_ever_fails():
    with pytest.raises(Exception, match=r"sliding along .* `sign`.* t = 0\.5555"):
        sliding(0.5, 1e-10)


def test_a_coarse_solve_slides_but_has_no_derivative_from_there():
    ys, slopes = jax.jvp(lambda y: sliding(y, 1e-3, throw=False), (0.5,), (1.0,))
    np.testing.assert_allclose(ys, [0.5, 0.05, 0], atol=0.05)
    assert_close(slopes[:2], jnp.ones(2))
    assert np.isnan(slopes[2])


def test_crossings_that_pile_up():
    def twisting(y, t):
        return jnp.array([y[1], -2 * jnp.sign(y[0]) - jnp.sign(y[1])])

    with pytest.raises(Exception, match=r"`sign`, or its crossings piling up.* 3\.15"):
        by_odeint(twisting, jnp.array([0.5, 0]), jnp.array([0, 10.0]))


def test_a_switch_that_is_grazed_warns_and_one_that_is_missed_clearly_does_not():
    @jax.jit
    @jax.grad
    def time_above(speed):
        def field(y, t):
            return jnp.array([y[1], -y[0], jnp.where(y[0] > 1, 1.0, 0)])

        return by_odeint(field, jnp.array([0, speed, 0]), jnp.array([0, 3.0]))[1, 2]

    assert time_above(0.999) == 0
    with pytest.warns(jaxhess.KinkWarning, match=r"grazes `where` at t = 1\.57"):
        jax.block_until_ready(time_above(1.0))


def test_an_event_that_a_step_leaps_over_warns():
    def end(speed):
        height = diffrax.Event(
            lambda t, y, args, **_: y[0] - 0.49, optx.Newton(1e-9, 1e-9)
        )
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.array([y[1], -1])),
            *(diffrax.Tsit5(), 0.0, 3.0, 0.5, jnp.array([0, speed])),
            stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
            event=height,
            adjoint=jaxhess.HessianAdjoint(),
        ).ys[0, 0]

    with pytest.warns(jaxhess.KinkWarning, match="an event's condition at t = 1,"):
        jax.block_until_ready(jax.jit(jax.grad(end))(1.0))
