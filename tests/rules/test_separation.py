"""A batch that is written as one matrix state takes its dense passes row by row."""

from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_close,
    by_diffrax,
    by_odeint,
    loosely_promoted,
    network,
    oracle,
    random_layers,
)
from jax.flatten_util import ravel_pytree

import jaxhess
from jaxhess._derivatives.layer_blocks import Layers
from jaxhess._rules import evaluate
from jaxhess._tracing.closures import trace
from jaxhess._tracing.separable import separated

rng = np.random.default_rng(0)
# Every axis has one length, so that a rule that takes the wrong one still runs.
Y, W, DATA = (jnp.array(rng.normal(size=(3, 3))) for _ in range(3))
B, EACH = jnp.array(rng.normal(size=3)), jnp.array(rng.normal(size=(3, 3, 3)))
MLP = eqx.nn.MLP(3, 3, 3, 2, jax.nn.softplus, key=jax.random.key(0))


@jax.custom_jvp
def relu(y):
    """Not JAX's."""
    return jnp.sin(y)


relu.defjvps(lambda change, *_: change)

APART = {
    "a layer": lambda y, t: jnp.tanh(y @ W + B),
    "by columns": lambda y, t: (W @ y.T + B[:, None]).T,
    "equinox": lambda y, t: jax.vmap(MLP)(y),
    "kinks": lambda y, t: jax.nn.relu(y @ W + DATA) + jax.nn.leaky_relu(y) + abs(y),
    "activations": lambda y, t: jax.nn.gelu(y) + jax.nn.silu(y) * jax.nn.elu(y),
    "roots": lambda y, t: (1 + y**2) ** 0.3 / jnp.linalg.norm(y, axis=1)[:, None],
    "checkpoint": lambda y, t: jax.checkpoint(jnp.sin)(y),
    "below the peak": lambda y, t: jnp.exp(y - y.max(1, keepdims=True)),
    "with time": lambda y, t: jax.vmap(lambda y: jnp.append(y[1:], t))(y),
    "a row's data": lambda y, t: y * DATA + (B * jnp.sin(t))[:, None],
    "a row's matrix": lambda y, t: jnp.einsum("ibj,bj->bi", EACH, y),
    "two of a row": lambda y, t: jnp.einsum("bi,bj,ijk->bk", y, y, EACH),
    "by entries": lambda y, t: jnp.stack([y[:, 1], -y[:, 0], y[:, 2] ** 2], 1),
    "unpacked": lambda y, t: jnp.stack(jnp.unstack(y.T)[::-1]).T,
    "within a row": lambda y, t: jnp.cumsum(y[:, ::-1], 1) * y.T.sum(0)[:, None],
    "split": lambda y, t: jnp.hstack(jnp.split(y, [1], 1)[::-1]),
}
ALONG_THE_LAST = {
    "a layer": lambda y, t: jnp.tanh(W @ y + B[:, None]),
    "equinox": lambda y, t: jax.vmap(MLP, 1, 1)(y),
    "by entries": lambda y, t: jnp.stack([y[1], -y[0] * B, y[2] ** 2]) + DATA,
    "a mean": lambda y, t: y - y.mean(0),
    "the first entry": lambda y, t: y * y[:1],
    "reversed": lambda y, t: y[::-1],
    "rolled": lambda y, t: jnp.roll(y, 1, 0),
    "a running sum": lambda y, t: jnp.cumsum(y, 0),
}
MIXED = {
    "two products": lambda y, t: W @ y @ W,
    "a square": lambda y, t: y @ y,
    "a Gram matrix": lambda y, t: y @ y.T,
    "a transpose": lambda y, t: y.T,
    "with its transpose": lambda y, t: y + y.T,
    "a mean": lambda y, t: y - y.mean(),
    "a row's sum as a column's": lambda y, t: y * y.sum(1),
    "a column's sum as a row's": lambda y, t: y * y.sum(0)[:, None],
    "reversed": lambda y, t: y[::-1, ::-1],
    "rolled": lambda y, t: jnp.roll(y, 1),
    "flattened": lambda y, t: y.T.ravel().reshape(3, 3),
    "a user's rule": lambda y, t: relu(y),
}


def traced(func):
    def flat(t, y):
        return func(y.reshape(Y.shape), t).ravel()

    with loosely_promoted():
        [field], params = trace((flat, 0.5, Y.ravel()))
    return field, params


def assert_rows_give_the_whole(func):
    field, params = traced(func)
    found = separated(field)

    @jax.jit
    def both(y):
        def one(index, y):
            return found.field(0.5, y, (*params, index))

        rows = jax.vmap(one)(jnp.arange(3, dtype="int32"), y.T if found.last else y)
        return (rows.T if found.last else rows).ravel(), field(0.5, y.ravel(), params)

    assert_close(*both(Y), 1e-14)
    return found


@pytest.mark.parametrize("name", APART)
def test_a_rows_field_gives_that_row(name):
    assert not assert_rows_give_the_whole(APART[name]).last


@pytest.mark.parametrize("name", ALONG_THE_LAST)
def test_rows_may_lie_along_the_last_axis(name):
    assert assert_rows_give_the_whole(ALONG_THE_LAST[name]).last


@pytest.mark.parametrize("name", MIXED)
def test_a_field_that_may_mix_rows_stays_whole(name):
    assert separated(traced(MIXED[name])[0]) is None


@pytest.mark.parametrize("name", ["a layer", "equinox"])
def test_a_rows_layers_are_found_with_their_biases(name):
    field, params = traced(APART[name])
    layers = Layers(separated(field).field, 0.5, Y[0], (*params, 0), (*params, None))
    assert not jax.tree.leaves(layers.others)


X, unravel = ravel_pytree(random_layers(2, 3, 2))
Y0S, DRAGS = jnp.array([[1.0, 2], [0.1, -0.2], [-1, 0.5]]), jnp.array([0, 0.5, 1])


@pytest.fixture
def splits(monkeypatch):
    """A list that grows with each form that is taken row by row."""
    calls, original = [], evaluate.row_by_row

    def spy(fn, *args):
        calls.append(fn.__name__)
        return original(fn, *args)

    monkeypatch.setattr(evaluate, "row_by_row", spy)
    monkeypatch.setattr(evaluate, "_FOLDS_FROM", 0)
    monkeypatch.setattr(evaluate, "_FEW", 0)
    return calls


def orbits(solve, x):
    def field(y, t):
        rates = jax.vmap(network, (0, None, None))(y, t, unravel(x))
        return rates - (DRAGS * x[2])[:, None] * y

    return solve(field, Y0S * x[None, :2], jnp.array([0.0, 0.4, 1.0]))


def apart(solve, x):
    ys = orbits(solve, x)
    return jnp.sum(jnp.sin(ys * Y0S[None]) * ys[..., :1])


def coupled(solve, x):
    return jnp.sum(orbits(solve, x).mean(1) ** 2)


def transposed(solve, field, y0, ts):
    return solve(lambda y, t: field(y.T, t).T, y0.T, ts).mT


@pytest.mark.parametrize(
    ("loss", "solve", "folds"),
    [
        (apart, by_odeint, True),
        (coupled, partial(by_diffrax, throw=False), False),
        (lambda solve, x: apart(partial(transposed, solve), x), by_odeint, True),
    ],
    ids=["rows apart in the loss", "a loss of their mean", "along the last axis"],
)
def test_a_hessian(monkeypatch, splits, loss, solve, folds):
    """The solve has more steps than its mesh records."""
    monkeypatch.setattr("jaxhess._solve.tape._MESH_SLOTS", 4)
    atol = {} if folds else {"atol": 1e-10 * (2 + Y0S)}
    hessian = jaxhess.hessian(partial(loss, partial(solve, **atol)))(X)
    assert_close(hessian, oracle(loss, X), 1e-8)
    assert splits
    assert ("evaluate_with_curvature" in splits) == folds


def test_a_tree_of_batches(monkeypatch, splits):
    """With a number for each row, and a rate that reads no state."""
    monkeypatch.setattr("jaxhess._solve.tape._MESH_SLOTS", 4)

    def loss(solve, x):
        def field(state, t):
            cost, y, clock = state
            rates = jax.vmap(network, (0, None, None))(y, t, unravel(x))
            return jnp.sum(rates**2, 1) - cost, rates * clock, DRAGS[:, None] * x[0]

        y0 = DRAGS * x[1], Y0S, jnp.ones((3, 1))
        cost, ys, clocks = solve(field, y0, jnp.array([0.0, 0.4, 1.0]))
        return jnp.sum(jnp.sin(ys * clocks + cost[..., None]))

    assert_close(jaxhess.hessian(partial(loss, by_odeint))(X), oracle(loss, X), 1e-8)
    assert splits == ["evaluate_with_curvature"]


@pytest.mark.parametrize("other", [(), (4,), (2, 3), (6,)])
def test_a_leaf_without_those_rows_keeps_the_state_whole(splits, other):
    def loss(x):
        def field(y, t):
            return -x[0] * y[0], -x[1] * y[1]

        return by_odeint(field, (Y0S, jnp.ones(other)), [0.0, 1.0])[1].sum() ** 2

    jax.jit(jaxhess.hessian(loss)).lower(X)
    assert not splits


def test_fixed_steps_to_rounding_under_vmap(splits):
    def solve(adjoint, field, y0, ts):
        term = diffrax.ODETerm(lambda t, y, _: field(y, t))
        options = {"saveat": diffrax.SaveAt(ts=ts), "adjoint": adjoint}
        return diffrax.diffeqsolve(term, diffrax.Bosh3(), 0, 1, 0.5, y0, **options).ys

    ours, stock = (
        partial(apart, partial(solve, adjoint()))
        for adjoint in (jaxhess.HessianAdjoint, diffrax.ForwardMode)
    )
    xs = jnp.stack([X, -X])
    expected = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(stock))))(xs)
    assert_close(jax.jit(jax.vmap(jaxhess.hessian(ours)))(xs), expected, 1e-13)
    assert splits


class SlowerIfLarge(diffrax.ConstantStepSize):
    def adapt_step_size(self, t0, t1, y0, y1, *rest):
        keep, t, _, *more = super().adapt_step_size(t0, t1, y0, y1, *rest)
        return keep, t, t + 0.5 / (1 + jax.lax.stop_gradient(abs(y1).max())), *more


def test_steps_that_the_state_places_keep_it_whole(splits):
    def solve(field, y0, ts):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(y, t)),
            diffrax.Heun(),
            *(0, 1, 0.5, y0),
            stepsize_controller=SlowerIfLarge(),
            adjoint=jaxhess.HessianAdjoint(),
        ).ys

    jax.jit(jaxhess.hessian(partial(apart, solve))).lower(X)
    assert not splits


def test_each_row_locates_its_own_kinks(splits):
    """y′ = a + b relu(y) from below zero reaches zero at t = −y₀/a."""
    y0s = -np.linspace(0.1, 0.6, 10)[:, None]

    def solved(x):
        def field(y, t):
            return x[0] + x[1] * jax.nn.relu(y)

        return jnp.sum(by_odeint(field, y0s * x[2:, None], [0.0, 1.0])[-1] ** 2)

    def exact(x):
        after = 1 + y0s * x[2:, None] / x[0]
        return jnp.sum((x[0] / x[1] * jnp.expm1(x[1] * after)) ** 2)

    x = jnp.linspace(0.9, 1.1, 12)
    assert_close(jaxhess.hessian(solved)(x), jax.jit(jax.hessian(exact))(x))
    assert splits
