"""Grouping into kernels and respelling products change no result."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, by_odeint, by_replay, temporary_bytes

from jaxhess._tracing.contractions import with_state_first
from jaxhess._tracing.inlining import inlined
from jaxhess._tracing.interpret import operations
from jaxhess._tracing.kernels import in_kernels
from jaxhess._tracing.once import once, once_before_transposes

rng = np.random.default_rng(0)


def grouped(fn, *args):
    return jax.jit(lambda *args: in_kernels(lambda: fn(*args)))(*args)


@pytest.mark.parametrize(
    "sizes", [(1, 9, 1), (1, 9, 12), (12, 9, 1), (3, 9, 20), (20, 9, 3), (40, 30, 50)]
)
def test_a_product_in_every_layout(sizes):
    a, b = rng.normal(size=sizes[:2]), rng.normal(size=sizes[1:])

    def products(a, b):
        pairs = itertools.product([(a, 1), (a.T, 0)], [(b, 0), (b.T, 1)])
        return [jnp.tensordot(x, y, (i, j)) for (x, i), (y, j) in pairs]

    assert_close(grouped(products, a, b), [a @ b] * 4, 1e-14)


@pytest.mark.parametrize(
    "spec", ["abc,abd->cd", "abc,bad->cd", "cab,dba->cd", "acb,abd->cd", "abc,abc->"]
)
@pytest.mark.parametrize("long", [2, 40])
def test_a_product_over_several_axes(spec, long):
    sizes = {"a": 3, "b": 5, "c": long, "d": 30}
    names = spec.split("->")[0].split(",")
    a, b = (rng.normal(size=[sizes[x] for x in name]) for name in names)
    found = grouped(lambda a, b: jnp.einsum(spec, a, b), a, b)
    assert_close(found, np.einsum(spec, a, b), 1e-13)


def test_what_is_transposed_in_a_loop_is_computed_first():
    def turned(x):
        def turn(_, x):
            return (2 * x + 1).T - x.T

        return jax.lax.fori_loop(0, 3, turn, x)

    x = rng.normal(size=(8, 8))
    jaxpr = once_before_transposes(jax.make_jaxpr(turned)(x).jaxpr)
    assert [x.primitive.name for x in operations(jaxpr)].count("jaxhess_once") == 1
    assert_close(grouped(turned, x), turned(x), 1e-15)


def test_a_long_sum_over_any_axes():
    x, axes = rng.normal(size=(30, 1, 4, 20)), [0, 2, 3, (0, 1), (0, 2), (1, 2), None]
    found = grouped(lambda x: [x.sum(axis) for axis in axes], x)
    assert_close(found, [x.sum(axis) for axis in axes], 1e-13)


def test_small_and_large_operations_among_loops_and_branches():
    def program(matrix, v):
        def turn(v, row):
            w = jnp.sort(jnp.tanh(matrix @ v)) + jnp.ones(100) @ matrix
            return jax.lax.cond(row[0] > 0, jnp.sin, jnp.cumsum, w * row), w[:3]

        v, firsts = jax.lax.scan(turn, v, matrix[:5], reverse=True)
        return v, firsts, (matrix @ matrix).at[2].set(v), 1 / (v * 0.0), 1 / (v * -0.0)

    args = rng.normal(size=(100, 100)), rng.normal(size=100)
    for found, expected in zip(
        grouped(program, *args), jax.jit(program)(*args), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_an_empty_part_of_a_vector_before_a_library_call():
    def program(matrix):
        packed = jax.lax.concatenate([matrix[0], matrix[1, :0] + 1], 0)
        whole, empty = jnp.split(packed, [2])
        return jnp.linalg.solve(matrix, whole), empty

    matrix = rng.normal(size=(2, 2))
    assert_close(grouped(program, matrix), program(matrix), 1e-14)


@pytest.mark.parametrize("size", [0, 5, 9000])
def test_an_array_that_is_computed_once(size):
    def energy(x, mark):
        x = mark(jnp.sin(x) * mark(jnp.ones(size)))
        return jnp.sum(x[::-1] * x)

    def derivatives(xs, mark):
        gradient = jax.grad(lambda x: energy(x, mark))
        return jax.vmap(lambda x: jax.jvp(gradient, (x,), (mark(x),)))(xs)

    xs = rng.normal(size=(2, size))
    found = grouped(lambda xs: derivatives(xs, once), xs)
    np.testing.assert_allclose(found, derivatives(xs, lambda x: x), atol=1e-13)


def test_a_repeated_product_is_done_once_though_it_becomes_a_loop():
    traced = jax.make_jaxpr(lambda a, b: (a @ b, a @ b, a @ -b))
    jaxpr = inlined(traced(np.ones((3, 9)), np.ones((9, 20))).jaxpr)
    assert [x.primitive.name for x in operations(jaxpr)].count("while") == 2


def test_two_calls_that_draw_random_numbers_stay_two():
    draw = jax.jit(lambda top: jax.lax.rng_uniform(0 * top, top, (4,)))
    jaxpr = inlined(jax.make_jaxpr(lambda top: (draw(top), draw(top)))(1.0).jaxpr)
    assert [x.primitive.name for x in jaxpr.eqns].count("rng_uniform") == 2


def test_effects_keep_their_number_and_order():
    seen = []

    def program(x):
        for y in (x + 1, x + 1, x):
            jax.debug.callback(lambda y: seen.append(float(y)), y, ordered=True)
        return x

    grouped(program, 1.0)
    jax.effects_barrier()
    assert seen == [2, 2, 1]


def test_a_field_with_the_state_first():
    def field(w, u, y):
        return (w @ jnp.tanh(w.T @ y)).T @ u, w.T @ y[:, 0], (u.T @ y).T

    args = rng.normal(size=(4, 3)), rng.normal(size=(4, 2)), rng.normal(size=(4, 5))
    swapped = with_state_first(jax.make_jaxpr(field)(*args))
    found = jax.core.eval_jaxpr(swapped.jaxpr, swapped.consts, *args)
    assert_close(found, list(field(*args)), 1e-14)


@pytest.mark.parametrize("dim", [2048, 4096, 9000])
def test_states_at_the_sizes_where_xla_turns_to_a_library(dim):
    def end(rates):
        def field(y, t):
            return -rates * y + 0 * (y @ y)

        return by_odeint(field, jnp.ones(dim), [0.0, 1.0])[-1].sum()

    rates = np.linspace(0, 1, dim)
    assert_close(jax.jit(jax.grad(end))(rates), -np.exp(-rates))


def test_a_batch_that_may_fail_shares_its_parameters():
    def loss(weights, y0s):
        def one(y0):
            def field(y, t):
                return weights[:2] @ jnp.tanh(weights @ jnp.tile(y, 128))

            return by_replay(field, y0, [0.0, 1.0], throw=False)

        return jax.vmap(one)(y0s).sum()

    weights, y0s = jnp.ones((256, 256)), jnp.ones((64, 2))
    assert temporary_bytes(jax.grad(loss), weights, y0s) < 32 * weights.nbytes
