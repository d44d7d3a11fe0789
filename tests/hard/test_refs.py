"""Fields that use JAX's mutable arrays."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_diffrax, by_odeint

import jaxhess

TS, RATES = np.array([0.0, 1.0]), np.array([0.3, 0.6])


@pytest.mark.parametrize(
    "solve", [by_odeint, partial(by_diffrax, solver=diffrax.Kvaerno5())]
)
def test_rates_that_are_filled_in_place(solve):
    def field(y, t, p):
        rates = jax.new_ref(jnp.zeros(2))
        for i in range(2):
            rates[i] = p[i]
            rates[i] *= -y[i]
        return rates[...]

    gradient = jax.grad(lambda p: solve(field, jnp.ones(2), TS, p)[-1].sum())
    assert_close(jax.jit(gradient)(RATES), -np.exp(-RATES))


def test_a_hessian_follows_a_ref_that_changes_between_calls():
    scale = jax.new_ref(jnp.ones(()))
    hessian = jaxhess.hessian(
        lambda p: by_odeint(lambda y, t: -p * scale[...] * y, 1.0, TS)[-1]
    )
    for value in 1.0, 2.0:
        scale[...] = value
        assert_close(hessian(0.3), value**2 * np.exp(-0.3 * value))


def test_a_switch_that_passes_through_a_ref_is_located():
    def end(stop):
        def field(y, t):
            rate = jax.new_ref(jnp.zeros(()))
            rate[...] = jnp.where(t < stop, 2.0, 0.0)
            return rate[...]

        return by_odeint(field, 0.0, TS)[-1]

    assert_close(jax.jit(jax.grad(end))(0.4), 2.0)


def test_a_write_that_outlives_the_call_is_refused():
    calls = jax.new_ref(jnp.zeros(()))

    def field(y, t):
        calls[...] += 1
        return -y

    with pytest.raises(ValueError, match="Ref` that it did not create"):
        by_odeint(field, 1.0, TS)
