"""A tolerance for each state."""

import jax
import jax.numpy as jnp
import kinetics
import numpy as np
import pytest
from helpers import assert_close, by_diffrax

import jaxhess

TS = np.array([0, 2.0])


def field(y, t, k):
    """The trace species turns faster, so steps that suit the other lose it."""
    return {"bulk": -y["bulk"] / 10, "trace": k * jnp.cos(20 * t) * y["trace"]}


def trace_at_end(k, atol, **options):
    y0 = {"bulk": 1.0, "trace": jnp.full(2, 1e-12)}
    ys = jaxhess.odeint(field, y0, TS, k, rtol=1e-8, atol=atol, **options)
    return 1e12 * ys["trace"][-1, 0]


def exact(k):
    return jnp.exp(k * np.sin(40) / 20)


@pytest.mark.parametrize("options", [{}, {"solver": jaxhess.Rodas5P()}])
def test_a_tiny_state_gets_its_own_atol(options):
    atol = {"bulk": 1e-6, "trace": np.array([1e-21, 1e-6])}
    found = jax.hessian(trace_at_end)(5.0, atol, **options)
    assert_close(found, jax.hessian(exact)(5.0), 1e-4)


def test_a_loose_state_does_not_pay_for_a_tight_one():
    def solve(atol):
        def field(y, t):
            return [-y[0], 1e-9 * jnp.cos(300 * t)]

        options = {"rtol": 1e-8, "atol": atol, "mxstep": 100, "throw": False}
        return jaxhess.odeint(field, [1.0, 0.0], TS, **options)[0][-1]

    assert np.isnan(solve(1e-16))
    for atol in ([1e-16, 1e-6], (1e-16, 1e-6), np.array([1e-16, 1e-6])):
        assert_close(solve(atol), np.exp(-2), 1e-7)


@pytest.mark.parametrize("front", ["odeint", "diffeqsolve"])
def test_a_state_below_its_own_atol_is_warned_of(front):
    def loss(k):
        def field(y, t):
            return jnp.stack([0 * y[0], -k * y[1]])

        y0, atol = jnp.ones(2), jnp.array([1e-25, 1e-6])
        if front == "odeint":
            return jnp.log(abs(jaxhess.odeint(field, y0, TS, atol=atol)[-1, 1]))
        return jnp.log(abs(by_diffrax(field, y0, TS, atol=atol)[-1, 1]))

    with pytest.warns(UserWarning, match="sunk to the size of `atol`"):
        jax.block_until_ready(jax.grad(loss)(15.0)), jax.effects_barrier()


def test_a_tree_that_is_not_the_states_is_refused():
    with pytest.raises(ValueError, match=r"`atol` has shape .*'other'.* the state has"):
        trace_at_end(1.0, {"bulk": 1e-6, "other": 1e-6})


def test_fast_complexes_that_start_from_zero_raise_no_false_alarm():
    """Their errors are real but brief, and the totals that they belong to are kept."""
    w = kinetics.signalling()
    y0, rates = w.inputs(w.x, None)

    def kinase(dose):
        options = {"rtol": 1e-6, "atol": 1e-6, "solver": jaxhess.Rodas5P()}
        ys = jaxhess.odeint(w.field, y0.at[0].set(dose), w.ts, rates, **options)
        return ys[-1, 17]

    slope = jax.jit(jax.value_and_grad(kinase))
    assert_close(slope(5.0)[1], (slope(5.1)[0] - slope(4.9)[0]) / 0.2, 1e-2)
    jax.effects_barrier()
