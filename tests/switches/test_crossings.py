"""Switches and kinks that are written in the field, against closed forms."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TOL, assert_close, by_diffrax, by_odeint, by_replay
from jax.flatten_util import ravel_pytree

import jaxhess


def assert_same_derivatives(solved, exact, x, tol=1e-7):
    for pair in zip(
        *(jaxhess.value_grad_hessian(f)(jnp.array(x)) for f in (solved, exact)),
        strict=True,
    ):
        assert_close(*pair, tol)


def infused(k, start, stop, t):
    """y(t) for y' = [start < t < stop] − ky, from zero."""
    return (jnp.exp(-k * (t - stop)) - jnp.exp(-k * (t - start))) / k


def infusion(x):
    return lambda y, t: jnp.where(t < x[1], 1.0, 0) - x[0] * y


def declared(x):
    controller = diffrax.ClipStepSizeController(
        diffrax.PIDController(TOL, TOL), jump_ts=x[1:]
    )
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: infusion(x)(y, t)),
        *(diffrax.Tsit5(), 0.0, 2.0, None, 0.0),
        stepsize_controller=controller,
        adjoint=jaxhess.HessianAdjoint("stored"),
    ).ys[0]


def undeclared(x):
    return by_odeint(infusion(x), 0.0, jnp.array([0, 2.0]))[1]


@pytest.mark.parametrize("end", [declared, undeclared])
def test_the_time_at_which_an_infusion_ends(end):
    _, gradient, hessian = jaxhess.value_grad_hessian(end)(jnp.array([0.7, 0.9]))
    assert_close(gradient, jnp.array([-0.464695, 0.463013]), 2e-6)
    expected = jnp.array([[0.718925, -0.509314], [-0.509314, 0.324109]])
    assert_close(hessian, expected, 2e-6)


def test_gauss_newton_sees_a_switching_time():
    x = jnp.array([0.7, 0.9])
    slopes = jax.grad(lambda x: infused(x[0], 0, x[1], 2))(x)
    matrix = jaxhess.gauss_newton(undeclared, lambda y: y**2 / 2)(x)
    assert_close(matrix, jnp.outer(slopes, slopes))


def test_a_solve_that_ends_at_its_switch():
    def end(tau):
        return by_odeint(infusion([0.7, tau]), 0.0, jnp.array([0, tau]))[1]

    assert_close(jax.jit(jax.grad(end))(0.9), 0.532592, 2e-6)


def test_a_decay_that_stops():
    def end(tau):
        def field(y, t):
            return jax.lax.cond(t < tau, lambda: -0.7 * y, lambda: 0 * y)

        return by_odeint(field, 1.0, jnp.array([0, 2.0]))[1]

    second = jax.jit(jax.jacfwd(jax.jacfwd(end)))(0.9)
    assert_close(second, 0.7**2 * np.exp(-0.7 * 0.9))


def test_brief_periodic_doses_and_two_switches_at_one_time():
    """Stock diffrax steps over the first dose, since the state is at rest."""

    def solved(x):
        def field(y, t):
            dosing = (t >= x[1]) & ((t - x[1]) % x[2] < 0.01)
            return jnp.where(dosing, 100, 0) + jnp.heaviside(t - x[3], 0.5) - x[0] * y

        return by_replay(field, 0.0, jnp.array([0, 12.0]))[1]

    def exact(x):
        starts = x[1] + x[2] * jnp.arange(3.0)
        doses = infused(x[0], starts, starts + 0.01, 12).sum()
        return 100 * doses + infused(x[0], x[3], 12, 12)

    assert_same_derivatives(solved, exact, [0.3, 7.0, 2.0, 7.0])


def test_a_table_that_is_shifted_in_time():
    knots = jnp.arange(40.0) / 10

    def solved(x):
        def field(y, t):
            return jnp.sin(knots)[jnp.floor(10 * (t - x[1])).astype(int)] - x[0] * y

        return by_odeint(field, 0.0, jnp.array([0, 1.0]))[1]

    def exact(x):
        edges = jnp.clip(knots + x[1], 0, 1)
        return jnp.sin(knots[:-1]) @ infused(x[0], edges[:-1], edges[1:], 1)

    assert_same_derivatives(solved, exact, [0.7, -0.05], 1e-6)


def test_a_jump_in_the_state():
    def end(y0):
        field = lambda y, t: jnp.where(y < 0, 1.0, 3)  # noqa: E731
        return by_odeint(field, y0, jnp.array([0, 1.0]))[1]

    assert_close(jax.jit(jax.grad(end))(-0.5), 3.0)


@pytest.mark.parametrize(
    ("solver", "dtype", "tol"),
    [(diffrax.Tsit5(), "float32", 1e-6), (jaxhess.Rodas5P(), "float64", 1e-9)],
    ids=["float32", "stiff"],
)
def test_a_batch_in_which_only_some_cross(solver, dtype, tol):
    shares = jnp.array([1, 0.5, 3], dtype)

    def solved(x):
        def end(y0):
            def field(y, t):
                return jnp.where(y < 0, x[1], 3 + y)

            ts = jnp.array([0, 1], dtype)
            return by_diffrax(field, y0, ts, solver=solver, tol=tol)[1]

        return jax.vmap(end)(x[0] * shares).sum()

    def exact(x):
        crossing = 3 * jnp.exp(1 + x[0] * shares[:2] / x[1]) - 3
        return crossing.sum() + 3 * x[0] + x[1]

    assert_same_derivatives(solved, exact, np.array([-0.5, 1], dtype), 300 * tol)


@pytest.mark.parametrize(
    "ramp",
    [jax.nn.relu, lambda y: jnp.interp(y, jnp.array([0, 9.0]), jnp.array([0, 9.0]))],
    ids=["relu", "interp"],
)
def test_the_curvature_of_a_kink(ramp):
    def end(x):
        return by_odeint(lambda y, t: 1 + ramp(y), x, jnp.array([0, 1.0]))[1]

    assert_close(jax.jit(jax.hessian(end))(-0.5), np.exp(0.5))


def test_a_relu_network_against_differences_of_tight_gradients():
    network = eqx.nn.MLP(2, 2, 16, 2, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)
    x, unravel = ravel_pytree(weights)
    v = jax.random.normal(jax.random.key(1), x.shape)
    starts = jax.random.normal(jax.random.key(2), (8, 2))
    ts = jnp.linspace(0, 4, 161)

    def loss(x, ts, tol, **options):
        def field(y, t):
            return eqx.combine(unravel(x), rest)(y) + jnp.array([5 * y[1], -5 * y[0]])

        ys = jax.vmap(lambda y: by_odeint(field, y, ts, tol=tol, **options))(starts)
        # Linear, so that the solve's own error does not enter the differences.
        return jnp.sum(ys[:, -1] * starts), ys

    gradient = jax.jit(
        jax.grad(lambda x: loss(x, ts, 1e-8, derivative_tol=1e-10), has_aux=True)
    )
    (above, ys), (below, _) = (gradient(x + step * v) for step in (1e-5, -1e-5))
    first, second = (jax.vmap(jax.vmap(layer)) for layer in network.layers[:2])
    levels = jnp.concatenate([first(ys), second(jax.nn.relu(first(ys)))], -1)
    assert jnp.diff(levels > 0, axis=1).sum() > 1000

    def plain(x):
        return loss(x, ts[::160], 1e-9)[0]

    dense = jaxhess.hessian(plain)(x) @ v
    product = jax.jit(lambda x: jax.jvp(jax.grad(plain), (x,), (v,))[1])(x)
    assert_close((dense, product), ((above - below) / 2e-5,) * 2, 0.02)


RAMPS = {
    "table": lambda t, start, width: jnp.interp(
        t, jnp.array([0, start, start + width, 3]), jnp.array([0.0, 0, 1, 1])
    ),
    "clip": lambda t, start, width: jnp.clip((t - start) / width, 0, 1),
    "many, by min and max": lambda t, start, width: jnp.minimum(
        jnp.maximum((t - start) / width + jnp.zeros(8), 0), 1
    ).mean(),
    "two relus": lambda t, start, width: (
        (jax.nn.relu(t - start) - jax.nn.relu(t - start - width)) / width
    ),
}


@pytest.mark.parametrize("name", RAMPS)
def test_a_gradient_sees_a_ramp_in_time_that_one_step_crosses(name):
    def area(start, width):
        def field(y, t):
            return RAMPS[name](t, start, width)

        return by_replay(field, 0.0, jnp.array([0, 2.0]), tol=1e-6)[1]

    slope = jax.jit(jax.grad(area))
    for width in [1e-6, 1e-3] + [0.0] * (name == "table"):
        assert_close(slope(0.7, width), -1.0, 1e-4)


def test_a_hessian_sees_a_repeated_knot_in_the_state():
    def solved(x):
        def field(y, t):
            return x[1] + RAMPS["table"](y, x[0], 0.0)

        return by_odeint(field, 0.0, jnp.array([0, 2.0]))[1] ** 2

    def exact(x):
        return (x[0] + (x[1] + 1) * (2 - x[0] / x[1])) ** 2

    assert_same_derivatives(solved, exact, [0.7, 0.5])


def test_a_hessian_in_the_times_too_resolves_a_kink():
    """Its gradient's pass must not step across the kink, as a plain gradient's does."""

    def solved(x):
        ts = jnp.stack([0.0, x[1]])
        return by_odeint(lambda y, t: 1 + jax.nn.relu(y), x[0], ts, tol=1e-8)[1] ** 2

    x = np.array([-0.4, 1.3])
    expected = jax.hessian(lambda x: jnp.expm1(x[0] + x[1]) ** 2)(x)
    assert_close(jax.jit(jax.hessian(solved))(x), expected, 2e-6)


def test_no_stage_after_a_kink_in_time_stays_before_it():
    """At rest, only that stage's slope would show it."""
    width = 2.0**-6

    def solved(x):
        def field(y, t):
            return (0.5 + jnp.clip((t - x[1]) / width, 0, 1)) * (x[0] - y)

        return by_odeint(field, 1.0, [0.0, 2.0], tol=1e-5)[1]

    def exact(x):
        return x[0] + (1 - x[0]) * jnp.exp(x[1] + width / 2 - 3)

    hessian = jax.jit(jax.hessian(solved))
    for start in np.linspace(0.7, 1.3, 13):
        x = np.array([1.0, start])
        np.testing.assert_allclose(hessian(x), jax.hessian(exact)(x), atol=2e-5)


def test_a_step_that_must_end_on_a_kink_in_time():
    """An implicit solver's does at each output. A long table's knots are no stops."""
    knots, end = np.arange(20) / 8, 2.3

    def solved(x):
        def field(y, t):
            return jnp.interp(t - x[1], knots, knots**2) - x[0] * y

        ts = np.append(knots[:-1], end)
        return by_odeint(field, 0.0, ts, tol=1e-7, solver=jaxhess.Rodas5P())[-1]

    def exact(x):
        bends = 8 * np.diff(np.diff(knots**2), prepend=0)
        ages = x[0] * jnp.maximum(end - x[1] - knots[:-1], 0)
        return bends @ (ages + jnp.expm1(-ages)) / x[0] ** 2

    x = np.array([0.7, 0.125])
    assert_close(jax.jit(jax.hessian(solved))(x), jax.hessian(exact)(x), 1e-7)
