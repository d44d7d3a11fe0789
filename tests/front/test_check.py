from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    MIXED_X,
    assert_close,
    by_diffrax,
    by_odeint,
    mixed_hessian,
    mixed_loss,
)

import jaxhess


def test_a_right_hessian_passes():
    report = jaxhess.check(partial(mixed_loss, by_diffrax), MIXED_X)
    assert report.ok
    assert 0 < report.asymmetry < 1e-7
    assert 0 < report.drift < 1e-7
    assert "passed in all components" in str(report)


def sine_with(slope):
    sine = jax.custom_jvp(lambda x: jnp.sin(x))
    sine.defjvps(lambda dx, _, x: slope(x) * dx)
    return sine


def flat_cosine(x):
    """Right in value, so only the second derivative is wrong."""
    return jnp.cos(jax.lax.stop_gradient(x))


@pytest.mark.parametrize(
    ("slope", "gradient_ok"),
    [(lambda x: 1.01 * jnp.cos(x), False), (flat_cosine, True)],
)
def test_a_wrong_derivative_rule_fails(slope, gradient_ok):
    def end(x):
        return by_odeint(lambda y, t: x[1] * sine_with(slope)(y), x[0], [0.0, 1.0])[-1]

    report = jaxhess.check(end, jnp.array([0.5, 1.0]))
    assert not report
    assert (report.gradient_error < report.tolerance) == gradient_ok
    assert "FAILED" in str(report)


def test_a_wrong_reverse_rule_fails():
    sine = jax.custom_vjp(lambda x: jnp.sin(x))
    sine.defvjp(lambda x: (sine(x), x), lambda x, c: (c * jnp.cos(2 * x),))
    assert not jaxhess.check(
        lambda x: by_odeint(lambda y, t: sine(y), x, [0.0, 1.0])[-1], 0.5
    )


def test_drift_is_shown_but_is_no_failure_at_a_minimum_in_float32(float32):
    def loss(x):
        ys = jaxhess.odeint(lambda y, t: -x[0] * (y - x[1]), 0.0, [0.0, 1.0])
        return (ys[-1] - 0.7) ** 2

    report = jaxhess.check(loss, jnp.array([50.0, 0.7]))
    assert report.ok
    assert 'states="reverse" is not safe' in str(report)


def test_a_large_module_is_checked_along_random_directions():
    mlp = eqx.nn.MLP(2, "scalar", 20, 1, jnp.tanh, key=jax.random.key(0))
    report = jaxhess.check(lambda model: model(jnp.ones(2)) ** 2, mlp)
    assert report.ok
    assert report.drift is None
    assert "8 random directions" in str(report)


def test_hvp():
    loss, v = partial(mixed_loss, by_odeint), np.arange(5.0)
    assert_close(jaxhess.hvp(loss, MIXED_X, v), mixed_hessian() @ v)
    with pytest.raises(ValueError, match=r"`v` must have the shapes \(5,\)"):
        jaxhess.hvp(loss, MIXED_X, v[:2])
