"""Which sources reach each entry of a linear program, against its dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhess._tracing.interpret import interpret
from jaxhess._tracing.reach import Reach, spread_reach

rng = np.random.default_rng(0)
X, W = rng.normal(size=(2, 3, 4)), rng.normal(size=(2, 4, 5))
UNDERSTOOD = {
    "entrywise": lambda x: -x * X / 2 + x[::-1] - x.astype(np.float32).astype(float),
    "moves": lambda x: jnp.concatenate([x.T[1:], x.reshape(4, 3, 2)[::2]]),
    "padding": lambda x: jnp.pad(x, 1)[:, 1:4],
    "a choice": lambda x: jnp.where(X > 0, x[:1], 0) + jnp.where(X > 0, 0, x[:1]),
    "sums": lambda x: x.sum((0, 2))[:, None] * X[0],
    "a product on the right": lambda x: x @ W[0],
    "a product on the left": lambda x: jnp.einsum("kl,ijk->lji", W[0], x),
    "a batched product": lambda x: jnp.einsum("ijk,ikl->ijl", x, W),
    "a batch in the middle": lambda x: jnp.einsum("kjl,ijk->jli", X.T, x),
    "a product of vectors": lambda x: x[0, 1] @ X[0, 0],
}
OTHERS = {"a gather": lambda x: x[np.array([1, 1])], "a running sum": jnp.cumsum}


@pytest.mark.parametrize("name", UNDERSTOOD | OTHERS)
def test_the_bounds_hold_and_are_tight_where_understood(name):
    fn, sources = (UNDERSTOOD | OTHERS)[name], rng.permutation(X.size)
    start = Reach.of(sources.reshape(X.shape))
    [reach] = interpret(jax.make_jaxpr(fn)(X), [start], spread_reach)
    felt = np.reshape(jax.jit(jax.jacfwd(fn))(X) != 0, (*reach.greatest.shape, X.size))
    for bound, sign in (reach.greatest, 1), (reach.minus_least, -1):
        true = np.where(felt, sign * sources, np.iinfo(np.int32).min).max(-1)
        assert (bound == true).all() if name in UNDERSTOOD else (bound >= true).all()
