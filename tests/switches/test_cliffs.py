"""Jumps in the state, and steep switches, that only the solve's steps reveal."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_close,
    by_diffrax,
    by_odeint,
    network,
    random_layers,
    with_warnings,
)

import jaxhess
from jaxhess._tracing.branches import branches_of
from jaxhess._tracing.closures import trace

TIMES = np.array([0.0, 2.0])
# Each rises from 0 to 1 about z = 0.
RISES = {
    "table": lambda z: jnp.interp(z, np.array([-1.0, 0, 0, 1]), np.arange(4.0) // 2),
    "relus": lambda z: jax.nn.relu(1e9 * z + 1) - jax.nn.relu(1e9 * z),
    "layer": lambda z: jax.nn.sigmoid(np.eye(2) @ jnp.stack([1e9 * z, z]))[0],
    "cut": lambda z: (1 + jnp.log(jax.lax.complex(-1.0, 1e-9 * z)).imag / np.pi) / 2,
    "friction": lambda z: (1 + z / jnp.sqrt(z**2 + 1e-20)) / 2,
}


def end(solve, name, level, **options):
    """It is 3 − 2 level."""

    def field(y, t):
        return 0.5 + RISES[name](y - level)

    return solve(field, 0.0, TIMES, tol=1e-6, **options)[1]


@pytest.mark.parametrize(
    ("solve", "name", "derivative", "remedy"),
    [
        (by_odeint, "table", jax.grad, "`derivative_tol`"),
        (by_diffrax, "relus", jax.grad, "`derivative_tol`"),
        (by_odeint, "layer", jax.jacfwd, "`jnp.where`"),
        (by_odeint, "cut", jax.hessian, "`jnp.where`"),
        (by_diffrax, "friction", jax.grad, "`jnp.where`"),
    ],
)
def test_a_hidden_jump_is_warned_of_if_crossed(solve, name, derivative, remedy):
    slope = jax.jit(derivative(lambda level: end(solve, name, level)))
    for level in np.linspace(0.2, 0.8, 20):
        _, [message] = with_warnings(slope, level)
        assert "jumps, or nearly so" in message
        assert remedy in message
    assert not with_warnings(slope, 1.5)[1]


def test_the_remedy_for_a_table_gives_the_right_value():
    def total(levels):
        each = jax.vmap(lambda x: end(by_odeint, "table", x, derivative_tol=1e-6))
        return each(levels).sum()

    assert_close(jax.jit(jax.grad(total))(np.array([0.3, 0.7])), np.full(2, -2.0), 1e-3)


def test_one_lane_of_a_stiff_solve_is_enough():
    def total(levels):
        each = jax.vmap(lambda x: end(by_odeint, "layer", x, solver=jaxhess.Rodas5P()))
        return each(levels).sum()

    assert with_warnings(jax.jit(jax.grad(total)), np.array([1.5, 0.7]))[1]


def test_a_small_relu_network_at_a_loose_tolerance_has_no_cliff():
    def field(y, t, layers):
        for weight, bias in layers[:-1]:
            y = jax.nn.relu(weight @ y + bias)
        return layers[-1][0] @ y

    def loss(layers, y0):
        return by_odeint(field, y0, [0.0, 2.0], layers, tol=1e-3)[-1].sum()

    y0s = np.random.default_rng(0).normal(size=(200, 6))
    gradients = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))
    assert not with_warnings(gradients, random_layers(6, 16, 16, 6), y0s)[1]


def test_rounding_at_rest_and_a_steep_input_are_no_cliffs(float32):
    def loss(rates):
        def field(y, t):
            return -rates * y * jnp.log(y) + jax.nn.sigmoid(1e6 * (1 - t))

        y0, solver = jnp.array([0.01, 3.0]), diffrax.Bosh3()
        return by_odeint(field, y0, [0.0, 30.0], tol=1e-6, solver=solver).sum()

    slope = jax.jit(jax.grad(loss))
    for rates in np.random.default_rng(0).uniform(0.8, 1.25, (30, 2)):
        assert not with_warnings(slope, rates.astype(np.float32))[1]


@pytest.mark.parametrize(
    ("field", "watched"),
    [
        (lambda t, y: y / (1 + y), True),
        (lambda t, y: jnp.linalg.slogdet(jnp.diag(y))[0] * y, True),
        (lambda t, y: jnp.sin(y[::-1]) * y**2 / 3 + jnp.tanh(t), False),
        (lambda t, y: network(y, t, random_layers(2, 40, 2)), False),
        (lambda t, y: jax.pure_callback(np.sign, y, y), False),
    ],
)
def test_only_a_small_field_that_could_hide_one_pays(field, watched):
    [traced], _ = trace((field, np.array(0.3), np.ones(2)))
    assert branches_of(traced).may_hide_jumps == watched
