"""The methods of `jaxhess.hessian`, and what sets them apart."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    MIXED_X,
    assert_close,
    by_diffrax,
    by_odeint,
    by_rk4,
    lorenz,
    mixed_hessian,
    mixed_loss,
    oracle,
)

import jaxhess


@pytest.mark.parametrize(
    ("method", "solve"),
    [
        ("auto", by_odeint),
        ("dp", partial(by_diffrax, states="reverse")),
        ("fwd_rev", partial(by_odeint, states="reverse")),
        ("rev_fwd", partial(by_diffrax, states="stored")),
        ("bp2", by_odeint),
        ("stacked", by_diffrax),
        ("fd", by_odeint),
    ],
)
def test_every_method_gives_the_same_symmetric_matrix(method, solve):
    loss = partial(mixed_loss, solve)
    hessian = jaxhess.hessian(loss, method=method, chunk_size=3)(MIXED_X)
    assert_close(hessian, mixed_hessian())
    np.testing.assert_array_equal(hessian, hessian.T)


def test_a_jitted_loss_follows_the_method():
    loss = jax.jit(partial(mixed_loss, by_odeint))

    def program(method):
        return str(jax.make_jaxpr(jaxhess.hessian(loss, method=method))(MIXED_X))

    assert "jaxhess_solve" in program("dp")
    assert "jaxhess_solve" not in program("bp2")


def relaxing(y, t):
    return jnp.stack([1 - y[0], y[0] ** 2 * y[1] / 10])


def errors_of(field, y0, horizon):
    def loss(solve, y0):
        return jnp.sum(solve(field, y0, [0.0, horizon])[-1] ** 2)

    y0, errors = jnp.array(y0), {}
    exact = jax.jit(jax.hessian(partial(loss, partial(by_rk4, steps=4000))))(y0)
    for method in ("stacked", "bp2", "dp"):
        hessian = jaxhess.hessian(
            partial(loss, partial(by_odeint, tol=1e-8)), method=method
        )
        errors[method] = float(np.abs(hessian(y0) - exact).max() / np.abs(exact).max())
    return errors


def test_the_restart_halves_the_error_where_reversal_amplifies_noise():
    errors = errors_of(relaxing, [2.0, 1.0], 6.0)
    assert 1.5 < errors["stacked"] / errors["bp2"] < 3
    assert errors["dp"] < errors["bp2"] / 30


def test_the_restart_does_harm_where_both_directions_amplify_noise():
    """Stacking retraces the first level's path, and so undoes its error in σ(t0)."""
    errors = errors_of(lorenz, [-5.0, -7.0, 20.0], 0.5)
    assert errors["bp2"] > 5 * errors["stacked"]
    assert errors["dp"] < errors["stacked"]


def swing(solve, x, target=0.0):
    def field(y, t):
        return jnp.stack([y[1], -x[2] * jnp.sin(y[0])])

    return jnp.sum((solve(field, x[:2], [0.0, 2.0])[-1] - target) ** 2)


def test_dropping_the_flow_curvature_is_wrong_except_at_a_critical_point():
    x = jnp.array([1.5, 0.2, 1.2])
    dropped = jaxhess.hessian(partial(swing, by_odeint), flow_curvature=False)
    assert np.abs(dropped(x, jnp.zeros(2)) - oracle(swing, x)).max() > 0.1

    def field(y, t):
        return jnp.stack([y[1], -x[2] * jnp.sin(y[0])])

    reached = by_odeint(field, x[:2], [0.0, 2.0])[-1]
    assert_close(dropped(x, reached), oracle(partial(swing, target=reached), x))


def test_dropping_the_flow_curvature_is_right_for_a_linear_field():
    def loss(solve, x):
        matrix = x[2:].reshape(2, 2)
        return jnp.sum(solve(lambda y, t: t * matrix @ y, x[:2], [0.0, 1.0])[-1] ** 4)

    x = jnp.array([1.0, 0.5, 0.1, 1.0, -1.0, -0.3])
    dropped = jaxhess.hessian(partial(loss, by_odeint), flow_curvature=False)
    assert_close(dropped(x), oracle(loss, x))
    with pytest.raises(NotImplementedError, match="flow_curvature=True"):
        jax.jit(jax.grad(lambda x: dropped(x).sum()))(x)
