"""The benchmark problems. Each is a loss, written once for any way of solving."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

Solve = Callable[[Callable[..., Array], Array, Array, PyTree], Array]
"""(field(y, t, args), y0, ts, args) ↦ the states at ts[1:]."""


class Workload(NamedTuple):
    loss: Callable[[Solve, PyTree, PyTree], Array]
    """(solve, x, data) ↦ a scalar, whose Hessian in x is timed."""
    x: PyTree
    data: PyTree
    solver: type[diffrax.AbstractRungeKutta]
    tolerance: float


def quadratic(dim: int = 100) -> Workload:
    """The random quadratic field of Ciceri and Fischbacher, section 3."""
    rng = np.random.default_rng(0)
    p1 = rng.normal(size=(dim, dim)) / dim**0.5
    p2 = rng.normal(size=(dim, dim, dim)) / dim

    def field(y: Array, t: Array, p: PyTree) -> Array:
        return p[0] @ y + (p[1] @ y) @ y / 2

    def loss(solve: Solve, y0: Array, p: PyTree) -> Array:
        return jnp.sum(solve(field, y0, jnp.array([0.0, 0.2]), p) ** 2)

    y0, data = jax.tree.map(jnp.asarray, (rng.normal(size=dim), (p1, p2)))
    return Workload(loss, y0, data, diffrax.Dopri5, 1e-5)


def neural(widths: tuple[int, ...] = (2, 32, 32, 2), batch: int = 8) -> Workload:
    """A tanh network at its random start, fitted to spirals at ten times."""
    rng = np.random.default_rng(0)
    layers = [
        (rng.normal(size=(n, m)) / m**0.5, 0.1 * rng.normal(size=n))
        for m, n in itertools.pairwise(widths)
    ]
    ts, y0s = np.linspace(0, 2, 11), rng.normal(size=(batch, 2))
    spirals = (y0s @ [1, 1j])[:, None] * np.exp((-0.1 + 1j) * ts[1:])
    observed = np.stack([spirals.real, spirals.imag], -1)

    def field(y: Array, t: Array, layers: PyTree) -> Array:
        for weight, bias in layers[:-1]:
            y = jnp.tanh(weight @ y + bias)
        return layers[-1][0] @ y + layers[-1][1]

    def loss(solve: Solve, layers: PyTree, data: PyTree) -> Array:
        ts, y0s, observed = data
        ys = jax.vmap(lambda y0: solve(field, y0, ts, layers))(y0s)
        return jnp.mean((ys - observed) ** 2)

    x, data = jax.tree.map(jnp.asarray, (layers, (ts, y0s, observed)))
    return Workload(loss, x, data, diffrax.Tsit5, 1e-6)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "quadratic": quadratic,
    "neural": neural,
}
