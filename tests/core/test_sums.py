"""The sums over stages that give g and h_θθ, their error control and their memory."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    TOL,
    assert_close,
    by_odeint,
    by_rk4,
    network,
    oracle,
    random_layers,
    temporary_bytes,
)
from jax.flatten_util import ravel_pytree

import jaxhess
from jaxhess._derivatives.directions import times
from jaxhess._derivatives.layer_blocks import Layers
from jaxhess._derivatives.parameter_block import Nodes
from jaxhess._tracing.dense_layers import find_layers


def odd_network(y, t, p):
    """Layers written in several ways, and matrices and vectors that are none."""
    h = jnp.tanh(p["narrow"] @ y + t)
    h = jnp.sin(p["bias"] + h @ p["right"]) * p["gain"]
    h = jax.nn.softplus(p["twice"] @ jnp.tanh(p["twice"] @ h))
    z = jax.jit(lambda w, h: w.T @ h)(p["transposed"], h)
    h = jnp.tanh(z + p["beside a skip"]) + z / 10
    row = jax.checkpoint(lambda h: h[None] @ p["of a row"] + p["row's bias"][None])(h)
    column = p["of a column"] @ jnp.sin(row).T + p["column's bias"][:, None]
    spread = p["spread"][:, None] + (p["before a spread"] @ row[0])[None]
    rate = jnp.einsum("ij,j->i", p["einsum"], h) + p["used again"]
    rate += column[:, 0] * jnp.sin(spread)[0]
    return rate - jnp.sum(p["squared"] ** 2) * y * p["used again"]


SHAPES = {
    "narrow": (24, 2),
    "right": (24, 5),
    "gain": (),
    "twice": (5, 5),
    "transposed": (5, 48),
    "einsum": (2, 48),
    "squared": (1, 5),
    "bias": (5,),
    "beside a skip": (48,),
    "used again": (2,),
    "of a row": (48, 3),
    "row's bias": (3,),
    "of a column": (2, 3),
    "column's bias": (2,),
    "before a spread": (2, 3),
    "spread": (2,),
}
rng = np.random.default_rng(0)
ODD = {name: jnp.array(rng.normal(size=shape) / 3) for name, shape in SHAPES.items()}


def test_which_matrices_are_layers():
    def field(t, y, params):
        return odd_network(y, t, dict(zip(ODD, params, strict=True)))

    params, names = tuple(ODD.values()), dict(enumerate(ODD))
    layers = find_layers(jax.make_jaxpr(field)(0.0, jnp.zeros(2), params), params)
    assert [(names[x.weight], x.axis, names.get(x.bias)) for x in layers] == [
        ("right", 0, "bias"),
        ("transposed", 0, None),
        ("of a row", 0, "row's bias"),
        ("of a column", 1, "column's bias"),
        ("before a spread", 1, None),
        ("einsum", 1, None),
    ]


@pytest.mark.parametrize(
    ("hidden", "last", "directions"),
    [
        (jnp.tanh, lambda z: z, [5, 1, 1]),
        (jax.nn.silu, jnp.tanh, [5, 6, 1]),
        (lambda z: jnp.roll(jnp.sin(z), 2)[::-1], lambda z: z, [5, 1, 1]),
        (lambda z: jnp.exp(jnp.append(z[1:4], z[:3])), lambda z: z[::-1], [5, 1, 1]),
        (lambda z: z * jnp.roll(z, 1), lambda z: z, [5, 6, 1]),
        (jax.nn.softmax, jax.nn.softmax, [5, 6, 2]),
        (lambda z: z, lambda z: z, [5, 1, 1]),
    ],
    ids=["plain", "bent end", "shuffled", "repeated", "gated", "softmax", "linear"],
)
def test_a_layer_that_acts_entry_by_entry_takes_one_direction(
    monkeypatch, hidden, last, directions
):
    # The later layers then take the 65 columns in strips, of which the last overlaps.
    monkeypatch.setattr("jaxhess._derivatives.layer_blocks._MEMORY_COST", 3)
    monkeypatch.setattr("jaxhess._derivatives.layer_blocks._COLUMNS", 24)

    def field(t, y, p):
        h = jnp.cos(p[0] @ y + p[1] + t)
        return last(p[4] @ hidden(p[2] @ h + p[3]) + p[5])

    shapes = (5, 2), 5, (6, 5), 6, (2, 6), 2
    params = tuple(jnp.array(rng.normal(size=shape)) for shape in shapes)
    flat, unravel = ravel_pytree(params)
    sizes = 3, 3, (3, 2), (3, 2), (3, 2, flat.size)
    nodes = Nodes(*(jnp.array(rng.normal(size=size)) for size in sizes))
    layers = Layers(field, nodes.t[0], nodes.y[0], params, params)

    def potential(shift, node):
        rate = field(node.t, node.y, unravel(flat + shift))
        return node.weight * (node.sigma + node.rho @ shift) @ rate

    @jax.jit
    def both(nodes):
        factors = jax.vmap(partial(layers.factors, params))(nodes)
        terms = jax.vmap(partial(jax.hessian(potential), 0 * flat))(nodes)
        return layers.matrix(layers.sums(layers.no_sums(), factors)), terms.sum(0)

    assert layers.directions == directions
    assert_close(*both(nodes), 1e-12)


def test_the_sum_through_layers_agrees_with_plain_autodiff(monkeypatch):
    """With a transformed input, so that the directions are not coordinates."""
    flat, unravel = ravel_pytree(ODD)
    monkeypatch.setattr(Layers, "pay", True)

    def loss(solve, x):
        params = unravel(x + jnp.roll(x, 1) ** 2 / 10)

        def one(y0, drag):
            def field(y, t):
                return odd_network(y, t, params) - drag * y

            return solve(field, y0 * x[0], [0.0, 0.3, 0.5])

        return jnp.sum(
            jax.vmap(one)(jnp.array([[1.0, 2], [3, -1]]), jnp.array([0.0, 1])) ** 2
        )

    hessian = jaxhess.hessian(partial(loss, by_odeint))(flat)
    v = rng.normal(size=flat.size)
    gradient = jax.grad(partial(loss, partial(by_rk4, steps=50)))
    assert_close(hessian @ v, jax.jit(lambda: jax.jvp(gradient, (flat,), (v,))[1])())


def test_uneven_steps_share_their_stages_within_each_window(monkeypatch):
    monkeypatch.setattr(Layers, "pay", True)
    monkeypatch.setattr("jaxhess._solve.windows._MOST_STEPS", 3)
    x, unravel = ravel_pytree(random_layers(2, 4, 2))
    ends = np.array([0, 0.1, 0.15, 0.5, 0.6, 1.0, 1.1, 1.5])

    def loss(adjoint, x):
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, layers: network(y + t, t, layers)),
            diffrax.Tsit5(),
            0.0,
            1.5,
            None,
            jnp.array([1.0, -1.0]),
            unravel(x),
            saveat=diffrax.SaveAt(ts=np.linspace(0.05, 1.5, 12)),
            stepsize_controller=diffrax.StepTo(ends),
            adjoint=adjoint,
        ).ys
        return jnp.sum(ys**3)

    stock = jax.jacfwd(jax.jacfwd(partial(loss, diffrax.ForwardMode())))
    found = jaxhess.hessian(partial(loss, jaxhess.HessianAdjoint("stored")))(x)
    assert_close(found, jax.jit(stock)(x), 1e-12)


@pytest.mark.parametrize(
    "directions",
    [
        [[0, 0, -2], [3, 0, 0], [0, 0, 0], [0, 0, 1]],
        [[1, 1, 0], [0, 0, 1], [0, 0, 0], [0, 1, 0]],
        [[0, 0, 1], [1, 0, 0], [1, -1, 2], [0, 1, 0]],
    ],
    ids=["coordinates", "the first two entries", "a full row"],
)
def test_coordinate_directions_pick_out_rows(directions):
    directions, matrix = np.array(directions, float), rng.normal(size=(3, 5))
    assert_close(jax.jit(times)(directions, matrix), directions @ matrix, 1e-14)


def neural_loss(solve, layers, batch=1):
    y0s = jnp.linspace(-1, 1, 2 * batch).reshape(batch, 2)
    return jnp.sum(
        jax.vmap(lambda y0: solve(network, y0, [0.0, 0.5], layers))(y0s) ** 2
    )


def test_a_thousand_weights_in_chunks_of_one_seven_and_all():
    x, unravel = ravel_pytree(random_layers(2, 29, 29, 2))
    assert x.size > 1000

    def loss(solve, x):
        return neural_loss(solve, unravel(x))

    expected = jax.jit(jax.hessian(partial(loss, partial(by_rk4, steps=10))))(x)
    memory = []
    for chunk_size in (1, 7, x.size):
        hessian = jaxhess.hessian(
            partial(loss, partial(by_odeint, tol=1e-7)), chunk_size=chunk_size
        )
        compiled = jax.jit(hessian).lower(x).compile()
        assert_close(compiled(x), expected, 1e-5)
        memory.append(compiled.memory_analysis().temp_size_in_bytes)
    matrix = 8 * x.size**2
    assert memory[0] < memory[1] < 1.5 * matrix < memory[2] < 3 * matrix


def test_a_batch_does_not_cost_a_matrix_for_each_trajectory():
    layers, batch = random_layers(2, 40, 40, 2), 64
    matrix = 8 * ravel_pytree(layers)[0].size ** 2
    hessian = jax.hessian(partial(neural_loss, by_odeint, batch=batch))
    assert temporary_bytes(hessian, layers) < batch / 4 * matrix


@pytest.mark.parametrize("states", ["stored", "reverse"])
def test_error_control_covers_a_block_that_nothing_else_feels(states):
    """At x = 0 the state and its first derivatives stand still; F_θθ oscillates."""

    def end(x):
        def field(y, t):
            return x[0] * x[1] * jnp.cos(40 * t)

        return by_odeint(field, 1.0, [0.0, 3.0], states=states)[-1]

    expected = np.sin(120) / 40 * np.array([[0, 1], [1, 0]])
    assert_close(jaxhess.hessian(end)(jnp.zeros(2)), expected)


@pytest.mark.parametrize("states", ["stored", "reverse"])
def test_a_long_gradient_and_its_derivative(states):
    x, unravel = ravel_pytree(random_layers(2, 24, 24, 2))
    v = rng.normal(size=x.size)

    def loss(solve, x):
        def one(y0):
            return solve(network, y0 * x[0], [0.0, 0.2, 0.2, 0.5], unravel(x))

        return jnp.sum(jax.vmap(one)(jnp.array([[1.0, 2], [3, -1]])) ** 3)

    def derivatives(solve):
        return jax.jit(lambda: jax.jvp(jax.grad(partial(loss, solve)), (x,), (v,)))()

    expected = derivatives(partial(by_rk4, steps=50))
    assert_close(derivatives(partial(by_odeint, states=states)), expected)


def test_error_control_covers_each_entry_of_a_long_gradient():
    """The state stands still, and only one entry oscillates. One lane fails."""

    def end(x, entry, y0):
        def field(y, t):
            return x @ jax.nn.one_hot(entry, x.size) * jnp.cos(40 * t) + x[0]

        return by_odeint(field, y0, [0.0, 3.0], throw=False)[-1]

    entries, y0s = jnp.arange(1, 600, 37), jnp.ones(17).at[-1].set(jnp.nan)
    gradients = jax.vmap(jax.grad(end), (None, 0, 0))(jnp.zeros(600), entries, y0s)
    expected = np.sin(120) / 40 * np.eye(600)[entries] + 3 * np.eye(600)[0]
    assert_close(gradients[:-1], expected[:-1], 1e-8)
    assert np.isnan(gradients[-1]).all()


def test_a_control_that_is_looked_up_by_time():
    """Each entry acts for a moment, between jumps that the solver is not told of."""
    size = 520

    def end(u):
        def field(y, t):
            return u[jnp.minimum((t * size).astype(int), size - 1)] - y

        return by_odeint(field, 1.0, [0.0, 1.0])[-1]

    expected = np.diff(np.exp(np.linspace(-1, 0, size + 1)))
    np.testing.assert_allclose(jax.grad(end)(jnp.zeros(size)), expected, atol=1e3 * TOL)


@pytest.mark.parametrize("fixed", [False, True])
def test_lanes_that_leave_their_windows_at_different_times(fixed):
    """The slowest oscillator fits in one window, and the fastest needs many."""
    speeds, horizons = np.array([0.1, 3, 20]), np.array([0.2, 1.1, 4.3])

    def end(x, speed, horizon):
        def field(t, y, _):
            return speed * x.mean() * jnp.stack([y[1], -y[0]])

        adaptive = diffrax.PIDController(TOL, TOL)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            horizon,
            2e-3,
            jnp.array([1.0, 0.0]),
            stepsize_controller=diffrax.ConstantStepSize() if fixed else adaptive,
            adjoint=jaxhess.HessianAdjoint(),
        ).ys[0, 0]

    gradients = jax.vmap(jax.grad(end), (None, 0, 0))(jnp.ones(600), speeds, horizons)
    angles = speeds * horizons
    expected = np.outer(-angles * np.sin(angles), np.ones(600) / 600)
    np.testing.assert_allclose(gradients, expected, rtol=1e-6)


@pytest.mark.parametrize("few_states", [2, 1], ids=["formed", "not formed"])
def test_many_parameters_for_each_stage(monkeypatch, few_states):
    """The step's own matrix is found first, and multiplies the sources once."""
    monkeypatch.setattr("jaxhess._derivatives.hessian_step._FEW_STATES", few_states)
    # The limit is no part of the key for compiled code, but the number of inputs is.
    x = jnp.linspace(0.1, 1, 62 + 2 * few_states)

    def end(solve, x):
        def field(y, t):
            return jnp.sin(x.reshape(2, -1) * y[::-1, None] + t).mean(1)

        return solve(field, x[:2] + 1, [0.0, 1.0])[-1].prod()

    assert_close(jaxhess.hessian(partial(end, by_odeint))(x), oracle(end, x))
