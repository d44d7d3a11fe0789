"""Random scalar-style fields: their rewritten form, and their Jacobians' nonzeros."""

import random

import jax
import jax.numpy as jnp
import kinetics
import numpy as np
import pytest
from helpers import assert_close

from jaxhess._tracing.interpret import operations
from jaxhess._tracing.nonzeros import nonzeros
from jaxhess._tracing.slopes import spread_out, with_slopes
from jaxhess._tracing.vectorise import vectorised

X = np.random.default_rng(0).uniform(0.5, 1.5, 12)
LAWS = [
    lambda a, b: a * b,
    lambda a, b: 2.5 * a / (0.3 + b),
    lambda a, b: a**2 / 4 - (b - a),
    lambda a, b: -jnp.exp(-a) + 0 * b + 1,
    lambda a, b: jnp.where(a > b, a, 3 * b),
    lambda a, b: jax.nn.softplus(a) * b**1.5,
    lambda a, b: jnp.array([a, b, 2.0]).sum(),
]


def random_field(seed):
    def field(x):
        rng = random.Random(seed)
        laws = rng.sample(LAWS, 3)
        fluxes = [rng.choice(laws)(*rng.choices(list(x), k=2)) for _ in range(60)]
        rates = [sum(rng.choice([-1, 2]) * f for f in rng.sample(fluxes, 5)) for _ in X]
        if seed % 2:
            return jnp.stack([*rates[:-2], 0.0, x[0]])
        total = jnp.zeros(X.size)
        for i, rate in enumerate(rates):
            total = total.at[i // 2].add(rate) if i % 3 else total.at[i].set(rate)
        return total

    return field


def rewritten(field, *args):
    new = vectorised(jax.make_jaxpr(field)(*args).jaxpr)
    return lambda *args: jax.core.eval_jaxpr(new.jaxpr, new.consts, *args)[0]


def count(fn, *args):
    return len(list(operations(jax.make_jaxpr(fn)(*args).jaxpr)))


@pytest.mark.parametrize("seed", range(6))
def test_values_and_derivatives_stay(seed):
    field = random_field(seed)
    fast = rewritten(field, X)
    assert count(fast, X) < count(field, X) / 4

    def derivatives(fn):
        gradient = jax.grad(lambda x: jnp.sum(jnp.sin(fn(x))))
        return jax.jit(lambda x: (fn(x), jax.jvp(gradient, (x,), (x[::-1],))))(X)

    assert_close(derivatives(fast), derivatives(field), 1e-12)
    product = jax.jit(lambda x: with_slopes(fast, x, columns=99)[1](jnp.eye(X.size)))
    assert_close(product(X), jax.jit(jax.jacfwd(fast))(X), 1e-12)


def test_a_network_of_hundreds_of_operations_becomes_a_few():
    w = kinetics.signalling()
    y0, rates = w.inputs(w.x, None)
    assert count(w.field, y0, 0.0, rates) > 200
    assert count(rewritten(w.field, y0, 0.0, rates), y0, 0.0, rates) < 25


def test_a_rate_that_is_not_finite_spoils_only_its_own_states():
    def field(x):
        return jnp.stack([x[i] / x[i - 1] + x[i] * x[i] - 2 * x[i] for i in range(12)])

    x = np.append(0, X[1:])
    np.testing.assert_allclose(rewritten(field, x)(x), field(jnp.array(x)))


@pytest.mark.parametrize(
    "field",
    [
        lambda x: jnp.roll(x, 1) * x - jnp.pad(x[2:], (1, 1)) / x[::-1],
        lambda x: (x.reshape(3, 4).T * x[:3][None]).sum(0),
        lambda x: jnp.where(x > 1, x**2, x[0]),
    ],
)
def test_the_nonzeros_of_a_field_of_arrays(field):
    expected, found = jax.jacfwd(field)(jnp.array(X)), nonzeros(field, jnp.array(X))
    assert found.rows.size < expected.size / 2
    assert_close(spread_out(found, expected.shape), expected, 1e-14)
