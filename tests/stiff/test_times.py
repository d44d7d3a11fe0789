"""Derivatives in the times of a stiff solve, which its fast rate magnifies."""

from functools import cache

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_odeint

import jaxhess

SOLVERS = {"explicit": diffrax.Dopri5(), "implicit": jaxhess.Rodas5P()}
START, END = np.eye(2)


def burst(y, t, rate):
    """The first state soon settles, and leaves its mark on the second."""
    excess = y[0] - 0.5
    return jnp.stack([-rate * excess, 4 * rate * excess**2 - y[1]])


def follower(y, t, rate):
    return jnp.stack([rate * (y[1] ** 2 - y[0]), -y[1]])


@cache
def compiled(field, solver):
    def curvature(direction, rate, tol):
        def end(shift):
            ts = jnp.array([0.0, 2.0]) + shift * direction
            options = {"tol": tol, "solver": SOLVERS[solver]}
            return by_odeint(field, jnp.ones(2), ts, rate, **options)[-1]

        return jax.jacfwd(jax.jacfwd(end))(0.0)

    return jax.jit(curvature)


def curvature(field, solver, *args):
    result = jax.block_until_ready(compiled(field, solver)(*args))
    jax.effects_barrier()
    return result


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_start_time_is_right_or_warned_of(solver):
    expected = np.array([0, np.exp(-2) * (1 + 100 / 199)])
    assert_close(curvature(burst, solver, START, 100.0, 1e-8), expected, 1e-6)
    with pytest.warns(UserWarning, match="too stiff .* start time"):
        curvature(burst, solver, START, 1e4, 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_output_time_is_right_or_warned_of(solver):
    expected = np.array([4 * np.exp(-4) * 1000 / 998, np.exp(-2)])
    assert_close(curvature(follower, solver, END, 1e3, 1e-12), expected, 1e-4)
    with pytest.warns(UserWarning, match="too stiff .* output time"):
        curvature(follower, solver, END, 1e3, 1e-5)


def test_ordinary_decays_are_not_warned_of():
    for tol in (1e-3, 1e-6, 1e-10):
        for rate in (0.01, 0.3, 1.0, 3.0):
            curvature(burst, "explicit", START - END, rate, tol)
