"""Where backward passes get the forward states, and what that costs in memory."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_diffrax, by_odeint, by_replay, temporary_bytes

import jaxhess


def oscillator(solve, omega, horizon):
    def field(y, t):
        return jnp.stack([y[1], -(omega**2) * y[0]])

    return solve(field, jnp.array([1.0, 0.0]), [0.0, horizon])[-1, 0]


@pytest.mark.parametrize(
    ("solve", "cap", "states"),
    [
        (by_odeint, "mxstep", "reverse"),
        (by_diffrax, "max_steps", "reverse"),
        (by_odeint, "mxstep", "stored"),
    ],
)
def test_memory_follows_neither_the_horizon_nor_the_step_cap(solve, cap, states):
    def memory(horizon, steps):
        capped = partial(solve, states=states, **{cap: steps})
        loss = partial(oscillator, capped, horizon=horizon)
        return temporary_bytes(jaxhess.hessian(loss, method="dp"), 1.0)

    assert memory(2.3, 100) == memory(1e4, 10**7)


def test_a_solve_far_longer_than_the_checkpoints_cover():
    horizon = 1000.0
    loss = partial(oscillator, partial(by_replay, hmax=0.02), horizon=horizon)
    assert_close(jaxhess.hessian(loss)(1.0), -(horizon**2) * np.cos(horizon), 1e-5)


def relaxation(solve, x):
    return solve(lambda y, t: -x[0] * (y - x[1]), 0.0, [0.0, 1.0])[-1] ** 2


@pytest.mark.parametrize(("states", "method"), [("reverse", "auto"), ("auto", "bp2")])
def test_reversing_a_contracting_system_raises(states, method):
    loss = partial(relaxation, partial(by_odeint, states=states))
    with pytest.raises(RuntimeError, match=r"drifted.*states=\"auto\""):
        jaxhess.hessian(loss, method=method)(jnp.array([50.0, 0.7]))


def test_a_reversal_that_blows_up_is_named_as_the_cause():
    loss = partial(relaxation, partial(by_odeint, states="reverse", tol=1e-6))
    with pytest.raises(RuntimeError, match=r"in reverse.*states=\"auto\""):
        jax.grad(loss)(jnp.array([2000.0, 0.7])).block_until_ready()


def test_a_batch_of_wider_states_holds_fewer_steps():
    def memory(dim):
        def loss(rate, y0s):
            def solve(y0):
                return jaxhess.odeint(lambda y, t: -rate * y, y0, [0.0, 1.0])

            return jax.vmap(solve)(y0s).sum()

        return temporary_bytes(jax.grad(loss), jnp.ones(dim), jnp.ones((64, dim)))

    assert memory(64) < 3 * memory(8)


def test_the_step_cap_of_a_reversal_holds_for_each_step_of_the_solve():
    def end(y0):
        options = {"rtol": 1e-8, "atol": 1e-8, "mxstep": 100, "states": "reverse"}
        return jaxhess.odeint(
            lambda y, t: (1 + jnp.cos(40 * t)) * y, y0, [0.0, 3.0], hmax=0.1, **options
        )[-1]

    assert_close(jax.jit(jax.grad(end))(0.0), np.exp(3 + np.sin(120) / 40), 1e-5)
