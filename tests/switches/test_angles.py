"""Waves and wraps that are spelt with inverse trigonometric functions."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_diffrax, by_odeint

import jaxhess

TIMES = np.array([0.0, 1.0])


def area_under_arctan(x):
    """The integral of arctan(1/u) from 0 to x."""
    return x * jnp.arctan(1 / x) + jnp.log1p(x**2) / 2


# The integral of each from u = 0 to u, for u between 2 and 3.
WAVES = {
    "triangle": (
        lambda u: jnp.arcsin(jnp.sin(u)),
        lambda u: jnp.pi**2 / 4 - (jnp.pi - u) ** 2 / 2,
    ),
    "triangle from a peak": (
        lambda u: jnp.arccos(jnp.cos(2 * u)),
        lambda u: jnp.pi**2 / 2 - (jnp.pi - u) ** 2,
    ),
    "sawtooth": (lambda u: jnp.arctan(jnp.tan(u)), lambda u: (jnp.pi - u) ** 2 / 2),
    "quotient": (
        jax.jit(lambda u: jnp.arctan(1 / (u - 1))),
        lambda u: area_under_arctan(u - 1) - area_under_arctan(-1.0),
    ),
}


def integral(wave, x):
    """Of wave(u), while the state u rises from 0 at the rate x₀x₁."""

    def field(y, t):
        return x.prod() * jnp.stack([1, wave(y[0])])

    return by_odeint(field, jnp.zeros(2), TIMES)[1, 1]


@pytest.mark.parametrize("name", WAVES)
def test_a_wave_in_the_state(name):
    wave, area = WAVES[name]
    x = jnp.array([2.0, 1.2])
    found = jaxhess.hessian(lambda x: integral(wave, x))(x)
    assert_close(found, jax.hessian(lambda x: area(x.prod()))(x))


@pytest.mark.usefixtures("float32")
def test_a_sawtooth_in_time_by_an_implicit_solver():
    wave, area = WAVES["sawtooth"]

    def solved(rate):
        options = {"tol": 1e-5, "solver": diffrax.Kvaerno3()}
        return by_diffrax(lambda y, t: rate * wave(rate * t), 0.0, TIMES, **options)[1]

    assert_close(jax.jit(jax.grad(solved))(2.4), jax.grad(area)(2.4), 1e-3)


def test_a_quotient_that_stays_finite_has_no_jump():
    def wave(u):
        return jnp.arctan(3 * jnp.sin(u - 1) / (u - 1))

    x = jnp.array([2.0, 1.2])
    found = jax.jit(jax.grad(lambda x: integral(wave, x)))(x)
    assert_close(found, wave(x.prod()) * x[::-1])


def test_an_infinite_denominator():
    def field(y, t):
        return jnp.arctan(2 / jnp.where(t < 0.5, jnp.inf, -4.0) + 0.3)

    end = by_odeint(field, 0.0, TIMES)[1]
    assert_close(end, (np.arctan(0.3) + np.arctan(-0.2)) / 2)


@pytest.mark.parametrize("name", ["triangle", "sawtooth"])
def test_a_method_that_cannot_locate_it_names_the_function(name):
    def solved(x):
        return integral(WAVES[name][0], x)

    with pytest.warns(jaxhess.KinkWarning, match="applies `(arcsin/arccos|arctan)` to"):
        jax.eval_shape(jaxhess.hessian(solved, method="bp2"), jnp.ones(2))
