"""A call outside `jit` sees what has changed, and otherwise compiles nothing."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_diffrax, by_odeint

import jaxhess

RATE = 1.0
TS = np.array([0.0, 1.0])


@jax.custom_jvp
def in_a_rule(x):
    return x


in_a_rule.defjvp(lambda x, dx: (in_a_rule(*x), RATE**0.5 * dx[0]))


class Base:
    factor = 1.0

    def inherited(self, x):
        return RATE * x

    @staticmethod
    def static(x):
        return RATE * x


class Child(Base):
    @property
    def rate(self):
        return RATE


class Module(eqx.Module):
    def __call__(self, x):
        return RATE * x


@dataclasses.dataclass(slots=True)
class Slots:
    rate: float = 1.0


CHILD, MODULE, SLOTS, BUFFER = Child(), Module(), Slots(), np.ones(1)
TERM = diffrax.ODETerm(lambda t, y, k: -RATE * k * y)

# Each is RATE · x² / 2, as far as derivatives can tell.
READERS = {
    "grad": lambda x: x * jax.grad(lambda z: RATE * z**2 / 4)(x),
    "vmap": lambda x: x * jax.vmap(lambda z: RATE * z)(x[None])[0] / 2,
    "custom_jvp": lambda x: in_a_rule(x) ** 2 / 2,
    "equinox module": lambda x: x * MODULE(x) / 2,
    "property": lambda x: CHILD.rate * x**2 / 2,
    "inherited method": lambda x: x * CHILD.inherited(x) / 2,
    "static method": lambda x: x * Child.static(x) / 2,
    "class attribute": lambda x: CHILD.factor * x**2 / 2,
    "slots": lambda x: SLOTS.rate * x**2 / 2,
    "NumPy array": lambda x: (BUFFER * x**2 / 2).sum(),
}


def set_rate(value):
    global RATE
    RATE = Base.factor = SLOTS.rate = BUFFER[0] = value


@pytest.mark.parametrize("fun", READERS.values(), ids=READERS)
def test_a_hessian_follows_what_its_function_reads(fun):
    hessian = jaxhess.hessian(fun)
    for rate in (1.0, 4.0):
        set_rate(rate)
        assert hessian(0.3) == pytest.approx(rate)


def test_products_follow_what_their_function_reads():
    def residuals(x):
        return RATE**0.5 * x

    fun, x = READERS["property"], jnp.array(0.3)
    for rate in (1.0, 4.0):
        set_rate(rate)
        assert jaxhess.hvp(fun, x, x) == pytest.approx(rate * 0.3)
        assert jaxhess.hessian_operator(fun, x).mv(x) == pytest.approx(rate * 0.3)
        assert jaxhess.gauss_newton(residuals, jnp.square)(x) == pytest.approx(2 * rate)


def decay(y, t):
    return -CHILD.rate * y


def test_odeint_follows_what_its_field_reads():
    for rate in (1.0, 4.0):
        set_rate(rate)
        assert_close(by_odeint(decay, 1.0, TS)[-1], np.exp(-rate))


def test_a_hessian_follows_a_global_term_through_diffeqsolve():
    def loss(k):
        adjoint = jaxhess.HessianAdjoint()
        return diffrax.diffeqsolve(
            TERM, diffrax.Euler(), 0, 1, 0.5, 1.0, k, adjoint=adjoint
        ).ys[0]

    for rate in (1.0, 4.0):
        set_rate(rate)
        assert jaxhess.hessian(loss)(0.3) == pytest.approx(rate**2 / 2)


@pytest.mark.parametrize("solve", [by_odeint, by_diffrax])
def test_new_arrays_and_new_closures_compile_nothing(solve, compilations):
    def hessian(y0):
        return jaxhess.hessian(lambda k: solve(lambda y, t: -k * y, y0, TS)[-1])(0.3)

    first, second = jnp.array(1.0), jnp.array(2.0)
    hessian(first)
    compilations.clear()
    assert_close(hessian(second), 2 * np.exp(-0.3))
    assert not compilations


def test_tracing_a_solve_formats_no_error_message(monkeypatch):
    """One for a tracer prints the whole solve, which takes longer than all the rest."""
    formatted = []

    def loss(k):
        monkeypatch.setattr(type(k), "_origin_msg", lambda x: str(formatted.append(x)))
        assert not hasattr(k, "block_until_ready")
        assert formatted.pop() is k
        return by_odeint(lambda y, t: -k * y, 1.0, TS)[-1]

    jax.make_jaxpr(loss)(0.3)
    assert not formatted


def test_a_solver_that_holds_numpy_arrays_serves_both_precisions():
    """KenCarp's interpolant keeps its coefficients in one."""

    def end(k):
        halves = [diffrax.ODETerm(lambda t, y, _: -k * y / 2)] * 2
        return diffrax.diffeqsolve(
            diffrax.MultiTerm(*halves),
            diffrax.KenCarp3(),
            0.0,
            1.0,
            None,
            jnp.ones(()),
            stepsize_controller=diffrax.PIDController(1e-4, 1e-4),
            adjoint=jaxhess.HessianAdjoint(),
        ).ys[0]

    jax.make_jaxpr(end)(1.0)
    with jax.enable_x64(False):
        slope = jax.jit(jax.jacfwd(end))(1.0)
    assert slope.dtype == jnp.float32
    assert slope == pytest.approx(-np.exp(-1), rel=1e-3)
