"""The benchmark problems whose field is a neural network."""

import itertools
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from cache import cached
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from solves import by_rk4
from workloads import Workload


def neural(
    width: int = 32,
    depth: int = 2,
    dim: int = 2,
    batch: int = 8,
    outputs: int = 10,
    horizon: float = 2,
    activation: str = "tanh",
    matrix_state: bool = False,
    tolerance: float = 1e-6,
    fixed_step: float | None = None,
) -> Workload:
    """A network at its random start, fitted to spirals."""
    rng = np.random.default_rng(0)
    x, unravel = ravel_pytree(_layers(rng, [dim, *[width] * depth, dim]))
    ts, y0s = np.linspace(0, horizon, outputs + 1), rng.normal(size=(batch, dim))
    # Each pair of states is one complex number.
    spirals = y0s.view(complex)[:, None] * np.exp((-0.1 + 1j) * ts[1:, None])
    targets = spirals.view(float)

    def field(y: Array, t: Array, layers: PyTree) -> Array:
        network = partial(_network, layers, activation)
        return jax.vmap(network)(y) if matrix_state else network(y)

    if matrix_state:
        targets = targets.swapaxes(0, 1)
    elif batch == 1:
        y0s, targets = y0s[0], targets[0]
    return Workload(
        field=field,
        inputs=lambda x, data: (data[0], unravel(x)),
        ts=ts,
        misfit=lambda ys, x, data: jnp.mean((ys - data[1]) ** 2),
        x=x,
        data=(jnp.asarray(y0s), jnp.asarray(targets)),
        solver=diffrax.Tsit5,
        tolerance=tolerance,
        batch_axes=None if matrix_state or batch == 1 else (0, None),
        fixed_step=fixed_step,
    )


def trained(outputs: int = 10, tolerance: float = 1e-6) -> Workload:
    """That network once it has learnt van der Pol's field, fitted to noisy orbits."""
    w = neural(outputs=outputs, horizon=5, tolerance=tolerance)
    truth = w._replace(field=lambda y, t, _: _van_der_pol(y), rk4_steps=50)
    orbits = truth.solved(by_rk4, w.x, w.data)
    noise = 0.05 * np.random.default_rng(2).normal(size=orbits.shape)
    x = cached("trained weights", lambda: np.asarray(_train(w)))
    return w._replace(x=jnp.asarray(x), data=(w.data[0], orbits + noise))


def controlled(knots: int = 100, batch: int = 16) -> Workload:
    """A neural CDE, as in diffrax's tutorial, that tells which way a spiral turns."""
    rng, hidden, channels = np.random.default_rng(0), 8, 3
    x, unravel = ravel_pytree(_layers(rng, [hidden, 64, hidden * channels]))
    ts, turns = np.linspace(0, 4 * np.pi, knots), rng.choice([-1.0, 1.0], (batch, 1))
    phases = rng.uniform(0, 2 * np.pi, (batch, 1))
    spirals = np.exp((-0.3 + 2j * turns) * ts + 1j * phases)
    paths = np.stack(np.broadcast_arrays(ts, spirals.real, spirals.imag), -1)
    spline = partial(diffrax.backward_hermite_coefficients, jnp.asarray(ts))
    y0s = jnp.asarray(paths[:, 0] @ rng.normal(size=(channels, hidden)))

    def matrix(layers: PyTree, t: Array, y: Array, _: None) -> Array:
        return jnp.tanh(_network(layers, "softplus", y)).reshape(hidden, channels)

    def term(params: PyTree) -> diffrax.AbstractTerm:
        layers, coefficients = params
        path = diffrax.CubicInterpolation(jnp.asarray(ts), coefficients)
        return diffrax.ControlTerm(jax.tree_util.Partial(matrix, layers), path).to_ode()

    return Workload(
        field=lambda y, t, params: term(params).vf(t, y, None),
        inputs=lambda x, data: (data[0], (unravel(x), data[1])),
        ts=ts[[0, -1]],
        misfit=lambda ys, x, data: jnp.mean(jax.nn.softplus(-data[2] * ys.mean(-1))),
        x=x,
        data=(y0s, jax.vmap(spline)(jnp.asarray(paths)), jnp.asarray(turns)),
        solver=diffrax.Tsit5,
        tolerance=1e-4,
        batch_axes=(0, (None, 0)),
        term=term,
    )


def _layers(rng: np.random.Generator, sizes: list[int]) -> PyTree:
    return [
        (rng.normal(size=(n, m)) / m**0.5, 0.1 * rng.normal(size=n))
        for m, n in itertools.pairwise(sizes)
    ]


def _network(layers: PyTree, activation: str, y: Array) -> Array:
    for weight, bias in layers[:-1]:
        y = getattr(jax.nn, activation)(weight @ y + bias)
    weight, bias = layers[-1]
    return weight @ y + bias


def _van_der_pol(y: Array) -> Array:
    return jnp.stack([y[1], (1 - y[0] ** 2) * y[1] - y[0]])


def _train(w: Workload, steps: int = 3000) -> Array:
    """Regress the field on van der Pol's, over the square that holds its cycle."""
    points = np.random.default_rng(1).uniform(-3, 3, (256, 2))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    def loss(x: Array) -> Array:
        _, layers = w.inputs(x, w.data)
        misses = jax.vmap(lambda y: w.field(y, 0.0, layers) - _van_der_pol(y))(points)
        return jnp.mean(misses**2)

    def step(_: Array, carry: Any) -> Any:
        x, state = carry
        update, state = optimiser.update(jax.grad(loss)(x), state)
        return x + update, state

    return jax.lax.fori_loop(0, steps, step, (w.x, optimiser.init(w.x)))[0]
