"""Switches that are continuous, but so steep that one step can cross them whole."""

from functools import partial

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
# Each falls from 1 to 0 about z = 0, and is symmetric.
FALLS = {
    "logistic": lambda z: jax.scipy.special.expit(-z),
    "exp": lambda z: 1 / (1 + jnp.exp(jnp.minimum(z, 99))),
    "tanh": lambda z: (1 - jnp.tanh(z / 2)) / 2,
    "erf": lambda z: (1 - jax.scipy.special.erf(z / 5)) / 2,
    "clip": lambda z: jnp.clip(0.5 - z / 8, 0, 1),
}


def slants_of(field):
    [traced], _ = trace((field, np.array(0.3), np.ones(2)))
    return [x.site.name for x in branches_of(traced).slants]


@pytest.mark.parametrize("name", FALLS)
def test_a_slant_is_found(name):
    assert slants_of(lambda t, y: FALLS[name](y - t)) == [name]


def test_a_network_and_a_constant_have_no_slants():
    layers = random_layers(2, 3, 2)
    assert not slants_of(lambda t, y: network(y, t, layers) * jnp.exp(layers[1][1]))


def test_a_pulse_and_a_clip_of_a_jump_have_none():
    assert not slants_of(lambda t, y: y * jnp.where(t > 2, jnp.exp(2 - t), 0))
    assert not slants_of(lambda t, y: jnp.clip(jnp.sign(y) - y, -1, 1))


def test_a_ramp_of_no_height_is_no_matter():
    def end(rate):
        return by_odeint(lambda y, t: rate - jnp.clip(y, 0.0, 0.0), -1.0, TIMES)[1]

    assert_close(jax.jit(jax.grad(end))(1.0), 2.0)


@pytest.mark.parametrize(
    ("solve", "name", "derivative"),
    [
        (by_odeint, "logistic", jax.grad),
        (by_diffrax, "tanh", jax.jacfwd),
        (partial(by_odeint, derivative_tol=1e-4), "erf", jax.grad),
    ],
)
def test_the_derivative_in_a_switch_s_time_is_right_or_warns(solve, name, derivative):
    def area(time, width):
        def field(y, t):
            return FALLS[name]((t - time) / width)

        return solve(field, 1.0, TIMES, tol=1e-5)[1]

    slope, rng = jax.jit(derivative(area)), np.random.default_rng(0)
    for width in np.logspace(-7, -1.5, 40):
        found, messages = with_warnings(slope, rng.uniform(0.6, 1.4), width)
        warned = any("crossed the whole of a steep" in x for x in messages)
        assert warned or abs(found - 1) < 0.05
        assert not (warned and width > 0.01)


def test_a_steep_switch_that_nothing_moves_is_no_matter():
    def area(height):
        def field(y, t):
            return height * FALLS["logistic"]((t - 0.7) / 1e-9)

        return by_odeint(field, 1.0, TIMES, tol=1e-6)[1]

    assert_close(jax.jit(jax.grad(area))(2.0), 0.7, 1e-3)


def test_a_ramp_in_the_state_warns_unless_its_kinks_are_located():
    def end(levels, **options):
        def solve(level):
            def field(y, t):
                return 0.5 + FALLS["clip"]((y - level) / 1e-6)

            return by_odeint(field, 0.0, TIMES, tol=1e-6, **options)[1]

        return jax.vmap(solve)(levels).sum()

    levels = jnp.array([0.7, 0.9])
    with pytest.warns(jaxhess.KinkWarning, match="steep `clip`"):
        jax.jit(jax.grad(end))(levels).block_until_ready()
    located = jax.jit(jax.grad(lambda x: end(x, derivative_tol=1e-6)))(levels)
    assert_close(located, np.full(2, 2 / 3), 1e-2)
