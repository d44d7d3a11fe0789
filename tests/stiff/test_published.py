"""Published stiff problems. The figures are from the Bari test set for IVP solvers."""

import jax
import jax.numpy as jnp
import kinetics
import numpy as np
import pytest
from helpers import assert_close
from scipy.integrate import solve_ivp

import jaxhess


def solve(field, y0, ts, *args, rtol=1e-9, atol=1e-13, **options):
    options |= {"rtol": rtol, "atol": atol, "solver": jaxhess.Rodas5P()}
    return jaxhess.odeint(field, jnp.asarray(y0), jnp.asarray(ts), *args, **options)


def robertson(y, t):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.stack([-slow, slow - fast, fast])


def test_robertson():
    ys = solve(robertson, [1.0, 0, 0], [0, 1e11], atol=[1e-16, 1e-22, 1e-9])
    published = 2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050
    np.testing.assert_allclose(ys[-1], published, rtol=1e-6)


def test_van_der_pol():
    def field(y, t):
        return jnp.stack([y[1], 1e6 * ((1 - y[0] ** 2) * y[1] - y[0])])

    # In this time scale, ε = 1/μ².
    published = 1.706167732170469, -0.8928097010248125
    np.testing.assert_allclose(solve(field, [2.0, 0], [0, 2.0])[-1], published, 1e-6)


def test_prothero_robinson_takes_few_steps_however_stiff():
    def field(y, t, rate):
        return -rate * (y - jnp.sin(t)) + jnp.cos(t)

    for rate in (1e2, 1e5, 1e10):
        ys = solve(field, 0.0, [0, 10.0], rate, rtol=1e-7, atol=1e-7, mxstep=200)
        assert_close(ys[-1], np.sin(10), 1e-6)


@pytest.mark.parametrize(
    ("workload", "published"),
    [
        (kinetics.hires, [7.371312573e-4, 1.442485726e-4, 5.888729741e-5]),
        (kinetics.pollu, [5.646255480e-2, 1.342484130e-1, 4.139734331e-9]),
    ],
)
def test_reaction_networks(workload, published):
    w = workload()
    y0, rates = w.inputs(w.x, None)
    np.testing.assert_allclose(solve(w.field, y0, w.ts, rates)[-1, :3], published, 1e-6)


@pytest.mark.parametrize(
    "workload", [kinetics.signalling, lambda: kinetics.brusselator(48)]
)
def test_a_hessian_against_differences_of_scipys_solves(workload):
    """One is written scalar by scalar, and the other's Jacobian is a band."""
    w = workload()
    y0, ts, field = w.inputs(w.x, None)[0], w.ts[:3], jax.jit(w.field)
    slopes = jax.jit(jax.jacfwd(w.field))

    def loss(x):
        return jnp.sum(
            solve(w.field, y0, ts, jnp.exp(x), rtol=1e-8, atol=1e-11)[1:] ** 2
        )

    def by_scipy(x):
        f, f_y = (lambda t, y, fn=fn: fn(y, t, np.exp(x)) for fn in (field, slopes))
        options = {"t_eval": ts[1:], "jac": f_y, "rtol": 1e-12, "atol": 1e-14}
        return np.sum(solve_ivp(f, ts[::2], y0, "LSODA", **options).y ** 2)

    hessian, h = jax.jit(jaxhess.hessian(loss))(w.x), 0.01
    for v in np.random.default_rng(0).normal(size=(2, w.x.size)):
        values = [by_scipy(np.asarray(w.x) + i * h * v) for i in range(-2, 3)]
        second = np.dot([-1, 16, -30, 16, -1], values) / (12 * h**2)
        assert_close(v @ hessian @ v, second, 1e-4)
