from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

from jaxhess._tracing.jacobian import jacobian

rng = np.random.default_rng(0)
X, V, W = rng.normal(size=6), rng.normal(size=6), rng.normal(size=4)
A, T = rng.normal(size=(4, 6)), rng.normal(size=(4, 6, 6))

FUNCTIONS = {
    "identity": lambda x: x,
    "constant": lambda x: {"a": jnp.ones(2), "b": x.sum()},
    "matrix": lambda x: jnp.tanh(A @ x) + x @ A.T,
    "slices": lambda x: A[:, :3] @ x[2:5][0:3] + A[:, :3] @ x[::2] + x[1],
    "split": lambda x: A[:, :2] @ jnp.split(jnp.split(x, [1])[1], [3])[1],
    "scaled": lambda x: A @ (-x * 3 / 7) + A @ (V * x),
    "quadratic": lambda x: (T @ x) @ x,
    "einsum": lambda x: jnp.einsum("ijk,j,k->i", T, x, x),
    "sum of seeds": lambda x: (
        jnp.tensordot(T, -jnp.tensordot(x, x, 0).T, 2)
        + jnp.sin(jnp.tensordot(x, x, 0)).sum()
    ),
    "gradient": jax.grad(lambda x: W @ ((T @ x) @ x)),
    "outer": lambda x: jnp.tensordot(jnp.tensordot(W, x, 0).T, T, ((1, 0), (0, 2))),
    "partial": lambda x: jnp.tensordot(x, W, 0) @ A,
    "batched": lambda x: jnp.einsum("i,ji->ij", x, A),
    "control": lambda x: jax.lax.cond(x[0] > 0, jax.jit(jnp.sin), jnp.cumsum, x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_agrees_with_jacfwd(name):
    fn = FUNCTIONS[name]
    expected = jax.tree.map(
        lambda j: jnp.moveaxis(j, -1, 0), jax.jit(jax.jacfwd(fn))(X)
    )
    assert_close(
        jax.jit(lambda x: jacobian(fn, x))(X), (fn(jnp.array(X)), expected), 1e-14
    )


@pytest.mark.parametrize(
    "form",
    [lambda t, y: (t @ y) @ y, lambda t, y: jnp.einsum("ijk,j,k->i", t, y, y)],
    ids=["matmul", "einsum"],
)
def test_a_cubic_contraction_stays_cubic(form):
    def flops(differentiate):
        def curvature(tensor, x):
            return differentiate(jax.value_and_grad(lambda y: x @ form(tensor, y)), x)[
                1
            ][1], differentiate(partial(form, tensor), x)

        lowered = jax.jit(curvature).lower(jnp.ones((50, 50, 50)), jnp.ones(50))
        return lowered.compile().cost_analysis()["flops"]

    assert 10 * flops(jacobian) < flops(lambda fn, x: (fn(x), jax.jacfwd(fn)(x)))
