"""Contracting, chaotic, stiff, long and degenerate solves, with no option set."""

import re
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_close,
    by_diffrax,
    by_odeint,
    by_replay,
    every_route,
    lorenz,
    uncapped,
)

import jaxhess

KVAERNO = diffrax.Kvaerno5()


def stock_hessian(loss, x, **options):
    """Forward mode twice through diffrax alone."""
    stock = partial(
        by_diffrax, adjoint=diffrax.ForwardMode(), max_steps=None, **options
    )
    return jax.jit(jax.jacfwd(jax.jacfwd(partial(loss, stock))))(x)


@every_route
def test_an_equilibrium(solve, hessian):
    def end(y0):
        return solve(lambda y, t: y + y**2, y0, [0.0, 1.0])[-1]

    assert_close(hessian(end)(0.0), 2 * np.e * (np.e - 1))


@every_route
def test_a_contracting_system(solve, hessian):
    def loss(x):
        return solve(lambda y, t: -x[0] * (y - x[1]), 0.0, [0.0, 1.0])[-1] ** 2

    def exact(x):
        return (x[1] * (1 - jnp.exp(-x[0]))) ** 2

    x = jnp.array([50.0, 0.7])
    assert_close(hessian(loss)(x), jax.hessian(exact)(x))


@every_route
def test_a_stiff_system_with_forcing(solve, hessian):
    k = 1e4

    def loss(theta):
        def field(y, t):
            return -k * (y - theta**2 * jnp.cos(t))

        return solve(field, 0.0, [0.0, 1.0], tol=1e-8, solver=KVAERNO)[-1] ** 2

    c = (k**2 * np.cos(1) + k * np.sin(1)) / (k**2 + 1)
    assert_close(hessian(loss)(0.7), 12 * 0.49 * c**2, 1e-6)


def robertson(solve, x):
    def field(y, t):
        slow, fast, medium = jnp.exp(x) * jnp.array([y[0], y[1] ** 2, y[1] * y[2]])
        return jnp.stack([medium - slow, slow - medium - fast, fast])

    ys = solve(field, jnp.array([1.0, 0, 0]), [0.0, 1e4], solver=KVAERNO)
    return jnp.sum((ys[-1] * jnp.array([1, 1e4, 1])) ** 2)


def chaos(solve, y0):
    return jnp.sum(solve(lorenz, y0, [0.0, 5.0])[-1] ** 2)


def heat(solve, x):
    grid = jnp.linspace(0, 1, 52)[1:-1]

    def field(y, t):
        return x[0] * 51**2 * jnp.diff(jnp.pad(y, 1), 2) + x[1] * y * (1 - y)

    return jnp.sum(solve(field, x[2] * jnp.sin(jnp.pi * grid), [0.0, 0.1])[-1] ** 2)


@pytest.mark.parametrize(
    ("loss", "x", "tol", "error"),
    [
        (robertson, np.log([0.04, 3e7, 1e4]), 1e-8, 1e-5),
        (chaos, np.array([1.0, 1, 1]), 1e-10, 1e-6),
        (heat, np.array([1.0, 2, 0.5]), 1e-8, 1e-6),
    ],
    ids=["Robertson", "Lorenz", "heat"],
)
def test_against_forward_mode_twice_at_a_tighter_tolerance(loss, x, tol, error):
    expected = stock_hessian(loss, x, tol=tol / 1000)
    for solve, hessian in [(by_odeint, jax.hessian), (by_diffrax, jaxhess.hessian)]:
        assert_close(
            hessian(partial(loss, partial(solve, tol=tol)))(x), expected, error
        )


@pytest.mark.parametrize("solve", [by_odeint, by_diffrax])
def test_fast_rates_over_a_long_horizon_with_many_observations(solve):
    """y₂ tracks y₁² at rate 1e5, so steps can be too long to interpolate."""
    ts = jnp.linspace(0, 300, 31)

    def loss(x):
        def field(y, t):
            return jnp.stack([-x[0] * y[0], x[1] * (x[2] * y[0] ** 2 - y[1])])

        ys = solve(field, jnp.array([1.0, 0]), ts, tol=1e-8, solver=KVAERNO)
        return jnp.sum(jnp.sin(ys[:, 1]))

    def exact(x):
        gain = x[2] * x[1] / (x[1] - 2 * x[0])
        return jnp.sum(jnp.sin(gain * (jnp.exp(-2 * x[0] * ts) - jnp.exp(-x[1] * ts))))

    x = jnp.array([0.01, 1e5, 2.0])
    scale = jnp.outer(x, x)
    assert_close(scale * jaxhess.hessian(loss)(x), scale * jax.hessian(exact)(x), 1e-6)


def test_a_costate_that_relaxes_faster_than_float32_can_tell_the_time(float32):
    def end(x):
        def field(y, t):
            return jnp.stack([-x * y[0], 1e5 * (y[0] ** 2 - y[1])])

        y0 = jnp.array([1.0, 1.0])
        return by_replay(field, y0, [0.0, 300.0], tol=1e-5, solver=KVAERNO)[-1, 1]

    assert_close(jax.grad(end)(0.002), -600 * np.exp(-1.2), 1e-3)


def test_an_implicit_solver_is_right_between_its_own_long_steps():
    """The costate lives on y₂, and feels y₁ = cos t at all times, not just at steps."""

    def end(x):
        def field(y, t):
            tracking = -1e5 * (y[0] - jnp.cos(t)) - jnp.sin(t)
            return jnp.stack([tracking, x**2 * y[0] ** 2])

        return by_replay(
            field, jnp.array([1.0, 0]), [0.0, 20.0], tol=1e-8, solver=KVAERNO
        )[-1, 1]

    assert_close(jaxhess.hessian(end)(0.0), 20 + np.sin(40) / 2, 1e-6)


@pytest.mark.parametrize("method", ["auto", "dp", "bp2"])
def test_an_implicit_solver_factorises_nothing_that_grows_with_the_parameters(method):
    def loss(theta):
        def field(y, t):
            return -jnp.sum(theta**2) * y**2

        return by_odeint(field, jnp.ones(3), [0.0, 1.0], solver=diffrax.Kvaerno3())[
            -1
        ].sum()

    program = (
        jax.jit(jaxhess.hessian(loss, method=method)).lower(jnp.ones(50)).as_text()
    )
    lines = [line for line in program.splitlines() if "getrf" in line]
    sizes = {
        int(re.search(r"\(tensor<(?:\d+x)*(\d+)xf64>\) ->", line)[1]) for line in lines
    }
    assert max(sizes) <= 4 * 3


@every_route
def test_a_thousand_periods_with_no_step_cap(solve, hessian):
    horizon = 2000 * np.pi

    def end(omega):
        def field(y, t):
            return jnp.stack([y[1], -(omega**2) * y[0]])

        y0, solver = jnp.array([1.0, 0]), diffrax.Dopri8()
        return uncapped(solve)(field, y0, [0.0, horizon], solver=solver)[-1, 0]

    assert_close(hessian(end)(1.0), -(horizon**2), 1e-5)


@pytest.mark.filterwarnings("ignore:Complex dtype support in Diffrax")
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(
    ("solve", "hessian"), [(by_odeint, jax.hessian), (by_diffrax, jaxhess.hessian)]
)
def test_a_complex_state(solve, hessian, single):
    def end(omega):
        tol = 1e-6 if single else 1e-10
        return solve(lambda z, t: 1j * omega * z, 1 + 0j, [0.0, 3.0], tol=tol)[-1].real

    with jax.enable_x64(not single):
        assert_close(hessian(end)(0.9), -9 * np.cos(2.7), 1e-4 if single else 1e-7)


@every_route
def test_the_field_is_never_called_outside_the_interval(solve, hessian):
    """√t is NaN before 0, and has no derivative there."""
    called = []

    def loss(p, ts):
        def field(y, t):
            jax.debug.callback(lambda t: called.extend(np.ravel(t)), t)
            return p * jnp.sqrt(t)

        return jnp.sum(solve(field, 0.0, ts) ** 2)

    curvature = jax.jit(hessian(loss))
    for ts in ([0.0, 1, 1, 2], [2.0, 1, 0, 0], [1.0, 1, 1, 1]):
        ts = np.array(ts)
        called.clear()
        assert_close(curvature(0.5, ts), 8 / 9 * np.sum((ts**1.5 - ts[0] ** 1.5) ** 2))
        jax.effects_barrier()
        assert all(ts.min() <= t <= ts.max() for t in called)


def test_a_moving_end_with_a_singular_start():
    def end(x):
        return by_odeint(lambda y, t: x[0] * jnp.sqrt(t), 0.0, [0.0, x[1]])[-1]

    x = jnp.array([0.7, 1.3])
    assert_close(
        jax.hessian(end)(x), jax.hessian(lambda x: x[0] * x[1] ** 1.5 / 1.5)(x)
    )


def test_a_field_that_has_only_a_reverse_rule():
    @jax.custom_vjp
    def power(x, n):
        return x**n

    power.defvjp(
        lambda x, n: (power(x, n), (x, n)),
        lambda saved, c: (c * saved[1] * power(saved[0], saved[1] - 1), None),
    )

    def end(x):
        def field(y, t):
            return jax.lax.cond(t >= 0, lambda: -x[1] * power(y, 2), lambda: y)

        return by_odeint(field, x[0], [0.0, 1.0])[-1]

    x = jnp.array([0.9, 0.8])
    exact = jax.hessian(lambda x: x[0] / (1 + x[0] * x[1]))(x)
    assert_close(jaxhess.hessian(end)(x), exact)


def test_the_gradient_of_the_lowest_eigenvalue():
    def lowest(end, x):
        return jnp.linalg.eigvalsh(jaxhess.hessian(end)(x))[0]

    def solved(x):
        return by_odeint(lambda y, t: -x[1] * y**2, x[0], [0.0, 1.0])[-1]

    def exact(x):
        return x[0] / (1 + x[0] * x[1])

    x = jnp.array([0.9, 0.8])
    assert_close(
        jax.grad(partial(lowest, solved))(x), jax.grad(partial(lowest, exact))(x)
    )
