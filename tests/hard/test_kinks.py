import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from helpers import by_diffrax, by_odeint, every_route

import jaxhess

GRID = jnp.linspace(0, 1, 5)


def kink_warnings(field, solve=by_odeint, derivative=jax.hessian):
    """The warnings from tracing a derivative in p of y' = field(y, t, p)."""

    def end(p):
        return solve(field, jnp.array([-0.5, 0.3]), jnp.array([0, 1 + p]), p)[-1].sum()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(derivative(end), 0.5)
    assert all(warning.category is jaxhess.KinkWarning for warning in caught)
    return [str(warning.message) for warning in caught]


@every_route
def test_one_warning_names_the_operation_and_an_alternative(solve, hessian):
    [message] = kink_warnings(lambda y, t, p: p + jnp.maximum(y, 0), solve, hessian)
    assert "`max`" in message
    assert "logaddexp" in message


@every_route
def test_a_switch_at_a_time_that_is_differentiated(solve, hessian):
    [message] = kink_warnings(lambda y, t, p: jnp.where(t < p, -y, 0), solve, hessian)
    assert "`where`" in message
    assert "one solve on each side" in message


@pytest.mark.parametrize("method", ["rev_fwd", "bp2"])
def test_the_default_activation_of_equinox(method):
    mlp = eqx.nn.MLP(2, 2, 4, 1, key=jax.random.key(0))
    [message] = kink_warnings(
        lambda y, t, p: p * mlp(y),
        by_diffrax,
        lambda f: jaxhess.hessian(f, method=method),
    )
    assert "`relu`" in message
    assert "softplus" in message


KINKED = {
    "abs": lambda y, t, p: p * jnp.abs(y),
    "clip": lambda y, t, p: jnp.clip(y, 0, p),
    "sign": lambda y, t, p: p * jnp.sign(y),
    "where": lambda y, t, p: jnp.where(t < p, -y, 0),
    "cond": lambda y, t, p: jax.lax.cond(y[0] > 0, lambda: p * y, lambda: -y),
    "interp": lambda y, t, p: p * jnp.interp(y, GRID, GRID**2),
    "leaky_relu": lambda y, t, p: jax.nn.softplus(jax.nn.leaky_relu(p * y)),
    "min": lambda y, t, p: jax.lax.fori_loop(0, 2, lambda i, y: y * y.min(), p * y),
    "rounding": lambda y, t, p: GRID[(p * y).astype(int)],
    "comparison": lambda y, t, p: p * (y > 0).astype(float),
}


@pytest.mark.parametrize("name", KINKED)
def test_kinks_are_named(name):
    [message] = kink_warnings(KINKED[name])
    assert f"applies `{name}` to" in message


def test_smooth_functions_and_kinks_in_time_alone_pass():
    def field(y, t, p):
        smooth = [jax.nn.softplus, jax.nn.logsumexp, jax.nn.softmax, jax.nn.log_softmax]
        smooth += [jax.nn.gelu, jax.nn.silu, jax.nn.mish, jax.nn.log_sigmoid, jnp.var]
        smooth += [jnp.linalg.norm, jax.scipy.special.ndtr, jnp.sinc]
        rate = sum(f(p * y) for f in smooth) + jnp.linalg.solve(jnp.diag(y), y)
        rate += jnp.interp(t, GRID, p * GRID) + jnp.where(t < 0.5, y, p) + jnp.abs(t)
        rate += diffrax.LinearInterpolation(GRID, p * GRID).evaluate(t)
        return jax.lax.cond(t > 0.2, lambda: rate * jnp.maximum(t, 0.3), lambda: y)

    assert kink_warnings(field) == []


def test_a_gradient_does_not_warn():
    assert kink_warnings(KINKED["abs"], derivative=jax.grad) == []
