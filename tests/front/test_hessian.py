"""`jaxhess.hessian` as a replacement for `jax.hessian`."""

import subprocess
import sys
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_diffrax, by_odeint, by_rk4, temporary_bytes

import jaxhess

METHODS = ["auto", "dp", "fwd_rev", "rev_fwd", "bp2", "stacked", "fd"]
ARGS = ({"a": jnp.array([[1.0, 2.0]]), "b": 0.3}, 3, [jnp.array([0.5, -1.0, 2.0])])


def no_solve(x, power, z, scale=1.0):
    total = scale * jnp.sum(x["a"] ** power) * jnp.sin(x["b"] * z[0])
    return {"vector": total, "scalar": total @ z[0]}


@pytest.mark.parametrize("argnums", [0, -1, (2, 0), (0,), [0, 2]])
def test_the_tree_is_that_of_jax(argnums):
    expected = jax.hessian(no_solve, argnums)(*ARGS, scale=2.0)
    assert_close(jaxhess.hessian(no_solve, argnums)(*ARGS, scale=2.0), expected, 1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_value_gradient_and_aux(method):
    def fun(*args):
        return no_solve(*args), {"count": 2, "b": args[0]["b"]}

    result = jaxhess.value_grad_hessian(fun, has_aux=True, method=method, chunk_size=2)
    expected = fun(*ARGS), jax.jacrev(no_solve)(*ARGS), jax.hessian(no_solve)(*ARGS)
    assert_close(result(*ARGS), expected, 1e-9)


def test_leaves_keep_their_dtypes():
    def fun(x):
        return jnp.sum(x[0] ** 2).astype(float) * x[1] ** 2

    x = (jnp.ones(2, jnp.float32), jnp.ones((), jnp.float64))
    dtypes = partial(jax.tree.map, lambda leaf: leaf.dtype)
    with jax.numpy_dtype_promotion("standard"):
        expected = jax.hessian(fun)(x)
    assert dtypes(jaxhess.hessian(fun)(x)) == dtypes(expected)


def test_holomorphic_through_a_solve():
    def end(k):
        return by_odeint(lambda y, t: k * y, 1 + 0j, [0.0, 2.0])[-1]

    k = -0.2 + 1j
    assert_close(jaxhess.hessian(end, holomorphic=True)(k), 4 * np.exp(2 * k))


class Latent(eqx.Module):
    encoder: eqx.nn.Linear
    field: eqx.nn.MLP
    decoder: eqx.nn.Linear


def test_a_model_with_an_encoder_two_solves_a_decoder_and_a_batch():
    keys = jax.random.split(jax.random.key(0), 4)
    model = Latent(
        eqx.nn.Linear(3, 2, key=keys[0]),
        eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=keys[1]),
        eqx.nn.Linear(2, 1, key=keys[2]),
    )

    def loss(model, inputs, first, second):
        def predict(x):
            ys = first(lambda y, t: model.field(y), model.encoder(x), [0.0, 1.0])
            ys = second(lambda y, t, f: t * f(y), ys[-1] ** 2, [0.0, 0.5], model.field)
            return model.decoder(ys[-1])

        return jnp.sum(jnp.cos(jax.vmap(predict)(inputs)))

    inputs = jax.random.normal(keys[3], (3, 3))
    expected = eqx.filter_jit(eqx.filter_hessian(loss))(model, inputs, by_rk4, by_rk4)
    assert_close(jaxhess.hessian(loss)(model, inputs, by_odeint, by_diffrax), expected)


def test_a_second_call_does_not_compile(compilations):
    def loss(k, end):
        return by_odeint(lambda y, t: -k * y, 1.0, jnp.array([0.0, end]))[-1]

    jaxhess.hessian(loss)(0.7, 1.0)
    compilations.clear()
    result = jaxhess.hessian(loss)(0.5, 2.0)
    assert compilations == []
    assert_close(result, 4 * np.exp(-1))


SCALE = 1.0


class Holder:
    def __init__(self):
        self.weight = 1.0

    def loss(self, x):
        return self.weight * x**2


def test_a_changed_global_closure_attribute_or_array_is_noticed(monkeypatch):
    data, factor, holder = np.ones(3), jnp.array(1.0), Holder()

    def helper(x):
        return SCALE * factor * data.sum() * holder.loss(x)

    hessian = jaxhess.hessian(lambda x: helper(x))
    assert hessian(1.0) == 6
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert hessian(1.0) == 12
    factor = jnp.array(3.0)
    assert hessian(1.0) == 36
    data[0] = 4
    assert hessian(1.0) == 72
    holder.weight = -1.0
    assert hessian(1.0) == -72


def test_python_may_branch_on_values_and_take_unhashable_arguments():
    hessian = jaxhess.hessian(lambda x: x**2 if x > 0 else x**3)
    assert (hessian(1.0), hessian(-1.0)) == (2, -6)
    assert jaxhess.hessian(lambda x, names: len(names) * x**2)(1.0, {"a", "b"}) == 4


def test_the_default_chunk_bounds_a_wide_function():
    inputs, x = jnp.linspace(0, 1, 100_000), jnp.linspace(0, 1, 500)

    def loss(x):
        return jnp.sum(jnp.sin(jnp.cumsum(x[(499 * inputs).astype(int)])))

    whole = temporary_bytes(jaxhess.hessian(loss, chunk_size=x.size), x)
    assert temporary_bytes(jaxhess.hessian(loss), x) < whole / 5


@pytest.mark.parametrize(
    ("options", "x", "error", "message"),
    [
        ({"method": "newton"}, 1.0, ValueError, "Choose one of 'auto', 'dp'"),
        ({"chunk_size": 0}, 1.0, ValueError, "positive integer"),
        ({"method": "bp2", "flow_curvature": False}, 1.0, ValueError, 'method="dp"'),
        ({"argnums": 1}, 1.0, TypeError, "called with 1"),
        ({"has_aux": True}, 1.0, TypeError, "must return a pair"),
        ({}, 1, TypeError, "dtype int64"),
        ({}, 1j, TypeError, "holomorphic=True"),
        ({}, None, ValueError, "no floating-point array"),
    ],
)
def test_bad_input(options, x, error, message):
    with pytest.raises(error, match=message):
        jaxhess.hessian(jnp.sin, **options)(x)


def test_importing_changes_no_setting_of_jax():
    script = (
        "import diffrax, jax; before = dict(jax.config.values); import jaxhess;"
        "assert dict(jax.config.values) == before"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
