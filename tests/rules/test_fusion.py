"""A single Hessian-vector product takes both its terms in one costate pass."""

from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest
from helpers import MIXED_X, assert_close, by_replay, by_rk4, mixed_loss

from jaxhess._rules import primitive

V = np.array([0.3, -2, 1, 0.5, -0.7])


def product(solve, x, v):
    return jax.jvp(jax.grad(partial(mixed_loss, solve)), (x,), (v,))[1]


@pytest.mark.parametrize(
    ("transform", "is_fused"),
    [
        (lambda f: f, True),
        (
            lambda f: lambda x, v: jax.vmap(f, (None, 0))(x, v[None] * x[:2, None]),
            False,
        ),
        (
            lambda f: (
                lambda x, v: jax.vmap(f)(x[None] * x[:2, None], v[None] * x[:2, None])
            ),
            True,
        ),
        (lambda f: lambda x, v: jax.jvp(f, (x, v), (v, x))[1], True),
        (lambda f: lambda x, v: jax.linear_transpose(partial(f, x), v)(x)[0], False),
    ],
    ids=["alone", "many directions", "many solves", "jvp", "transpose"],
)
def test_a_product_and_its_transformations(monkeypatch, transform, is_fused):
    shared = mock.Mock(wraps=primitive.evaluate_with_gradient)
    monkeypatch.setattr(primitive, "evaluate_with_gradient", shared)
    primitive._product_together.clear_cache()
    ours = jax.jit(transform(partial(product, by_replay)))(MIXED_X, V)
    assert shared.called == is_fused
    assert_close(ours, jax.jit(transform(partial(product, by_rk4)))(MIXED_X, V))


def test_either_term_may_dwarf_the_other():
    """For y' = −ky and L = ay + b(y − 1/e)²/2 at k = 1, L'' = a/e + b/e²."""

    def loss(k, a, b):
        y = by_replay(lambda y, t: -k * y, 1.0, [0.0, 1.0])[-1]
        return a * y + b * (y - 1 / np.e) ** 2 / 2

    @jax.jit
    def bend(a, b):
        return jax.jvp(lambda k: jax.grad(loss)(k, a, b), (1.0,), (1.0,))[1]

    for a, b in [(1.0, 0.0), (0.0, 1.0), (1e-30, 1e-40), (1.0, 1e12)]:
        assert_close(bend(a, b), a / np.e + b / np.e**2)
    assert bend(0.0, 0.0) == 0
