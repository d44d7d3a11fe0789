"""JAX's transformations, nested around and inside losses."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    MIXED_X,
    assert_close,
    both_solves,
    by_diffrax,
    by_odeint,
    by_replay,
    by_rk4,
    mixed_hessian,
    mixed_loss,
    oracle,
)

import jaxhess


@both_solves
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_all_four_nestings(solve, outer, inner):
    hessian = jax.jit(outer(inner(partial(mixed_loss, solve))))
    assert_close(hessian(MIXED_X), mixed_hessian())


def test_the_oracle_agrees_with_stock_diffrax():
    stock = partial(by_diffrax, adjoint=diffrax.ForwardMode())
    hessian = jax.jit(jax.jacfwd(jax.jacfwd(partial(mixed_loss, stock))))
    assert_close(hessian(MIXED_X), mixed_hessian())


@pytest.mark.parametrize(
    ("solve", "method"), [(by_diffrax, "auto"), (by_odeint, "bp2")]
)
def test_state_parameters_and_every_time_at_once(solve, method):
    x = np.append(MIXED_X, np.zeros(3))
    hessian = jaxhess.hessian(partial(mixed_loss, solve), method=method)
    assert_close(hessian(x), oracle(mixed_loss, x))


def pendulum(y, t, stiffness, push):
    return jnp.stack([y[1], push * jnp.cos(t) - stiffness * jnp.sin(y[0])])


def batched_loss(solve, x):
    """Two batch axes. States, times and one parameter vary; one parameter is shared."""

    def one(angle, push, end):
        ts = jnp.array([0, end / 2, end])
        return solve(pendulum, jnp.stack([angle, x[0]]), ts, x[0] * x[1], push)

    over_angles = jax.vmap(one, (0, None, 0))
    ys = jax.vmap(over_angles, (None, 0, None))(x[2:5], x[5:7], jnp.array([0.5, 1, 2]))
    return jnp.sum(jnp.sin(ys) * jnp.arange(ys.size, dtype=float).reshape(ys.shape))


@pytest.mark.parametrize(
    ("solve", "hessian"),
    [
        (by_odeint, jax.hessian),
        (by_replay, jax.hessian),
        (by_diffrax, lambda f: jax.jacrev(jax.jacrev(f))),
        (by_odeint, partial(jaxhess.hessian, method="fwd_rev")),
        (by_odeint, partial(jaxhess.hessian, method="bp2")),
    ],
)
def test_batches_inside_the_loss(solve, hessian):
    x = jnp.linspace(0.4, 1.2, 7)
    assert_close(
        jax.jit(hessian(partial(batched_loss, solve)))(x), oracle(batched_loss, x)
    )


@both_solves
def test_a_batch_of_hessians(solve):
    xs = MIXED_X * np.array([[1], [0.5], [1.3]])
    hessians = jax.jit(jax.vmap(jax.hessian(partial(mixed_loss, solve))))(xs)
    assert_close(hessians, jax.vmap(partial(oracle, mixed_loss))(xs))


@both_solves
def test_the_hessian_of_a_vector_of_outputs(solve):
    def end(solve, x):
        return solve(pendulum, x[:2], [0.0, 0.5, 1.0], x[2], x[3])[1:]

    x = jnp.array([1.0, 0.2, 1.5, 0.3])
    assert_close(jax.jit(jax.hessian(partial(end, solve)))(x), oracle(end, x))


@pytest.mark.parametrize(
    ("solve", "method"), [(by_diffrax, "auto"), (by_odeint, "bp2")]
)
def test_solves_inside_scan_cond_and_checkpoint(solve, method):
    def loss(solve, x):
        def kicked(y, kick):
            def swing():
                return solve(pendulum, y + kick, [0.0, 0.5], x[2], x[3])[-1]

            y = jax.lax.cond(kick > 0, jax.checkpoint(swing), lambda: y**2)
            return y, y[0] ** 2

        return jax.lax.scan(kicked, x[:2], jnp.array([0.1, -1, 0.3]))[1].sum()

    x = jnp.array([1.0, 0.2, 1.5, 0.3])
    assert_close(
        jaxhess.hessian(partial(loss, solve), method=method)(x), oracle(loss, x)
    )


@both_solves
def test_one_product_with_a_tiny_direction_and_a_tiny_loss(solve):
    def product(solve, v):
        gradient = jax.grad(lambda x: 1e-20 * mixed_loss(solve, x))
        return jax.jvp(gradient, (MIXED_X,), (v,))[1]

    v = 1e-20 * jnp.arange(5.0)
    assert_close(jax.jit(partial(product, solve))(v), 1e-20 * mixed_hessian() @ v)


@both_solves
def test_the_two_derivatives_in_different_arguments(solve):
    def cross(solve, y0, stiffness):
        def energy(y0, stiffness):
            return jnp.sum(
                solve(pendulum, y0, [0.0, 1.0], stiffness.prod(), 0.3)[-1] ** 2
            )

        return jax.jacfwd(jax.grad(energy, 1))(y0, stiffness)

    point = jnp.array([1.0, 0.2]), jnp.array([1.5, 0.8, 1.1])
    assert_close(jax.jit(partial(cross, solve))(*point), cross(by_rk4, *point))
