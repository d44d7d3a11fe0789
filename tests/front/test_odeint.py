import inspect
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_odeint, loosely_promoted
from jax.experimental.ode import odeint as jax_odeint

import jaxhess


def decay(y, t, k):
    return -k * y


def test_the_signature_extends_that_of_jax():
    ours, theirs = (
        inspect.signature(f).parameters for f in (jaxhess.odeint, jax_odeint)
    )
    for a, b in zip(ours.values(), theirs.values(), strict=False):
        assert (a.name, a.kind, a.default) == (b.name, b.kind, b.default)


@pytest.mark.parametrize(
    ("func", "y0"),
    [
        (lambda y, t, k: -k * y * t, 1.0),
        (lambda y, t, k: [y[1], -k * y[0]], np.array([1.0, 0.0])),
        (lambda y, t, k: jnp.array([y[1], -k * y[0]]), [1.0, 0.0]),
        (lambda y, t, k: {"a": y["a"] * y["b"], "b": -k}, {"a": np.eye(2), "b": 0.5}),
        (lambda y, t, k: 1j * k * y, np.array([1.0 + 0.5j])),
        (lambda y, t, k: -k * y, np.ones(2, np.float32)),
    ],
    ids=["scalar", "list rate", "list state", "pytree", "complex", "float32 state"],
)
def test_results_are_those_of_jax(func, y0):
    ts = jnp.linspace(0, 2, 101)
    ours = jaxhess.odeint(func, y0, ts, 0.7)
    with loosely_promoted():
        theirs = jax_odeint(func, y0, ts, 0.7)
    assert_close(ours, theirs, 2e-6)
    dtypes = partial(jax.tree.map, lambda x: x.dtype)
    assert dtypes(ours) == dtypes(theirs)


def test_times_that_repeat_decrease_or_stand_alone():
    for ts in ([0, 0, 1, 1, 2], [2.0, 1.5, 1.5, 0.0, 0.0], [1.0] * 5):
        span = np.array(ts) - ts[0]
        total = jaxhess.value_grad_hessian(total_decay)(0.7, jnp.array(ts, float))
        terms = [np.sum((-span) ** n * np.exp(-0.7 * span)) for n in range(3)]
        assert_close(total, tuple(terms))
    assert_close(jaxhess.odeint(decay, 2, [1], 0.7), np.array([2.0]))


def total_decay(k, ts):
    return by_odeint(decay, 1.0, ts, k).sum()


@pytest.mark.parametrize(
    ("solver", "tol", "error"),
    [
        (diffrax.Dopri8(), 1e-10, 1e-7),
        (diffrax.Heun(), 1e-7, 1e-5),
        (diffrax.Euler(), 1e-8, 1e-3),
        (diffrax.Kvaerno5(), 1e-9, 1e-6),
        (diffrax.KenCarp3(), 1e-9, 1e-6),
        (diffrax.Sil3(), 1e-7, 1e-4),
    ],
    ids=lambda x: type(x).__name__ if isinstance(x, diffrax.AbstractSolver) else "",
)
def test_other_solvers(solver, tol, error):
    def end(x):
        return by_odeint(
            lambda y, t: -x[1] * y**2, x[0], [0.0, 1.0], tol=tol, solver=solver
        )[-1]

    x = jnp.array([0.9, 0.8])
    exact = jax.hessian(lambda x: x[0] / (1 + x[0] * x[1]))(x)
    assert_close(jaxhess.hessian(end)(x), exact, error)


def test_float32_with_the_defaults(float32):
    def end(x):
        return jaxhess.odeint(lambda y, t: -x[1] * y**2, x[0], jnp.array([0.0, 1.0]))[
            -1
        ]

    x = jnp.array([0.9, 0.8])
    hessian = jaxhess.hessian(end)(x)
    assert hessian.dtype == jnp.float32
    assert_close(hessian, jax.hessian(lambda x: x[0] / (1 + x[0] * x[1]))(x), 1e-5)


def test_hmax_keeps_a_pulse_from_being_missed():
    def end(height):
        def pulse(y, t):
            return height**2 * jnp.exp(-(((t - 50) / 0.1) ** 2))

        return by_odeint(pulse, 0.0, [0.0, 100.0], hmax=0.1)[-1]

    area = 0.1 * np.sqrt(np.pi)
    assert_close(jaxhess.value_grad_hessian(end)(1.0), (area, 2 * area, 2 * area))


def test_integer_and_key_arguments_are_held_fixed():
    def field(y, t, rates, index, key):
        return -rates[index] * jax.random.uniform(key) * y

    def end(rates):
        return by_odeint(
            field, 1.0, [0.0, 1.0], rates, jnp.array(1), jax.random.key(0)
        )[-1]

    u = jax.random.uniform(jax.random.key(0))
    assert_close(jaxhess.hessian(end)(jnp.ones(2)), np.diag([0, u**2 * np.exp(-u)]))


def test_a_second_call_does_not_compile(compilations):
    ts = jnp.array([0.0, 1.0])
    jaxhess.odeint(decay, 1.0, ts, 0.7)
    compilations.clear()
    ys = jaxhess.odeint(decay, 2.0, ts, 0.5)
    assert not compilations
    assert_close(ys[-1], 2 * np.exp(-0.5))


def test_the_step_cap_raises_or_gives_nan():
    ts = [0.0, 0.001, 100.0]
    with pytest.raises(RuntimeError, match="forward solve reached the maximum number"):
        jaxhess.odeint(decay, 1.0, ts, 1.0, mxstep=5)

    def solve(k):
        return jaxhess.odeint(decay, 1.0, ts, k, mxstep=5, throw=False)

    np.testing.assert_array_equal(np.isnan(solve(1.0)), [False, False, True])
    assert np.isnan(jax.grad(lambda k: solve(k)[-1])(1.0))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"func": lambda y, t: y[:1]}, ValueError, r"shape \(1,\).*shape \(3,\)"),
        (
            {"func": lambda y, t: y.astype(complex)},
            TypeError,
            "Make the initial state complex",
        ),
        ({"t": 1.0}, ValueError, "vector of real times"),
        ({"t": [0.0, 2.0, 1.0]}, RuntimeError, "sorted"),
        ({"y0": None}, ValueError, "holds no numbers"),
        ({"states": "backwards"}, ValueError, "Choose one of 'auto'"),
        ({"solver": diffrax.Tsit5}, TypeError, r"diffrax.Tsit5\(\)"),
        ({"solver": diffrax.SemiImplicitEuler()}, ValueError, "HessianAdjoint"),
    ],
)
def test_bad_input(change, error, message):
    arguments = {"func": lambda y, t: -y, "y0": jnp.ones(3), "t": [0.0, 1.0]} | change
    with pytest.raises(error, match=message):
        jaxhess.odeint(**arguments)
