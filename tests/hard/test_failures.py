"""Every failure is an error that names its pass, or a NaN."""

import re
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_close,
    both_solves,
    by_odeint,
    every_route,
    uncapped,
)

import jaxhess


def failure_time(error):
    return float(re.search(r"t = (-?[\d.e+-]+\d|\d)", str(error.value))[1])


@every_route
def test_a_pole(solve, hessian):
    def end(y0):
        return uncapped(solve)(lambda y, t: -(y**2), y0, [0.0, -3.0], tol=1e-6)[-1]

    with pytest.raises(
        RuntimeError, match=r"jaxhess: the .* (underflow|non-finite)"
    ) as error:
        jax.block_until_ready(hessian(end)(0.5))
    assert failure_time(error) == pytest.approx(-2, abs=1e-3)


@every_route
def test_a_square_root_that_reaches_zero(solve, hessian):
    def end(k):
        return uncapped(solve)(
            lambda y, t: -k * jnp.sqrt(y), 1.0, [0.0, 3.0], tol=1e-6
        )[-1]

    with pytest.raises(
        RuntimeError, match=r"jaxhess: the \w+ (solve|pass) met"
    ) as error:
        jax.block_until_ready(hessian(end)(1.0))
    assert failure_time(error) == pytest.approx(2, abs=1e-2)


@both_solves
def test_an_explicit_solver_names_stiffness(solve):
    """At once: no derivative pass may toil on without waiting for the solve."""

    def end(rate):
        def field(y, t):
            return jnp.stack([-rate * (y[0] - y[1]), -y[1] / 100])

        return uncapped(solve)(field, jnp.array([0.0, 1]), [0.0, 500.0], tol=1e-6)[
            -1, 0
        ]

    with pytest.raises(RuntimeError, match=r"stiff at t = .*Rodas5P"):
        jaxhess.hessian(end)(1e6)


def test_a_long_oscillation_is_not_taken_for_stiffness():
    def field(y, t):
        return jnp.stack([y[1], -1e4 * y[0]])

    ys = by_odeint(field, jnp.array([1.0, 0]), [0.0, 3000.0], tol=1e-3)
    assert np.isfinite(ys).all()


def wobbly(x, **options):
    """At x = 0 the solve is trivial, and only its derivatives need many steps."""

    def field(y, t):
        return (x[0] + x[1] ** 2) * jnp.cos(200 * t)

    return by_odeint(field, 0.0, [0.0, 1.0], mxstep=30, **options)[-1]


def second_order_only(x, **options):
    def field(y, t):
        return x[0] * x[1] * jnp.cos(200 * t)

    return by_odeint(field, 0.0, [0.0, 1.0], mxstep=30, **options)[-1]


@pytest.mark.parametrize(
    ("name", "derivative", "loss"),
    [
        (
            "tangent",
            lambda f: lambda x: jax.jvp(f, (x,), (x + 1,))[1],
            partial(wobbly, states="stored"),
        ),
        ("sensitivity", jax.jacfwd, wobbly),
        ("costate", jax.grad, partial(wobbly, states="stored")),
        ("Hessian", jax.hessian, second_order_only),
        ("Hessian", jax.hessian, partial(second_order_only, states="stored")),
        ("second-level", partial(jaxhess.hessian, method="bp2"), second_order_only),
    ],
)
def test_each_pass_reports_its_own_step_cap(name, derivative, loss):
    with pytest.raises(RuntimeError, match=f"the {name} pass reached the maximum"):
        jax.jit(derivative(loss))(jnp.zeros(2)).block_until_ready()
    assert np.isnan(jax.jit(derivative(partial(loss, throw=False)))(jnp.zeros(2))).all()


@both_solves
def test_one_failure_in_a_batch(solve):
    def end(x, throw):
        return solve(lambda y, t: x[1] * y**2, x[0], [0.0, 1.0], throw=throw)[-1]

    xs = jnp.array([[0.5, 1.0], [2.0, 1.0], [np.nan, 1.0]])
    hessians = jax.jit(jax.vmap(jax.hessian(partial(end, throw=False))))(xs)
    assert_close(hessians[0], jax.hessian(lambda x: x[0] / (1 - x[0] * x[1]))(xs[0]))
    assert np.isnan(hessians[1:]).all()
    with pytest.raises(RuntimeError, match="jaxhess: the forward solve"):
        jax.jit(jax.vmap(partial(end, throw=True)))(xs).block_until_ready()


def test_fixed_steps_that_overflow():
    with pytest.raises(RuntimeError, match="forward solve met a non-finite value"):
        diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: y**2),
            diffrax.Heun(),
            0.0,
            9.0,
            0.1,
            1.0,
            adjoint=jaxhess.HessianAdjoint(),
        )


@every_route
def test_a_rate_of_the_wrong_shape(solve, hessian):
    with pytest.raises(ValueError, match=r"shape \(1,\) for a state of shape \(3,\)"):
        hessian(lambda y0: solve(lambda y, t: y[:1], y0, [0.0, 1.0]))(jnp.ones(3))


@both_solves
@pytest.mark.parametrize(
    "ts", [[0.0, np.nan, 1.0], [np.nan, 0.5, 1.0], [0.0, 0.7, 0.3, 1]]
)
def test_bad_times(solve, ts):
    with pytest.raises(RuntimeError, match=r"finite|increasing"):
        solve(decay, 1.0, ts)


def decay(y, t):
    return -y


@both_solves
def test_a_tolerance_that_float32_cannot_reach(solve, float32):
    with pytest.warns(UserWarning, match="rtol=1e-10 is finer than float32"):
        ys = solve(decay, 1.0, [0.0, 1.0], tol=1e-10)
    assert_close(ys[-1], np.exp(-1), 1e-5)


def test_a_hessian_too_large_to_hold():
    with pytest.raises(ValueError, match=r"limit is 1,073,741,824.*jaxhess.hvp"):
        jaxhess.hessian(jnp.sum)(jnp.ones(100_000))
