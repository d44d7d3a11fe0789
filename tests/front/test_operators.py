"""Products, operators and Gauss-Newton matrices."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from helpers import (
    assert_close,
    by_odeint,
    by_rk4,
    network,
    random_layers,
    temporary_bytes,
)
from jax.flatten_util import ravel_pytree

import jaxhess

TS = np.linspace(0, 2, 5)


def decay(x):
    return by_odeint(lambda y, t: -x["rate"] * y, x["start"], TS)


def decay_jacobian(rate, start):
    return np.stack([-TS * start, np.ones(5)], 1) * np.exp(-rate * TS)[:, None]


def neural_loss(solve, layers):
    y0s = jnp.linspace(-1, 1, 16).reshape(8, 2)
    return jnp.sum(
        jax.vmap(lambda y0: solve(network, y0, [0.0, 0.5], layers))(y0s) ** 2
    )


def test_products_with_100_000_weights_take_memory_in_proportion():
    layers = random_layers(2, 316, 316, 2)
    x, unravel = ravel_pytree(layers)
    assert x.size > 100_000
    loss, v = (
        partial(neural_loss, partial(by_odeint, tol=1e-7)),
        unravel(jnp.cos(x * 1e4)),
    )
    compiled = jax.jit(partial(jaxhess.hvp, loss)).lower(layers, v).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 25 * x.nbytes
    operator = jaxhess.hessian_operator(loss, layers)
    assert temporary_bytes(lambda v: operator.mv(v), v) < 25 * x.nbytes

    gradient = jax.grad(partial(neural_loss, partial(by_rk4, steps=20)))
    expected = jax.jit(lambda x, v: jax.jvp(gradient, (x,), (v,))[1])(layers, v)
    assert_close(compiled(layers, v), expected, 1e-5)


def test_gauss_newton_of_a_model_that_has_no_transpose():
    def model(x):
        return jax.lax.while_loop(lambda y: y < 10, lambda y: x * y, x)

    assert jaxhess.gauss_newton(model, lambda y: y**2 / 2)(2.0) == 32**2


def test_the_operator_solves_once_and_compiles_once(compilations):
    solves = []

    def loss(x):
        ys = decay(x)
        jax.debug.callback(lambda y: solves.append(y), ys[-1])
        return ys[-1]

    for rate in (0.5, 0.7):
        before = len(compilations)
        operator = jaxhess.hessian_operator(loss, {"rate": rate, "start": 3.0})
        for a, b in [(1.0, 0.0), (2.0, 5.0)]:
            expected = np.exp(-2 * rate) * np.array([12 * a - 2 * b, -2 * a])
            product = operator.mv({"rate": a, "start": b})
            assert_close(np.array([product["rate"], product["start"]]), expected)
    jax.effects_barrier()
    assert len(solves) == 2
    assert len(compilations) == before


def test_lineax_solves_with_the_operator_of_a_module_under_jit():
    model = eqx.nn.MLP(2, 1, 3, 1, jnp.tanh, key=jax.random.key(0))
    free, fixed = eqx.partition(model, eqx.is_array)
    x, unravel = ravel_pytree(free)

    def loss(model):
        weights = ravel_pytree(eqx.filter(model, eqx.is_array))[0]
        return model(jnp.ones(2))[0] ** 2 + weights @ weights

    @eqx.filter_jit
    def newton_step(model):
        operator = jaxhess.hessian_operator(loss, model)
        assert lx.is_symmetric(operator)
        return lx.linear_solve(operator, free, lx.GMRES(1e-12, 1e-12)).value

    matrix = jax.jit(jax.hessian(lambda x: loss(eqx.combine(unravel(x), fixed))))(x)
    assert_close(newton_step(model), unravel(np.linalg.solve(matrix, x)))


def test_gauss_newton_is_the_fisher_information_of_gaussian_noise(monkeypatch):
    """Its operator solves for each product, as it would for a large Jacobian."""
    monkeypatch.setattr("jaxhess._front.gauss_newton._SMALL_JACOBIAN", 0)
    noise, x = np.linspace(0.1, 0.5, 5), {"rate": 0.5, "start": 3.0}
    jacobian = decay_jacobian(**x) / noise[:, None]
    fisher = jacobian.T @ jacobian

    def nll(ys):
        return -jax.scipy.stats.norm.logpdf(7.0, ys, noise).sum()

    dense = jax.jit(jaxhess.gauss_newton(decay, nll))(x)
    assert_close(np.array([[dense[i][j] for j in x] for i in x]), fisher)
    operator = jaxhess.gauss_newton(decay, nll, operator=True)(x)
    solution = lx.linear_solve(operator, x, lx.CG(1e-9, 1e-9)).value
    assert_close(ravel_pytree(solution)[0], np.linalg.solve(fisher, [0.5, 3.0]))


@pytest.mark.parametrize("inputs", [2, 9])
def test_gauss_newton_of_a_convex_loss_is_semi_definite(inputs, float32):
    """The outputs are a pytree, partly complex, and the loss couples them."""
    weights = np.random.default_rng(0).normal(size=(5, inputs)).astype(np.float32)

    def flat_model(x, gain):
        return gain * jnp.sin(weights @ x)

    def model(x, gain):
        z = flat_model(x, gain)
        return {"real": z[:3], "complex": jax.lax.complex(z[3], z[4])}

    def loss(outputs):
        z = outputs["complex"]
        return jax.nn.logsumexp(jnp.hstack([outputs["real"], z.real, z.imag]))

    x = jnp.ones(inputs)
    jacobian = 2 * np.cos(weights @ x)[:, None] * weights
    p = np.asarray(jax.nn.softmax(flat_model(x, 2.0)))
    expected = jacobian.T @ (np.diag(p) - np.outer(p, p)) @ jacobian
    matrix = jaxhess.gauss_newton(model, loss)(x, gain=2.0)
    assert matrix.dtype == np.float32
    assert_close(matrix, expected, 1e-5)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-6
    operator = jaxhess.gauss_newton(model, loss, operator=True, convex=False)(x, 2.0)
    assert_close(operator.as_matrix(), expected, 1e-5)
    assert not lx.is_positive_semidefinite(operator)


def test_bad_input_is_named():
    with pytest.raises(
        ValueError, match=r"`vector` must have the shapes \(2,\), not \(3,"
    ):
        jaxhess.hessian_operator(jnp.prod, jnp.ones(2)).mv(jnp.ones(3))
    with pytest.raises(TypeError, match="a function, then a point"):
        jaxhess.hessian_operator(jnp.ones(2), jnp.prod)
    with pytest.raises(ValueError, match="no floating-point number"):
        jaxhess.hessian_operator(jnp.prod, {})
    with pytest.raises(TypeError, match="must be functions"):
        jaxhess.gauss_newton(decay, 1.0)
