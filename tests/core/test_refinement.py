"""Where derivatives subdivide the solve's steps, and where they leave them alone."""

import math
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, network, random_layers

import jaxhess


def at_rest(derivative_tol, y0):
    """From y = 0 the state never moves, so the solve takes a few huge steps."""
    options = {"rtol": 1e-4, "atol": 1e-4, "derivative_tol": derivative_tol}
    return jaxhess.odeint(
        lambda y, t: 5 * y, y0, [0.0, 1.0], states="stored", **options
    )[-1]


@pytest.mark.parametrize(
    ("derivative_tol", "least", "most"),
    [(None, 1e-7, 1e-3), (1e-10, 0, 1e-9), (math.inf, 1e-2, 1)],
)
def test_the_derivatives_tolerance_is_set_apart(derivative_tol, least, most):
    slope = jax.grad(partial(at_rest, derivative_tol))(0.0)
    assert least <= abs(slope / np.exp(5) - 1) < most


@pytest.mark.parametrize("value", [0, -1e-3, "tight", jnp.array(1e-3), math.nan])
def test_a_bad_derivative_tol_is_refused(value):
    with pytest.raises(ValueError, match="positive Python number"):
        jaxhess.HessianAdjoint(derivative_tol=value)


def test_a_gradient_resolves_kinks_only_on_request():
    layers = random_layers(2, 16, 2)

    def loss(adjoint, tol, layers):
        def field(t, y, layers):
            return layers[1][0] @ jax.nn.relu(layers[0][0] @ y + layers[0][1])

        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            3.0,
            0.1,
            jnp.array([1.0, -1.0]),
            layers,
            stepsize_controller=diffrax.PIDController(tol, tol),
            adjoint=adjoint,
        ).ys.sum()

    def gradient(adjoint, tol=1e-6):
        return jax.grad(partial(loss, adjoint, tol))(layers)

    stock = partial(gradient, diffrax.RecursiveCheckpointAdjoint())
    assert_close(gradient(jaxhess.HessianAdjoint()), stock(), 1e-7)
    resolved = gradient(jaxhess.HessianAdjoint(derivative_tol=1e-9))
    assert_close(resolved, stock(1e-13), 3e-5)
    with pytest.raises(AssertionError):
        assert_close(resolved, stock(), 3e-4)


def test_without_refinement_an_adaptive_hessian_is_that_of_the_steps():
    def loss(adjoint, layers):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, layers: network(y, t, layers)),
            diffrax.Bosh3(),
            0.0,
            3.0,
            0.1,
            jnp.array([1.0, -1.0]),
            layers,
            stepsize_controller=diffrax.PIDController(1e-2, 1e-2),
            adjoint=adjoint,
        ).ys.sum()

    layers = random_layers(2, 3, 2)
    ours = jax.hessian(partial(loss, jaxhess.HessianAdjoint(derivative_tol=math.inf)))
    stock = jax.jacfwd(jax.jacfwd(partial(loss, diffrax.ForwardMode())))
    assert_close(jax.jit(ours)(layers), jax.jit(stock)(layers), 1e-12)


def pulse_from_rest(level, tol):
    """It follows the level only during a pulse, which takes a few of many steps."""

    def field(y, t):
        return 14 * jnp.exp(-(((t - 1.03) / 0.04) ** 2)) * (level - y)

    options = {"rtol": tol, "atol": tol, "hmax": 0.04, "states": "stored"}
    ts = [0.27, 0.62, 1.05, 1.58, 2.04]
    return jaxhess.odeint(field, 1.0, ts, solver=jaxhess.Rodas5P(), **options)[-1]


def test_neither_idle_steps_nor_a_looser_lane_excuse_a_coarse_gradient():
    slopes = jax.jit(jax.vmap(jax.grad(pulse_from_rest), (None, 0)))
    expected = 1 - np.exp(-14 * 0.04 * np.pi**0.5)
    for tols in ([1e-6, 1e-6], [1e-10, 1e-2]):
        assert_close(slopes(1.0, np.array(tols))[0], expected, 30 * tols[0])


def test_a_second_derivative_that_cancels_to_zero_in_large_units():
    def end(x):
        def field(y, t):
            a, b = y[0] / 1e9, y[1] / 1e9 - (y[0] / 1e9) ** 2
            growth = 1e6 * x[0] * a * (1 - a)
            return 1e9 * jnp.stack([growth, 2 * a * growth - x[1] * b**2])

        options = {"rtol": 1e-9, "atol": 1.0, "mxstep": 2000, "states": "stored"}
        return jaxhess.odeint(field, jnp.array([5e8, 7e8]), [0.0, 2.0], **options)[-1]

    def mixed(x):
        def slope(x):
            return jax.jvp(end, (x,), (jnp.array([0.0, 1]),))[1]

        return jax.jvp(slope, (x,), (jnp.array([1.0, 0]),))[1]

    # Its terms are of size 1e14.
    assert abs(jax.jit(mixed)(jnp.array([1e-6, 0.8]))).max() < 1e5


def test_a_wide_layer_of_zeros_with_a_rough_input_is_refined():
    """The solve feels nothing of the input, and only the weights' gradient does."""
    frequencies = np.linspace(20, 40, 32)

    def end(weights):
        def field(y, t):
            return weights @ (jnp.cos(frequencies * t) + 0 * y)

        options = {"rtol": 1e-6, "atol": 1e-6, "states": "stored"}
        return jaxhess.odeint(field, jnp.ones(32), [0.0, 2.0], **options)[-1].sum()

    expected = np.tile(np.sin(2 * frequencies) / frequencies, (32, 1))
    assert_close(jax.jit(jax.grad(end))(jnp.zeros((32, 32))), expected, 1e-3)
