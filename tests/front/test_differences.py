"""`method="fd"` is right, or says that it may not be."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxhess


def by_differences(fun):
    return jaxhess.hessian(fun, method="fd")


def test_small_units_get_shorter_steps_though_long_ones_blow_the_solve_up():
    def end(k):
        return jaxhess.odeint(lambda y, t: 1e9 * k * y**2, 1.0, [0.0, 1.0])[-1]

    assert_close(by_differences(end)(0.5e-9), np.array(16e18), 1e-5)


@pytest.mark.parametrize("small", [0.0, 1e-14])
def test_an_input_near_zero_keeps_its_step(small):
    def fun(x):
        return jnp.exp(x[0]) * x[1] + x[2] ** 3

    x = jnp.array([small, 2.0, small, 1.0])
    assert_close(by_differences(fun)(x), jax.hessian(fun)(x), 1e-9)


def test_a_rough_gradient_is_warned_of():
    def near_a_kink():
        by_differences(lambda x: jnp.abs(x - 1))(1 + 1e-7).block_until_ready()
        jax.effects_barrier()

    with pytest.warns(UserWarning, match="too rough"):
        near_a_kink()


def test_steps_that_move_a_resting_state_by_less_than_atol_are_warned_of():
    def loss(level):
        options = {"rtol": 1e-5, "atol": 1e-5, "solver": diffrax.Heun()}
        ys = jaxhess.odeint(lambda y, t: level - y**2, 1.0, [0.0, 2.0], **options)
        return ys[-1] ** 2

    def at_rest():
        by_differences(loss)(1.0).block_until_ready()
        jax.effects_barrier()

    with pytest.warns(UserWarning, match="too rough"):
        at_rest()


def test_jumps_that_the_solve_does_not_stop_at_are_warned_of():
    def end(k):
        levels = k * jnp.arange(20.0)
        return jaxhess.odeint(lambda y, t: levels[t.astype(int)], 1.0, [0.0, 2.0])[-1]

    with pytest.warns(UserWarning, match="switches in time"):
        jax.eval_shape(by_differences(end), 1.0)
