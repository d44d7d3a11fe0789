"""States that are far smaller than `atol`, or than a stiff rate's scale."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxhess

TS = np.array([0.0, 10.0, 20.0, 30.0])


@jax.jit
def decay_hessian(atol, floor):
    def loss(k):
        ys = jaxhess.odeint(lambda y, t: -k * y, 1.0, TS, atol=atol)
        return jnp.sum((jnp.log(ys + floor) + 0.6 * TS) ** 2) / 2

    return jax.hessian(loss)(0.7)


def settled(fn, *args):
    result = jax.block_until_ready(fn(*args))
    jax.effects_barrier()
    return result


def test_a_loss_that_magnifies_a_sunken_state_is_warned_of():
    with pytest.warns(UserWarning, match="`atol`"):
        settled(decay_hessian, 1.4e-8, 0.0)


def test_forward_mode_twice_warns_too():
    def loss(k):
        return jnp.log(jaxhess.odeint(lambda y, t: -k * y, 1.0, TS)[-1]) ** 2

    with pytest.warns(UserWarning, match="`atol`.*forward mode alone"):
        settled(jax.jit(jax.jacfwd(jax.jacfwd(loss))), 0.7)


def test_gauss_newton_warns_too():
    def model(k):
        return jaxhess.odeint(lambda y, t: -k * y, 1.0, TS)

    def loss(ys):
        return jnp.sum((jnp.log(ys) + 0.6 * TS) ** 2) / 2

    with pytest.warns(UserWarning, match="`atol`"):
        settled(jaxhess.gauss_newton(model, loss), 0.7)


def test_the_remedy_gives_the_right_value():
    assert_close(settled(decay_hessian, 1e-18, 0.0), np.array(1400.0), 1e-5)


def test_a_loss_that_ignores_a_sunken_state_is_not_warned_of():
    assert_close(*(settled(decay_hessian, x, 1e-2) for x in (1.4e-8, 1e-18)), 1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_the_derivative_of_a_solution_that_rests_below_atol(mode):
    def end(level):
        def field(y, t):
            return (1 + jnp.cos(3 * t)) * (1e-12 * level - y)

        return 1e12 * jaxhess.odeint(field, 1e-12, [0.0, 2.0], states="stored")[-1]

    expected = 1 - np.exp(-2 - np.sin(6) / 3)
    assert_close(settled(jax.jit(mode(end)), 1.0), expected, 1e-3)


def test_steps_that_stability_limits_are_not_warned_of():
    def loss(k):
        def field(y, t):
            return jnp.stack([500 * (0.75 * y[1] ** 2 - y[0]) + y[1], -k * y[1]])

        y0 = jnp.array([0.5, 0.7])
        return jaxhess.odeint(field, y0, [0.0, 2.0], rtol=1e-4, atol=1e-4)[-1].sum()

    assert_close(settled(jax.jit(jax.grad(loss)), 1.3), np.array(-0.11236), 1e-2)


def test_growth_from_a_sunken_state_is_warned_of():
    def loss(r):
        ys = jaxhess.odeint(lambda y, t: r * y * (1 - y), 1e-10, [0.0, 23.0])
        return ys[-1]

    with pytest.warns(UserWarning, match="`atol`"):
        settled(jax.jit(jax.grad(loss)), 1.0)


def test_forward_mode_warns_if_every_state_has_sunk():
    def loss(rate):
        def field(y, t):
            return rate * jnp.stack([y[1], -y[0]])

        return 1e12 * jaxhess.odeint(field, jnp.array([1e-12, 0]), [0.0, 20.0])[-1, 0]

    with pytest.warns(UserWarning, match="`atol`"):
        settled(jax.jit(jax.jacfwd(loss)), 1.0)


def test_newton_does_not_converge_under_a_stale_matrix():
    def field(y, t):
        return 1 - 1e9 * jax.nn.sigmoid((1 - t) / 1e-3) * y

    options = {"rtol": 1e-6, "atol": 1e-6, "solver": diffrax.Kvaerno5()}
    end = jaxhess.odeint(field, 0.0, [0.0, 2.0], **options)[-1]
    assert end == pytest.approx(0.985607, abs=2e-5)


def test_nor_does_the_iteration_of_a_diffrax_solver():
    def field(t, y, _):
        return jnp.stack(
            [1 - 1e9 * jax.nn.sigmoid((1 - t) / 1e-3) * y[0], -(y[1] ** 2)]
        )

    terms = diffrax.ODETerm(lambda t, y, _: 0 * y), diffrax.ODETerm(field)
    solution = diffrax.diffeqsolve(
        diffrax.MultiTerm(*terms),
        diffrax.KenCarp4(),
        0.0,
        2.0,
        None,
        jnp.arange(2.0),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        adjoint=jaxhess.HessianAdjoint(),
    )
    assert solution.ys[0, 0] == pytest.approx(0.985607, abs=2e-5)
