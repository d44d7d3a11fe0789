"""Only the entries that a field reads are parameters of its solve."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, both_solves, loosely_promoted, network, random_layers
from jax.flatten_util import ravel_pytree

import jaxhess
from jaxhess._derivatives.implicit_hessian import implicit_hessian
from jaxhess._derivatives.layer_blocks import Layers
from jaxhess._tracing.closures import trace
from jaxhess._tracing.narrowing import narrowed

X = np.random.default_rng(0).uniform(0.5, 1, 12)


def unpacked(y, x, i):
    a, _, b, *_ = x
    return a - b * y


# Each spelling, with the number of floats that its field should close over.
SPELLINGS = {
    "indices": (lambda y, x, i: x[1] * y - x[7] * y**2 + x[1], 2),
    "a slice": (lambda y, x, i: jnp.sum(x[2:5] * y), 3),
    "unpacking": (unpacked, 2),
    "exponentials first": (lambda y, x, i: jnp.exp(x)[3] * y + (10**x)[4], 2),
    "a table": (lambda y, x, i: x.reshape(3, 4)[i, 1] * y, 1),
    "a condition's own": (lambda y, x, i: x[0] * y + x[4 + i], 2),
    "a list of indices": (lambda y, x, i: jnp.sum(x[np.array([9, 2])] * y), 2),
    "under jit": (jax.jit(lambda y, x, i: x[3] * y), 1),
    "the whole too": (lambda y, x, i: x[3] * y + x.sum(), 12),
    "a kink first": (lambda y, x, i: abs(x)[3] * y, 12),
    "an index from the state": (lambda y, x, i: x[y.astype(int)] * y, 12),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_what_a_field_closes_over(name):
    field, size = SPELLINGS[name]

    def value(x, i):
        few = narrowed(lambda y: field(y, x, i), jax.ShapeDtypeStruct((), float))
        consts = jax.make_jaxpr(lambda y: few(y))(np.float64(0)).consts
        assert sum(x.size for x in consts if x.dtype == float) == size
        return few(jnp.float64(1.5))

    expected = jax.hessian(lambda x: field(jnp.float64(1.5), x, 2) ** 2)(jnp.array(X))
    assert_close(jax.jit(jax.hessian(lambda x, i: value(x, i) ** 2))(X, 2), expected)


def test_flat_weights_are_unpacked_beforehand():
    flat, unravel = ravel_pytree(random_layers(2, 16, 2))
    y = jnp.array([0.5, -1.0])

    def value(x):
        few = narrowed(lambda y: network(y, 0, unravel(jnp.tanh(x))), y)
        return few(y) @ y

    def closed_over(x):
        few = narrowed(lambda y: network(y, 0, unravel(x)), y)
        return jax.make_jaxpr(lambda y: few(y))(y).consts

    shapes = [x.shape for x in jax.jit(closed_over)(flat)]
    assert sorted(shapes) == [(2,), (2, 16), (16,), (16, 2)]
    expected = jax.hessian(lambda x: network(y, 0, unravel(jnp.tanh(x))) @ y)
    assert_close(jax.jit(jax.hessian(value))(flat), jax.jit(expected)(flat), 1e-13)


def layer(y, weights):
    return jnp.tanh(weights[0] @ y + weights[1])


STACKS = {
    "scan": lambda y, w, b: jax.lax.scan(lambda *x: (layer(*x), None), y, (w, b))[0],
    "backwards": lambda y, w, b: jax.lax.scan(
        lambda y, x: (layer(y, x), y), y, (w, b), reverse=True
    )[0],
    "fori_loop": lambda y, w, b: jax.lax.fori_loop(
        0, 2, lambda i, y: layer(y, (w[i], b[i])), y
    ),
    "zip": lambda y, w, b: reduce(layer, zip(w, b, strict=True), y),
}


@pytest.mark.parametrize("name", STACKS)
def test_stacked_layers_are_found(name):
    rng = np.random.default_rng(0)
    y, *weights = (jnp.array(rng.normal(size=x)) for x in [6, (2, 6, 6), (2, 6)])

    def value(weights):
        few = narrowed(lambda y: STACKS[name](y, *weights), y)
        [field], params = trace((lambda t, y: few(y), 0.0, y))
        layers = Layers(field, 0.0, y, params, params)
        assert len(layers.layers) == 2
        assert not jax.tree.leaves(layers.others)
        return few(y) @ y

    expected = jax.jit(jax.value_and_grad(lambda x: STACKS[name](y, *x) @ y))(weights)
    assert_close(jax.jit(jax.value_and_grad(value))(weights), expected, 1e-14)


@both_solves
def test_each_condition_costs_only_its_own_columns(solve, monkeypatch):
    ts, widths = np.array([0, 1.0]), []

    def spy(*arguments, **options):
        matrices = implicit_hessian(*arguments, **options)
        widths.append(matrices.shape[-1])
        return matrices

    monkeypatch.setattr("jaxhess._rules.evaluate.implicit_hessian", spy)
    # The conditions then take turns, as larger ones do.
    monkeypatch.setattr("jaxhess._rules.matrices._MOST_TOGETHER", 0)

    def loss(end, x):
        ends = jax.vmap(lambda i: end(x, i))(jnp.arange(4))
        return jnp.sum((x[8:] * ends - 1) ** 2)

    def solved(x, i):
        def field(y, t, x):
            return x[0] - jnp.exp(x)[1 + i] * y

        options = {"solver": jaxhess.Rodas5P(), "states": "stored"}
        return solve(field, jnp.zeros(()), ts, x, **options)[-1]

    def exact(x, i):
        return -x[0] * jnp.expm1(-jnp.exp(x[1 + i])) / jnp.exp(x[1 + i])

    with loosely_promoted():
        found = jax.jit(jax.hessian(lambda x: loss(solved, x)))(X)
    assert_close(found, jax.hessian(lambda x: loss(exact, x))(jnp.array(X)))
    assert set(widths) == {2}
