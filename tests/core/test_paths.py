"""Each path that is chosen by size, forced on one small problem."""

import importlib
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_odeint, by_replay, by_rk4, network, random_layers
from jax.flatten_util import ravel_pytree

from jaxhess._derivatives.layer_blocks import Layers

X, unravel = ravel_pytree(random_layers(2, 3, 2))
Y0S, TS = jnp.array([[1.0, 2], [0.1, -0.2]]), jnp.linspace(0, 3, 7)


def loss(solve, x):
    def one(y0):
        return solve(lambda y, t: jnp.cos(5 * t) + network(y, t, unravel(x)), y0, TS)

    return jnp.sum(jnp.sin(jax.vmap(one)(Y0S)))


@cache
def expected():
    gradient = jax.jacfwd(partial(loss, by_rk4))
    return jax.jit(lambda x: (gradient(x), jax.jacfwd(gradient)(x)))(X)


@pytest.fixture(autouse=True)
def fresh_caches():
    """A solve that was traced under other limits must not be reused."""
    jax.clear_caches()
    yield
    jax.clear_caches()


def force(monkeypatch, changes):
    for name, value in changes.items():
        module, constant = f"jaxhess.{name}".rsplit(".", 1)
        monkeypatch.setattr(importlib.import_module(module), constant, value)


SHORT_TAPE = {
    "_solve.windows._MOST_STEPS": 3,
    "_solve.windows._AT_ONCE": 4,
    "_solve.checkpoints._SLOTS": 4,
    "_solve.tape._MESH_SLOTS": 10,
    "_derivatives.sensitivities._WINDOW": 1,
}
NO_SHORTCUTS = {
    "_tracing.kernels._TESTED": (),
    "_tracing.hoisting._LARGEST": 0,
    "_derivatives.stage_costate._GROUP_STEPS": 1,
}
LARGE = SHORT_TAPE | {
    "_solve.checkpoints._LARGE": 0,
    "_solve.runge_kutta._LONG": 0,
    "_tracing.junctions._LONG": 0,
    "_tracing.kernels._MOST_ENTRIES": 8,
    "_derivatives.seeds._FEW_OUTPUTS": 0,
}


@pytest.mark.parametrize(
    "changes",
    [SHORT_TAPE, NO_SHORTCUTS, LARGE, {"_rules.evaluate._FEW": 1000}],
    ids=["short tape", "no shortcuts", "large", "forwards"],
)
def test_a_gradient(monkeypatch, changes):
    force(monkeypatch, {"_rules.evaluate._FEW": 0} | changes)
    assert_close(jax.jit(jax.grad(partial(loss, by_odeint)))(X), expected()[0], 1e-8)


@pytest.mark.parametrize(
    ("changes", "by_layers"),
    [
        (SHORT_TAPE, False),
        ({}, True),
        (LARGE | {"_derivatives.layer_blocks._MEMORY_COST": 0}, True),
        ({"_rules.evaluate._FEW": 1000}, False),
    ],
    ids=["short tape", "layers", "layers of a large state", "forwards"],
)
def test_a_hessian(monkeypatch, changes, by_layers):
    force(monkeypatch, changes)
    monkeypatch.setattr(Layers, "pay", by_layers)
    assert_close(jax.jit(jax.hessian(partial(loss, by_odeint)))(X), expected()[1], 1e-8)


@pytest.mark.parametrize("count", [1, 3], ids=["one", "a chunk at a time"])
def test_products(monkeypatch, count):
    force(monkeypatch, SHORT_TAPE | {"_rules.evaluate._BUDGET": 1})
    monkeypatch.setattr("jaxhess._rules.evaluate._dense_pays", lambda *_: False)
    vs = np.random.default_rng(0).normal(size=(count, X.size))

    def product(v):
        return jax.jvp(jax.grad(partial(loss, by_odeint)), (X,), (v,))[1]

    products = jax.jit(jax.vmap(product))(vs) if count > 1 else product(vs[0])[None]
    assert_close(products, vs @ expected()[1], 1e-8)


@pytest.mark.parametrize("continuous", [False, True], ids=["switch", "kink"])
def test_a_crossing_at_a_windows_edge_counts_once(monkeypatch, continuous):
    force(monkeypatch, SHORT_TAPE | {"_solve.tape._MESH_SLOTS": 64})

    def end(level):
        def field(y, t):
            more = jax.nn.relu(y - level) if continuous else jnp.where(y > level, y, 0)
            return y + more

        return by_replay(field, 1.0, [0, 1.0], tol=1e-9)[-1]

    def exact(level):
        growth = (np.e / level) ** 2
        return level * ((1 + growth) / 2 if continuous else growth)

    def curvatures(fn):
        levels = jnp.linspace(1.1, 2.6, 300)
        return jax.jit(jax.vmap(jax.grad(jax.grad(fn))))(levels)

    assert_close(curvatures(end), curvatures(exact), 1e-6)
