"""Work that is moved out of the stage loop, and work that must stay in it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, network, random_layers

from jaxhess._tracing.hoisting import hoist

rng = np.random.default_rng(0)
TIMES, YS = jnp.array([0.0, 0.4, 1.0]), jnp.array(rng.normal(size=(3, 2)))
Z = jnp.array([0.3, -2.0])


def hoisted(rate):
    """The rate at each stage, the text of what is left to do, and the arguments."""
    rest, args = hoist(lambda known, z: rate(known[0], z, known[1:]), (TIMES, YS), Z)
    rows = [([x[i] for x in args], Z) for i in range(TIMES.size)]
    return [rest(*row) for row in rows], str(jax.make_jaxpr(rest)(*rows[0])), args


def by_callback(y):
    return jax.pure_callback(np.cumsum, jax.ShapeDtypeStruct(y.shape, y.dtype), y)


@pytest.mark.parametrize(
    ("of_y", "operation", "moves"),
    [
        (lambda t, y: jnp.tanh(t * y), "tanh", True),
        (lambda t, y: jax.nn.softplus(y), "log1p", True),
        (lambda t, y: y.at[1].add(t), "scatter", True),
        (lambda t, y: jax.lax.scan(lambda c, x: (c * x, c), t, y)[1], "scan", True),
        (lambda t, y: jax.lax.cond(t > 0.5, jnp.sin, jnp.cos, y), "cond", False),
        (lambda t, y: jnp.exp(by_callback(y)), "pure_callback", False),
        (lambda t, y: jnp.outer(y, jnp.arange(1e4)).max(1), "reduce_max", False),
    ],
)
def test_the_rate_stays_the_same(of_y, operation, moves):
    def rate(t, z, args):
        return z * of_y(t, *args) + t

    values, left, _ = hoisted(rate)
    expected = [rate(t, Z, (y,)) for t, y in zip(TIMES, YS, strict=True)]
    assert_close(values, expected, 1e-15)
    assert (operation not in left) == moves


def test_a_costate_keeps_only_its_own_products_and_shares_the_weights():
    layers = random_layers(2, 5, 5, 2)

    def rate(t, z, args):
        return jax.vjp(lambda y: network(y, t, layers), *args)[1](z)[0]

    _, left, args = hoisted(rate)
    assert left.count("dot_general") == len(layers)
    assert {x.shape for x in args} == {(TIMES.size, 5)}


def test_a_rate_that_ignores_the_state():
    assert_close(hoisted(lambda t, z, args: 2 * args[0])[0], list(2 * YS), 0)


def test_an_effect_happens_at_every_stage():
    calls = []

    def rate(t, z, args):
        jax.debug.callback(lambda: calls.append(1))
        return z

    hoisted(rate)
    jax.effects_barrier()
    assert len(calls) == TIMES.size
