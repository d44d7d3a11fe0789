"""Closed forms and published figures, mostly faults reported against other solvers."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, both_solves, by_diffrax, by_odeint

import jaxhess

both_hessians = pytest.mark.parametrize(
    ("solve", "hessian"),
    [(by_odeint, jax.hessian), (by_diffrax, jaxhess.hessian)],
    ids=["odeint-jax", "diffrax-jaxhess"],
)


@both_hessians
def test_cvodes_running_cost(solve, hessian):
    """The example cvsHessian_ASA_FSA of SUNDIALS."""

    def field(state, t, p):
        y, _ = state
        rate = [-p[0] * y[0] ** 2 - y[2], -y[1], -(p[1] ** 2) * y[1] * y[2]]
        return jnp.stack(rate), y @ y / 2

    def cost(p):
        total = solve(field, (jnp.ones(3), 0.0), [0.0, 2.0], p)[1][-1]
        return total, total

    matrix, value = hessian(cost, has_aux=True)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(value, 0.53088, atol=5e-6)
    np.testing.assert_allclose(
        matrix, [[0.15628, -0.078678], [-0.078678, 0.089814]], atol=5e-6
    )


@pytest.mark.parametrize(
    "modes", ["f", "r", "ff", "fr", "rf", "rr", "frf", "rrr", "rffr"]
)
def test_derivatives_of_any_order_in_a_closed_over_rate(modes):
    def derivative(k):
        return by_odeint(lambda y, t: -k * y, 1.0, [0.0, 1.0])[-1]

    for mode in modes:
        derivative = {"f": jax.jacfwd, "r": jax.grad}[mode](derivative)
    assert_close(jax.jit(derivative)(0.7), (-1) ** len(modes) * np.exp(-0.7))


@both_solves
def test_least_squares_under_plain_jax_hessian(solve):
    ts, data = np.linspace(0, 2, 21), np.linspace(1, 0.1, 21)

    def loss(k):
        return jnp.sum((solve(lambda y, t: -k * y, 1.0, ts) - data) ** 2) / 2

    e = np.exp(-0.7 * ts)
    assert_close(jax.hessian(loss)(0.7), np.sum(ts**2 * e * (2 * e - data)))


class Decay(eqx.Module):
    rate: jax.Array
    shape: callable
    name: str = "decay"
    gain: float = 1.0

    def __call__(self, y, t):
        return -self.gain * self.shape(self.rate) * y


@both_solves
def test_a_field_in_a_module_with_other_leaves(solve):
    model = Decay(jnp.array(0.8), jnp.square)
    result = jaxhess.hessian(lambda m: solve(m, 1.0, [0.0, 1.0])[-1])(model)
    assert isinstance(result, Decay)
    assert isinstance(result.rate, Decay)
    assert result.shape is result.gain is result.rate.name is None
    assert_close(result.rate.rate, (4 * 0.64 - 2) * np.exp(-0.64))


@both_hessians
def test_a_batch_of_second_derivatives_and_their_gradient(solve, hessian):
    def end(x, theta):
        return solve(lambda y, t: -theta * y**2, x, [0.0, 1.0])[-1]

    xs, theta = jnp.array([0.3, 1.0, 2.5]), 0.8
    both = jax.vmap(jax.value_and_grad(hessian(end), 1), (0, None))
    second, third = jax.jit(both)(xs, theta)
    assert_close(second, -2 * theta / (1 + theta * xs) ** 3)
    assert_close(third, (4 * theta * xs - 2) / (1 + theta * xs) ** 4)


@pytest.mark.parametrize(
    ("solve", "hessian"),
    [
        (by_odeint, jaxhess.hessian),
        (by_diffrax, jax.hessian),
        (by_odeint, lambda f: jax.jacrev(jax.jacrev(f))),
        (by_diffrax, partial(jaxhess.hessian, method="bp2")),
    ],
)
def test_derivatives_in_the_start_and_end_times(solve, hessian):
    curvature = jax.jit(hessian(lambda ts: solve(lambda y, t: -t * y, 1.0, ts)[-1]))
    for t0, t1 in [(0.4, 1.3), (1.3, 0.4), (0.6, 0.6)]:
        y = np.exp((t0**2 - t1**2) / 2)
        expected = y * np.array([[t0**2 + 1, -t0 * t1], [-t0 * t1, t1**2 - 1]])
        assert_close(curvature(jnp.array([t0, t1])), expected)


def test_third_derivative_in_the_end_time():
    def end(t):
        return by_odeint(lambda y, t: -t * y, 1.0, jnp.array([0, t]))[-1]

    third = jax.jit(jax.grad(jax.jacfwd(jax.grad(end))))(1.3)
    assert_close(third, (3 * 1.3 - 1.3**3) * np.exp(-(1.3**2) / 2))


@both_hessians
def test_a_constant_field_has_exactly_zero_curvature(solve, hessian):
    def end(x):
        return solve(lambda y, t: 1.0, x[0], x[1:])[-1]

    np.testing.assert_array_equal(hessian(end)(jnp.array([0.5, 0.0, 1.0])), 0)
