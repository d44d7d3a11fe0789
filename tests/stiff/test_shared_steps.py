"""Derivatives that reuse an implicit step's linear algebra, against closed forms."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_odeint
from sweep.fields import kaps_flow, kaps_rate

import jaxhess
from jaxhess._solve.bands import Banded
from jaxhess._solve.inverses import stage_inverse

X, TS = np.array([0.3, 1.1, 0.9, 1.2, 0.8]), np.array([0, 0.4, 1.5])
VS = np.random.default_rng(0).normal(size=(3, 5))


def loss(solver, x):
    def field(y, t, params):
        return kaps_rate(1e5, y, params)

    ys = by_odeint(field, x[:2], TS, x[2:], solver=solver, tol=1e-8, states="stored")
    return jnp.sum(jnp.sin(ys[1:]))


def exact(x):
    return sum(jnp.sin(kaps_flow(1e5, t, x[:2], x[2:])).sum() for t in TS[1:])


def products(fn):
    return lambda x: jax.vmap(lambda v: jax.jvp(jax.grad(fn), (x,), (v,))[1])(VS)


def slopes(fn):
    return lambda x: jax.vmap(lambda v: jax.jvp(fn, (x,), (v,))[1])(VS[:2])


@pytest.mark.parametrize("derive", [jax.grad, slopes, products, jax.hessian])
def test_rodas(derive):
    found = jax.jit(derive(partial(loss, jaxhess.Rodas5P())))(X)
    assert_close(found, derive(exact)(X), 1e-6)


def test_rodas_with_sparse_jacobians(monkeypatch):
    monkeypatch.setattr("jaxhess._tracing.slopes._FEW_COLUMNS", 0)
    jax.clear_caches()
    test_rodas(jax.hessian)


@pytest.mark.parametrize(
    "solver",
    [jaxhess.Rodas5P, diffrax.Kvaerno5, diffrax.KenCarp4, diffrax.ImplicitEuler],
)
def test_no_column_has_a_factorisation_of_its_own(solver, monkeypatch):
    monkeypatch.setattr("jaxhess._solve.inverses._FEW_STATES", 0)
    jax.clear_caches()

    def ends(k):
        def field(y, t):
            return -jnp.sum(k**2) * y * y[::-1]

        return by_odeint(field, X[:2], TS, solver=solver(), states="stored").sum()

    # No solver has eleven stages, so an axis of that length is the columns'.
    lines = jax.jit(jax.hessian(ends)).lower(np.ones(11)).as_text().splitlines()
    factorisations = [line for line in lines if "lapack_dgetrf" in line]
    assert factorisations
    assert not any("11x" in line for line in factorisations)


def test_a_state_that_stiffness_releases_moves_at_once():
    """The step's matrix is that of its start, and would hold the state still."""

    def field(y, t):
        return 1 - y * jnp.where(t < 1, 1e9, 0)

    ys = by_odeint(field, 1e-9, np.array([0, 3.0]), solver=jaxhess.Rodas5P(), tol=1e-6)
    assert_close(ys[-1], 2.0, 1e-4)


@pytest.mark.parametrize(
    ("size", "reach"), [(4, 1), (16, 5), (30, 2), (70, 1), (71, 3), (180, 6)]
)
def test_an_inverse_that_needs_pivoting(size, reach):
    """The larger are bands once their states are put in order."""
    rng = np.random.default_rng(0)
    order, weights = rng.permutation(size), rng.normal(size=(2 * reach + 1, size))
    weights[reach] = 1

    def rate(y):
        chain = jnp.pad(jnp.stack([y[i] for i in order]), reach)
        rates = sum(w * chain[i : i + size] for i, w in enumerate(weights))
        return jnp.stack([rates[i] for i in np.argsort(order)])

    y, columns = jnp.ones(size), rng.normal(size=(size, 3))
    inverse = jax.jit(lambda y: stage_inverse(rate, jnp.ones(()), y))(y)
    assert isinstance(inverse, Banded) == (size > 30)
    expected = np.linalg.inv(np.eye(size) - jax.jacfwd(rate)(y))

    def products(a, x):
        return a @ x, a @ x[:, 0], x[:, 0] @ a

    assert_close(jax.jit(products)(inverse, columns), products(expected, columns), 1e-8)


@pytest.mark.parametrize("solver", [jaxhess.Rodas5P, diffrax.Kvaerno5])
def test_a_batch_of_banded_systems(solver):
    """Each start is a mode of the heat equation."""
    angles = np.pi * np.array([1.0, 3]) / 31
    modes = np.sin(angles[:, None] * np.arange(1, 31))

    def ends(k, y0):
        def field(y, t):
            padded = jnp.pad(y, 1)
            return 100 * k[0] * (padded[:-2] - 2 * y + padded[2:]) - k[1] * y

        return by_odeint(field, y0, TS, solver=solver(), tol=1e-9)[-1]

    def found(k):
        return jnp.sum(jax.vmap(partial(ends, k))(modes) ** 2)

    def closed_form(k):
        rates = 200 * k[0] * (np.cos(angles) - 1) - k[1]
        return jnp.exp(2 * rates * TS[-1]) @ np.sum(modes**2, 1)

    def both(fn):
        return jax.jit(lambda k: (jax.grad(fn)(k), jax.hessian(fn)(k)))(X[:2])

    assert_close(both(found), both(closed_form), 1e-6)
