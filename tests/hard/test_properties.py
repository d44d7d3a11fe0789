"""Random smooth problems, against stock diffrax in forward mode."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_diffrax, by_odeint
from jax.flatten_util import ravel_pytree

import jaxhess

ACTIVATIONS = [jnp.tanh, jnp.sin, jax.nn.softplus, jax.nn.gelu]
TREES = [
    lambda draw: draw(),
    lambda draw: (draw(2), draw()),
    lambda draw: {"a": draw(2, 1), "b": [draw(1), None]},
]
NESTINGS = [
    jaxhess.hessian,
    lambda f: jax.jacrev(jax.jacfwd(f)),
    lambda f: jax.jacrev(jax.jacrev(f)),
    lambda f: jax.jacfwd(jax.jacfwd(f)),
    jax.hessian,
]


@pytest.mark.parametrize("seed", range(6))
def test_a_random_problem(seed):
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return jnp.asarray(rng.normal(size=shape))

    y0 = TREES[seed % len(TREES)](draw)
    flat, unravel = ravel_pytree(y0)
    inner, outer = (ACTIVATIONS[i] for i in rng.integers(len(ACTIVATIONS), size=2))
    gaps = rng.uniform(0, 0.5, size=rng.integers(1, 6))
    ts = rng.normal() + rng.choice([-1, 1]) * np.cumsum([0, *gaps, 0])
    mix, weights = draw(flat.size, 3), draw(len(ts), flat.size)

    def field(y, t, w, b):
        return unravel(mix @ inner(w @ ravel_pytree(y)[0] + b * jnp.cos(t)))

    def loss(solve, x):
        ys = jax.vmap(lambda y: ravel_pytree(y)[0])(solve(field, x[0], ts, *x[1:]))
        return jnp.sum(weights * outer(ys * ys[:1, ::-1]))

    x = (y0, draw(3, flat.size), draw())
    stock = partial(by_diffrax, adjoint=diffrax.ForwardMode(), tol=1e-12)
    expected = jax.jit(jax.jacfwd(jax.jacfwd(partial(loss, stock))))(x)
    ours = NESTINGS[seed % len(NESTINGS)](
        partial(loss, [by_odeint, by_diffrax][seed % 2])
    )
    assert_close(jax.jit(ours)(x), expected)
