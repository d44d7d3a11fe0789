"""A loss that is a sum over outputs gives its curvature to the Hessian pass."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_odeint, network, oracle, random_layers
from jax.flatten_util import ravel_pytree

import jaxhess
from jaxhess._derivatives.layer_blocks import Layers

X, unravel = ravel_pytree(random_layers(2, 3, 2))
Y0S, MIXING = jnp.array([[1.0, 2], [0.1, -0.2]]), jnp.array([[1.0, 2], [0, -1]])


@pytest.fixture(autouse=True, scope="module")
def small_problems_fold():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxhess._rules.evaluate._FOLDS_FROM", 0)
        patch.setattr("jaxhess._rules.evaluate._FEW", 0)
        jax.clear_caches()
        yield
    jax.clear_caches()


def orbits(solve, x, ts=(0.0, 0.4, 1.0), y0s=Y0S):
    return jax.vmap(lambda y0: solve(network, y0, jnp.array(ts), unravel(x)))(y0s)


def folds(loss, x, **options):
    return "_curved_together" in str(
        jax.make_jaxpr(jaxhess.hessian(loss, **options))(x)
    )


def with_a_surrogates_gradient(x):
    """Its tangents are those of one solve, and its cotangents those of another."""
    solved = jax.custom_vjp(partial(orbits, by_odeint))
    other = partial(orbits, by_odeint, y0s=2 * Y0S)
    solved.defvjp(lambda x: (solved.fun(x), x), lambda x, c: jax.vjp(other, x)[1](c))
    return jnp.sum(solved(x) ** 2)


SEPARATE = {
    "squares and a prior": lambda ys, x: jnp.mean((ys - 1) ** 2) + x @ jnp.cumsum(x),
    "a norm for each output": lambda ys, x: jnp.linalg.norm(ys @ MIXING, axis=2).sum(),
    "a mask": lambda ys, x: jnp.where(np.eye(2, 3) > 0, ys[..., 0] ** 2, 0).sum(),
}
COUPLED = {
    "a fitted noise level": lambda ys, x: jnp.sum((ys / x[0]) ** 2),
    "differences in time": lambda ys, x: jnp.sum(jnp.diff(ys, axis=1) ** 2),
    "a mean over lanes": lambda ys, x: jnp.sum(ys.mean(0) ** 2),
    "a product over times": lambda ys, x: jnp.sum((ys[0, 1:].T @ MIXING) ** 2),
    "a root of the sum": lambda ys, x: jnp.sqrt(jnp.sum(ys**2)),
    "a running sum": lambda ys, x: jnp.sum(jnp.cumsum(ys, 1) ** 2),
    "a second solve": lambda ys, x: jnp.sum(orbits(by_odeint, x, y0s=ys[:, -1]) ** 2),
}


@pytest.mark.parametrize("name", SEPARATE | COUPLED)
def test_which_losses_fold(name):
    def loss(x):
        return (SEPARATE | COUPLED)[name](orbits(by_odeint, x), x)

    assert folds(loss, X) == (name in SEPARATE)


def test_what_else_does_not_fold():
    assert not folds(with_a_surrogates_gradient, X)
    assert not folds(lambda x: jnp.sum(orbits(by_odeint, x) ** 2), X, chunk_size=1)


@pytest.mark.parametrize(("outputs", "by_layers"), [(3, False), (40, True)])
def test_every_kind_of_term(monkeypatch, outputs, by_layers):
    """Starts that move, outputs at the start and twice at a time, and many windows."""
    monkeypatch.setattr(Layers, "pay", by_layers)
    monkeypatch.setattr("jaxhess._solve.windows._MOST_STEPS", 5)
    ts = np.sort(np.r_[0, 1, np.linspace(0, 1, outputs)])

    def loss(solve, x):
        ys = orbits(solve, jnp.sinh(x), ts, Y0S * x[None, :2])
        return jnp.sum(jnp.sin(ys @ MIXING) * ys[..., :1]) + jnp.sum(x**4)

    assert folds(partial(loss, by_odeint), X)
    expected = oracle(lambda solve, x: loss(partial(solve, steps=100), x), X)
    assert_close(jaxhess.hessian(partial(loss, by_odeint))(X), expected, 1e-8)


def test_two_solves_with_fixed_steps_to_rounding():
    def solved(adjoint, field, y0, t1):
        term, saveat = (
            diffrax.ODETerm(field),
            diffrax.SaveAt(ts=jnp.array([0.3, 1]) * t1),
        )
        return diffrax.diffeqsolve(
            term, diffrax.Bosh3(), 0, t1, t1 / 2, y0, saveat=saveat, adjoint=adjoint
        ).ys

    def loss(adjoint, x):
        pair = solved(adjoint, lambda t, y, _: network(y, t, unravel(x)), Y0S[0], 1.0)
        one = solved(adjoint, lambda t, y, _: jnp.sin(x * y).sum(), 1.0, -0.5)
        return jnp.sum(pair.prod(1) ** 2) + jnp.sum(jnp.exp(one))

    ours, stock = (
        partial(loss, a()) for a in (jaxhess.HessianAdjoint, diffrax.ForwardMode)
    )
    assert folds(ours, X)
    expected = jax.jit(jax.jacfwd(jax.jacfwd(stock)))(X)
    assert_close(jaxhess.hessian(ours)(X), expected, 1e-13)


def decay(x, y0=1.0, ts=(0.0, 1.0), **options):
    """y₀ exp(−t Σx)."""
    return by_odeint(lambda y, t: -x.sum() * y, y0, jnp.array(ts), **options)


RATES = jnp.array([0.25, 0.75])


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_third_derivative_sees_the_curvature_change(derivative):
    hessian = jaxhess.hessian(lambda x: decay(x)[-1] ** 3)
    assert_close(jax.jit(derivative(hessian))(RATES), np.full((2, 2, 2), -27 / np.e**3))


def test_a_batch_of_losses_of_one_solve_and_a_solve_of_no_length():
    def hessian(weight, end):
        return jaxhess.hessian(lambda x: weight * decay(x, x[0], (0, end))[-1] ** 2)(
            RATES
        )

    def exact(weight, end):
        return jax.hessian(lambda x: weight * (x[0] * jnp.exp(-end * x.sum())) ** 2)(
            RATES
        )

    def table(fn):
        each = jax.vmap(jax.vmap(fn, (0, None)), (None, 0))
        return jax.jit(each)(jnp.array([1.0, -2, 3]), jnp.array([0.0, 1]))

    assert_close(table(hessian), table(exact))


def test_a_failure_counts_only_where_the_loss_curves():
    """y = 1/(1 − t Σx) ends at t = 1. The cotangents are zero, and only L is not."""

    @jax.custom_jvp
    def miss(y):
        """y less itself, held fixed. Spelt that way, it would be NaN where y is."""
        return jnp.zeros_like(y)

    miss.defjvp(lambda y, dy: (miss(*y), *dy))

    def loss(x, weight):
        ys = by_odeint(lambda y, t: x.sum() * y**2, 1.0, [0, 0.5, 2], throw=False)
        return (miss(ys[1]) ** 2 + weight * miss(ys[2]) ** 2) / 2

    assert folds(partial(loss, weight=0.0), RATES)
    hessian = jax.jit(jaxhess.hessian(loss))
    assert_close(hessian(RATES, 0.0), np.full((2, 2), 4.0))
    assert np.isnan(hessian(RATES, 1.0)).all()


def test_a_perfect_fit_that_leans_on_a_sunken_state_warns():
    def loss(x):
        logarithm = jnp.log(abs(decay(40 * x, tol=1e-6)[-1]))
        return (logarithm - jax.lax.stop_gradient(logarithm)) ** 2

    assert folds(loss, RATES)
    with pytest.warns(UserWarning, match="atol"):
        jaxhess.hessian(loss)(RATES)
